"""A correlated summary's sums at any value of the common factors, interpolated between nodes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float, Int

from jaxflood.losses.factors import FIRST, LAST, MAX_FACTORS, Axis
from jaxflood.numerics.arrays import AnyArray
from jaxflood.summary.moments import Moments, accumulate, empty_totals, unpacked
from jaxflood.summary.nodes import block_axes
from jaxflood.summary.sums import CELL, MARGINAL, merged, moments_of

FLOOR = 1e-30  # of a field's largest value, so that it has a logarithm
FULL = 1e-14  # a mean within this share of its range from the top is lost in rounding
OVERSHOOT = 0.25  # the most that a logarithm or a score may rise above those at the nearest nodes
NOT_INTERPOLATED = ("high", "ranges")  # their greatest values serve at every node
# What an estimate needs:
ESTIMATE_FIELDS = ("mean", "variance", "third", "absolute", "low", "log_floor")

# From a factor and some events, to the factor's value in each.
FactorValues = Callable[[int, Int[Array, " pieces"]], Float[Array, " pieces"]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """The terms that depend on one set of factors. A piece is those of them in one cell."""

    axes: tuple[Axis, ...] = field(metadata={"static": True})
    sums: Moments
    """Each field has shape (pieces, nodes)."""
    loss: Int[AnyArray, " pieces"]
    """The loss to which each piece adds."""
    event: Int[AnyArray, " pieces"]
    """Pieces with the same number here share the values of their factors."""


def blocks_of(sums: pl.DataFrame, cells: pl.DataFrame) -> Iterator[Block]:
    """The blocks in a table of sums. Losses and events are positions in `cells`."""
    at_nodes = merged([sums.filter(pl.col("node") != MARGINAL)], ["block", *CELL, "node"])
    for (name,), rows in at_nodes.group_by("block", maintain_order=True):
        cell = cell_positions(rows.filter(node=0), cells)
        by_node = Moments._make(column.reshape(len(cell), -1) for column in moments_of(rows))
        yield Block(axes=block_axes(name), sums=by_node, loss=cell, event=cell)


def cell_positions(frame: pl.DataFrame, cells: pl.DataFrame) -> Int[np.ndarray, " rows"]:
    """For each row of `frame`, the position of its cell in `cells`."""
    numbered = cells.select(CELL).with_row_index()
    joined = frame.select(CELL).join(numbered, on=CELL, how="left", maintain_order="left")
    return joined["index"].cast(pl.Int32).to_numpy()


def conditioned(
    moments: Moments,
    blocks: tuple[Block, ...],
    names: Sequence[str] = Moments._fields,
    *,
    mean_by_logarithm: bool = False,
) -> Callable[[FactorValues], Moments]:
    """A function from the factors to each loss's sums. `moments` are those that need no factor.

    Only the fields in `names` are right. `mean_by_logarithm` treats the mean as any other field,
    which is too rough for a return level where the mean levels off.
    """
    losses = len(moments.mean)
    interpolators = [_interpolator(block, names, mean_by_logarithm) for block in blocks]
    independent = accumulate(
        empty_totals((losses,), moments.mean.dtype), moments, jnp.arange(losses)
    )

    def sums_at(factor_values: FactorValues) -> Moments:
        totals = independent
        for block, interpolate in zip(blocks, interpolators, strict=True):
            totals = accumulate(totals, interpolate(factor_values), jnp.asarray(block.loss))
        return unpacked(totals)

    return sums_at


def _interpolator(
    block: Block, names: Sequence[str], mean_by_logarithm: bool
) -> Callable[[FactorValues], Moments]:
    """Fit cubics through the logarithms of the fields, which are nearly parabolas in a factor.

    The mean is not like that: it levels off where every loss is at its greatest. Its share of the
    way there is like a normal chance, so a quintic goes through the normal scores of that share.
    Both are worked in float32, whose rounding is far below their own error.
    """
    sums = _to_positive(block.sums)._asdict()
    left_out = NOT_INTERPOLATED if mean_by_logarithm else (*NOT_INTERPOLATED, "mean")
    names = [name for name in names if name not in left_out]
    table = jnp.stack([sums[name] for name in names], axis=-1)
    scale = jax.lax.stop_gradient(table.max(axis=1))
    relative = jnp.maximum(table / jnp.where(scale > 0, scale, 1)[:, None], FLOOR)
    logs = jnp.log(relative.astype("float32"))
    greatest = {name: by_node.max(axis=1) for name, by_node in sums.items()}

    span = greatest["high"] - greatest["low"]
    share = (sums["mean"] - greatest["low"][:, None]) / jnp.where(span > 0, span, 1)[:, None]
    nearer = jnp.where(share < 0.5, share.clip(FLOOR), (1 - share).clip(FULL))
    scores = jnp.where(share < 0.5, 1, -1) * ndtri(nearer.astype("float32"))
    mean_order = 6 if len(block.axes) < MAX_FACTORS else 4  # 6^3 nodes would double the cost

    def interpolate(factor_values: FactorValues) -> Moments:
        z = [factor_values(axis.factor, jnp.asarray(block.event)) for axis in block.axes]
        fields = scale * jnp.exp(_polynomial(logs, block.axes, z, order=4))
        score = _polynomial(scores[..., None], block.axes, z, order=mean_order)[:, 0]
        tail = span * (erfc(jnp.where(score < 0, -score, score) * 0.5**0.5) / 2)
        mean = jnp.where(score < 0, greatest["low"] + tail, greatest["high"] - tail)
        interpolated = {"mean": mean} | dict(zip(names, fields.T, strict=True))
        return _from_positive(Moments(**(greatest | interpolated)))

    return interpolate


def _polynomial(
    table: Float[Array, "pieces nodes fields"],
    axes: tuple[Axis, ...],
    z: Sequence[Float[Array, " pieces"]],
    order: int,
) -> Float[Array, "pieces fields"]:
    """The table at the factors `z`, by Lagrange's rule on the nearest `order` nodes of each."""
    pieces, nodes, _ = table.shape
    # Each factor multiplies by `order` the rows of the table that a piece reads.
    rows = (jnp.arange(pieces) * nodes)[None]
    weights = jnp.ones((1, pieces), table.dtype)
    stride = nodes
    for axis, factor in zip(axes, z, strict=True):
        nearest, axis_weights = _stencil(factor, axis.nodes, order)
        stride //= axis.nodes
        rows = (rows[:, None] + stride * nearest).reshape(-1, pieces)
        weights = (weights[:, None] * axis_weights).reshape(-1, pieces)
    corners = table.reshape(pieces * nodes, -1).at[rows].get(mode="promise_in_bounds")
    value = reduce(jnp.add, weights[..., None] * corners)
    return _at_most(value, reduce(jnp.maximum, corners) + OVERSHOOT)


def _at_most(value: AnyArray, cap: AnyArray) -> Array:
    """The gradient of `minimum` is lost where XLA works `value` out twice, rounded differently."""
    return jnp.where(value > cap, cap, value)


def _stencil(
    z: Float[Array, " pieces"], nodes: int, order: int
) -> tuple[Int[Array, "order pieces"], Float[Array, "order pieces"]]:
    """The `order` nodes nearest `z`, and Lagrange's weight for each."""
    nodes_per_unit = (nodes - 1) / (LAST - FIRST)
    position = (jnp.clip(z.astype("float32"), FIRST, LAST) - FIRST) * nodes_per_unit
    first = jnp.clip(position.astype(int) - (order // 2 - 1), 0, nodes - order)
    t = position - first.astype(position.dtype)
    # The weight of node i is the product, over the other nodes j, of (t - j) / (i - j).
    i = np.arange(order)[:, None]
    weights = jnp.ones((order, 1), t.dtype)
    for shift in range(1, order):
        j = (i + shift) % order
        weights *= (t - j.astype(t.dtype)) * (1 / (i - j)).astype(t.dtype)
    return _stored(first + i, weights)


def _stored(nearest: Array, weights: Array) -> tuple[Array, Array]:
    """The same arrays, worked out once.

    On a CPU, XLA would draw the factors again for each field that reads them, which triples the
    time. It fuses through an `optimization_barrier` there, but not through a conditional. The
    other branch is taken only for a NaN, which it keeps.
    """
    return jax.lax.cond(
        jnp.isnan(weights[0, 0]), lambda: (nearest * 0, weights * 0), lambda: (nearest, weights)
    )


def _to_positive(sums: Moments) -> Moments:
    """Shift the fields that can be negative, so that all have logarithms.

    |third| is at most `absolute`, and fourth + 3 squares is the sum of fourth moments.
    """
    return sums._replace(
        third=sums.third + 2 * sums.absolute,
        fourth=sums.fourth + 3 * sums.squares,
        log_floor=-sums.log_floor,
    )


def _from_positive(sums: Moments) -> Moments:
    """Undo `_to_positive`, and keep the mean inside the range."""
    return sums._replace(
        mean=_at_most(jnp.where(sums.mean < sums.low, sums.low, sums.mean), sums.high),
        third=sums.third - 2 * sums.absolute,
        fourth=sums.fourth - 3 * sums.squares,
        log_floor=-sums.log_floor,
    )
