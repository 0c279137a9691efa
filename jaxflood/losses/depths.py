"""From water depths and depth-damage curves to a Beta law of damage at each depth."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxflood.losses.beta.terms import beta_terms
from jaxflood.losses.device import by_rows
from jaxflood.losses.terms import Terms, at_most, mixed
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray, ArrayLike, broadcast_shape, checking_shapes, floats
from jaxflood.numerics.settings import lenient

# A curve may jump at its first point, and a depth that misses that only by rounding reaches it.
_REACH = 1e-6
_LEAST_POINTS = 2**10  # on the device, so that one kernel serves most libraries of curves

Shape = tuple[int, ...]


class CurvePoints(NamedTuple):
    """The points of some curves, end to end."""

    depth: Float[AnyArray, " points"]
    mean: Float[AnyArray, " points"]
    sd: Float[AnyArray, " points"]


def damage_at(
    depth: Any, first: Any, last: Any, points: CurvePoints, longest: Any
) -> tuple[Any, Any]:
    """The mean damage ratio and its standard deviation, in NumPy or JAX.

    Each depth has the curve from its `first` point to its `last`. None has over `longest` points.
    """
    xp = depth.__array_namespace__()
    left = _point_below(depth, first, last, points.depth, longest)
    right = xp.minimum(left + 1, last)
    x0 = points.depth[left]
    x1 = points.depth[right]
    fraction = xp.where((x1 > x0) & (depth >= x0), depth - x0, 0.0) / xp.where(
        x1 > x0, x1 - x0, 1.0
    )

    def interpolate(values: AnyArray) -> Any:
        y0 = values[left]
        return xp.where(depth < x0 - _REACH, 0.0, y0 + fraction * (values[right] - y0))

    return at_most(interpolate(points.mean), 1.0), interpolate(points.sd)


def _point_below(depth: Any, first: Any, last: Any, knots: Any, longest: Any) -> Any:
    """The last point of each curve that is no deeper than its depth, or else its first."""
    xp = depth.__array_namespace__()

    def unsettled(state: tuple[Any, Any]) -> Any:
        candidates, _ = state
        return candidates > 1

    def halve(state: tuple[Any, Any]) -> tuple[Any, Any]:
        candidates, point = state
        probe = xp.minimum(point + candidates // 2, last)
        return candidates - candidates // 2, xp.where(knots[probe] <= depth, probe, point)

    state = xp.asarray(longest, first.dtype), xp.broadcast_to(first, depth.shape)
    if xp is np:
        while unsettled(state):
            state = halve(state)
    else:
        state = lax.while_loop(unsettled, halve, state)
    _, point = state
    return point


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
    deductible: ArrayLike | None = None,
    limit: ArrayLike | None = None,
) -> Terms:
    """The terms of flood losses, from water depths and depth-damage curves.

    A row is one risk in one event. Each of its depths has its own Beta law, to which any deductible
    and limit apply, and the loss is their mixture. Values are not checked. NumPy arrays give NumPy
    arrays; JAX arrays give JAX arrays, under `jit`, `vmap` and `grad` too.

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
        deductible: Of each row, in money for each subrisk. By default there is none.
        limit: Of each row, the most that one subrisk is paid. By default there is none.
    """
    stated = {"deductible": deductible, "limit": limit}
    policy: dict[str, Any] = {name: term for name, term in stated.items() if term is not None}
    by_depth = (depth, probability)
    by_row = (value, floor_height, subrisks, *policy.values())
    by_point = (curve_depth, curve_mean, curve_sd)
    depth_shape, curve_shape = _checked_shapes(by_depth, by_row, by_point)
    rows, points = curve_shape

    arguments = (*by_depth, *by_row, *by_point)
    xp: Any = jnp if any(isinstance(argument, jax.Array) for argument in arguments) else np
    dtype = floats(*arguments)[0].dtype if xp is jnp else float

    def filled(shape: Shape, argument: ArrayLike) -> Any:
        return xp.broadcast_to(xp.asarray(argument, dtype), shape)

    def depths_by_rows(argument: ArrayLike) -> Any:
        return xp.atleast_2d(filled(depth_shape, argument).T)

    # One curve that serves every row is not repeated.
    curves = rows if any(np.ndim(argument) == 2 for argument in by_point) else 1
    curve_points = CurvePoints._make(
        filled((curves, points), argument).ravel() for argument in by_point
    )
    first = xp.arange(curves) * points
    water = depths_by_rows(depth)
    indoors = water - filled((rows,), floor_height)
    mean, sd = damage_at(indoors, first, first + points - 1, curve_points, longest=points)
    mean = xp.where(water <= 0, 0.0, mean)

    by_depth_terms = beta_terms(
        probability=1.0,
        value=filled((rows,), value),
        subrisks=filled((rows,), subrisks),
        damage_mean=mean,
        spread=spread_of(mean, sd),
        **{name: filled((rows,), term) for name, term in policy.items()},
    )
    terms = mixed(by_depth_terms, xp.where(mean > 0, depths_by_rows(probability), 0.0))
    return terms._replace(mean=terms.mean + 0 * indoors.sum(0))  # a NaN depth must show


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


@dataclass(frozen=True, eq=False)
class Curves:
    """Many curves on the host, with their points end to end."""

    points: Int[np.ndarray, " curves"]
    depth: Float[np.ndarray, " points"]
    mean: Float[np.ndarray, " points"]
    sd: Float[np.ndarray, " points"]

    def at(self, curve: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the damage ratio, each on its own curve."""
        return by_rows(
            damage_at,
            depth,
            self._first_point.take(curve),
            self._last_point.take(curve),
            points=self._padded_points,
            longest=np.int32(self.points.max()),
        )

    def is_uncertain(self) -> np.ndarray:
        """Whether each curve has a standard deviation."""
        return np.add.reduceat(self.sd, ragged.starts(self.points)) > 0

    @cached_property
    def _first_point(self) -> np.ndarray:
        return ragged.starts(self.points).astype(np.uint32)

    @cached_property
    def _last_point(self) -> np.ndarray:
        return (np.cumsum(self.points) - 1).astype(np.uint32)

    @cached_property
    def _padded_points(self) -> CurvePoints:
        count = len(self.depth)
        padding = max(1 << count.bit_length(), _LEAST_POINTS) - count
        fields = (self.depth, self.mean, self.sd)
        return CurvePoints._make(np.pad(field.astype(float), (0, padding)) for field in fields)
