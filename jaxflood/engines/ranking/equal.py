"""Return levels from equally likely years: which of the ranked losses make each one."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import betaincinv

from jaxflood.engines.solution import ByPeriod, Range
from jaxflood.errors import InputError
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.settings import run_in_threads

Years = Float[np.ndarray, "replicates years"]


class Measures(NamedTuple):
    """Of each replicate of the catalogue. The arrays are NumPy's or JAX's, as the losses were."""

    level: Float[np.ndarray, "replicates periods"]
    tvar: Float[np.ndarray, "replicates periods"] | None = None


class Top(NamedTuple):
    """The largest losses of each replicate, at some ranks."""

    losses: Float[AnyArray, "*replicates ranks"]
    sums: Float[AnyArray, "*replicates ranks"] | None = None
    """Of all the losses down to each rank."""


@dataclass(frozen=True)
class Ranks:
    """The r-th largest of N losses has return period N / r. Between ranks, interpolate in that."""

    ranks: Int[np.ndarray, " ranks"]
    """Those that are needed: distinct, and counted from 1."""
    larger: Int[np.ndarray, " periods"]
    """For each period, the position in `ranks` of the larger loss."""
    smaller: Int[np.ndarray, " periods"]
    weight: ByPeriod
    """Of the larger loss."""
    years: int

    @classmethod
    def of(cls, years: int, return_periods: Iterable[float]) -> "Ranks":
        periods = np.array(list(return_periods), float)
        larger_rank = np.floor(years / periods * (1 + 1e-12))
        is_whole = np.abs(years / larger_rank - periods) <= 1e-12 * periods
        smaller_rank = np.where(is_whole, larger_rank, larger_rank + 1)
        weight = np.where(is_whole, 1, (periods * (larger_rank + 1) / years - 1) * larger_rank)
        ranks = np.union1d(larger_rank, smaller_rank).astype(np.int32)
        return cls(
            ranks=ranks,
            larger=np.searchsorted(ranks, larger_rank),
            smaller=np.searchsorted(ranks, smaller_rank),
            weight=weight,
            years=years,
        )

    def level(self, losses: Any) -> Any:
        """From the losses at `ranks`, along the last axis."""
        smaller = losses[..., self.smaller]
        weight = self.weight.astype(losses.dtype)
        return smaller + weight * (losses[..., self.larger] - smaller)

    def tvar(self, losses: Any, sums: Any) -> Any:
        """The mean of the largest losses, from their `sums`. An interpolated level is one more."""
        is_between = (self.larger != self.smaller).astype(losses.dtype)
        count = self.ranks[self.smaller].astype(losses.dtype)
        return (sums[..., self.larger] + is_between * self.level(losses)) / count

    def from_top(self, largest: Top) -> Measures:
        level = self.level(largest.losses)
        if largest.sums is None:
            return Measures(level)
        return Measures(level, self.tvar(largest.losses, largest.sums))

    # `WeightedRanks` offers the following too, so that the samplers can use either.

    @property
    def tails(self) -> ByPeriod:
        """The chance of the years that each TVaR averages."""
        return self.ranks[self.smaller] / self.years

    def measure(self, years: AnyArray, tvar: bool) -> Measures:
        return self.from_top(top(years, self.ranks, sums=tvar))

    def enclose(self, lower: Years, upper: Years, tvar: bool) -> Range[Measures]:
        """Bounds on the measures of any losses between `lower` and `upper`."""
        return Range(
            *run_in_threads([partial(self.measure, side, tvar) for side in (lower, upper)])
        )

    def catalogue_interval(self, years: Years, level: float) -> Range[ByPeriod]:
        """From the years of all replicates."""
        chances = np.array(catalogue_chances(self.years, self.ranks, level))
        return Range(*self.level(np.quantile(years, 1 - chances, method="inverted_cdf")))


def check_periods(years: int, return_periods: Iterable[float]) -> None:
    """Refuse a period that no rank of the catalogue can give."""
    for period in return_periods:
        if not 1 <= period <= years:
            raise InputError(
                f"The return period must be from 1 to the catalogue's {years:,} years, "
                f"not {period:g}."
            )


def catalogue_chances(years: Any, ranks: Any, level: float) -> Range[np.ndarray]:
    """A year's chance of passing each end of the catalogue interval, for each rank.

    Resampling the years makes the number that pass a loss binomial, and the tail of that is a
    Beta distribution function.
    """

    def chance_at(tail: float) -> np.ndarray:
        return np.minimum(betaincinv(ranks, years - ranks + 1, tail), 1 - 1e-12)

    return Range(lower=chance_at((1 + level) / 2), upper=chance_at((1 - level) / 2))


def top(years: AnyArray, ranks: AnyArray, sums: bool) -> Top:
    """Each replicate's losses at `ranks`, and if asked the sums down to them."""
    xp: Any = years.__array_namespace__()
    if isinstance(years, jax.Array) and isinstance(ranks, np.ndarray):
        ordered, _ = jax.lax.top_k(years, int(ranks.max()))  # XLA sorts slowly on a CPU
    else:
        ordered = xp.sort(years, axis=-1, stable=False)[..., ::-1]
    losses = ordered[..., ranks - 1].astype(float)
    if not sums:
        return Top(losses)
    return Top(losses, xp.cumsum(ordered, axis=-1, dtype=float)[..., ranks - 1])
