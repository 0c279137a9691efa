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
from jaxflood.engines.sampling import cuts
from jaxflood.engines.sampling.claims import PlannedBatch, simulate
from jaxflood.engines.sampling.strata import CLAIMS, Strata, normal_scores
from jaxflood.kernel_cache import cached
from jaxflood.losses.copula import FACTOR, Correlated
from jaxflood.losses.factors import Factors
from jaxflood.losses.quantiles import Quantiles, quantiles_of
from jaxflood.model.batch import Batch
from jaxflood.numerics import ragged
from jaxflood.numerics.settings import Threads
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.layout import loss_of_cell

# A tile is some runs of subrisks in some replicates. The subrisks of a run share their event.
RUN = 4
RUNS = 512
REPLICATES = 256

ByLoss = Float[np.ndarray, "losses replicates"]


class _Runs(NamedTuple):
    """The subrisks of some rows, in runs. An empty place has a `row` of -1."""

    row: Int[np.ndarray, "runs run"]
    cell: Int[np.ndarray, " runs"]


@jax.jit
def claims_kernel(
    strata: Strata,
    replicates: UInt32[Array, " replicates"],
    quantiles: Quantiles,
    first_subrisk: Array,
    event: Int[Array, " runs"],
    rho: Array,
) -> Float[Array, "runs replicates"]:
    """The sum of each run's claims. A subrisk's score is sqrt(rho) Z + sqrt(1 - rho) e."""
    subrisks = first_subrisk + jnp.arange(RUNS * RUN, dtype=jnp.uint32)
    own = normal_scores(strata.bits(replicates, CLAIMS, subrisks)).T
    common = factor_kernel(strata, replicates, FACTOR, event).repeat(RUN, axis=0)
    claims = quantiles.loss(jnp.sqrt(rho) * common + jnp.sqrt(1 - rho) * own)
    return claims.reshape(RUNS, RUN, -1).sum(axis=1)


@jax.jit
def factor_kernel(
    strata: Strata, replicates: UInt32[Array, " replicates"], factor: int, event: Array
) -> Float[Array, "events replicates"]:
    """The very values that the many are given."""
    return normal_scores(strata.bits(replicates, factor, event)).T


def draw_few(
    problem: Problem, batches: Sequence[Batch], losses: Int[np.ndarray, " losses"]
) -> ByLoss:
    """What the batches add to each of these `losses`, which are in order, in every replicate."""
    summary = problem.summary
    replicates = problem.request.replicates
    place_of_cell = np.searchsorted(losses, loss_of_cell(summary, problem.layout))
    totals = np.zeros((len(losses), replicates))
    for_host = []
    subrisks_so_far = 0
    for batch in batches:
        terms = batch.losses.terms()
        claims = np.asarray(terms.count * terms.chance)
        claim_cost = cuts.HOST_CORRELATED_CLAIM_COST if summary.factors else cuts.HOST_CLAIM_COST
        on_device = np.asarray(terms.count) <= cuts.HOST_ROW_COST + claim_cost * claims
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
        _add_from_host(problem, for_host, losses, totals)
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
    with_empty = jax.tree.map(lambda x: np.concatenate([x, np.zeros_like(x[:1])]), quantiles)

    def draw(tile: slice) -> tuple[slice, np.ndarray]:
        used = len(runs.cell[tile])
        row = np.pad(runs.row[tile], [(0, RUNS - used), (0, 0)], constant_values=-1).ravel()
        event = np.pad(problem.summary.twin[runs.cell[tile]], (0, RUNS - used))
        rows, event = jax.device_put((jax.tree.map(lambda x: x[row], with_empty), event))
        first = np.uint32(first_subrisk + tile.start * RUN)
        started = [
            cached(claims_kernel)(strata, replicates, rows, first, event, np.float32(rho))
            for replicates in _numbered(request.replicates)
        ]
        return tile, np.hstack(jax.device_get(started))[:used, : request.replicates]

    # A CPU runs a kernel of this size on one core.
    with Threads(2) as pool:
        yield from pool.map(draw, ragged.slices(len(runs.cell), RUNS))


def _numbered(replicates: int) -> Iterator[UInt32[np.ndarray, " replicates"]]:
    for first in range(0, replicates, REPLICATES):
        yield np.arange(first, first + REPLICATES, dtype=np.uint32)


def _add_from_host(
    problem: Problem, batches: list[PlannedBatch], losses: np.ndarray, totals: ByLoss
) -> None:
    summary = problem.summary
    request = problem.request
    strata = Strata.of(request.seed, request.replicates)
    for numbers in _numbered(request.replicates):
        replicates = range(int(numbers[0]), min(int(numbers[-1]) + 1, request.replicates))
        factors: Factors = {
            factor: np.asarray(cached(factor_kernel)(strata, numbers, factor, summary.twin), float)
            for factor in summary.factors
        }
        drawn = simulate(problem, batches, factors, replicates)
        totals[:, replicates.start : replicates.stop] += drawn[:, losses].T
