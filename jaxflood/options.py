"""Choices, defaults and limits, shared by the Python API and the command line."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, Literal

from jaxflood.errors import InputError

Curve = Literal["aep", "oep"]
Precision = Literal["float64", "float32"]
PERSPECTIVES = ("ground-up", "insured", "net", "ceded")
REINSURED = ("net", "ceded")  # the perspectives that come after treaties
NO_SCOPE = "none"  # in the place of a table, for a programme on the whole portfolio
BOTH = "both"  # curves

AUTO = "auto"  # analytic where it applies, and otherwise direct
METHOD = AUTO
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

SYNTHETIC_RISKS = {"small": 10_000, "standard": 100_000, "large": 1_000_000}
SYNTHETIC_YEARS = 1000

MAX_YEARS = 1_000_000
MAX_REPLICATES = 1_000_000
MAX_DRAWS = 10_000_000_000  # years times replicates
MAX_RETURN_PERIODS = 100
MAX_SEGMENTS = 200
MAX_PROGRAMMES = 1000
MAX_PERTURBATIONS = 10_000
MAX_KEPT = 20_000_000  # replicates times return periods, times any perturbations
MAX_RISKS = 20_000_000  # of a synthetic portfolio
MAX_SEED = 2**63 - 1
MAX_LEVEL = 0.9999


# Keywords that take several values, and the flag that is repeated for each.
REPEATED = {
    "columns": "column",
    "shifts": "shift",
    "flips": "flip",
    "depth_shifts": "depth_shift",
    "select": "select",
    "drop": "drop",
    "reweight": "reweight",
    "by": "by",
    "reinsurance": "reinsurance",
    "scope": "scope",
}


def flag(keyword: str) -> str:
    """The command line's name for a keyword."""
    return "--" + REPEATED.get(keyword, keyword).replace("_", "-")


def whole(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an integer, if it is one from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, choices: Iterable[str]) -> Any:
    """The one of `choices` that `value` names, in any case."""
    for known in choices:
        if isinstance(value, str) and value.casefold() == known.casefold():
            return known
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
