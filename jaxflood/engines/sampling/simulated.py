"""A solution from replicates of the true law, which need no bound."""

import numpy as np

from jaxflood.engines.averages import solution_from_means, steadied
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.sampling.surprises import Surprises
from jaxflood.engines.solution import Bounds, Levels, Range, Solution


def simulated_solution(problem: Problem, replicates: Replicates) -> Solution:
    surprises = Surprises.of(problem, replicates.pooled)
    estimates = steadied(replicates.means, problem.summary.aal)
    means = replicates.as_both_sides().brackets(estimates, surprises)
    levels = simulated_levels(problem, replicates, surprises)
    return solution_from_means(problem, levels, means, replicates)


def simulated_levels(problem: Problem, replicates: Replicates, surprises: Surprises) -> Levels:
    """A level's mean, median and TVaR are single values here, each with its sampling error."""
    estimates = replicates.estimates(problem, surprises)
    median = np.quantile(replicates.measures.level, 0.5, axis=0)
    bounds = Bounds(
        mean=Range(estimates.level.value, estimates.level.value),
        median=Range(median, median),
        interval=estimates.interval,
        tvar=Range(estimates.tvar.value, estimates.tvar.value) if estimates.tvar else None,
    )
    return Levels(problem.periods, bounds, estimates)
