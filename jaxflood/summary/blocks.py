"""A summary's sums at any value of the common factors, from those at the nodes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.factors import FIRST, LAST, Axis
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.settings import own_settings
from jaxflood.summary.moments import Moments, accumulate, no_totals, unpacked
from jaxflood.summary.nodes import block_axes
from jaxflood.summary.sums import CELL, MARGINAL, merged, moments_of

FLOOR = 1e-30  # of a field's largest value, so that it has a logarithm
OVERSHOOT = 0.25  # the most that a logarithm may rise above those at the nearest nodes
POINTS = 7, 11  # log2 of those that integrate out one factor, and several
FIXED = ("high", "ranges")  # their greatest values serve at every node
SHAPE = ("mean", "variance", "third", "absolute", "low", "log_floor")  # what an estimate needs

# From a factor and some events, to the factor's value in each.
Values = Callable[[int, Int[Array, " pieces"]], Float[Array, " pieces"]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """The terms that depend on one set of factors. A piece is those of one cell."""

    axes: tuple[Axis, ...] = field(metadata={"static": True})
    sums: Moments
    """Of shape (pieces, nodes)."""
    loss: Int[AnyArray, " pieces"]
    """The loss to which each piece adds."""
    event: Int[AnyArray, " pieces"]
    """Pieces with one number share their factors."""


def blocks_of(sums: pl.DataFrame, cells: pl.DataFrame) -> Iterator[Block]:
    """The blocks in a table of sums. Losses and events are positions in `cells`."""
    at_nodes = merged([sums.filter(pl.col("node") != MARGINAL)], ["block", *CELL, "node"])
    for (name,), rows in at_nodes.group_by("block", maintain_order=True):
        cell = place(rows.filter(node=0), cells)
        table = Moments(*(x.reshape(len(cell), -1) for x in moments_of(rows)))
        yield Block(block_axes(name), table, cell, cell)


def place(frame: pl.DataFrame, cells: pl.DataFrame) -> Int[np.ndarray, " rows"]:
    """For each row of `frame`, the position of its cell in `cells`."""
    known = cells.select(CELL).with_row_index()
    found = frame.select(CELL).join(known, on=CELL, how="left", maintain_order="left")
    return found["index"].cast(pl.Int32).to_numpy()


def conditioned(
    moments: Moments, blocks: tuple[Block, ...], names: Sequence[str] = Moments._fields
) -> Callable[[Values], Moments]:
    """A function from the factors to each loss's sums. `moments` are those that need no factor.

    Only the fields in `names` are right.
    """
    size, readers = len(moments.mean), [_interpolator(block, names) for block in blocks]
    start = accumulate(no_totals((size,), moments.mean.dtype), moments, jnp.arange(size))

    def given(values: Values) -> Moments:
        totals = start
        for block, read in zip(blocks, readers, strict=True):
            totals = accumulate(totals, read(values), jnp.asarray(block.loss))
        return unpacked(totals)

    return given


def _interpolator(block: Block, names: Sequence[str]) -> Callable[[Values], Moments]:
    """Cubics through the logarithms of the fields, which are nearly parabolas in a factor.

    They are worked in float32, whose rounding is far below their own error.
    """
    sums = _positive(block.sums)._asdict()
    names = [name for name in names if name not in FIXED]
    table = jnp.stack([sums[name] for name in names], axis=-1)
    scale = jax.lax.stop_gradient(table.max(axis=1))
    table = jnp.maximum(table / jnp.where(scale > 0, scale, 1)[:, None], FLOOR)
    pieces, nodes, _ = table.shape
    logs = jnp.log(table.astype("float32")).reshape(pieces * nodes, -1)
    others = {name: x.max(axis=1) for name, x in sums.items()}

    def read(values: Values) -> Moments:
        at, weights = (jnp.arange(pieces) * nodes)[None], jnp.ones((1, pieces), logs.dtype)
        stride = nodes
        for factor, count in block.axes:
            near, own = _stencil(values(factor, jnp.asarray(block.event)), count)
            stride //= count
            at = (at[:, None] + stride * near).reshape(-1, pieces)
            weights = (weights[:, None] * own).reshape(-1, pieces)
        corners = logs.at[at].get(mode="promise_in_bounds")
        cubic = reduce(jnp.add, weights[..., None] * corners)
        capped = jnp.minimum(cubic, reduce(jnp.maximum, corners) + OVERSHOOT)
        found = dict(zip(names, (scale * jnp.exp(capped)).T, strict=True))
        return _signed(Moments(**others | found))

    return read


def _stencil(
    z: Float[Array, " pieces"], count: int
) -> tuple[Int[Array, "4 pieces"], Float[Array, "4 pieces"]]:
    """The four nodes nearest `z`, and Lagrange's weight for each."""
    position = (jnp.clip(z.astype("float32"), FIRST, LAST) - FIRST) * ((count - 1) / (LAST - FIRST))
    near = jnp.clip(position.astype(int) - 1, 0, count - 4) + jnp.arange(4)[:, None]
    a, b, c, d = position - near.astype(position.dtype)
    return near, jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])


def _positive(m: Moments) -> Moments:
    """|third| is at most `absolute`, and fourth + 3 squares is the sum of fourth moments."""
    third, fourth = m.third + 2 * m.absolute, m.fourth + 3 * m.squares
    return m._replace(third=third, fourth=fourth, log_floor=-m.log_floor)


def _signed(m: Moments) -> Moments:
    third, fourth = m.third - 2 * m.absolute, m.fourth - 3 * m.squares
    mean = jnp.clip(m.mean, m.low, m.high)
    return m._replace(mean=mean, third=third, fourth=fourth, log_floor=-m.log_floor)


@own_settings()
def integrated(moments: Moments, blocks: tuple[Block, ...]) -> Float[np.ndarray, "3 losses"]:
    """The mean, variance and third cumulant of each loss, with the factors integrated out.

    Sobol' points are spread wider than the factors, and higher, where the large losses are.
    """
    from scipy.special import ndtri  # SciPy is slow to import
    from scipy.stats.qmc import Sobol

    factors = tuple(sorted({axis.factor for block in blocks for axis in block.axes}))
    power = POINTS[len(factors) > 1]
    e = ndtri(Sobol(len(factors), scramble=False).random_base2(power) + 0.5**power / 2)
    z = (1 + 1 / len(factors)) * e + 1 / len(factors)
    weights = np.exp((e * e - z * z).sum(axis=1) / 2)
    return np.asarray(cached(_integrate)(moments, blocks, factors, z, weights / weights.sum()))


@partial(jax.jit, static_argnums=2)
def _integrate(
    moments: Moments, blocks: tuple[Block, ...], factors: tuple[int, ...], z: Array, weights: Array
) -> Array:
    given = conditioned(moments, blocks, SHAPE)

    def at(point: Array) -> Moments:
        return given(lambda factor, event: jnp.full(event.shape, point[factors.index(factor)]))

    centre = at(jnp.zeros(len(factors))).mean

    def add(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        m = at(item[0])
        d = m.mean - centre
        raw = jnp.stack([d, m.variance + d * d, m.third + d * (3 * m.variance + d * d)])
        return total + item[1] * raw, None

    (d, second, third), _ = jax.lax.scan(add, jnp.zeros((3, len(centre))), (z, weights))
    variance = jnp.maximum(second - d * d, 0)
    return jnp.stack([centre + d, variance, third - d * (3 * variance + d * d)])
