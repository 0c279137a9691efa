"""A summary as arrays, padded to the few shapes that kernels are compiled for."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.certificate import Certificate
from jaxflood.summary.blocks import Block, cell_positions
from jaxflood.summary.certificates import Partition, certificates, certify_parts
from jaxflood.summary.moments import Moments, merge_runs
from jaxflood.summary.summary import Summary

LEAST_PIECES = 64  # of a padded block

Tree = TypeVar("Tree")


class PaddedLosses(NamedTuple):
    """The losses behind a curve, padded with zeros. Each is a year's, or else an event's."""

    moments: Moments  # of the terms that depend on no factor
    year: Int[AnyArray, " losses"] | None  # for events, the position of each one's year
    blocks: tuple[Block, ...] = ()  # of the other terms
    twin: Int[AnyArray, " losses"] | None = None  # the loss whose draw each one repeats
    certificate: Certificate | None = None  # of `moments` as they stand: drop it if they change


def padded_size(n: int, least: int = 1024) -> int:
    """The next of 1024, 1280, 1536, 2048, 2560, ..., so that shapes recur."""
    needed = max(n, least)
    power_of_two = 1 << (needed - 1).bit_length()
    sizes = (power_of_two * 5 // 8, power_of_two * 3 // 4, power_of_two)
    return next(size for size in sizes if size >= needed)


def by_event(summary: Summary, curve: str) -> bool:
    """Whether each event must be a loss of its own."""
    return curve == "oep" or summary.event_set.recurring


def loss_of_cell(summary: Summary, curve: str) -> Int[np.ndarray, " cells"]:
    """Where each cell's loss stands in the layout of `curve`."""
    if by_event(summary, curve):
        return np.arange(len(summary.cells), dtype=np.int32)
    return summary.year_of_cell


def positions(frame: pl.DataFrame, summary: Summary, curve: str) -> Int[np.ndarray, " rows"]:
    """Where the year and event of each row of `frame` stand in the layout of `curve`."""
    return loss_of_cell(summary, curve)[cell_positions(frame, summary.cells)]


def padded(
    summary: Summary, curve: str, split: tuple[Moments, tuple[Block, ...]] | None = None
) -> PaddedLosses:
    """The losses behind `curve`. Any `split` takes the place of `summary.by_dependence`."""
    cell_moments, cell_blocks = split or summary.by_dependence
    loss = loss_of_cell(summary, curve)
    first_cells = ragged.run_starts(loss)
    size = padded_size(max(summary.years, len(first_cells)))
    # Each loss of the padding is its own twin.
    twin = np.append(summary.twin, np.arange(len(loss), size, dtype=np.int32))

    blocks = []
    for block in cell_blocks:
        placed = replace(block, loss=loss[block.loss], event=summary.factor_cell[block.event])
        blocks.append(_pad(placed, padded_size(len(placed.loss), least=LEAST_PIECES)))

    return PaddedLosses(
        moments=_pad(merge_runs(cell_moments, first_cells), size),
        year=_pad(summary.year_of_cell, size) if by_event(summary, curve) else None,
        blocks=tuple(blocks),
        twin=twin if summary.event_set.recurring else None,
    )


def certified(summary: Summary, curve: str) -> PaddedLosses:
    """The losses behind `curve`, with their certificates."""
    losses = padded(summary, curve)
    certificate = certificates(summary, loss_of_cell(summary, curve))
    return losses._replace(certificate=_pad(certificate, len(losses.moments.mean)))


def from_parts(
    like: PaddedLosses, partition: Partition, sums: Moments, certify: bool
) -> PaddedLosses:
    """Other losses in the layout of `like`, from their `sums` in each part of the partition."""
    size = len(like.moments.mean)
    sums = Moments._make(field[: len(partition.owner)] for field in sums)
    moments = merge_runs(sums, partition.first)
    certificate = certify_parts(partition.owner, sums) if certify else None
    return like._replace(moments=_pad(moments, size), certificate=_pad(certificate, size))


def _pad(tree: Tree, size: int) -> Tree:
    """Lengthen the first axis of every array to `size`, with zeros."""

    def pad(array: np.ndarray) -> np.ndarray:
        other_axes = [(0, 0) for _ in array.shape[1:]]
        return np.pad(array, [(0, size - len(array)), *other_axes])

    return jax.tree.map(pad, tree)
