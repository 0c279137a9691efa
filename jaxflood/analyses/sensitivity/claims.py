"""Draw the few claims that dominate, from the same rows and random numbers in every scenario."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxflood.engines.bounded import LevelLaw
from jaxflood.engines.problem import Partition, Problem
from jaxflood.engines.sampling.cuts import Candidates
from jaxflood.engines.sampling.few import draw_few
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.solution import Range
from jaxflood.engines.trust import UndrawnClaims
from jaxflood.losses.quantiles import quantiles_of
from jaxflood.model.batch import Batch
from jaxflood.summary.batch_sums import batch_sums
from jaxflood.summary.layout import padded, positions
from jaxflood.summary.sums import CELL, OCTAVES, merged
from jaxflood.summary.tiles import DeviceRows

Rows = Int[np.ndarray, " rows"]
FewRows = Mapping[int, Rows]  # by the number of the batch


def is_in_doubt(problem: Problem, drawn: Replicates, laws: Range[LevelLaw]) -> bool:
    """Whether claims that were not `drawn` could move a figure, by the test that a run makes."""
    claims = UndrawnClaims.of(problem, drawn.pooled)
    level = drawn.measures.level.mean(axis=0)
    above = claims.chances_above(level)
    bracket = Range(*((law.values * law.weights).sum(axis=-1) for law in laws))
    moves_levels = claims.doubt(above * (1 - above), level, bracket).any()
    return bool(moves_levels) or (claims.has_giant and problem.request.is_reinsured)


def few_rows(problems: Iterable[Problem]) -> FewRows:
    """Those that any of the problems needs drawn. All their models have the same rows."""
    rows: dict[int, Rows] = defaultdict(lambda: np.zeros(0, int))
    for problem in problems:
        for number, needed in _needed_rows(problem):
            rows[number] = np.union1d(rows[number], needed)
    return {number: needed for number, needed in rows.items() if len(needed)}


def with_few_drawn(problem: Problem, rows: FewRows) -> Problem:
    if not rows:
        return problem
    summary = problem.summary
    many = [summary.cells.select(CELL)]
    few = []
    for number, batch in _batches(problem):
        is_few = np.zeros(len(batch.cell), bool)
        if number in rows:
            is_few[rows[number]] = True
            few.append(batch.take(is_few))
        if not is_few.all():
            many.append(batch_sums(batch.take(~is_few), correlated=bool(summary.factors)))

    rest = replace(summary, sums=merged(many))
    losses = np.unique(np.concatenate([_loss_of_row(problem, batch) for batch in few]))
    partition = Partition(
        many=rest,
        many_losses=padded(rest, problem.layout),
        few_losses=losses,
        few_draws=draw_few(problem, few, losses, paired=True),
    )
    return replace(problem, partition=partition)


def _needed_rows(problem: Problem) -> Iterator[tuple[int, Rows]]:
    """The rows that a run would draw."""
    cuts = None
    for number, batch in _batches(problem):
        if cuts is None:
            has_tables = quantiles_of(batch.losses.take(slice(1))) is not None
            cuts = Candidates.of(problem, has_tables=has_tables).best(problem)
        octave = DeviceRows(batch.losses.recipe()).octave.astype(int) + OCTAVES[0]
        yield number, np.flatnonzero(octave > cuts.octave[_loss_of_row(problem, batch)])


def _batches(problem: Problem) -> Iterator[tuple[int, Batch]]:
    assert problem.model is not None
    return enumerate(batch for batch in problem.model.batches() if len(batch.cell))


def _loss_of_row(problem: Problem, batch: Batch) -> Rows:
    return positions(batch.cells, problem.summary, problem.layout)[batch.cell]
