"""The moments of correlated rows at each node of their factor, integrated on the device.

Let Y be a loss less an origin, in units of the way to the end of the claims' bulk, which begins at
Y = start. With G the chance of passing y given the factor,

    E Y^k = start^k G(chance of a claim) + the integral over the bulk of k y^(k-1) G dy.

The kernels take a fixed number of rows and points, so one correlation compiles them once. They are
kept apart because XLA would fuse them into one loop that a CPU runs five times more slowly.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.base import ByRow
from jaxflood.losses.claim_quadrature import POINTS, Quadrature
from jaxflood.losses.factors import Axis
from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.settings import own_settings

EMPTY = -1  # the row of a place that holds none
_WORK = 1 << 15  # rows times nodes in one call of a kernel, at most

T = TypeVar("T")
# The row at each place of a kernel's call, or `EMPTY` for one of no copies.
Places = Int[np.ndarray, " places"]
# Chances in float32 that keep their digits at both ends: one above a half is held less 1.
Tails = Float[Array, "*points nodes rows"]
# The integrals over the bulk, for k = 1 to 4.
Areas = tuple[Float[Array, "nodes rows"], ...]


class Scale(NamedTuple):
    """What turns each row's integrals into money. The loss is `origin + unit * Y`."""

    copies: ByRow
    low: ByRow
    high: ByRow
    origin: ByRow
    unit: ByRow
    start: ByRow
    warp: ByRow


class Integrals(NamedTuple):
    """Some rows, with all that gives their terms at the nodes."""

    scale: Scale
    claim: Tails
    areas: Areas

    def terms(self) -> Terms:
        """Each field has shape (nodes, rows)."""
        scale = self.scale
        chance = _as_chance(self.claim)
        raw = [scale.start**k * chance + area for k, area in enumerate(self.areas, 1)]
        count = jnp.broadcast_to(scale.copies, chance.shape)
        low = jnp.broadcast_to(scale.low, chance.shape)
        high = jnp.broadcast_to(scale.high, chance.shape)
        terms = Terms.from_raw(count, jnp.stack(raw), chance).scaled(scale.unit).moved(scale.origin)
        return terms._replace(mean=jnp.clip(terms.mean, low, high), low=low, high=high)


def score_given(score: Any, z: Any, rho: Any) -> Any:
    """From Phi^-1 of a chance, to Phi^-1 of that chance given the factor z. NumPy or JAX."""
    spread = (1 - rho) ** 0.5
    return score * (1 / spread) + z * (rho**0.5 / spread)


@jax.jit
def points_kernel(
    exceedance: Float[Array, "points rows"],
    points: Float[Array, " points"],
    weights: Float[Array, " points"],
    start: Float[Array, " rows"],
    warp: Float[Array, " rows"],
) -> tuple[Float[Array, "points rows"], ...]:
    """At each point: Phi^-1 of the chance of passing it, y, and dy."""
    t = points[:, None]
    width = 1 - start
    y = start + width * (t + warp * t * (1 - t))
    dy = width * weights[:, None] * (1 + warp * (1 - 2 * t))
    nearer = ndtri(jnp.minimum(exceedance, 1 - exceedance).astype("float32"))
    return jnp.where(exceedance < 0.5, nearer, -nearer), y, dy


@jax.jit
def tails_kernel(
    score: Float[Array, "*points rows"], z: Float[Array, " nodes"], rho: Array
) -> Tails:
    """G at each node."""
    score = score_given(score[..., None, :], z[:, None], rho)
    tail = erfc(abs(score) * 0.5**0.5) / 2
    return jnp.where(score < 0, tail, -tail)


def _as_chance(tails: Tails) -> Array:
    return tails.astype(float) + jnp.signbit(tails)


@jax.jit
def areas_kernel(
    areas: Areas, tails: Tails, y: Float[Array, "points rows"], dy: Float[Array, "points rows"]
) -> Areas:
    """The integrals, with those over some more points added."""
    area = _as_chance(tails) * dy[:, None]
    y = y[:, None]
    add = partial(jax.tree.map, jnp.add)
    # One reduction for all four powers reads G only once.
    powers = (area, area * y, area * y * y, area * y * y * y)
    sums = jax.lax.reduce(powers, (0.0, 0.0, 0.0, 0.0), add, dimensions=[0])
    return add(areas, tuple(k * total for k, total in enumerate(sums, 1)))


@jax.jit
def terms_kernel(integrals: Integrals) -> Terms:
    return integrals.terms()


def integrate(
    quadrature: Quadrature,
    rho: float,
    axis: Axis,
    group: Int[np.ndarray, " rows"],
    tile: int,
    finish: Callable[[Integrals], T],
) -> Iterator[tuple[Places, T]]:
    """What the kernel `finish` makes of the accepted rows, a piece at a time, on the host.

    The rows are laid in tiles of one `group` each. A group's rows must lie together.
    """
    places = _WORK >> (axis.nodes - 1).bit_length()
    accepted = np.flatnonzero(quadrature.accepted)
    position = _in_tiles(accepted, group[quadrature.rows[accepted]], tile, places)
    all_scales = _scale_of(quadrature)
    varies = quadrature.bulk.end > quadrature.bulk.start
    claim_score = scipy.special.ndtri(quadrature.bulk.chance).astype(np.float32)
    with own_settings():
        z = jax.device_put(axis.z.astype(np.float32))
        correlation = jax.device_put(np.float32(rho))

    @own_settings()
    def finish_piece(start: int, size: int) -> T:
        at = position[start : start + size]
        scale = Scale._make(field.take(at) for field in all_scales)
        scale.copies[at == EMPTY] = 0
        no_area = jax.device_put(np.zeros((axis.nodes, size)))
        areas: Areas = (no_area, no_area, no_area, no_area)
        if varies[at].any():
            for part in ragged.slices(len(quadrature.points), POINTS):
                score, y, dy = cached(points_kernel)(
                    exceedance=quadrature.exceedance[part].take(at, axis=1),
                    points=quadrature.points[part],
                    weights=quadrature.weights[part],
                    start=scale.start,
                    warp=scale.warp,
                )
                tails = cached(tails_kernel)(score, z, correlation)
                areas = cached(areas_kernel)(areas, tails, y, dy)
        claim = cached(tails_kernel)(claim_score.take(at), z, correlation)
        return finish(Integrals(scale, claim, areas))

    # Both sizes are powers of 2, so a piece that is halved still holds whole tiles.
    for span, result in BatchSize(places, "rows", least=tile).over(len(position), finish_piece):
        at = position[span]
        yield np.where(at == EMPTY, EMPTY, quadrature.rows[at]), result


def _scale_of(quadrature: Quadrature) -> Scale:
    terms = quadrature.terms
    bulk = quadrature.bulk
    origin = np.where(bulk.chance >= 1, bulk.start, terms.low)  # so that moments do not cancel
    unit = bulk.end - origin
    start = np.where(unit > 0, bulk.start - origin, 1) / np.where(unit > 0, unit, 1)
    mean_of_y = start * bulk.chance + (1 - start) * quadrature.area
    # Scale out any error in the mean that the warp has left.
    has_mean = mean_of_y > 0
    unit = np.where(has_mean, terms.mean - origin, unit) / np.where(has_mean, mean_of_y, 1)
    return Scale(
        copies=np.asarray(terms.count, float),
        low=np.asarray(terms.low, float),
        high=np.asarray(terms.high, float),
        origin=origin,
        unit=unit,
        start=start,
        warp=quadrature.warp,
    )


def _in_tiles(
    entries: Int[np.ndarray, " entries"], group: Int[np.ndarray, " entries"], tile: int, places: int
) -> Int[np.ndarray, " padded"]:
    """Pad each run of one group to whole tiles, and all to a multiple of `places`, with `EMPTY`."""
    counts = np.diff(ragged.run_starts(group), append=len(group))
    padded_counts = counts + -counts % tile
    total = padded_counts.sum()
    padded = np.full(total + -total % places, EMPTY)
    padded[ragged.ranges(ragged.starts(padded_counts), counts)] = entries
    return padded
