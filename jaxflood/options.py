"""Choices, defaults and limits, shared by the Python API and the command line."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, get_args

from jaxflood.errors import InputError

Method = Literal["analytic", "direct", "sir", "standard"]
Bound = Literal["sharp", "b1", "b2", "b3", "bennett", "bernstein", "hoeffding"]
Curve = Literal["aep", "oep"]
Precision = Literal["float64", "float32"]

METHOD: Method = "analytic"
CURVE: Curve = "aep"
PRECISION: Precision = "float64"
RETURN_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500)
RETURN_PERIOD = 200  # the regulatory level, and the one that reports lead with
LEVEL = 0.95
REPLICATES = 1000
SEED = 0
SCENARIOS = ("P0", "P1", "P2", "P3", "P4")
PERTURBATIONS = 100
STUDY_PERIODS = (20, 200)
SHOWN = 15  # contributors in a table or plot
SIR_BOUNDS = ("b2", "b1", "b3", "bennett")

SYNTHETIC_RISKS = {"small": 10_000, "standard": 100_000, "large": 1_000_000}
SYNTHETIC_YEARS = 1000

MAX_YEARS = 1_000_000
MAX_REPLICATES = 1_000_000
MAX_DRAWS = 10_000_000_000  # years times replicates
MAX_RETURN_PERIODS = 100
MAX_PERTURBATIONS = 10_000
MAX_KEPT = 20_000_000  # replicates times return periods, times any perturbations
MAX_RISKS = 20_000_000  # of a synthetic portfolio
MAX_SEED = 2**63 - 1
MAX_LEVEL = 0.9999


def whole(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an integer, if it is one from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, choices: Iterable[str]) -> Any:
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value


def _periods(periods: Any) -> tuple[float, ...]:
    many = isinstance(periods, Iterable) and not isinstance(periods, str)
    periods = tuple(periods) if many else (periods,)
    if not 1 <= len(periods) <= MAX_RETURN_PERIODS:
        raise InputError(f"Give 1 to {MAX_RETURN_PERIODS} return periods, not {len(periods)}.")
    for period in periods:
        if not isinstance(period, Real) or not 1 <= float(period) < math.inf:
            raise InputError(f"A return period is a number of years, at least 1, not {period!r}.")
    return tuple(int(k) if k == int(k) else float(k) for k in periods)


@dataclass(frozen=True)
class Options:
    """What a run is asked for, checked, with the method's default bound filled in."""

    method: Method = METHOD
    bound: Bound | None = None
    curve: Curve = CURVE
    return_periods: Iterable[float] = RETURN_PERIODS
    level: float = LEVEL
    tvar: bool = False
    replicates: int = REPLICATES
    seed: int = SEED
    precision: Precision = PRECISION

    def __post_init__(self) -> None:
        choice("method", self.method, get_args(Method))
        choice("curve", self.curve, get_args(Curve))
        choice("precision", self.precision, get_args(Precision))
        if not isinstance(self.level, Real) or not 0 < float(self.level) <= MAX_LEVEL:
            raise InputError(
                f"level must be above 0 and at most {MAX_LEVEL}, such as 0.95, not {self.level!r}."
            )
        bounds = SIR_BOUNDS if self.method == "sir" else get_args(Bound)
        bound = choice(f"With method {self.method}, bound", self.bound or bounds[0], bounds)
        checked = {
            "bound": None if self.method == "standard" else bound,
            "return_periods": _periods(self.return_periods),
            "level": float(self.level),
            "tvar": bool(self.tvar),
            "replicates": whole("replicates", self.replicates, 1, MAX_REPLICATES),
            "seed": whole("seed", self.seed, 0, MAX_SEED),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if (
            self.method != "analytic"
            and self.replicates * len(list(self.return_periods)) > MAX_KEPT
        ):
            raise InputError(
                f"Replicates times return periods is past the limit of {MAX_KEPT:,}. Ask for fewer."
            )

    def check_source(self, source: Any) -> None:
        """Refuse, before any row is read, what a model or summary cannot give."""
        if self.curve == "oep" and not getattr(source, "has_events", True):
            raise InputError(
                "The OEP curve needs each year's events, but the hazard table has no event_id "
                "column. Add one, name it with --column event_id=HEADER, or use the AEP curve."
            )
        years = getattr(source, "years", 0)
        if self.method != "analytic" and years * self.replicates > MAX_DRAWS:
            raise InputError(
                f"{years:,} years times {self.replicates:,} replicates is past the limit of "
                f"{MAX_DRAWS:,}. Use fewer replicates, or method analytic, which needs none."
            )
