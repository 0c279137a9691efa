"""Draw every segment's loss in every event, all in the same replicates.

A pair is one segment in one cell. The samplers draw it as they would a cell: the many from their
gamma law, and the few claim by claim. The pairs of one event share its common factors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.claims import PlannedBatch, simulate
from jaxflood.engines.sampling.cuts import is_wide
from jaxflood.engines.sampling.losses import loss_batches
from jaxflood.engines.sampling.partition import partitioned
from jaxflood.model.batch import Batch
from jaxflood.model.model import Model
from jaxflood.numerics import ragged
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import EVENT, merged

BYTES_PER_DRAW = 128
SIMULATED_AT_ONCE = 2**23  # pairs times replicates

ByPair = Float[np.ndarray, "pairs replicates"]


class Pairs(NamedTuple):
    """In order of segment, and then of cell."""

    segment: Int[np.ndarray, " pairs"]
    cell: Int[np.ndarray, " pairs"]


@dataclass(frozen=True, eq=False, kw_only=True)
class _PairSummary(Summary):
    """Its cells are the pairs. Each is labelled with its event, "#" and its own number."""

    @cached_property
    def twin(self) -> Int[np.ndarray, " cells"]:
        """No event recurs here, so twins share only their factors."""
        first = pl.col("index").first().over(EVENT)
        return self.cells.with_row_index().select(first).to_series().to_numpy().astype(np.int32)


def draw_pairs(whole: Problem, *, every_claim: bool) -> tuple[Pairs, Iterator[ByPair]]:
    """The pairs that have any row, and their losses in a few replicates at a time."""
    problem = _problem_of_pairs(whole)
    cells = len(whole.summary.cells)
    labels = problem.summary.cells["event"]
    number = labels.str.split("#").list.last().cast(pl.Int64).to_numpy()
    order = np.argsort(number)
    pairs = Pairs(*np.divmod(number[order], cells))
    # Each occurrence of an event that recurs takes the draws of the first.
    first = np.searchsorted(number[order], pairs.segment * cells + whole.summary.twin[pairs.cell])

    blocks: Iterator[np.ndarray]
    if not problem.summary.cells["variance"].sum() and not problem.summary.factors:
        blocks = _fixed(problem, whole.request.replicates if whole.draws_order else 1)
    elif every_claim:
        blocks = _simulated(problem)
    else:
        blocks = _estimated(problem)
    return pairs, (block.T[order[first]].astype(float) for block in blocks)


def _problem_of_pairs(whole: Problem) -> Problem:
    summary = whole.summary
    of_pairs = _PairSummary(
        event_set=replace(summary.event_set, has_events=True, recurring=False, dates=None),
        basis=summary.basis,
        sums=merged([_relabelled(summary.sums, summary)]),
        batch_claims=summary.batch_claims,
    )
    model = whole.model
    if model is not None:
        part = partial(_batches_of_pairs, model, summary)
        model = replace(model, parts=[part], occurrences=None, segments=None)
    request = replace(whole.request.before_reinsurance(), curve="oep")
    return replace(whole, summary=of_pairs, model=model, request=request)


def _relabelled(frame: pl.DataFrame, summary: Summary) -> pl.DataFrame:
    cell = cell_positions(frame, summary.cells)
    segment = frame["segment"].cast(pl.Enum(summary.segments)).to_physical().cast(pl.Int64)
    number = segment * len(summary.cells) + pl.Series(cell)
    event = pl.format("{}#{}", pl.Series(summary.factor_cell[cell]), number)
    return frame.with_columns(event=event).drop("segment")


def _batches_of_pairs(model: Model, summary: Summary) -> Iterator[Batch]:
    assert model.segments is not None
    for batch in map(model.segments.split, model.batches()):
        yield replace(batch, cells=_relabelled(batch.cells, summary))


def _fixed(problem: Problem, replicates: int) -> Iterator[Float[np.ndarray, "replicates pairs"]]:
    """Only the order of the events can differ between replicates."""
    losses = problem.summary.cells["mean"].to_numpy()
    for part in ragged.slices(replicates, max(SIMULATED_AT_ONCE // max(len(losses), 1), 1)):
        yield np.broadcast_to(losses, (len(range(replicates)[part]), len(losses)))


def _simulated(problem: Problem) -> Iterator[Float[np.ndarray, "replicates pairs"]]:
    summary = problem.summary
    assert problem.model is not None
    replicates = range(problem.request.replicates)
    step = max(SIMULATED_AT_ONCE // len(problem.losses.moments.mean), 1)
    for part in ragged.slices(len(replicates), step):
        block = replicates[part]
        rng = np.random.default_rng([problem.request.seed, block.start])
        shape = len(summary.cells), len(block)
        factors = {factor: rng.standard_normal(shape)[summary.twin] for factor in summary.factors}
        batches = map(PlannedBatch, problem.model.batches(), summary.batch_claims)
        yield simulate(problem, batches, factors, block)


def _estimated(problem: Problem) -> Iterator[Float[np.ndarray, "replicates pairs"]]:
    if problem.model is not None and is_wide(problem):
        problem = partitioned(problem) or problem
    request = problem.request
    for numbers, draws in loss_batches(
        problem.losses,
        request,
        law=kernels.ESTIMATE,
        hardware=problem.hardware,
        bytes_per_draw=BYTES_PER_DRAW,
    ):
        (many,) = map(np.asarray, draws.by_law)
        few = problem.few_claims(numbers)
        total = many if few is None else many + few
        yield total[numbers < request.replicates].clip(0)
