"""The estimate by drawing: the few claims one by one, and the many from their gamma law."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.claims import simulate
from jaxflood.engines.sampling.dominant import CHEAP, Split
from jaxflood.engines.sampling.memory import bytes_for_factors, even_size, in_batches
from jaxflood.engines.sampling.replicates import Replicates, first_replicates
from jaxflood.financial.annual import Catalogues
from jaxflood.kernel_cache import cached

# At a time. It is fixed, so that the claims that are drawn do not depend on the device.
DRAWS = 2**21
MORE = 8  # times the replicates, where they are cheap
LOSS_COST = 4  # in draws
BYTES_PER_DRAW = 64


def draw_estimate(
    problem: Problem, split: Split | None = None, enough: int | None = None
) -> Replicates:
    """With no `split`, these share their factors and uniforms with the direct method's draws.

    Where draws are costly, as few replicates as are `enough` may stand for those asked for.
    """
    request = problem.request
    split = split or Split(few=[], many=problem.losses, cost=0)
    if problem.must_be_drawn:
        return Replicates.of(problem, _catalogues(problem, split, request.replicates))

    cost = split.cost + LOSS_COST * len(split.many.moments.mean)
    times = int(min(CHEAP / (problem.shared_by * cost * request.replicates), MORE))
    count = request.replicates * times or enough or request.replicates
    catalogues = _catalogues(problem, split, count)
    return Replicates.of(problem, catalogues, mean_is_known=request.curve == "aep")


def _catalogues(problem: Problem, split: Split, count: int) -> Iterator[Catalogues]:
    request = problem.request
    summary = problem.summary
    hardware = problem.hardware
    plan = kernels.Plan(kernels.by_inversion, kernels.ESTIMATE, request.precision, hardware)
    inputs = hardware.put(kernels.Inputs(split.many, problem.accounting, np.int64(request.seed)))

    size = max(len(split.many.moments.mean), len(summary.cells) * len(summary.factors))
    step = even_size(request.replicates, DRAWS // size)
    bytes_per_pool = (BYTES_PER_DRAW + problem.accounting.bytes_per_draw) * size
    if hardware.accelerator:
        bytes_per_pool += bytes_for_factors(split.many)

    def work(first: int, claims: np.ndarray | None, numbers: kernels.PoolNumbers) -> kernels.Drawn:
        if claims is not None:
            claims = claims.take(numbers, axis=0, mode="clip")
        return kernels.draw(inputs, numbers + np.uint32(first), plan=plan, claims=claims)

    for first in range(0, count, step):
        replicates = range(first, min(first + step, count))
        claims = _draw_few(problem, split, replicates) if split.few else None
        for numbers, drawn in in_batches(
            partial(work, first, claims),
            pools=step,
            bytes_per_pool=bytes_per_pool,
            losses=split.many,
            hardware=hardware,
        ):
            (catalogues,) = drawn.by_law
            yield first_replicates(catalogues, int(np.count_nonzero(numbers < len(replicates))))


def _draw_few(
    problem: Problem, split: Split, replicates: range
) -> Float[np.ndarray, "replicates losses"]:
    summary = problem.summary
    seed = np.int64(problem.request.seed)
    numbers = np.array(replicates, np.uint32)
    factors = {
        factor: np.asarray(cached(_factor_kernel)(seed, numbers, summary.twin, factor), float)
        for factor in summary.factors
    }
    return simulate(problem, split.few, factors, replicates)


@jax.jit
def _factor_kernel(
    seed: Array, numbers: kernels.PoolNumbers, event: Int[Array, " cells"], factor: int
) -> Float[Array, "cells replicates"]:
    by_replicate = jax.vmap(kernels.factor_values, in_axes=(0, None, None), out_axes=1)
    return by_replicate(kernels.keys_of(seed, numbers), factor, event)
