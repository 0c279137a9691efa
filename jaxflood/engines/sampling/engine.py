"""What the paper's two samplers share: they draw both sides of a bound for every year at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.engines.averages import standard_error
from jaxflood.engines.base import unseen
from jaxflood.engines.bounded import BoundedEngine, Enclosure, LevelLaw
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Measures
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.memory import bytes_for_factors, ceiling_division, in_batches
from jaxflood.engines.sampling.replicates import concatenated, first_replicates, sampled_bounds
from jaxflood.engines.solution import Range
from jaxflood.financial.annual import Annual
from jaxflood.summary.layout import PaddedLosses

GOLDEN = 0x9E3779B97F4A7C15  # 2^64 / the golden ratio: its multiples spread seeds far apart


class Samples(NamedTuple):
    measures: Range[Measures]
    means: Range[Annual[np.ndarray]]
    effective_share: Float[np.ndarray, " losses"] | None
    """The effective sample size for each proposal, for a sampler that weighs its draws."""


class SamplingEngine(BoundedEngine):
    guarantee = "sampled"
    bytes_per_draw: ClassVar[int]
    """For both sides, temporaries and sorting included."""
    sampler: Callable[[kernels.Keys, PaddedLosses, kernels.Plan], kernels.Draws]
    """A static method, which gives `plan.pool` replicates of both sides for each key."""

    def pool(self, replicates: int, losses: int) -> int:
        """How many replicates must be drawn together."""
        return 1

    def enclose(self, problem: Problem) -> Enclosure:
        samples = self.sample(problem, problem.losses)
        middle = jax.tree.map(lambda lower, upper: (lower + upper) / 2, *samples.measures)
        return Enclosure(
            bounds=sampled_bounds(samples.measures, problem.request.tail),
            sampling_errors=jax.tree.map(standard_error, middle),
            means=samples.means,
            effective_share=samples.effective_share,
        )

    def level_laws(self, problem: Problem, losses: PaddedLosses, number: int) -> Range[LevelLaw]:
        request = problem.request
        request = replace(request, seed=(request.seed + number * GOLDEN) % 2**63)
        samples = self.sample(replace(problem, request=request, progress=unseen), losses)

        def law_of(measures: Measures) -> LevelLaw:
            values = measures.level.T
            return LevelLaw(values, weights=np.full_like(values, 1 / request.replicates))

        return Range(*map(law_of, samples.measures))

    def sample(self, problem: Problem, losses: PaddedLosses) -> Samples:
        """Sample both sides, in one batch if it fits. The split never changes the result.

        An accelerator also ranks the years. A CPU leaves that to NumPy, which is 40 times faster.
        """
        request = problem.request
        hardware = problem.hardware
        assert request.bound is not None
        size = len(losses.moments.mean)
        pool = self.pool(request.replicates, size)
        pools = ceiling_division(request.replicates, pool)
        plan = kernels.Plan(self.sampler, request.bound, request.precision, hardware, pool)

        device_ranks = hardware.accelerator and problem.summary.event_set.weights is None
        inputs = kernels.Inputs(
            losses=losses,
            accounting=problem.accounting,
            seed=np.int64(request.seed),
            ranks=problem.ranks.ranks if device_ranks else None,
        )
        work = partial(
            kernels.draw, hardware.put(inputs), plan=plan, tvar=request.tvar and device_ranks
        )
        bytes_per_pool = size * pool * (self.bytes_per_draw + problem.accounting.bytes_per_draw)
        if hardware.accelerator:
            bytes_per_pool += bytes_for_factors(losses)

        measures, means, effective_sizes = [], [], []
        for numbers, drawn in in_batches(
            work, pools=pools, bytes_per_pool=bytes_per_pool, losses=losses, hardware=hardware
        ):
            lower, upper = drawn.by_law
            if device_ranks:
                measures.append(Range(*map(problem.ranks.from_top, (lower.top, upper.top))))
            else:
                measures.append(problem.ranking.enclose(lower.years, upper.years, request.tvar))
            means.append(Range(lower.means, upper.means))
            effective_sizes.append(drawn.effective_size)
            problem.progress(min((int(numbers[-1]) + 1) / pools, 1))

        effective_size = concatenated(effective_sizes)
        return Samples(
            measures=first_replicates(concatenated(measures), request.replicates),
            means=first_replicates(concatenated(means), request.replicates),
            effective_share=(
                None if effective_size is None else np.mean(effective_size[:pools], axis=0) / pool
            ),
        )
