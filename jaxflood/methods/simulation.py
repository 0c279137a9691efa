"""Simulate rows claim by claim, with NumPy on every core."""

import os
from collections.abc import Iterable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jaxflood.losses.factors import Factors
from jaxflood.methods.base import Job, Progress
from jaxflood.model.batch import Batch
from jaxflood.numerics.ragged import slices
from jaxflood.numerics.settings import Threads
from jaxflood.summary.blocks import place
from jaxflood.summary.layout import loss_of_cell

TASK_DRAWS = 2**24  # keeps a task short, so that progress moves and Ctrl-C is prompt


def simulate(
    job: Job,
    work: Iterable[tuple[Batch, float]],
    factors: Factors,
    replicates: range,
    progress: Progress = lambda _: None,
) -> Float[np.ndarray, "replicates losses"]:
    """What some batches, each with its expected claims, add to the losses of the job's layout.

    `factors` are by cell of the summary. `progress` is told the claims that are done.
    """
    totals, done = np.zeros((len(job.losses.moments.mean), len(replicates))), 0.0
    loss, pool = loss_of_cell(job.summary, job.layout), Threads(_cores())
    try:
        for number, (batch, claims) in enumerate(work):
            step = int(np.clip(TASK_DRAWS // (claims + len(batch.cell) + 1), 1, 256))
            tasks, cell = list(slices(len(replicates), step)), place(batch.cells, job.summary.cells)
            seed = job.options.seed, replicates.start, number
            own = {factor: z[cell] for factor, z in factors.items()}
            for _ in pool.map(partial(_add, batch, loss[cell], own, totals, seed), tasks):
                progress(done := done + claims / len(tasks))
    finally:
        pool.shutdown(cancel_futures=True)
    twin = job.losses.twin
    return np.ascontiguousarray((totals if twin is None else totals[twin]).T)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _add(
    batch: Batch,
    at: Int[np.ndarray, " cells"],
    factors: Factors,
    totals: Float[np.ndarray, "losses replicates"],
    seed: tuple[int, ...],
    columns: slice,
) -> None:
    """Add one batch's losses to some replicates. No two tasks share a column."""
    mine, some = totals[:, columns], {factor: z[:, columns] for factor, z in factors.items()}
    rng = np.random.Generator(np.random.SFC64([*seed, columns.start]))
    np.add.at(mine, at, batch.losses.simulate(rng, batch.cell, len(at), mine.shape[1], some))
