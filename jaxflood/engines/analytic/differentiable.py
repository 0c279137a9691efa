"""The closed-form estimate of a level or TVaR, as a pure function that `grad` can pass through."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxflood.engines.analytic.exceedances import YearLaws
from jaxflood.engines.analytic.order_statistics import Integrand, differentiable_area
from jaxflood.engines.ranking.equal import Ranks, check_periods
from jaxflood.laws.estimate import Estimate
from jaxflood.numerics.arrays import AnyArray
from jaxflood.summary.moments import Moments


class Areas(NamedTuple):
    """Levels or TVaRs, each a weighted sum of the areas under some integrands."""

    integrand: Int[AnyArray, " areas"]
    rank: Int[AnyArray, " areas"]
    weight: Float[AnyArray, "*periods areas"]

    @classmethod
    def of(cls, years: int, periods: float | Sequence[float], tvar: bool) -> "Areas":
        check_periods(years, np.ravel(periods))
        ranks = Ranks.of(years, np.ravel(periods))
        count = len(ranks.ranks)
        # The measure is linear in the areas, so unit vectors give its weights.
        losses, sums = np.split(np.eye(2 * count), 2, axis=1)
        weight = (ranks.tvar(losses, sums) if tvar else ranks.level(losses)).T
        integrand = np.repeat(np.array([Integrand.LEVEL, Integrand.TOP_SUM], np.int32), count)
        is_used = weight.any(axis=0)
        return cls(
            integrand=integrand[is_used],
            rank=np.tile(ranks.ranks, 2)[is_used],
            weight=weight[:, is_used].reshape(*np.shape(periods), -1),
        )


def estimate_from_moments(moments: Moments, year: Array | None, areas: Areas) -> Array:
    laws = YearLaws.of(Estimate.of(moments, moments.mean.dtype), year)
    scale = moments.mean.sum()

    def area_under(integral: tuple[Array, Array]) -> Array:
        integrand, rank = integral
        return differentiable_area(laws, integrand, rank, scale)

    values = jax.lax.map(area_under, (areas.integrand, areas.rank))
    return (values * areas.weight.astype(values.dtype)).sum(axis=-1)
