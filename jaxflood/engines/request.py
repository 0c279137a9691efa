"""What an engine is asked for: one curve, in one perspective, at some return periods."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

from jaxflood import options
from jaxflood.errors import InputError
from jaxflood.financial.premiums import Price
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.financial.rule import Rule
from jaxflood.financial.treaties import Programme
from jaxflood.model.source import EventSet
from jaxflood.options import MAX_RETURN_PERIODS, Curve, Precision, choice, whole


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `return_levels`, checked. `choose.py` settles the method and its bound."""

    method: str = options.METHOD
    bound: str | None = None
    curve: str = options.CURVE
    return_periods: Sequence[float] = options.RETURN_PERIODS
    level: float = options.LEVEL
    tvar: bool = False
    replicates: int = options.REPLICATES
    seed: int = options.SEED
    precision: str = options.PRECISION
    perspective: str = "insured"
    losses: Sequence[float] = ()
    """The amounts whose return periods are asked for."""
    programme: Programme | None = None
    prices: Sequence[Price] = ()
    """Those of the programme's treaties, or none."""
    draws_years: bool = False
    """Whether years are drawn from rates even for a figure that has an exact law."""

    def __post_init__(self) -> None:
        checked = {
            "level": _checked_level(self.level),
            "curve": choice("curve", self.curve, get_args(Curve)),
            "precision": choice("precision", self.precision, get_args(Precision)),
            "return_periods": _checked_periods(self.return_periods),
            "tvar": bool(self.tvar),
            "replicates": whole("replicates", self.replicates, 1, options.MAX_REPLICATES),
            "seed": whole("seed", self.seed, 0, options.MAX_SEED),
            "perspective": choice("perspective", self.perspective, options.PERSPECTIVES),
            "losses": _checked_losses(self.losses),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def is_reinsured(self) -> bool:
        """Whether the losses that are ranked come after the treaties."""
        return self.perspective in options.REINSURED

    @property
    def reinstatement_rules(self) -> list[list[Rule]]:
        """For each treaty, those that give its reinstatement premium."""
        treaties = self.programme.treaties if self.programme else ()
        if not self.prices:
            return [[] for _ in treaties]
        return [
            price.reinstatement_rules(treaty)
            for treaty, price in zip(treaties, self.prices, strict=True)
        ]

    def under(self, treaties: Reinsurance | None) -> "Request":
        """The same request, with these treaties."""
        if treaties is None:
            return self
        prices = tuple(label.price for label in treaties.labels)
        return replace(self, programme=treaties.programme, prices=prices)

    @property
    def tail(self) -> float:
        """The chance beyond each end of an interval."""
        return (1 - self.level) / 2

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that the public functions share, for the record of a run."""
        return {
            "method": self.method,
            "bound": self.bound,
            "curve": self.curve,
            "return_periods": self.return_periods,
            "level": self.level,
            "tvar": self.tvar,
            "replicates": self.replicates,
            "seed": self.seed,
            "precision": self.precision,
        }

    def before_reinsurance(self) -> "Request":
        """For the levels alone, with no treaties."""
        return replace(self, perspective="insured", programme=None, prices=(), losses=())

    def check_curve(self, event_set: EventSet) -> None:
        if self.curve == "oep" and not event_set.has_events:
            raise InputError(
                "The OEP curve needs each year's events, but the input has no event_id "
                "column. Add one, name it with --column event_id=HEADER, or use the AEP curve."
            )


def _checked_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) <= options.MAX_LEVEL:
        raise InputError(
            f"level must be above 0 and at most {options.MAX_LEVEL}, such as 0.95, not {level!r}."
        )
    return float(level)


def _checked_periods(asked: Any) -> tuple[float, ...]:
    periods = _one_or_many(asked)
    if not 1 <= len(periods) <= MAX_RETURN_PERIODS:
        raise InputError(f"Give 1 to {MAX_RETURN_PERIODS} return periods, not {len(periods)}.")
    for period in periods:
        if not isinstance(period, Real) or not 1 <= float(period) < math.inf:
            raise InputError(f"A return period is a number of years, at least 1, not {period!r}.")
    return tuple(map(_plain_period, periods))


def _plain_period(period: float) -> float:
    """An integer if the period is whole, and small enough for a column of integers."""
    return int(period) if period == int(period) and period < 2**63 else float(period)


def _checked_losses(asked: Any) -> tuple[float, ...]:
    losses = _one_or_many(asked)
    if len(losses) > MAX_RETURN_PERIODS:
        raise InputError(f"Give at most {MAX_RETURN_PERIODS} losses, not {len(losses)}.")
    for loss in losses:
        if not isinstance(loss, Real) or not 0 < float(loss) < math.inf:
            raise InputError(f"Each of --losses must be an amount above 0, not {loss!r}.")
    return tuple(map(float, losses))


def _one_or_many(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(value)
    return (value,)
