"""From water depths and depth-damage curves to the paper's Beta law."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxflood.losses.beta.ground_up import ground_up_terms
from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray, ArrayLike, broadcast_shape, floats, shapes
from jaxflood.numerics.settings import lenient

# A curve may jump at its first point, and a depth that misses that only by rounding reaches it.
_REACH = 1e-6


def wet_law(
    xp: Any,
    weight: AnyArray,
    mean: AnyArray,
    sd: AnyArray,
    total: Callable[[Any], Any],
    each: Callable[[Any], Any],
) -> tuple[Any, Any, Any]:
    """The `probability`, `damage_mean` and `spread` of one Beta law for a mixture of depths.

    Over the depths that do damage, p = sum w, the mean is sum w m / p, and the variance is
    sum w (s^2 + (m - mean)^2) / p. `total` sums over a row's depths, and `each` goes back.
    """
    weight = xp.where(mean > 0, weight, 0.0)
    p = total(weight)
    share = weight / each(xp.where(p > 0, p, 1.0))
    mu = _at_most(xp, total(share * mean), 1.0)
    within = _at_most(xp, sd * sd, mean * (1 - mean))
    variance, most = total(share * (within + (mean - each(mu)) ** 2)), mu * (1 - mu)
    spread = xp.where(most > 0, variance, 0.0) / xp.where(most > 0, most, 1.0)
    return _at_most(xp, p, 1.0), mu, _at_most(xp, spread, 1.0)


def _at_most(xp: Any, x: Any, cap: Any) -> Any:
    """Unlike `minimum`, this keeps the whole gradient where `x` is at the cap."""
    return xp.where(x > cap, cap, x)


@lenient()
def depth_terms(
    depth: ArrayLike,
    value: ArrayLike,
    curve_depth: ArrayLike,
    curve_mean: ArrayLike,
    curve_sd: ArrayLike = 0.0,
    *,
    probability: ArrayLike = 1.0,
    floor_height: ArrayLike = 0.0,
    subrisks: ArrayLike = 1.0,
) -> Terms:
    """The terms of ground-up flood losses, from water depths and depth-damage curves.

    A row is one risk in one event. Its mixture over depths becomes the one Beta law with the same
    chance of damage, mean and variance. Values are not checked. NumPy arrays give NumPy arrays;
    JAX arrays give JAX arrays, under `jit`, `vmap` and `grad` too.

    Args:
        depth: Of shape (rows,), or (rows, alternatives) for a distribution. 0 or less is dry.
        value: The insured value of each row.
        curve_depth: Increasing depths, of shape (points,), or (rows, points) for a curve to each
            row. Below the first there is no damage; above the last, the last holds.
        curve_mean: The mean damage ratio at each of those depths, and linear between them.
        curve_sd: Likewise its standard deviation.
        probability: Of each depth. What is left over in a row is dry.
        floor_height: Of each row. It is taken off the depth.
        subrisks: How many independent subrisks share each row's value.
    """
    by_depth, by_row = (depth, probability), (value, floor_height, subrisks)
    by_point = curve_depth, curve_mean, curve_sd
    with shapes("The arguments of depth_terms must have the shapes that it lists") as chex:
        rows = broadcast_shape(*(np.empty(np.shape(x)[:1]) for x in (depth, *by_row)))
        depths = (*(rows or (1,)), *np.shape(depth)[1:2])
        points = (depths[0], *broadcast_shape(*by_point)[-1:])
        chex.assert_equal(len(points), 2)
        for group, shape in ((by_depth, depths), (by_row, depths[:1]), (by_point, points)):
            for x in group:
                chex.assert_is_broadcastable(np.shape(x), shape)
    given = (*by_depth, *by_row, *by_point)
    xp: Any = jnp if any(isinstance(x, jax.Array) for x in given) else np
    arrays = floats(*given) if xp is jnp else [np.asarray(x, float) for x in given]
    depth, probability, value, floor_height, subrisks, *curve = arrays

    def full(array: Any, shape: tuple[int, ...]) -> Any:
        return xp.broadcast_to(array, shape).reshape(shape[0], math.prod(shape[1:]))

    water, weight = full(depth, depths), full(probability, depths)
    inside = water - full(floor_height, depths[:1])
    x, means, sds = (full(x, points) for x in curve)
    left = xp.maximum((x[:, None] <= inside[..., None]).sum(-1) - 1, 0)
    right = xp.minimum(left + 1, points[1] - 1)
    x0, x1, m0, m1, s0, s1 = (
        xp.take_along_axis(y, at, axis=1) for y in (x, means, sds) for at in (left, right)
    )
    t = xp.where((x1 > x0) & (inside >= x0), inside - x0, 0.0) / xp.where(x1 > x0, x1 - x0, 1.0)
    mean = xp.where((water <= 0) | (inside < x[:, :1] - _REACH), 0.0, m0 + t * (m1 - m0))
    p, mu, spread = wet_law(
        xp, weight, mean, s0 + t * (s1 - s0), lambda y: y.sum(1), lambda y: y[:, None]
    )
    terms = ground_up_terms(p, value, subrisks, mu, spread)  # type: ignore[arg-type]
    return terms._replace(mean=terms.mean + 0 * inside.sum(1))  # a NaN depth must show


@dataclass(frozen=True, eq=False)
class Curves:
    """Many curves on the host, with their points end to end."""

    points: Int[np.ndarray, " curves"]
    depth: Float[np.ndarray, " points"]
    mean: Float[np.ndarray, " points"]
    sd: Float[np.ndarray, " points"]

    def at(self, curve: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the damage ratio, each on its own curve."""
        first, last = (ends.take(curve) for ends in self._ends)
        left = ragged.search(self._next, first, last, depth)
        beyond = depth - self.depth.take(left)
        reached, beyond = beyond >= -_REACH, np.maximum(beyond, 0)
        mean, sd = (y.take(left) + slope.take(left) * beyond for y, slope in self._lines)
        return np.clip(mean, 0, 1) * reached, sd * reached

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return ragged.starts(self.points), np.cumsum(self.points) - 1

    @cached_property
    def _next(self) -> np.ndarray:
        """The depth of the next point of the same curve, or infinity."""
        following = np.roll(self.depth, -1)
        following[self._ends[1]] = np.inf
        return following

    @cached_property
    def _lines(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(y, (np.roll(y, -1) - y) / (self._next - self.depth)) for y in (self.mean, self.sd)]
