"""From water depths and depth-damage curves to a Beta law of damage at each depth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxflood.losses.beta.ground_up import ground_up_terms
from jaxflood.losses.terms import Terms, at_most, mixed
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray, ArrayLike, broadcast_shape, checking_shapes, floats
from jaxflood.numerics.settings import lenient

# A curve may jump at its first point, and a depth that misses that only by rounding reaches it.
_REACH = 1e-6

Shape = tuple[int, ...]


def spread_of(mean: Any, sd: Any) -> Any:
    """A damage ratio's variance, as a share of the most that its mean allows."""
    xp = mean.__array_namespace__()
    most = mean * (1 - mean)
    return at_most(xp.where(most > 0, sd * sd, 0.0) / xp.where(most > 0, most, 1.0), 1.0)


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

    A row is one risk in one event. Each of its depths has its own Beta law, and the loss is their
    mixture. Values are not checked. NumPy arrays give NumPy arrays;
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
    by_depth = (depth, probability)
    by_row = (value, floor_height, subrisks)
    by_point = (curve_depth, curve_mean, curve_sd)
    depth_shape, curve_shape = _checked_shapes(by_depth, by_row, by_point)
    rows = depth_shape[0]

    arguments = (*by_depth, *by_row, *by_point)
    xp: Any = jnp if any(isinstance(argument, jax.Array) for argument in arguments) else np
    arrays = floats(*arguments) if xp is jnp else [np.asarray(array, float) for array in arguments]
    depth, probability, value, floor_height, subrisks, curve_depth, curve_mean, curve_sd = arrays

    def as_matrix(array: Any, shape: Shape) -> Any:
        matrix = xp.broadcast_to(array, shape)
        return matrix if len(shape) == 2 else matrix[:, None]

    water = as_matrix(depth, depth_shape)
    indoors = water - as_matrix(floor_height, (rows,))
    knots = as_matrix(curve_depth, curve_shape)
    interpolate = _interpolator(xp, knots, indoors)
    dry = (water <= 0) | (indoors < knots[:, :1] - _REACH)
    mean = xp.where(dry, 0.0, at_most(interpolate(as_matrix(curve_mean, curve_shape)), 1.0))
    sd = interpolate(as_matrix(curve_sd, curve_shape))
    wet_probability = xp.where(mean > 0, as_matrix(probability, depth_shape), 0.0)
    by_depth_terms = ground_up_terms(
        probability=1.0,
        value=value,  # type: ignore[arg-type]
        subrisks=subrisks,  # type: ignore[arg-type]
        damage_mean=mean.T,
        spread=spread_of(mean, sd).T,
    )
    terms = mixed(by_depth_terms, wet_probability.T)
    return terms._replace(mean=terms.mean + 0 * indoors.sum(1))  # a NaN depth must show


def _checked_shapes(
    by_depth: tuple[ArrayLike, ArrayLike],
    by_row: Sequence[ArrayLike],
    by_point: Sequence[ArrayLike],
) -> tuple[Shape, Shape]:
    """The full shapes of the depths and of the curves, to which the arguments must broadcast."""
    depth, _ = by_depth
    with checking_shapes("The arguments of depth_terms must have the shapes that it lists") as chex:
        first_axes = [np.empty(np.shape(argument)[:1]) for argument in (depth, *by_row)]
        row_shape = broadcast_shape(*first_axes) or (1,)
        depth_shape = (*row_shape, *np.shape(depth)[1:2])
        curve_shape = (*row_shape, *broadcast_shape(*by_point)[-1:])
        chex.assert_equal(len(curve_shape), 2)
        for group, shape in ((by_depth, depth_shape), (by_row, row_shape), (by_point, curve_shape)):
            for argument in group:
                chex.assert_is_broadcastable(np.shape(argument), shape)
    return depth_shape, curve_shape


def _interpolator(xp: Any, knots: AnyArray, depth: AnyArray) -> Callable[[AnyArray], AnyArray]:
    """From a curve's values at each row's knots to its values at that row's depths."""
    left = xp.maximum((knots[:, None] <= depth[..., None]).sum(-1) - 1, 0)
    right = xp.minimum(left + 1, knots.shape[1] - 1)
    x0 = xp.take_along_axis(knots, left, axis=1)
    x1 = xp.take_along_axis(knots, right, axis=1)
    beyond = xp.where((x1 > x0) & (depth >= x0), depth - x0, 0.0)
    fraction = beyond / xp.where(x1 > x0, x1 - x0, 1.0)

    def interpolate(values: AnyArray) -> AnyArray:
        y0 = xp.take_along_axis(values, left, axis=1)
        y1 = xp.take_along_axis(values, right, axis=1)
        return y0 + fraction * (y1 - y0)

    return interpolate


@dataclass(frozen=True, eq=False)
class Curves:
    """Many curves on the host, with their points end to end."""

    points: Int[np.ndarray, " curves"]
    depth: Float[np.ndarray, " points"]
    mean: Float[np.ndarray, " points"]
    sd: Float[np.ndarray, " points"]

    def at(self, curve: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the damage ratio, each on its own curve."""
        first = self._first_point.take(curve)
        last = self._last_point.take(curve)
        left = ragged.search(self._next_depth, first, last, depth)
        beyond = depth - self.depth.take(left)
        reached = beyond >= -_REACH
        beyond = np.maximum(beyond, 0)
        mean = self.mean.take(left) + self._mean_slope.take(left) * beyond
        sd = self.sd.take(left) + self._sd_slope.take(left) * beyond
        # A mask multiplies without branching, which np.where does not, and this runs on every row.
        return np.clip(mean, 0, 1) * reached, sd * reached

    @cached_property
    def _first_point(self) -> np.ndarray:
        return ragged.starts(self.points)

    @cached_property
    def _last_point(self) -> np.ndarray:
        return np.cumsum(self.points) - 1

    @cached_property
    def _next_depth(self) -> np.ndarray:
        """The depth of the next point of the same curve, or infinity."""
        following = np.roll(self.depth, -1)
        following[self._last_point] = np.inf
        return following

    @cached_property
    def _mean_slope(self) -> np.ndarray:
        return self._slope(self.mean)

    @cached_property
    def _sd_slope(self) -> np.ndarray:
        return self._slope(self.sd)

    def _slope(self, values: np.ndarray) -> np.ndarray:
        return (np.roll(values, -1) - values) / (self._next_depth - self.depth)
