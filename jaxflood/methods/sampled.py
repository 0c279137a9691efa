"""What the paper's samplers share: they run over every year and replicate at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.methods import draws
from jaxflood.methods.base import Job
from jaxflood.methods.bounding import Bounding, Brackets
from jaxflood.methods.ranks import Measures
from jaxflood.methods.replicates import sample_brackets
from jaxflood.summary.layout import Padded


class Samples(NamedTuple):
    values: Measures
    effective: Float[np.ndarray, " losses"] | None = None  # sample size, per proposal
    tallies: Float[np.ndarray, "2 tallies"] | None = None


class Sampler(Bounding):
    guarantee = "sampled"
    bytes_per_draw: ClassVar[int]
    """For both sides, temporaries and sorting included."""
    draw: Callable[[draws.Keys, Padded, draws.Plan], draws.Draws]
    """A static method: `plan.pool` replicates of both sides for each key."""

    def pool(self, replicates: int, losses: int) -> int:
        """How many replicates must be drawn together."""
        return 1

    def brackets(self, job: Job) -> Brackets:
        found = self.sample(job, job.losses)
        return Brackets(sample_brackets(found.values, job.options), tallies=found.tallies)

    def level_laws(self, job: Job, losses: Padded, number: int) -> np.ndarray:
        seed = (job.options.seed + number * 0x9E3779B97F4A7C15) % 2**63
        own = replace(job, options=replace(job.options, seed=seed), progress=lambda _: None)
        values = self.sample(own, losses).values[:, :, 0].transpose(0, 2, 1)
        return np.stack([values, np.full_like(values, 1 / job.options.replicates)])

    def sample(self, job: Job, losses: Padded) -> Samples:
        """Sample both sides, in one batch if it fits. The split never changes the result.

        An accelerator also ranks the years. A CPU leaves that to NumPy, which is 40 times faster.
        """
        options, hardware, size = job.options, job.hardware, len(losses.moments.mean)
        pool, ranked = self.pool(options.replicates, size), hardware.accelerator
        ranked &= job.summary.event_set.weights is None
        plan = draws.Plan.of(job, self.draw, options.bound)
        plan = plan._replace(pool=pool, sums=options.tvar if ranked else None)
        ranks = job.ranks.ranks if ranked else None
        common = hardware.put((losses, job.view, np.int64(options.seed), ranks))
        pools = -(-options.replicates // pool)
        cost = size * pool * (self.bytes_per_draw + job.view.bytes_per_draw)
        cost += hardware.accelerator * draws.bytes_for_blocks(losses)
        values, effective, tallies = [], [], []
        work = partial(draws.draw, common, further=None, plan=plan)
        for numbers, (sides, ess) in draws.batches(work, pools, cost, losses, hardware):
            (lower, upper), means = zip(*sides, strict=True)
            if ranked:
                values.append(job.ranks.from_top(np.stack([lower, upper])))
            else:
                values.append(job.ranking.enclose(lower, upper, options.tvar))
            effective.append(ess)
            tallies.append(means)
            job.progress(min((int(numbers[-1]) + 1) / pools, 1))
        kept = np.concatenate(values, axis=1)[:, : options.replicates]
        shares = None if ess is None else np.concatenate(effective)[:pools].mean(0) / pool
        return Samples(kept, shares, np.concatenate(tallies, 1)[:, : options.replicates].mean(1))
