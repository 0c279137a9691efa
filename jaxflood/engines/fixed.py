"""The engine for a table of fixed losses, whose years are ranked as they stand."""

import jax

from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.sampling.simulated import simulated_solution
from jaxflood.engines.solution import Solution
from jaxflood.summary.layout import padded
from jaxflood.summary.summary import Summary


class FixedLosses(CatalogueEngine):
    """It needs no bound and no draw: the table is its own single replicate."""

    guarantee = "proved"
    reported_as = "analytic"
    follows_dependence = True

    @staticmethod
    def serves(summary: Summary) -> bool:
        is_fixed = (summary.cells["low"] == summary.cells["high"]).all()
        return summary.basis.as_given and is_fixed and not summary.factors

    def solve_problem(self, problem: Problem) -> Solution:
        losses = padded(problem.summary, problem.layout)
        catalogue = problem.accounting.apply(losses.moments.mean[None], losses.year)
        replicates = Replicates.of(problem, [jax.device_get(catalogue)], Margins())
        solution = simulated_solution(problem, replicates)
        return solution._replace(aal=solution.aal._replace(is_exact=True))
