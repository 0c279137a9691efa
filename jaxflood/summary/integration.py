"""The first three cumulants of each correlated loss, by integrating over the common factors."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflood.kernel_cache import cached
from jaxflood.numerics.settings import own_settings
from jaxflood.summary.blocks import ESTIMATE_FIELDS, Block, conditioned
from jaxflood.summary.moments import Moments

LOG2_POINTS_ONE_FACTOR = 7
LOG2_POINTS_SEVERAL_FACTORS = 11


class Cumulants(NamedTuple):
    mean: Float[np.ndarray, " losses"]
    variance: Float[np.ndarray, " losses"]
    third: Float[np.ndarray, " losses"]


@own_settings()
def integrate_factors(moments: Moments, blocks: tuple[Block, ...]) -> Cumulants:
    """The cumulants of each loss. `moments` are the sums of the terms that need no factor."""
    factors = tuple(sorted({axis.factor for block in blocks for axis in block.axes}))
    points, weights = _quadrature(len(factors))
    mean, variance, third = cached(_integrate)(moments, blocks, factors, points, weights)
    return Cumulants(mean=np.asarray(mean), variance=np.asarray(variance), third=np.asarray(third))


def _quadrature(
    dimensions: int,
) -> tuple[Float[np.ndarray, "points factors"], Float[np.ndarray, " points"]]:
    """Sobol' points and importance weights for independent standard normal factors.

    The points are spread wider than the factors, and higher, where the large losses are.
    """
    from scipy.special import ndtri  # SciPy is slow to import
    from scipy.stats.qmc import Sobol

    log2_points = LOG2_POINTS_ONE_FACTOR if dimensions == 1 else LOG2_POINTS_SEVERAL_FACTORS
    uniform = Sobol(dimensions, scramble=False).random_base2(log2_points) + 0.5**log2_points / 2
    normal = ndtri(uniform)
    points = (1 + 1 / dimensions) * normal + 1 / dimensions
    weights = np.exp((normal * normal - points * points).sum(axis=1) / 2)
    return points, weights / weights.sum()


@partial(jax.jit, static_argnums=2)
def _integrate(
    moments: Moments,
    blocks: tuple[Block, ...],
    factors: tuple[int, ...],
    points: Float[Array, "points factors"],
    weights: Float[Array, " points"],
) -> tuple[Array, Array, Array]:
    """The mean, variance and third cumulant."""
    # A saved summary must keep the deviations that it was released with, to the fifth digit.
    sums_at = conditioned(moments, blocks, ESTIMATE_FIELDS, mean_by_logarithm=True)

    def sums_at_point(point: Array) -> Moments:
        return sums_at(lambda factor, event: jnp.full(event.shape, point[factors.index(factor)]))

    # Moments are taken about the mean at factors of 0, so that little cancels.
    centre = sums_at_point(jnp.zeros(len(factors))).mean

    def add_point(total: Array, weighted_point: tuple[Array, Array]) -> tuple[Array, None]:
        point, weight = weighted_point
        sums = sums_at_point(point)
        shift = sums.mean - centre
        second = sums.variance + shift * shift
        third = sums.third + shift * (3 * sums.variance + shift * shift)
        return total + weight * jnp.stack([shift, second, third]), None

    about_centre, _ = jax.lax.scan(add_point, jnp.zeros((3, len(centre))), (points, weights))
    shift, second, third = about_centre
    variance = jnp.maximum(second - shift * shift, 0)
    return centre + shift, variance, third - shift * (3 * variance + shift * shift)
