"""The closed-form estimate of a level or TVaR, as a pure function that `grad` can pass through."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxflood.engines.analytic.exceedances import YearLaws
from jaxflood.engines.analytic.order_statistics import Integrand, differentiable_area
from jaxflood.engines.ranking.equal import Ranks
from jaxflood.errors import InputError
from jaxflood.laws.estimate import Estimate
from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import AnyArray, checking_shapes, floats
from jaxflood.numerics.counting import CHUNK
from jaxflood.numerics.settings import lenient
from jaxflood.options import RETURN_PERIOD
from jaxflood.summary.moments import Moments, yearly_moments


class Areas(NamedTuple):
    """A level or a TVaR, as a weighted sum of the areas under some integrands."""

    integrand: Int[AnyArray, " areas"]
    rank: Int[AnyArray, " areas"]
    weight: Float[AnyArray, " areas"]

    @classmethod
    def of(cls, years: int, period: float, tvar: bool) -> "Areas":
        if not 1 <= period <= years:
            raise InputError(
                f"The return period must be from 1 to the catalogue's {years:,} years, "
                f"not {period:g}."
            )
        ranks = Ranks.of(years, [period])
        count = len(ranks.ranks)
        # The measure is linear in the areas, so unit vectors give its weights.
        losses, sums = np.split(np.eye(2 * count), 2, axis=1)
        weight = (ranks.tvar(losses, sums) if tvar else ranks.level(losses)).ravel()
        integrand = np.repeat(np.array([Integrand.LEVEL, Integrand.TOP_SUM], np.int32), count)
        is_used = weight != 0
        return cls(integrand[is_used], np.tile(ranks.ranks, 2)[is_used], weight[is_used])


def estimate_from_moments(moments: Moments, year: Array | None, areas: Areas) -> Array:
    laws = YearLaws.of(Estimate.of(moments, moments.mean.dtype), year)
    scale = moments.mean.sum()
    values = jax.lax.map(
        lambda area: differentiable_area(laws, area.integrand, area.rank, scale), areas
    )
    return (values * areas.weight.astype(values.dtype)).sum()


@lenient()
def estimate_level(
    terms: Terms,
    year: Array,
    *,
    years: int,
    return_period: float = RETURN_PERIOD,
    tvar: bool = False,
) -> Array:
    """The estimate of an AEP return level or TVaR, as a pure function for `jax.grad`.

    Args:
        terms: Independent losses, as from `beta_terms`.
        year: For each term, its year's position, from 0 to `years - 1`. A position outside
            that range makes the result NaN, since traced code cannot raise an error.
        years: Length of the catalogue, years with no loss included.
    """
    with checking_shapes("Each field of terms must broadcast to year, which has one axis") as chex:
        chex.assert_equal(np.ndim(year), 1)
        for field in terms:
            chex.assert_is_broadcastable(np.shape(field), np.shape(year))
    return _estimate_level(Terms(*floats(*terms)), year, years, return_period, tvar)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _estimate_level(
    terms: Terms, year: Array, years: int, return_period: float, tvar: bool
) -> Array:
    terms = Terms(*(jnp.broadcast_to(field, year.shape) for field in terms))
    # Work near 1, so that fourth powers of money fit in float32.
    largest = jax.lax.stop_gradient(jnp.max(terms.high, initial=0))
    unit = jnp.where(largest > 0, largest, 1)
    moments = yearly_moments(terms.scaled(1 / unit), year, years + -years % CHUNK)
    level = unit * estimate_from_moments(moments, None, Areas.of(years, return_period, tvar))
    years_are_valid = ((year >= 0) & (year < years)).all()
    return level * jnp.where(years_are_valid, 1, jnp.nan)
