"""The sums of a model's losses under each perturbation of a scenario that tosses coins."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.memory import even_size
from jaxflood.losses.factors import Axis
from jaxflood.losses.terms import Terms
from jaxflood.model.model import Model
from jaxflood.model.scenario import Scenario
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.hardware import HOST_MEMORY
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.settings import seeded_key
from jaxflood.summary.blocks import Block, cell_positions
from jaxflood.summary.certificates import Partition
from jaxflood.summary.layout import (
    PaddedLosses,
    from_parts,
    loss_of_cell,
    padded,
    padded_size,
    positions,
)
from jaxflood.summary.moments import (
    Moments,
    Totals,
    accumulate,
    contributions,
    empty_totals,
    merge_into,
    unpacked,
)
from jaxflood.summary.nodes import NodeSums
from jaxflood.summary.stream import prefetched
from jaxflood.summary.tiles import padded_pieces

ROWS = 2**14  # at a time
FIELDS = len(Moments._fields)
BYTES_PER_LOSS = 4 * 8 * FIELDS  # the totals, and their copies


class _CoinRows(NamedTuple):
    """Rows under both outcomes of their risk's coin."""

    part: Int[AnyArray, " rows"]
    risk: Int[AnyArray, " rows"]
    heads: Terms
    tails: Terms


def perturbed_losses(
    model: Model, problem: Problem, scenario: Scenario, count: int
) -> Iterator[PaddedLosses]:
    """As many perturbations as fit in memory share one pass over the rows."""
    if problem.losses.blocks:
        yield from _correlated(model, problem, scenario, count)
    else:
        yield from _independent(model, problem, scenario, count)


@jax.jit
def coins(seed: Array, number: Array, risk: Array) -> Bool[Array, " risks"]:
    """Whether each risk moves up in one perturbation."""
    root = jax.random.fold_in(seeded_key(seed), 2**32 - 1)  # apart from the samplers' keys
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.fold_in(root, number)))(risk)
    return jax.random.key_data(keys)[:, 0] % 2 == 1


def tossed_shifts(model: Model, scenario: Scenario, seed: int, number: int) -> np.ndarray:
    """Each risk's shift in one perturbation."""
    is_heads = coins(seed, number, np.arange(len(model.portfolio), dtype=np.uint32))
    return np.where(is_heads, scenario.shift, -scenario.shift)


@partial(jax.jit, static_argnames="at_once", donate_argnames="totals")
def add_rows(totals: Totals, seed: Array, numbers: Array, rows: _CoinRows, at_once: int) -> Totals:
    """Add rows to the totals of each numbered perturbation. A risk's coin serves all its rows."""
    if_heads = contributions(rows.heads)
    if_tails = contributions(rows.tails)

    def add(perturbation: tuple[Array, Totals]) -> Totals:
        number, so_far = perturbation
        is_heads = coins(seed, number, rows.risk)
        moments = jax.tree.map(partial(jnp.where, is_heads), if_heads, if_tails)
        return accumulate(so_far, moments, jnp.asarray(rows.part))

    return jax.lax.map(add, (numbers, totals), batch_size=at_once)


def _independent(
    model: Model, problem: Problem, scenario: Scenario, count: int
) -> Iterator[PaddedLosses]:
    request = problem.request
    summary = problem.summary
    memory = problem.hardware.memory
    partition = Partition(summary, loss_of_cell(summary, problem.layout))
    size = padded_size(len(partition.owner))
    per_pass = int(np.clip(memory // (max(size, ROWS // 8) * BYTES_PER_LOSS), 1, count))
    at_once = 1
    if problem.hardware.accelerator:
        at_once = int(np.clip(memory // (ROWS * BYTES_PER_LOSS), 1, per_pass))

    def one_pass(first: int, perturbations: int) -> Totals:
        numbers = np.arange(first, first + perturbations, dtype=np.uint32)
        together = min(at_once, perturbations)
        totals = empty_totals((perturbations, size), float)
        for batch in prefetched(model.batches()):
            shifted = partial(batch.losses.shifted, balanced=True)
            heads = shifted(scenario.shift).terms()
            tails = shifted(-scenario.shift).terms()
            loss = positions(batch.cells, summary, problem.layout)[batch.cell]
            part = partition.part(loss, heads).astype(np.int32)
            rows = _CoinRows(part, batch.risk.astype(np.uint32), heads, tails)
            for _, piece in padded_pieces(rows, len(loss), ROWS):
                totals = add_rows(totals, request.seed, numbers, piece, together)
        return totals

    for span, totals in BatchSize(per_pass, "perturbations").over(count, one_pass):
        by_perturbation = unpacked(totals)
        for position in range(min(span.stop, count) - span.start):
            sums = Moments._make(field[position] for field in by_perturbation)
            yield from_parts(problem.losses, partition, sums, certify=request.bound == "sharp")


def _correlated(
    model: Model, problem: Problem, scenario: Scenario, count: int
) -> Iterator[PaddedLosses]:
    """The sums at every node of the factors, on the host."""
    summary = problem.summary
    risks = np.arange(len(model.portfolio), dtype=np.uint32)
    cells = np.arange(len(summary.cells), dtype=np.int32)
    nodes = 1 + sum(block.sums.mean.shape[1] for block in problem.losses.blocks)
    per_pass = even_size(count, 2 * HOST_MEMORY // (8 * FIELDS * len(cells) * nodes))
    for numbers in ragged.slices(count, per_pass):
        is_heads = [
            np.asarray(coins(problem.request.seed, i, risks)) for i in range(count)[numbers]
        ]
        totals = _totals_at_nodes(model, problem, scenario, is_heads)
        free_of_factors = totals.pop(())
        for position, free in enumerate(free_of_factors):
            blocks = tuple(
                Block(axes=axes, sums=Moments._make(sums[position]), loss=cells, event=cells)
                for axes, sums in totals.items()
            )
            yield padded(summary, problem.layout, (Moments._make(free[..., 0]), blocks))


def _totals_at_nodes(
    model: Model, problem: Problem, scenario: Scenario, is_heads: list[np.ndarray]
) -> dict[tuple[Axis, ...], np.ndarray]:
    """For each block, its sums by perturbation, field, cell and node."""
    cells = problem.summary.cells
    shape = len(is_heads), FIELDS, len(cells)
    totals: dict[tuple[Axis, ...], np.ndarray] = {(): np.zeros((*shape, 1))}
    shifts = {True: scenario.shift, False: -scenario.shift}
    for batch in prefetched(model.batches()):
        cell = cell_positions(batch.cells, cells)[batch.cell]
        for side, shift in shifts.items():
            for conditional in batch.losses.shifted(shift, balanced=True).conditional():
                pairs = NodeSums(conditional, cell[conditional.rows])
                risk = batch.risk[conditional.rows]
                if conditional.axes not in totals:
                    totals[conditional.axes] = np.zeros((*shape, conditional.terms.mean.shape[1]))
                for total, coin in zip(totals[conditional.axes], is_heads, strict=True):
                    merge_into(total, pairs.groups, pairs.sums(coin[risk] == side))
    return totals
