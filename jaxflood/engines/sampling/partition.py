"""Part the rows into the few, whose claims are drawn, and the many, which are bounded.

If F is drawn exactly and M- <= M <= M+, then F + M- and F + M+ enclose the whole loss. So the same
draws of the few are added to the lower, the estimated and the upper draws of the many.
"""

from dataclasses import replace
from itertools import chain

import numpy as np
from jaxtyping import Bool

from jaxflood.engines.problem import Partition, Problem
from jaxflood.engines.sampling.cuts import Candidates
from jaxflood.engines.sampling.few import draw_few
from jaxflood.losses.quantiles import quantiles_of
from jaxflood.model.batch import Batch
from jaxflood.summary.batch_sums import batch_sums
from jaxflood.summary.layout import certified, loss_of_cell, positions
from jaxflood.summary.sums import CELL, MARGINAL, OCTAVES, merged
from jaxflood.summary.tiles import DeviceRows

MORE = 8  # times the replicates that were asked for, at most
CHEAP = 6e7  # draws, over all replicates
# In draws, of one loss of the many:
LOSS_COST = 6
CORRELATED_LOSS_COST = 40


def partitioned(
    problem: Problem, cells: Bool[np.ndarray, " cells"] | None = None
) -> Problem | None:
    """The problem with its few drawn, unless no claim can be drawn or is worth it.

    The few make a level's law long-tailed, so it takes more replicates where they are cheap.
    With `cells`, only those matter.
    """
    if problem.model is None or not problem.summary.cells["variance"].sum():
        return None
    batches = (batch for batch in problem.model.batches() if len(batch.cell))
    first = next(batches)
    has_tables = quantiles_of(first.losses.take(slice(1))) is not None
    candidates = Candidates.of(problem, has_tables=has_tables)
    if cells is not None:
        matters = np.isin(candidates.loss, loss_of_cell(problem.summary, problem.layout)[cells])
        candidates = candidates._replace(width=np.where(matters, candidates.width, 0))
    cuts = candidates.best(problem)
    if not cuts.cost:
        return None
    problem = _with_cheap_replicates(problem, cuts.cost)
    summary = problem.summary
    loss_of_sum = positions(summary.sums, summary, problem.layout)
    is_marginal = summary.sums["node"].to_numpy() == MARGINAL
    is_few = is_marginal & (summary.sums["octave"].to_numpy() > cuts.octave[loss_of_sum])
    has_few = np.isin(np.arange(len(cuts.octave)), loss_of_sum[is_few])
    # The sums at a factor's nodes are not kept by octave, so such a loss is summed again.
    many = [summary.sums.filter(~has_few[loss_of_sum] if summary.factors else ~is_few)]
    few: list[Batch] = []
    for batch in chain([first], batches):
        loss = positions(batch.cells, summary, problem.layout)[batch.cell]
        if not has_few[loss].any():
            continue
        batch = batch.take(has_few[loss])
        octave = DeviceRows(batch.losses.recipe()).octave.astype(int) + OCTAVES[0]
        is_large = octave > cuts.octave[loss[has_few[loss]]]
        if is_large.any():
            few.append(batch.take(is_large))
        if summary.factors and not is_large.all():
            many.append(batch_sums(batch.take(~is_large), correlated=True))

    rest = replace(summary, sums=merged([summary.cells.select(CELL), *many]))
    losses = np.flatnonzero(has_few)
    partition = Partition(
        many=rest,
        many_losses=certified(rest, problem.layout),
        few_losses=losses,
        few_draws=draw_few(problem, few, losses),
    )
    return replace(problem, partition=partition)


def _with_cheap_replicates(problem: Problem, cost_of_few: float) -> Problem:
    request = problem.request
    loss_cost = CORRELATED_LOSS_COST if problem.summary.factors else LOSS_COST
    cost = cost_of_few + loss_cost * len(problem.losses.moments.mean)
    times = int(np.clip(CHEAP / (problem.shared_by * cost * request.replicates), 1, MORE))
    return replace(problem, request=replace(request, replicates=request.replicates * times))
