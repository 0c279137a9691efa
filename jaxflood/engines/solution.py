"""What every engine returns: levels, the average loss and the treaties' figures, by name.

The records are pytrees, so `jax.tree.map` does one thing to all their figures.
"""

from collections.abc import Mapping, Sequence
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jaxflood.financial.treaties import Recovery

T = TypeVar("T")
ByPeriod = Float[np.ndarray, " periods"]

# What the ranges may be called: "proved" if nothing is drawn, "sampled" if bounds are drawn from,
# "simulated" for plain Monte Carlo, and "none" if part of the model was left out.
Guarantee = Literal["proved", "sampled", "simulated", "none"]

# A drawn range allows for so many standard errors at each end, which gives it this confidence.
STANDARD_ERRORS = 3
CONFIDENCE = 0.997


class Range(NamedTuple, Generic[T]):
    lower: T
    upper: T


class Bracket(NamedTuple, Generic[T]):
    """An estimate, and two bounds on what it estimates."""

    lower: T
    estimate: T
    upper: T

    @classmethod
    def exactly(cls, value: T) -> "Bracket[T]":
        return cls(value, value, value)


class Bounds(NamedTuple):
    """On a return level, which is random even for one catalogue, since the damage is."""

    mean: Range[ByPeriod]
    median: Range[ByPeriod]
    interval: Range[ByPeriod]
    """It holds the level with the chance that was asked for."""
    tvar: Range[ByPeriod] | None = None
    """On the mean of the TVaR, if that was asked for."""


class Figure(NamedTuple):
    """The estimate of a mean level or TVaR, and how far to rely on it."""

    value: ByPeriod
    sampling_error: ByPeriod
    trusted: Bool[np.ndarray, " periods"]

    @classmethod
    def of(cls, value: ByPeriod, sampling_error: ByPeriod | float = 0.0) -> "Figure":
        return cls(value, np.broadcast_to(sampling_error, value.shape), np.ones(value.shape, bool))


class Estimates(NamedTuple):
    """Approximations, which bound nothing."""

    level: Figure
    interval: Range[ByPeriod]
    catalogue: Range[ByPeriod]
    """The level's range, allowing for the catalogue's finite number of years."""
    tvar: Figure | None = None


class Levels(NamedTuple):
    periods: Sequence[float]
    """Those that have an answer, in the order of the arrays."""
    bounds: Bounds
    estimates: Estimates

    def position(self, period: float) -> int | None:
        return self.periods.index(period) if period in self.periods else None


class AverageLoss(NamedTuple):
    bracket: Bracket[float]
    is_exact: bool
    standard_error: float | None
    """From the catalogue's finite number of years."""


class ReinsuredYears(NamedTuple):
    """The years that were ranked, where they come after treaties."""

    means: Float[np.ndarray, " years"]
    sd: float


class DecidingYears(NamedTuple):
    """How a treaty's mean recovery is shared among the years of the catalogue."""

    effective_count: float
    largest_year: str
    largest_share: float


class LayerSpread(NamedTuple):
    """Estimates of how one treaty's yearly recovery varies."""

    sd: float
    reinstated: float
    """The mean reinstatement premium, as a share of the premium."""
    catalogue_error: float | None = None
    """The standard error of the mean recovery, from the catalogue's finite number of years."""
    deciding: DecidingYears | None = None
    """None if there is no catalogue, or nothing is recovered."""


class Solution(NamedTuple):
    levels: Levels
    aal: AverageLoss
    reached: Bracket[np.ndarray] | None = None
    """The yearly chance of reaching each given loss."""
    recoveries: Sequence[Recovery[Bracket[float]]] = ()
    """Each treaty's yearly means."""
    spreads: Sequence[LayerSpread] = ()
    reinsured_years: ReinsuredYears | None = None
    warnings: Sequence[str] = ()
    effective_sample_size: float | None = None
    drawn_years: int | None = None
    """How many years were drawn from rates, if the treaties needed any."""
    is_shuffled: bool = False
    """Whether the losses are fixed, but the order of their events had to be drawn."""
    is_redrawn: bool = False
    """Whether a figure in doubt had claims drawn, so that each depends on what else was asked."""


def in_order(bracket: Bracket) -> Bracket[float]:
    """Plain numbers with the estimate between the ends, which rounding can cross."""
    lower, upper = sorted([float(bracket.lower), float(bracket.upper)])
    return Bracket(lower, min(max(float(bracket.estimate), lower), upper), upper)


class Curves(NamedTuple):
    """One solution for each of the curves that a run asks for."""

    solutions: Mapping[str, Solution]

    @property
    def first(self) -> Solution:
        """The one whose average loss, layers and given losses stand for the run."""
        return next(iter(self.solutions.values()))

    @property
    def drawn_years(self) -> int | None:
        """How many years were drawn from rates, if any curve needed them."""
        return max(solution.drawn_years or 0 for solution in self.solutions.values()) or None

    @property
    def is_shuffled(self) -> bool:
        return any(solution.is_shuffled for solution in self.solutions.values())

    @property
    def warnings(self) -> list[str]:
        """Where there are two curves, each warning names its own."""
        if len(self.solutions) == 1:
            return list(self.first.warnings)
        return [
            f"{curve.upper()}: {warning}"
            for curve, solution in self.solutions.items()
            for warning in solution.warnings
        ]


class NetLevels(NamedTuple):
    """Estimates for one segment after treaties."""

    periods: Sequence[float]
    level: ByPeriod
    tvar: ByPeriod | None


class NetFigures(NamedTuple):
    aal: float
    curves: Mapping[str, NetLevels]


class Segmentation(NamedTuple):
    """A portfolio's segments, and the whole with which they are compared, before any treaties."""

    column: str
    whole: Solution
    segments: Mapping[str, Curves]
    warnings: Sequence[str]
    reinsured: Mapping[str, Mapping[str, NetFigures]] = {}
    """With treaties: by segment, and then by perspective."""
