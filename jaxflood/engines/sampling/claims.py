"""Simulate rows claim by claim, with NumPy on every core."""

import os
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxflood.engines.base import Progress, ignore_progress
from jaxflood.engines.problem import Problem
from jaxflood.losses.factors import Factors
from jaxflood.model.batch import Batch
from jaxflood.numerics.ragged import slices
from jaxflood.numerics.settings import Threads
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.layout import loss_of_cell

TASK_DRAWS = 2**24  # keeps a task short, so that progress moves and Ctrl-C is prompt
TASK_REPLICATES = 256  # at most


class PlannedBatch(NamedTuple):
    batch: Batch
    claims: float
    """How many are expected in one replicate."""


def simulate(
    problem: Problem,
    batches: Iterable[PlannedBatch],
    factors: Factors,
    replicates: range,
    progress: Progress = ignore_progress,
) -> Float[np.ndarray, "replicates losses"]:
    """What the batches add to each of the problem's losses.

    `factors` are by cell of the summary. `progress` is told how many claims are done.
    """
    totals = np.zeros((len(problem.losses.moments.mean), len(replicates)))
    loss = loss_of_cell(problem.summary, problem.layout)
    add_claims(problem, batches, factors, replicates, totals, loss, progress)
    if problem.losses.twin is not None:
        totals = totals[problem.losses.twin]
    return np.ascontiguousarray(totals.T)


def add_claims(
    problem: Problem,
    batches: Iterable[PlannedBatch],
    factors: Factors,
    replicates: range,
    totals: Float[np.ndarray, "losses replicates"],
    loss: Int[np.ndarray, " cells"],
    progress: Progress = ignore_progress,
) -> None:
    """Add the claims of each cell of the summary to its `loss` among the `totals`."""
    summary = problem.summary
    claims_done = 0.0
    pool = Threads(_cores())
    try:
        for number, (batch, claims) in enumerate(batches):
            step = int(np.clip(TASK_DRAWS // (claims + len(batch.cell) + 1), 1, TASK_REPLICATES))
            tasks = list(slices(len(replicates), step))
            cell = cell_positions(batch.cells, summary.cells)
            add = partial(
                _add_batch,
                batch=batch,
                loss=loss[cell],
                factors={factor: values[cell] for factor, values in factors.items()},
                totals=totals,
                seed=(problem.request.seed, replicates.start, number),
            )
            for _ in pool.map(add, tasks):
                claims_done += claims / len(tasks)
                progress(claims_done)
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _add_batch(
    replicates: slice,
    *,
    batch: Batch,
    loss: Int[np.ndarray, " cells"],
    factors: Factors,
    totals: Float[np.ndarray, "losses replicates"],
    seed: tuple[int, ...],
) -> None:
    """Add one batch's losses to some replicates. No two tasks share one, so none needs a lock."""
    totals = totals[:, replicates]
    factors = {factor: values[:, replicates] for factor, values in factors.items()}
    rng = np.random.Generator(np.random.SFC64([*seed, replicates.start]))
    by_cell = batch.losses.simulate(rng, batch.cell, len(loss), totals.shape[1], factors)
    np.add.at(totals, loss, by_cell)
