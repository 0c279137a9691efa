"""Draw the claims of the few: on the device, with one kernel of fixed shape for every portfolio.

A row that has no table of quantiles, or that has many subrisks and seldom a claim, is drawn on the
host, which draws only the subrisks that claim.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.claims import PlannedBatch, add_claims
from jaxflood.engines.sampling.cuts import device_cost, host_cost
from jaxflood.engines.sampling.strata import CLAIMS, Strata, normal_scores
from jaxflood.kernel_cache import cached
from jaxflood.losses.copula import FACTOR, Correlated
from jaxflood.losses.factors import Factors
from jaxflood.losses.quantiles import Quantiles, quantiles_of
from jaxflood.model.batch import Batch
from jaxflood.numerics import ragged
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.settings import Threads
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.layout import loss_of_cell
from jaxflood.summary.summary import Summary

# A tile is some runs of subrisks in some replicates. The subrisks of a run share their event.
RUN = 4
RUNS = 512
REPLICATES = 256
MOST_PAIRED = 64  # subrisks of a row that is drawn on the device for the sake of pairing

Scores = Float[Array, "subrisks replicates"]
ByLoss = Float[np.ndarray, "losses replicates"]


class _Runs(NamedTuple):
    """The subrisks of some rows, in runs. An empty place has a `row` of -1."""

    row: Int[np.ndarray, "runs run"]
    cell: Int[np.ndarray, " runs"]


# These are kept apart: fused, a CPU works each score out again at every one of its many uses.


@jax.jit
def scores_kernel(
    strata: Strata, replicates: UInt32[Array, " replicates"], stream: Array, items: Array
) -> Float[Array, "items replicates"]:
    """Standard normal numbers. Those of a factor are the very values that the many are given."""
    return normal_scores(strata.bits(replicates, stream, items)).T


@jax.jit
def correlate_kernel(independent: Scores, common: Scores, rho: Array) -> Scores:
    return jnp.sqrt(rho) * common + jnp.sqrt(1 - rho) * independent


@jax.jit
def claims_kernel(quantiles: Quantiles, scores: Scores) -> Float[Array, "runs replicates"]:
    """The sum of each run's claims."""
    claims = quantiles.loss(scores).reshape(RUNS, RUN, -1)
    return sum((claims[:, place] for place in range(1, RUN)), claims[:, 0])


def draw_few(
    problem: Problem,
    batches: Sequence[Batch],
    losses: Int[np.ndarray, " losses"],
    *,
    paired: bool = False,
) -> ByLoss:
    """What the batches add to each of these `losses`, which are in order, in every replicate.

    If `paired`, the plan ignores the rows' laws, so that other laws meet the same random numbers.
    """
    summary = problem.summary
    replicates = problem.request.replicates
    place_of_cell = np.searchsorted(losses, loss_of_cell(summary, problem.layout))
    place_of_cell = place_of_cell.clip(max=len(losses) - 1)  # the other cells have none of the few
    totals = np.zeros((len(losses), replicates))
    for_host = []
    subrisks_so_far = 0
    for batch in batches:
        terms = batch.losses.terms()
        claims = np.asarray(terms.count * terms.chance)
        on_host = host_cost(1, claims, is_correlated=bool(summary.factors))
        on_device = device_cost(1, np.asarray(terms.count), replicates) <= on_host
        if paired:
            claims = np.minimum(terms.count, MOST_PAIRED)
            on_device = np.asarray(terms.count <= MOST_PAIRED)
        dense = batch.take(on_device)
        quantiles = quantiles_of(dense.losses) if on_device.any() else None
        if quantiles is None:
            on_device[:] = False
        else:
            cell = cell_positions(dense.cells, summary.cells)[dense.cell]
            runs = _runs(cell, np.asarray(terms.count)[on_device].astype(int))
            rho = dense.losses.rho if isinstance(dense.losses, Correlated) else 0.0
            for tile, sums in _tiles(problem, quantiles, runs, rho, subrisks_so_far):
                place = place_of_cell[runs.cell[tile]]
                starts = ragged.run_starts(place)
                totals[place[starts]] += np.add.reduceat(sums, starts)
            subrisks_so_far += runs.row.size
        if not on_device.all():
            for_host.append(PlannedBatch(batch.take(~on_device), float(claims[~on_device].sum())))
    if for_host:
        _add_from_host(problem, for_host, place_of_cell, totals)
    return totals


def _runs(cell: Int[np.ndarray, " rows"], subrisks: Int[np.ndarray, " rows"]) -> _Runs:
    """In order of cell, with each cell filled up to a whole number of runs."""
    order = np.argsort(cell, kind="stable")
    row = order.repeat(subrisks[order])
    cells, counts = np.unique(cell[row], return_counts=True)
    runs = -(-counts // RUN)
    table = np.full(runs.sum() * RUN, -1)
    table[ragged.ranges(ragged.starts(runs) * RUN, counts)] = row
    return _Runs(table.reshape(-1, RUN), cells.repeat(runs))


def _tiles(
    problem: Problem, quantiles: Quantiles, runs: _Runs, rho: float, first_subrisk: int
) -> Iterator[tuple[slice, Float[np.ndarray, "runs replicates"]]]:
    """Some runs at a time, with their sums in every replicate."""
    request = problem.request
    strata = Strata.of(request.seed, request.replicates)
    # An empty place takes the last row, which loses nothing.
    with_empty = jax.tree.map(
        lambda field: np.concatenate([field, np.zeros_like(field[:1])]), quantiles
    )

    batch = BatchSize(REPLICATES, "claims")

    def draw(tile: slice) -> tuple[slice, np.ndarray]:
        used = len(runs.cell[tile])
        row = np.pad(runs.row[tile], [(0, RUNS - used), (0, 0)], constant_values=-1).ravel()
        rows = jax.device_put(jax.tree.map(lambda field: field[row], with_empty))
        subrisks = np.arange(RUNS * RUN, dtype=np.uint32) + (first_subrisk + tile.start * RUN)
        event = np.pad(problem.summary.twin[runs.cell[tile]], (0, RUNS - used)).repeat(RUN)

        def in_replicates(size: int) -> list[Array]:
            started = []
            for replicates in _numbered(request.replicates, size):
                scores = _scores(strata, replicates, CLAIMS, subrisks)
                if rho:
                    common = _scores(strata, replicates, FACTOR, event)
                    scores = cached(correlate_kernel)(scores, common, np.float32(rho))
                started.append(cached(claims_kernel)(rows, scores))
            return started

        return tile, np.hstack(batch.run(in_replicates))[:used, : request.replicates]

    # A CPU runs a kernel of this size on one core.
    with Threads(2) as pool:
        yield from pool.map(draw, ragged.slices(len(runs.cell), RUNS))


def _scores(strata: Strata, replicates: np.ndarray, stream: int, items: np.ndarray) -> Scores:
    return cached(scores_kernel)(strata, replicates, np.uint32(stream), items.astype(np.uint32))


def _numbered(
    replicates: int, size: int = REPLICATES
) -> Iterator[UInt32[np.ndarray, " replicates"]]:
    for first in range(0, replicates, size):
        yield np.arange(first, first + size, dtype=np.uint32)


def factor_draws(summary: Summary, request: Request) -> Factors:
    """Each factor in every cell and replicate, with the values that the many are given."""
    strata = Strata.of(request.seed, request.replicates)
    draws = {}
    for factor in summary.factors:
        scores = [
            _scores(strata, numbers, factor, summary.twin)
            for numbers in _numbered(request.replicates)
        ]
        draws[factor] = np.hstack(scores)[:, : request.replicates].astype(float)
    return draws


def _add_from_host(
    problem: Problem, batches: list[PlannedBatch], place_of_cell: np.ndarray, totals: ByLoss
) -> None:
    summary = problem.summary
    request = problem.request
    strata = Strata.of(request.seed, request.replicates)
    for numbers in _numbered(request.replicates):
        replicates = range(request.replicates)[numbers[0] : numbers[-1] + 1]
        count = len(replicates)
        factors: Factors = {
            factor: np.asarray(_scores(strata, numbers, factor, summary.twin), float)[:, :count]
            for factor in summary.factors
        }
        block_totals = totals[:, replicates.start : replicates.stop]
        add_claims(problem, batches, factors, replicates, block_totals, place_of_cell)
