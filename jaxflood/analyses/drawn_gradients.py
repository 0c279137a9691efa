"""Derivatives of an estimate that is drawn, with its random numbers held fixed."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxflood.analyses.gradients import Gradients
from jaxflood.losses.factors import Axis
from jaxflood.engines.sampling import kernels as draws
from jaxflood.engines.base import Job
from jaxflood.model.model import Model
from jaxflood.summary.blocks import place
from jaxflood.summary.layout import Padded, loss_of_cell
from jaxflood.summary.moments import Moments
from jaxflood.summary.nodes import Pairs
from jaxflood.summary.stream import prefetched

STEP = 0.02  # in the damage ratio; far above the error of the sums at the nodes


def drawn_gradients(model: Model, job: Job) -> Gradients:
    """One backward pass to the sums at the nodes, then one more streamed pass over the rows."""
    summary, (estimate, slopes) = job.summary, _slopes(job)
    by_risk, by_year = np.zeros(len(model.portfolio)), np.zeros(len(summary.by_year))
    damage = 0.0
    for batch in prefetched(model.batches()):
        cell = place(batch.cells, summary.cells)[batch.cell]
        for steps, weight in enumerate((3, -4, 1)):  # a second-order difference, downwards
            losses = batch.losses.shifted(-steps * STEP) if steps else batch.losses
            for given in losses.conditional():
                pairs = Pairs(given, cell[given.rows])
                slope = slopes[given.axes][:, pairs.groups]
                damage += weight * np.vdot(slope, pairs.sums()) / (2 * STEP)
                if not steps:
                    effects = pairs.effects(Moments(*slope))
                    np.add.at(by_risk, batch.risk[given.rows], effects)
                    np.add.at(by_year, summary.year_of_cell[cell[given.rows]], effects)
    return Gradients(estimate, by_risk, by_year, float(damage), None)


def _slopes(job: Job) -> tuple[float, dict[tuple[Axis, ...], np.ndarray]]:
    """The estimate, and for each block its derivatives by field, cell and node."""
    losses, options, summary = job.losses, job.options, job.summary
    # All of a batch at once, as on an accelerator: a loop would keep a table for each replicate.
    hardware = replace(job.hardware, devices=job.hardware.devices[:1], accelerator=True)
    plan = draws.Plan.of(job, draws.by_inversion, "")._replace(hardware=hardware)

    @jax.jit
    @jax.value_and_grad
    def backward(sums: tuple[Moments, list[Moments]], numbers: draws.Numbers) -> Array:
        blocks = tuple(replace(x, sums=y) for x, y in zip(losses.blocks, sums[1], strict=True))
        keys = draws.keys_of(np.int64(options.seed), numbers)
        (drawn,), _ = plan.draw(keys, Padded(sums[0], None, blocks, losses.twin), plan)
        years: Any = job.view.years(drawn, losses.year)[0]
        measures = job.ranking.measure(years, options.tvar)[:, -1, 0]
        return (measures * (numbers < options.replicates)).sum() / options.replicates

    sums = losses.moments, [block.sums for block in losses.blocks]
    cost = 3 * draws.bytes_for_blocks(losses) + 512 * len(losses.moments.mean)
    total = None
    work = partial(backward, sums)
    for _, found in draws.batches(work, options.replicates, cost, losses, hardware):
        total = found if total is None else jax.tree.map(np.add, total, found)
    estimate, (free, tables) = total  # type: ignore[misc]

    slopes: dict[tuple[Axis, ...], np.ndarray] = {}
    slopes[()] = np.stack(free)[:, loss_of_cell(summary, job.layout), None]
    for block, table in zip(summary.split[1], map(np.stack, tables), strict=True):
        slopes[block.axes] = np.zeros((len(table), len(summary.cells), table.shape[2]))
        slopes[block.axes][:, block.loss] = table[:, : len(block.loss)]
    return float(estimate), slopes
