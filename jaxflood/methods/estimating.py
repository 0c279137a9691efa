"""The estimate by drawing: the few terms claim by claim, and the many from their gamma law."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.methods import draws
from jaxflood.methods.base import Job
from jaxflood.methods.dominant import CHEAP, Split
from jaxflood.methods.ranks import Years
from jaxflood.methods.replicates import Replicates
from jaxflood.methods.simulation import simulate
from jaxflood.methods.view import Tallies

# At a time. It is fixed, so that the claims that are drawn do not depend on the device.
DRAWS = 2**21
MORE = 8  # times the replicates, where they are cheap
LOSS_COST = 4  # in draws


def drawn(job: Job, split: Split | None = None, enough: int | None = None) -> Replicates:
    """With no `split` these share their factors and uniforms with the direct method's draws.

    Where draws are costly, as few replicates as are `enough` may stand for those asked for.
    """
    split, count = split or Split([], job.losses, 0), job.options.replicates
    if not job.joint:
        cost = split.cost + LOSS_COST * len(split.many.moments.mean)
        times = int(min(CHEAP / (job.among * cost * count), MORE))
        count = count * times if times else enough or count
    return Replicates.of(job, _years(job, split, count), steadied=job.is_total and not job.joint)


def _years(job: Job, split: Split, count: int) -> Iterator[tuple[Years, Tallies]]:
    hardware, losses, seed = job.hardware, split.many, np.int64(job.options.seed)
    plan, common = (
        draws.Plan.of(job, draws.by_inversion, ""),
        hardware.put((losses, job.view, seed, None)),
    )
    size = max(len(losses.moments.mean), len(job.summary.cells) * len(job.summary.factors))
    step = draws.even(job.options.replicates, DRAWS // size)
    cost = (64 + job.view.bytes_per_draw) * size + hardware.accelerator * draws.bytes_for_blocks(
        losses
    )

    def work(first: int, further: np.ndarray | None, numbers: draws.Numbers) -> tuple:
        added = None if further is None else further.take(numbers, axis=0, mode="clip")
        return draws.draw(common, numbers + np.uint32(first), added, plan)

    for first in range(0, count, step):
        some = range(first, min(first + step, count))
        further = _few(job, split, some) if split.few else None
        batches = draws.batches(partial(work, first, further), step, cost, losses, hardware)
        for numbers, (((years, tallies),), _) in batches:
            real = np.count_nonzero(numbers < len(some))
            yield years[:real], tallies[:real]


def _few(job: Job, split: Split, replicates: range) -> Float[np.ndarray, "replicates losses"]:
    summary, numbers = job.summary, np.array(replicates, np.uint32)
    values = partial(cached(_factor), np.int64(job.options.seed), numbers, summary.twin)
    factors = {factor: np.asarray(values(factor), float) for factor in summary.factors}
    return simulate(job, split.few, factors, replicates)


@jax.jit
def _factor(
    seed: Array, numbers: draws.Numbers, event: Int[Array, " cells"], factor: int
) -> Float[Array, "cells replicates"]:
    values = jax.vmap(draws.factor_values, (0, None, None), 1)
    return values(draws.keys_of(seed, numbers), factor, event)
