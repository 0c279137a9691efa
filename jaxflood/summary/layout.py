"""A summary as arrays, padded to the few shapes that kernels are compiled for."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.fourier import Certificate
from jaxflood.summary.blocks import Block, place
from jaxflood.summary.certificates import Partition, certificates, of_parts
from jaxflood.summary.moments import Moments, runs
from jaxflood.summary.summary import Summary

T = TypeVar("T")


class Padded(NamedTuple):
    """The losses behind a curve, padded with zeros. Each is a year's, or else an event's."""

    moments: Moments  # of the terms that depend on no factor
    year: Int[AnyArray, " losses"] | None  # for events, the position of each one's year
    blocks: tuple[Block, ...] = ()  # of the other terms
    twin: Int[AnyArray, " losses"] | None = None  # the loss whose draw each one repeats
    certificate: Certificate | None = None  # of `moments` as they stand: drop it if they change


def padded_size(n: int, least: int = 1024) -> int:
    """The next of 1024, 1280, 1536, 2048, 2560, ..., so that shapes recur."""
    power = 1 << (max(n, least) - 1).bit_length()
    return next(size for size in (power * 5 // 8, power * 3 // 4, power) if size >= max(n, least))


def by_event(summary: Summary, curve: str) -> bool:
    """Whether each event must be a loss of its own."""
    return curve == "oep" or summary.event_set.recurring


def loss_of_cell(summary: Summary, curve: str) -> Int[np.ndarray, " cells"]:
    """Where each cell's loss stands in the layout of `curve`."""
    if by_event(summary, curve):
        return np.arange(len(summary.cells), dtype=np.int32)
    return summary.year_of_cell


def positions(frame: pl.DataFrame, summary: Summary, curve: str) -> Int[np.ndarray, " rows"]:
    """The same for the year and event in each row of `frame`."""
    return loss_of_cell(summary, curve)[place(frame, summary.cells)]


def padded(
    summary: Summary, curve: str, split: tuple[Moments, tuple[Block, ...]] | None = None
) -> Padded:
    """With `split`, those sums take the place of the summary's own."""
    (moments, blocks), loss = split or summary.split, loss_of_cell(summary, curve)
    first = np.flatnonzero(np.diff(loss, prepend=-1))
    losses = Padded(
        runs(moments, first),
        summary.year_of_cell if by_event(summary, curve) else None,
    )
    size = padded_size(max(summary.years, len(first)))
    twin = np.append(summary.twin, np.arange(len(loss), size, dtype=np.int32))
    placed = (replace(x, loss=loss[x.loss], event=twin[x.event]) for x in blocks)
    return _pad(losses, size)._replace(
        blocks=tuple(_pad(block, padded_size(len(block.loss), 64)) for block in placed),
        twin=twin if summary.event_set.recurring else None,
    )


def certified(summary: Summary, curve: str) -> Padded:
    """The summary's own losses, with their certificates."""
    losses, found = padded(summary, curve), certificates(summary, loss_of_cell(summary, curve))
    return losses._replace(certificate=_pad(found, len(losses.moments.mean)))


def from_parts(like: Padded, partition: Partition, sums: Moments, certify: bool) -> Padded:
    """Other losses in the layout of `like`, from their `sums` in each part."""
    sums = Moments(*(x[: len(partition.owner)] for x in sums))
    found = runs(sums, partition.first), of_parts(partition.owner, sums) if certify else None
    moments, certificate = _pad(found, len(like.moments.mean))
    return like._replace(moments=moments, certificate=certificate)


def _pad(tree: T, size: int) -> T:
    return jax.tree.map(lambda x: np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)), tree)
