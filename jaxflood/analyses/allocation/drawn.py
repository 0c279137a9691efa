"""The derivatives of an estimate that is drawn, with its random numbers held fixed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxflood.analyses.allocation.contributions import Contributions
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.memory import bytes_for_factors, in_batches
from jaxflood.engines.sampling.strata import Strata
from jaxflood.losses.factors import Axis
from jaxflood.model.model import Model
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.layout import loss_of_cell
from jaxflood.summary.moments import Moments
from jaxflood.summary.nodes import NodeSums
from jaxflood.summary.stream import prefetched

# The sums at the nodes start from `exceedance`, on the host, so damage takes differences here.
STEP = 0.02  # in the damage ratio; far above the error of the sums at the nodes
# A second-order difference, downwards: the weight of each number of steps.
DIFFERENCE = {0: 3, 1: -4, 2: 1}

T = TypeVar("T")
Slopes = dict[tuple[Axis, ...], Float[np.ndarray, "fields cells nodes"]]


class Sums(NamedTuple):
    """What the estimate is differentiated in."""

    free_of_factors: Moments
    by_block: list[Moments]

    @classmethod
    def of(cls, problem: Problem) -> "Sums":
        return cls(problem.losses.moments, [block.sums for block in problem.losses.blocks])


class RowEffects(NamedTuple):
    by_risk: np.ndarray
    by_year: np.ndarray
    damage: float | None


def drawn_gradients(model: Model, problem: Problem) -> Contributions:
    """One backward pass to the sums at the nodes, then one more streamed pass over the rows."""
    request = problem.request

    def share_of_estimate(sums: Sums, numbers: kernels.PoolNumbers) -> Array:
        catalogues = problem.accounting.apply(draw_losses(problem, sums, numbers), year)
        measures = problem.ranking.measure(catalogues.years, request.tvar)
        measure: Any = measures.tvar if request.tvar else measures.level
        is_asked = numbers < request.replicates
        return (measure.ravel() * is_asked).sum() / request.replicates

    year = problem.losses.year
    backward = partial(jax.jit(jax.value_and_grad(share_of_estimate)), Sums.of(problem))
    estimate, slopes = sum_over_replicates(problem, backward)
    effects = row_effects(model, problem, slopes, with_damage=True)
    return Contributions(float(estimate), effects.by_risk, effects.by_year, damage=effects.damage)


def draw_losses(problem: Problem, sums: Sums, numbers: kernels.PoolNumbers) -> kernels.Losses:
    """The estimate's draws in the numbered replicates, as a function of the `sums`."""
    losses = problem.losses
    request = problem.request
    plan = kernels.Plan(kernels.by_strata, kernels.ESTIMATE, request.precision, _hardware(problem))
    blocks = tuple(
        replace(block, sums=block_sums)
        for block, block_sums in zip(losses.blocks, sums.by_block, strict=True)
    )
    varied = losses._replace(moments=sums.free_of_factors, blocks=blocks, certificate=None)
    strata = Strata.of(request.seed, request.replicates)
    (drawn,) = kernels.by_strata(strata, numbers, varied, plan).by_law
    return drawn


def sum_over_replicates(problem: Problem, work: Callable[[kernels.PoolNumbers], T]) -> T:
    """`work` takes a batch of replicates, whose numbers may run past those asked for."""
    losses = problem.losses
    total: Any = None
    for _, share in in_batches(
        work,
        pools=problem.request.replicates,
        bytes_per_pool=3 * bytes_for_factors(losses) + 512 * len(losses.moments.mean),
        losses=losses,
        hardware=_hardware(problem),
    ):
        total = share if total is None else jax.tree.map(np.add, total, share)
    return total


def _hardware(problem: Problem) -> Hardware:
    """A whole batch at once, as on an accelerator: a loop would keep each replicate's table."""
    return replace(problem.hardware, devices=problem.hardware.devices[:1], accelerator=True)


def row_effects(
    model: Model, problem: Problem, sum_slopes: Sums, *, with_damage: bool
) -> RowEffects:
    """From the derivatives in the sums to those in the rows."""
    summary = problem.summary
    slopes = _by_cell(problem, sum_slopes)
    by_risk = np.zeros(len(model.portfolio))
    by_year = np.zeros(len(summary.by_year))
    damage = 0.0
    for batch in prefetched(model.batches()):
        cell_of_row = cell_positions(batch.cells, summary.cells)[batch.cell]
        for steps in DIFFERENCE if with_damage else [0]:
            losses = batch.losses.shifted(-steps * STEP) if steps else batch.losses
            for conditional in losses.conditional():
                cell = cell_of_row[conditional.rows]
                pairs = NodeSums(conditional, cell)
                slope = slopes[conditional.axes][:, pairs.groups]
                if with_damage:
                    damage += DIFFERENCE[steps] * np.vdot(slope, pairs.sums()) / (2 * STEP)
                if steps == 0:
                    effects = pairs.effects(Moments._make(slope))
                    np.add.at(by_risk, batch.risk[conditional.rows], effects)
                    np.add.at(by_year, summary.year_of_cell[cell], effects)
    return RowEffects(by_risk, by_year, damage=float(damage) if with_damage else None)


def _by_cell(problem: Problem, sum_slopes: Sums) -> Slopes:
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
