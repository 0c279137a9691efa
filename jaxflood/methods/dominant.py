"""Part the few terms that dominate a loss from the many that three moments describe."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.methods.base import Job
from jaxflood.model.batch import Batch
from jaxflood.summary.layout import Padded, padded, positions
from jaxflood.summary.reduce import batch_sums
from jaxflood.summary.sums import CELL, MARGINAL, OCTAVES, merged
from jaxflood.summary.tiles import Placed

# The most that sum E|X|^3 / variance^1.5 may be for the many. The first that is cheap is taken.
LUMPINESS = (0.0, 0.3, 0.6)
CHEAP = 2e7  # draws, over all replicates
MOST = 50 * CHEAP
CLAIM_COST = 3, 60  # in draws: of an independent claim, and of one that inverts its law


class Split(NamedTuple):
    few: list[tuple[Batch, float]]  # each with its expected claims
    many: Padded
    cost: float  # draws for each replicate


def split(job: Job) -> Split | None:
    """A second pass over the rows, unless the few would be too many to draw."""
    summary, model = job.summary, job.model
    if model is None:
        return None
    sums = summary.sums.with_columns(loss=positions(summary.sums, summary, job.layout))
    cut, cost = _cuts(job, sums.filter(node=MARGINAL))
    if cost * job.options.replicates > MOST:
        return None
    drawn = (pl.col("node") == MARGINAL) & (pl.col("octave") > cut[sums["loss"]])
    touched = np.isin(np.arange(len(cut)), sums.filter(drawn)["loss"])
    # The sums at the nodes are not kept by octave, so a correlated loss is summed again.
    many = [sums.filter(~touched[sums["loss"]] if summary.factors else ~drawn)]
    few = []
    for batch in model.batches():
        loss = positions(batch.cells, summary, job.layout)
        if not touched[loss].any():
            continue
        batch = batch.take(touched[loss][batch.cell])
        recipe = batch.losses.recipe()
        terms = recipe.terms()
        large = Placed(recipe).octave.astype(int) + OCTAVES[0] > cut[loss][batch.cell]
        if large.any():
            few.append((batch.take(large), float((terms.count * terms.chance)[large].sum())))
        if summary.factors and not large.all():
            many.append(batch_sums(batch.take(~large), correlated=True))
    rest = replace(summary, sums=merged([summary.cells.select(CELL), *many]))
    return Split(few, padded(rest, job.layout), cost)


def _cuts(job: Job, sums: pl.DataFrame) -> tuple[Int[np.ndarray, " losses"], float]:
    """Each loss's last octave that is not drawn, and the cost of the later ones.

    From the smallest claims, it is the end of the longest run that is not too lumpy.
    """
    cost = pl.col("rows") + CLAIM_COST[bool(job.summary.factors)] * pl.col("claims")
    sizes = pl.col("absolute", "variance").sort().sum()
    groups = sums.group_by("loss", "octave").agg(sizes, cost=cost.sort().sum())
    groups = groups.sort("loss", "octave")
    absolute, variance = (pl.col(name).cum_sum().over("loss") for name in ("absolute", "variance"))
    lumpiness = groups.select(absolute / variance**1.5).to_series().to_numpy()
    loss, octave, costs = (groups[name].to_numpy() for name in ("loss", "octave", "cost"))
    for limit in LUMPINESS:
        cut = np.full(len(job.losses.moments.mean), OCTAVES[0])
        np.maximum.at(cut, loss[lumpiness < limit], octave[lumpiness < limit])
        total = float(costs[octave > cut[loss]].sum())
        if total * job.options.replicates <= CHEAP / job.among:
            break
    return cut, total
