"""The analytic method's kernels: one makes laws, one evaluates them, and one counts.

Each works on a tile whose shape depends on no catalogue and no curve, so it is compiled once.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxflood.laws.base import ByLoss, Law, envelope
from jaxflood.laws.estimate import Estimate
from jaxflood.numerics.arrays import AnyArray, Integer, Scalar
from jaxflood.numerics.certificate import Certificate
from jaxflood.numerics.counting import (
    ByPoint,
    Chances,
    CountMoments,
    Flag,
    Spectrum,
    count_by_transform,
    fold_chunks,
    product_over_trials,
)
from jaxflood.summary.moments import Moments


class Reaching(NamedTuple):
    """Laws, and the range outside which each loss has a negligible chance."""

    law: Law
    bottom: ByLoss
    top: ByLoss


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedLaws:
    """`Reaching` as one array, since a kernel's every argument costs time at each call."""

    table: Float[AnyArray, "fields losses"]
    structure: Any = field(metadata={"static": True})
    dtypes: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, laws: Reaching) -> "PackedLaws":
        fields, structure = jax.tree.flatten(laws)
        table = jnp.stack(fields, dtype=float)
        return cls(table, structure, tuple(column.dtype.name for column in fields))

    def unpacked(self) -> Reaching:
        fields = [self.table[i].astype(dtype) for i, dtype in enumerate(self.dtypes)]
        return jax.tree.unflatten(self.structure, fields)


@partial(jax.jit, static_argnames=("bound", "precision"))
def law_kernel(
    moments: Moments,
    certificate: Certificate | None,
    sign: Scalar,
    *,
    bound: str | None,
    precision: str,
) -> PackedLaws:
    """One side of `bound`, or with no bound the estimate."""
    law: Law
    if bound is None:
        law = Estimate.of(moments, precision)
    else:
        law = envelope(moments, bound, sign, precision, certificate)
    return PackedLaws.of(Reaching(law, *law.reach()))


@partial(jax.jit, static_argnames="chunk")
def survival_kernel(
    laws: PackedLaws, s: Float[Array, "losses points"], used: Integer, *, chunk: int
) -> Float[Array, "losses points"]:
    """P(loss > s) for the first `used` losses, each at its own points. `chunk` divides the tile."""

    law = laws.unpacked().law

    def evaluate_chunk(start: Integer | int, chances: Chances) -> Chances:
        in_chunk = jax.tree.map(lambda column: _rows(column, start, chunk)[:, None], law)
        survival = in_chunk.survival(_rows(s, start, chunk))
        return jax.lax.dynamic_update_slice_in_dim(
            chances, survival, start, axis=0, allow_negative_indices=False
        )

    return fold_chunks(evaluate_chunk, used=used, chunk=chunk, size=len(s), init=s)


class Blocks(NamedTuple):
    """Blocks of points. At each point of a block, the same years are undecided."""

    start: Int[AnyArray, " blocks"]
    """The chances of those years are the rows from `start` up to `stop`."""
    stop: Int[AnyArray, " blocks"]
    sure: Int[AnyArray, " blocks"]
    """How many other years are above every point."""
    rank: Int[AnyArray, " blocks"]
    is_sum: Bool[AnyArray, " blocks"]
    """Whether E min(N, rank) is wanted, or else P(N >= rank)."""
    mean: Float[AnyArray, "blocks points"]
    """This and the next are of the number of undecided years above each point."""
    variance: Float[AnyArray, "blocks points"]


class Counted(NamedTuple):
    values: Float[AnyArray, "blocks points"]
    spectrum: Spectrum
    """Of the last block, whose rows may go on in the next tile."""


@partial(jax.jit, static_argnames="chunk")
def count_kernel(
    chances: Chances, blocks: Blocks, used: Integer, begun: Spectrum, sign: Scalar, *, chunk: int
) -> Counted:
    """The first `used` blocks' values, with the most that counting can err by added outwards.

    `begun` is the transform of the first block's rows in earlier tiles. At least `chunk` rows of
    `chances` must follow the last that is used.
    """

    def count_block(i: Integer, counted: Counted) -> Counted:
        block = jax.tree.map(lambda column: _rows(column, i, 1)[0], blocks)

        def transform(turn: Spectrum, is_needed: Flag) -> Spectrum:
            def multiply_chunk(state: tuple[Integer, Spectrum]) -> tuple[Integer, Spectrum]:
                start, product = state
                is_used = jnp.arange(chunk) < block.stop - start
                p = jnp.where(is_used[:, None], _rows(chances, start, chunk), 0)
                return start + chunk, product * product_over_trials(turn - 1, p)

            stop = jnp.where(is_needed, block.stop, 0)
            first = block.start, jnp.where(i == 0, begun, 1)
            _, product = jax.lax.while_loop(lambda state: state[0] < stop, multiply_chunk, first)
            return product

        moments = CountMoments(block.mean, block.variance)
        count, spectrum = count_by_transform(transform, moments, block.sure, block.rank)
        top_sum = jnp.clip(count.capped + sign * count.capped_error, 0, block.rank)
        level = jnp.clip(count.reaches + sign * count.reaches_error, 0, 1)
        value: ByPoint = jnp.where(block.is_sum, top_sum, level)
        values = jax.lax.dynamic_update_index_in_dim(
            counted.values, value, i, axis=0, allow_negative_indices=False
        )
        return Counted(values, spectrum)

    return jax.lax.fori_loop(0, used, count_block, Counted(blocks.mean, begun))


def _rows(array: AnyArray, start: Integer | int, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)
