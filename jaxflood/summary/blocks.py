"""A correlated summary's sums at any value of the common factors, interpolated between nodes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array, Float, Int

from jaxflood.losses.factors import FIRST, LAST, Axis
from jaxflood.numerics.arrays import AnyArray
from jaxflood.summary.moments import Moments, accumulate, empty_totals, unpacked
from jaxflood.summary.nodes import block_axes
from jaxflood.summary.sums import CELL, MARGINAL, merged, moments_of

FLOOR = 1e-30  # of a field's largest value, so that it has a logarithm
OVERSHOOT = 0.25  # the most that a logarithm may rise above those at the nearest nodes
NOT_INTERPOLATED = ("high", "ranges")  # their greatest values serve at every node
ESTIMATE_FIELDS = (
    "mean",
    "variance",
    "third",
    "absolute",
    "low",
    "log_floor",
)  # what an estimate needs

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
    moments: Moments, blocks: tuple[Block, ...], names: Sequence[str] = Moments._fields
) -> Callable[[FactorValues], Moments]:
    """A function from the factors to each loss's sums. `moments` are those that need no factor.

    Only the fields in `names` are right.
    """
    losses = len(moments.mean)
    interpolators = [_interpolator(block, names) for block in blocks]
    independent = accumulate(
        empty_totals((losses,), moments.mean.dtype), moments, jnp.arange(losses)
    )

    def sums_at(factor_values: FactorValues) -> Moments:
        totals = independent
        for block, interpolate in zip(blocks, interpolators, strict=True):
            totals = accumulate(totals, interpolate(factor_values), jnp.asarray(block.loss))
        return unpacked(totals)

    return sums_at


def _interpolator(block: Block, names: Sequence[str]) -> Callable[[FactorValues], Moments]:
    """Fit cubics through the logarithms of the fields, which are nearly parabolas in a factor.

    They are worked in float32, whose rounding is far below their own error.
    """
    sums = _to_positive(block.sums)._asdict()
    names = [name for name in names if name not in NOT_INTERPOLATED]
    table = jnp.stack([sums[name] for name in names], axis=-1)
    pieces, nodes, _ = table.shape
    scale = jax.lax.stop_gradient(table.max(axis=1))
    relative = jnp.maximum(table / jnp.where(scale > 0, scale, 1)[:, None], FLOOR)
    logs = jnp.log(relative.astype("float32")).reshape(pieces * nodes, -1)
    greatest = {name: by_node.max(axis=1) for name, by_node in sums.items()}

    def interpolate(factor_values: FactorValues) -> Moments:
        # Each factor multiplies by four the rows of `logs` that a piece reads.
        rows = (jnp.arange(pieces) * nodes)[None]
        weights = jnp.ones((1, pieces), logs.dtype)
        stride = nodes
        for axis in block.axes:
            z = factor_values(axis.factor, jnp.asarray(block.event))
            nearest, axis_weights = _stencil(z, axis.nodes)
            stride //= axis.nodes
            rows = (rows[:, None] + stride * nearest).reshape(-1, pieces)
            weights = (weights[:, None] * axis_weights).reshape(-1, pieces)
        corners = logs.at[rows].get(mode="promise_in_bounds")
        cubic = reduce(jnp.add, weights[..., None] * corners)
        capped = jnp.minimum(cubic, reduce(jnp.maximum, corners) + OVERSHOOT)
        interpolated = dict(zip(names, (scale * jnp.exp(capped)).T, strict=True))
        return _from_positive(Moments(**(greatest | interpolated)))

    return interpolate


def _stencil(
    z: Float[Array, " pieces"], nodes: int
) -> tuple[Int[Array, "4 pieces"], Float[Array, "4 pieces"]]:
    """The four nodes nearest `z`, and Lagrange's weight for each."""
    nodes_per_unit = (nodes - 1) / (LAST - FIRST)
    position = (jnp.clip(z.astype("float32"), FIRST, LAST) - FIRST) * nodes_per_unit
    nearest = jnp.clip(position.astype(int) - 1, 0, nodes - 4) + jnp.arange(4)[:, None]
    a, b, c, d = position - nearest.astype(position.dtype)  # the distance from each node
    weights = jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    return nearest, weights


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
        mean=jnp.clip(sums.mean, sums.low, sums.high),
        third=sums.third - 2 * sums.absolute,
        fourth=sums.fourth - 3 * sums.squares,
        log_floor=-sums.log_floor,
    )
