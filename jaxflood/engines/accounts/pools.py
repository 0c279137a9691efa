"""Group a book's leaves into pools, and draw both bounds of the largest pool where that pays."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxflood.engines.accounts.folded import fold_rows
from jaxflood.engines.request import Request
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.losses import loss_batches
from jaxflood.engines.solution import Bracket
from jaxflood.financial.book import Book
from jaxflood.financial.dependence import any_within
from jaxflood.financial.falling import find_falls, may_cede_too_much
from jaxflood.financial.postings import BookLedger, write_ledger
from jaxflood.model.batch import Batch
from jaxflood.model.model import Model
from jaxflood.model.segments import Segments
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.layout import certified
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import CELL, MARGINAL, OCTAVES, merged
from jaxflood.summary.tiles import DeviceRows

CHEAP = 2e7  # rows times replicates: so few are all drawn
FEWEST_CLAIMS = 12  # an event's mean loss over its typical claim, for it to be bounded
LARGEST_CLAIM = 2  # in standard deviations of its event, likewise
BUDGET = 2e8  # rows of the pool that are drawn, times replicates
LENIENCIES = (1, 2, 4)  # each in turn eases those two, until the rows that are left fit the budget
BYTES_PER_DRAW = 64
NO_OCTAVE = OCTAVES[0] - 1
_IN_POOL = "pool"


class Pools(NamedTuple):
    book: Book
    """Its leaves are the pools."""
    of_leaf: Int[np.ndarray, " leaves"]
    segment: Int[np.ndarray, " strands"]
    """For the policies of `book`."""
    segments: int

    def ledger(self) -> BookLedger:
        """With no pool bounded."""
        return write_ledger(self.book, self.segment, np.zeros(len(self.book.value), bool))


def pooled(model: Model) -> tuple[Model, Pools]:
    """The model, with any terms folded into its rows; and the terms that are left."""
    assert model.insurance is not None
    label = model.segments.of_strands(model.insurance) if model.segments else None
    model, cut = fold_rows(model, label)
    segments = len(model.segments.labels) if model.segments else 1
    return model, Pools(cut.above, cut.pool, cut.label, segments)


class BoundedPool(NamedTuple):
    """The rows of `sources` up to each cell's `cut` are not drawn: `summary` has their sums."""

    pool: int
    sources: Bool[np.ndarray, " sources"]
    cut: Int[np.ndarray, " cells"]
    """An octave of the size of claims."""
    summary: Summary
    ledger: BookLedger
    can_fall: bool
    """Whether a total could fall as the pool rises, so that the pool's ends are not the total's."""

    @property
    def cells(self) -> Bool[np.ndarray, " cells"]:
        """Those that have any such rows."""
        return self.cut > NO_OCTAVE

    def holds(self, batch: Batch, cell: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """`cell` is each row's position in the summary."""
        is_held = self.sources[batch.source] & self.cells[cell]
        rows = np.flatnonzero(is_held & (self.cut[cell] < OCTAVES[-1]))
        if len(rows):
            octave = DeviceRows(batch.losses.take(rows).recipe()).octave.astype(int) + OCTAVES[0]
            is_held[rows] = octave <= self.cut[cell[rows]]
        return is_held

    def draw(self, request: Request) -> Bracket[Float[np.ndarray, "cells replicates"]]:
        """One uniform drives all three laws, given the factors that the drawn rows see too."""
        assert request.bound is not None
        lower, upper = self._from_laws(request, request.bound)
        (estimate,) = self._from_laws(request, kernels.ESTIMATE)
        return Bracket(lower, np.clip(estimate, lower, upper), upper)

    def _from_laws(self, request: Request, law: str) -> list[np.ndarray]:
        batches = loss_batches(
            certified(self.summary, "oep"),
            request,
            law=law,
            hardware=Hardware.current(),
            bytes_per_draw=BYTES_PER_DRAW,
        )
        by_law = zip(*(jax.device_get(draws.by_law) for _, draws in batches), strict=True)
        whole = (np.concatenate(draws)[: request.replicates, : len(self.cells)] for draws in by_law)
        return [np.where(self.cells[:, None], draws.T.clip(0), 0) for draws in whole]


def summarise_pools(
    model: Model, pools: Pools, request: Request, summarise: Callable[[Model], Summary]
) -> tuple[Summary, BoundedPool | None]:
    """The summary of the rows, and the pool that is bounded, if the request has a bound."""
    assert model.insurance is not None
    rows = replace(model, insurance=None, segments=None)
    if request.bound is None or model.segments or may_cede_too_much(pools.book):
        return summarise(rows), None

    # A row is one term, so a risk is bounded only if the pool has all its leaves.
    risk = model.insurance.risk
    pool = int(np.bincount(pools.of_leaf).argmax())
    is_bounded = np.arange(len(pools.book.value)) == pool
    ledger = write_ledger(pools.book, pools.segment, is_bounded)
    can_fall = bool(find_falls(pools.book, rising=is_bounded).overall)
    if can_fall and not ledger.takes_intervals:
        return summarise(rows), None

    is_inside = ~any_within(risk, pools.of_leaf != pool, len(model.portfolio))
    segments = Segments(_IN_POOL, ("rest", _IN_POOL), is_inside.astype(np.int32))
    ground_up = summarise(replace(rows, segments=segments))
    summary = ground_up.segment(_IN_POOL)

    cell = cell_positions(summary.sums, summary.cells)
    is_row_count = (summary.sums["node"] == MARGINAL).to_numpy()
    for leniency in LENIENCIES:
        cut = _cuts(summary, leniency)
        is_many = summary.sums["octave"].to_numpy() <= cut[cell]
        left_over = summary.sums["rows"].to_numpy()[is_row_count & ~is_many].sum()
        if left_over * request.replicates <= BUDGET:
            break
    many = replace(summary, sums=merged([summary.cells.select(CELL), summary.sums.filter(is_many)]))
    # Where no claim is left over, the pass that draws them need not find any row's octave.
    is_split = any_within(cell, ~is_many, len(cut))
    cut = np.where(is_split | (cut == NO_OCTAVE), cut, OCTAVES[-1])
    if many.cells["rows"].sum() * request.replicates < CHEAP:
        return ground_up, None
    if model.insurance.cover_parts:
        is_inside = is_inside[model.insurance.cover_parts.risk]
    return ground_up, BoundedPool(pool, is_inside, cut, many, ledger, can_fall)


def _cuts(summary: Summary, leniency: float) -> Int[np.ndarray, " cells"]:
    """By cell, the largest octave of claims up to which the sum is smooth enough to be bounded.

    The sums at a factor's nodes are not kept by octave, so such a cell goes one way as a whole.
    """
    if summary.factors:
        sums = summary.cells.with_columns(octave=OCTAVES[-1])
    else:  # the sums of each octave and those below it
        added = pl.col("mean", "variance", "absolute").cum_sum().over(CELL)
        sums = summary.sums.sort("octave").with_columns(added, pl.col("up").cum_max().over(CELL))
    variance = pl.col("variance")
    has_many_claims = pl.col("mean") * variance > FEWEST_CLAIMS / leniency * pl.col("absolute")
    has_no_giant = pl.col("up") <= LARGEST_CLAIM * leniency**0.5 * variance.sqrt()
    smooth = sums.filter(has_many_claims, has_no_giant)
    cut = np.full(len(summary.cells), NO_OCTAVE)
    np.maximum.at(cut, cell_positions(smooth, summary.cells), smooth["octave"].to_numpy())
    return cut[summary.twin]
