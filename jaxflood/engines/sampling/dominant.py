"""Part the few claims that dominate a loss from the many that three moments describe."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.claims import PlannedBatch
from jaxflood.summary.batch_sums import batch_sums
from jaxflood.summary.layout import PaddedLosses, padded, positions
from jaxflood.summary.sums import CELL, MARGINAL, OCTAVES, merged
from jaxflood.summary.tiles import DeviceRows

# The most that sum E|X|^3 / variance^1.5 may be for the many. The first that is cheap is taken.
LUMPINESS = (0.0, 0.3, 0.6)
CHEAP = 2e7  # draws, over all replicates
MOST = 50 * CHEAP
# In draws:
INDEPENDENT_CLAIM_COST = 3
CORRELATED_CLAIM_COST = 60  # it inverts its law


class Split(NamedTuple):
    few: list[PlannedBatch]
    many: PaddedLosses
    cost: float
    """In draws, for each replicate."""


class _Cuts(NamedTuple):
    octave: Int[np.ndarray, " losses"]
    """Each loss's last octave of claim size that is not drawn."""
    cost: float


def split(problem: Problem) -> Split | None:
    """A second pass over the rows, unless there are none or the few would be too many to draw."""
    summary = problem.summary
    if problem.model is None:
        return None
    sums = summary.sums.with_columns(loss=positions(summary.sums, summary, problem.layout))
    cuts = _cuts(problem, sums.filter(node=MARGINAL))
    if cuts.cost * problem.request.replicates > MOST:
        return None

    is_drawn = (pl.col("node") == MARGINAL) & (pl.col("octave") > cuts.octave[sums["loss"]])
    has_few = np.isin(np.arange(len(cuts.octave)), sums.filter(is_drawn)["loss"])
    # The sums at a factor's nodes are not kept by octave, so such a loss is summed again.
    is_left_out = has_few[sums["loss"]] if summary.factors else is_drawn
    many = [sums.filter(~is_left_out)]

    few = []
    for batch in problem.model.batches():
        loss = positions(batch.cells, summary, problem.layout)
        if not has_few[loss].any():
            continue
        batch = batch.take(has_few[loss][batch.cell])
        recipe = batch.losses.recipe()
        octave = DeviceRows(recipe).octave.astype(int) + OCTAVES[0]
        is_large = octave > cuts.octave[loss][batch.cell]
        if is_large.any():
            terms = recipe.terms()
            claims = float((terms.count * terms.chance)[is_large].sum())
            few.append(PlannedBatch(batch.take(is_large), claims))
        if summary.factors and not is_large.all():
            many.append(batch_sums(batch.take(~is_large), correlated=True))
    rest = replace(summary, sums=merged([summary.cells.select(CELL), *many]))
    return Split(few, padded(rest, problem.layout), cuts.cost)


def _cuts(problem: Problem, sums: pl.DataFrame) -> _Cuts:
    """From the smallest claims up, a loss keeps the longest run that is not too lumpy."""
    claim_cost = CORRELATED_CLAIM_COST if problem.summary.factors else INDEPENDENT_CLAIM_COST
    row_cost = pl.col("rows") + claim_cost * pl.col("claims")
    groups = (
        sums.group_by("loss", "octave")
        .agg(pl.col("absolute", "variance").sort().sum(), cost=row_cost.sort().sum())
        .sort("loss", "octave")
    )
    absolute = pl.col("absolute").cum_sum().over("loss")
    variance = pl.col("variance").cum_sum().over("loss")
    lumpiness = groups.select(absolute / variance**1.5).to_series().to_numpy()
    loss = groups["loss"].to_numpy()
    octave = groups["octave"].to_numpy()
    costs = groups["cost"].to_numpy()

    for limit in LUMPINESS:
        is_smooth = lumpiness < limit
        cut = np.full(len(problem.losses.moments.mean), OCTAVES[0])
        np.maximum.at(cut, loss[is_smooth], octave[is_smooth])
        cost = float(costs[octave > cut[loss]].sum())
        if cost * problem.request.replicates <= CHEAP / problem.shared_by:
            break
    return _Cuts(cut, cost)
