"""The estimate as a differentiable function, and its derivatives row by row."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflood.errors import InputError
from jaxflood.laws.estimate import Estimate
from jaxflood.losses.terms import Terms
from jaxflood.engines.analytic.exceedances import Catalogue
from jaxflood.engines.analytic.order_statistics import Integrand, differentiable_area
from jaxflood.engines.ranking.equal import Ranks
from jaxflood.model.model import Model
from jaxflood.numerics.arrays import AnyArray, floats, shapes
from jaxflood.numerics.counting import CHUNK
from jaxflood.numerics.settings import lenient
from jaxflood.options import RETURN_PERIOD, Options
from jaxflood.summary.layout import padded, positions
from jaxflood.summary.moments import Moments, contributions, yearly_moments
from jaxflood.summary.stream import prefetched
from jaxflood.summary.summary import Summary
from jaxflood.summary.tiles import slices

STEP = 1e-4  # in the damage ratio. Differences go downwards, where no cap stops them


class Gradients(NamedTuple):
    """The estimate, and its derivatives in the logarithm of each thing."""

    estimate: float
    by_risk: np.ndarray  # the size of each risk of the portfolio
    by_year: np.ndarray  # the size of every loss in each year of the summary
    damage: float  # every mean damage ratio
    probability: float | None  # every flood probability


def _recipe(years: int, period: float, tvar: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A level or TVaR as a weighted sum of areas: the integrand, rank and weight of each."""
    if not 1 <= period <= years:
        raise InputError(
            f"The return period must be from 1 to the catalogue's {years:,} years, not {period:g}."
        )
    ranks = Ranks.of(years, [period])
    count = len(ranks.ranks)
    values, sums = np.split(np.eye(2 * count), 2, axis=1)
    weights = (ranks.tvar(values, sums) if tvar else ranks.level(values))[:, 0]
    integrands = np.repeat(np.array([Integrand.LEVEL, Integrand.TOP_SUM], np.int32), count)
    used = weights != 0
    return integrands[used], np.tile(ranks.ranks, 2)[used], weights[used]


def _estimate(moments: Moments, year: Array | None, recipe: tuple[AnyArray, ...]) -> Array:
    integrands, ranks, weights = recipe
    catalogue = Catalogue.of(Estimate.of(moments, moments.mean.dtype), year)
    areas = jax.lax.map(
        lambda x: differentiable_area(catalogue, x[0], x[1], moments.mean.sum()),
        (integrands, ranks),
    )
    return (areas * weights.astype(areas.dtype)).sum()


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
    with shapes("Each field of terms must broadcast to year, which has one axis") as chex:
        chex.assert_equal(np.ndim(year), 1)
        for field in terms:
            chex.assert_is_broadcastable(np.shape(field), np.shape(year))
    return _estimate_level(Terms(*floats(*terms)), year, years, return_period, tvar)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _estimate_level(
    terms: Terms, year: Array, years: int, return_period: float, tvar: bool
) -> Array:
    terms = Terms(*(jnp.broadcast_to(x, year.shape) for x in terms))
    # Work near 1, so that fourth powers of money fit in float32.
    unit = jax.lax.stop_gradient(jnp.max(terms.high, initial=0))
    unit = jnp.where(unit > 0, unit, 1)
    moments = yearly_moments(terms.scaled(1 / unit), year, years + -years % CHUNK)
    level = unit * _estimate(moments, None, _recipe(years, return_period, tvar))
    return level * jnp.where(((year >= 0) & (year < years)).all(), 1, jnp.nan)


backward = jax.jit(jax.value_and_grad(_estimate))


@jax.jit
def by_row(slopes: Moments, index: Array, terms: Terms, less: Terms, least: Terms) -> Array:
    """Each row's part in the derivatives in size, damage ratio and probability."""
    slope = jax.tree.map(lambda x: x[index], slopes)

    def effect(terms: Terms) -> Array:
        return jnp.asarray(sum(a * b for a, b in zip(slope, contributions(terms), strict=True)))

    one = jnp.ones_like(terms.mean)
    size = jax.jvp(lambda factor: effect(terms.scaled(factor)), (one,), (one,))[1]
    chance = jax.jvp(lambda factor: effect(terms.thinned(factor)), (one,), (one,))[1]
    damage = (3 * effect(terms) - 4 * effect(less) + effect(least)) / (2 * STEP)
    return jnp.stack([size, damage, chance])


def gradients(model: Model, summary: Summary, options: Options) -> Gradients:
    """One backward pass to the summary, then one more streamed pass over the rows."""
    (period,) = options.return_periods
    recipe = _recipe(summary.years, period, options.tvar)
    by_risk, totals = np.zeros(len(model.portfolio)), np.zeros(2)
    by_year = np.zeros(len(summary.by_year))
    estimate, slopes = backward(*padded(summary, options.curve)[:2], recipe)
    for batch in prefetched(model.batches()):
        index = positions(batch.cells, summary, options.curve)[batch.cell]
        year = positions(batch.cells, summary, "aep")[batch.cell]
        losses = (batch.losses, batch.losses.shifted(-STEP), batch.losses.shifted(-2 * STEP))
        for rows, piece in slices((index, *(x.terms() for x in losses)), len(index), 2**14):
            risk = batch.risk[rows]
            found = np.asarray(by_row(slopes, *piece))[:, : len(risk)]
            np.add.at(by_risk, risk, found[0])
            np.add.at(by_year, year[rows], found[0])
            totals += found[1:].sum(1)
    return Gradients(float(estimate), by_risk, by_year, *map(float, totals))
