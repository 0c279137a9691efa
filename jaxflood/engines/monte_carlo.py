"""The standard method: simulate every subrisk in every event. It is the cross-check."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.claims import PlannedBatch, simulate
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.sampling.simulated import simulated_solution
from jaxflood.engines.solution import Solution
from jaxflood.financial.annual import Catalogues
from jaxflood.summary.layout import by_event

TOTALS = 2**24  # held at once; more replicates than fit take another pass over the rows


class MonteCarlo(CatalogueEngine):
    guarantee = "simulated"
    needs_rows = True
    on_host = True
    follows_dependence = True

    def solve_problem(self, problem: Problem) -> Solution:
        return simulated_solution(problem, Replicates.of(problem, _passes(problem), Margins()))


def _passes(problem: Problem) -> Iterator[Catalogues]:
    summary = problem.summary
    replicates = range(problem.request.replicates)
    per_cell = max(len(summary.factors), 1 if by_event(summary, problem.layout) else 0)
    per_replicate = max(summary.years, len(summary.cells) * per_cell)
    step = max(TOTALS // per_replicate, 1)
    for first in replicates[::step]:
        yield simulate_catalogues(problem, replicates[first : first + step])


def simulate_catalogues(problem: Problem, replicates: range) -> Catalogues:
    """Some replicates of every year, in one pass over the rows."""
    summary = problem.summary
    request = problem.request
    assert problem.model is not None
    rng = np.random.default_rng([request.seed, replicates.start])
    shape = len(summary.cells), len(replicates)
    factors = {factor: rng.standard_normal(shape) for factor in summary.factors}
    planned = zip(problem.model.batches(), summary.batch_claims, strict=True)
    all_claims = max(sum(summary.batch_claims), 1e-300)

    def progress(claims_done: float) -> None:
        replicates_done = replicates.start + len(replicates) * claims_done / all_claims
        problem.progress(min(replicates_done / request.replicates, 1))

    batches = (PlannedBatch(batch, claims) for batch, claims in planned)
    losses = problem.kept.get(
        replicates, lambda: simulate(problem, batches, factors, replicates, progress)
    )
    order = problem.order(replicates)
    catalogues = jax.device_get(problem.accounting.apply(losses, problem.losses.year, order))
    return catalogues._replace(years=catalogues.years[:, : summary.years])
