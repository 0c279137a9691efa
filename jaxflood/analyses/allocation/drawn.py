"""The derivatives of an estimate that is drawn, with its random numbers held fixed."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxflood.analyses.allocation.closed_form import Gradients
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.memory import bytes_for_factors, in_batches
from jaxflood.engines.sampling.strata import Strata
from jaxflood.losses.factors import Axis
from jaxflood.model.model import Model
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.layout import loss_of_cell
from jaxflood.summary.moments import Moments
from jaxflood.summary.nodes import NodeSums
from jaxflood.summary.stream import prefetched

# The sums at the nodes start from `exceedance`, on the host, so damage takes differences here.
STEP = 0.02  # in the damage ratio; far above the error of the sums at the nodes
# A second-order difference, downwards: the weight of each number of steps.
DIFFERENCE = {0: 3, 1: -4, 2: 1}

Slopes = dict[tuple[Axis, ...], Float[np.ndarray, "fields cells nodes"]]


class _Sums(NamedTuple):
    """What the estimate is differentiated in."""

    free_of_factors: Moments
    by_block: list[Moments]


def drawn_gradients(model: Model, problem: Problem) -> Gradients:
    """One backward pass to the sums at the nodes, then one more streamed pass over the rows."""
    summary = problem.summary
    estimate, sum_slopes = _backward(problem)
    slopes = _by_cell(problem, sum_slopes)
    by_risk = np.zeros(len(model.portfolio))
    by_year = np.zeros(len(summary.by_year))
    damage = 0.0
    for batch in prefetched(model.batches()):
        cell_of_row = cell_positions(batch.cells, summary.cells)[batch.cell]
        for steps, weight in DIFFERENCE.items():
            losses = batch.losses.shifted(-steps * STEP) if steps else batch.losses
            for conditional in losses.conditional():
                cell = cell_of_row[conditional.rows]
                pairs = NodeSums(conditional, cell)
                slope = slopes[conditional.axes][:, pairs.groups]
                damage += weight * np.vdot(slope, pairs.sums()) / (2 * STEP)
                if steps == 0:
                    effects = pairs.effects(Moments._make(slope))
                    np.add.at(by_risk, batch.risk[conditional.rows], effects)
                    np.add.at(by_year, summary.year_of_cell[cell], effects)
    return Gradients(estimate, by_risk, by_year, damage=float(damage), probability=None)


def _backward(problem: Problem) -> tuple[float, _Sums]:
    """The estimate, and its derivatives in the sums."""
    losses = problem.losses
    request = problem.request
    # All of a batch at once, as on an accelerator: a loop would keep a table for each replicate.
    hardware = replace(problem.hardware, devices=problem.hardware.devices[:1], accelerator=True)
    plan = kernels.Plan(kernels.by_strata, kernels.ESTIMATE, request.precision, hardware)
    strata = Strata.of(request.seed, request.replicates)

    def share_of_estimate(sums: _Sums, numbers: kernels.PoolNumbers) -> Array:
        blocks = tuple(
            replace(block, sums=block_sums)
            for block, block_sums in zip(losses.blocks, sums.by_block, strict=True)
        )
        varied = losses._replace(moments=sums.free_of_factors, blocks=blocks, certificate=None)
        (drawn,) = kernels.by_strata(strata, numbers, varied, plan).by_law
        measures = problem.ranking.measure(
            problem.accounting.apply(drawn, losses.year).years, request.tvar
        )
        measure: Any = measures.tvar if request.tvar else measures.level
        is_asked = numbers < request.replicates
        return (measure.ravel() * is_asked).sum() / request.replicates

    sums = _Sums(losses.moments, [block.sums for block in losses.blocks])
    total: Any = None
    for _, share in in_batches(
        partial(jax.jit(jax.value_and_grad(share_of_estimate)), sums),
        pools=request.replicates,
        bytes_per_pool=3 * bytes_for_factors(losses) + 512 * len(losses.moments.mean),
        losses=losses,
        hardware=hardware,
    ):
        total = share if total is None else jax.tree.map(np.add, total, share)
    estimate, slopes = total
    return float(estimate), slopes


def _by_cell(problem: Problem, sum_slopes: _Sums) -> Slopes:
    """The same derivatives by the summary's cells, under the axes of each block."""
    summary = problem.summary
    loss = loss_of_cell(summary, problem.layout)
    slopes: Slopes = {(): np.stack(sum_slopes.free_of_factors)[:, loss, None]}
    _, blocks = summary.by_dependence
    for block, block_slopes in zip(blocks, sum_slopes.by_block, strict=True):
        table = np.stack(block_slopes)
        fields, _, nodes = table.shape
        slopes[block.axes] = np.zeros((fields, len(summary.cells), nodes))
        slopes[block.axes][:, block.loss] = table[:, : len(block.loss)]
    return slopes
