"""What the paper's two samplers share: they draw both sides of a bound for every year at once."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.engines.base import ignore_progress
from jaxflood.engines.bounded import BoundedEngine, Enclosure, LevelLaw
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Measures
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.memory import (
    bytes_for_factors,
    bytes_for_years,
    ceiling_division,
    in_batches,
)
from jaxflood.engines.sampling.replicates import Sides, concatenated, first_replicates
from jaxflood.engines.sampling.strata import Strata, group_size
from jaxflood.engines.solution import Range
from jaxflood.summary.layout import PaddedLosses

GOLDEN = 0x9E3779B97F4A7C15  # 2^64 / the golden ratio: its multiples spread seeds far apart
# Resampling repeats some draws of a pool, so one is worth only so many independent ones.
POOLED_EFFICIENCY = 1 / 3


class Samples(NamedTuple):
    sides: Sides
    effective_share: Float[np.ndarray, " losses"] | None
    """The effective sample size for each proposal, for a sampler that weighs its draws."""


class SamplingEngine(BoundedEngine):
    guarantee = "sampled"
    bytes_per_draw: ClassVar[int]
    """For both sides, temporaries and sorting included."""
    sampler: Callable[[kernels.Keys, PaddedLosses, kernels.Plan], kernels.Draws]
    """A static method, which gives `plan.pool` replicates of both sides for each key."""
    can_stratify: ClassVar[bool] = False
    """Whether `kernels.by_strata` draws from the same laws as `sampler`."""

    def pool(self, replicates: int, losses: int) -> int:
        """How many replicates must be drawn together."""
        return 1

    def enclose(self, problem: Problem) -> Enclosure:
        samples = self.sample(problem, problem.losses, stratified=self.can_stratify)
        return Enclosure(sides=samples.sides, effective_share=samples.effective_share)

    def level_laws(self, problem: Problem, losses: PaddedLosses, number: int) -> Range[LevelLaw]:
        request = problem.request
        request = replace(request, seed=(request.seed + number * GOLDEN) % 2**63)
        problem = replace(problem, request=request, progress=ignore_progress)
        # With the paper's own bounds, the paper's study keeps its raw draws.
        stratified = self.can_stratify and request.bound == "sharp"
        samples = self.sample(problem, losses, stratified=stratified)

        def law_of(measures: Measures) -> LevelLaw:
            values = measures.level.T
            return LevelLaw(values, weights=np.full_like(values, 1 / request.replicates))

        return Range(*map(law_of, samples.sides.measures))

    def sample(
        self, problem: Problem, losses: PaddedLosses, *, stratified: bool = False
    ) -> Samples:
        """Sample both sides, in one batch if it fits. The split never changes the result.

        An accelerator also ranks the years. A CPU leaves that to NumPy, which is 40 times faster.
        """
        request = problem.request
        hardware = problem.hardware
        assert request.bound is not None
        size = len(losses.moments.mean)
        pool = self.pool(request.replicates, size)
        pools = ceiling_division(request.replicates, pool)
        sampler = kernels.by_strata if stratified else self.sampler
        plan = kernels.Plan(sampler, request.bound, request.precision, hardware, pool)

        device_ranks = hardware.accelerator and problem.summary.event_set.weights is None
        inputs = kernels.Inputs(
            losses=losses,
            accounting=problem.accounting,
            strata=Strata.of(request.seed, request.replicates),
            ranks=problem.ranks.ranks if device_ranks else None,
        )
        inputs = hardware.put(inputs)

        def work(numbers: kernels.PoolNumbers) -> kernels.DrawnYears:
            claims = problem.few_claims(numbers)
            tvar = request.tvar and device_ranks
            order = problem.order(numbers)
            return kernels.draw(
                inputs, numbers, plan=plan, claims=claims, order=order, tvar=tvar, kept=problem.kept
            )

        bytes_per_pool = size * pool * (self.bytes_per_draw + bytes_for_years(problem))
        if hardware.accelerator:
            bytes_per_pool += bytes_for_factors(losses)

        measures = []
        means = []
        effective_sizes = []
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

        efficiency = 1.0 if pool == 1 else POOLED_EFFICIENCY
        sides = Sides(
            measures=first_replicates(concatenated(measures), request.replicates),
            means=first_replicates(concatenated(means), request.replicates),
            margins=Margins(group_size(request.replicates), efficiency),
        )
        effective_size = concatenated(effective_sizes)
        if effective_size is None:
            return Samples(sides, effective_share=None)
        return Samples(sides, effective_share=np.mean(effective_size[:pools], axis=0) / pool)
