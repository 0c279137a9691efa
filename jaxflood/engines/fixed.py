"""The engine for a table of fixed losses, whose years are ranked as they stand."""

import jax
import numpy as np

from jaxflood.engines.averages import solution_from_means
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.shuffled import solve_shuffled
from jaxflood.engines.solution import Bounds, Bracket, Estimates, Figure, Levels, Range, Solution
from jaxflood.summary.layout import by_event, padded_size
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import are_fixed


class FixedLosses(CatalogueEngine):
    """It needs no bound and no draw: the table is its own single replicate."""

    guarantee = "proved"
    reported_as = "analytic"
    follows_dependence = True

    @staticmethod
    def serves(summary: Summary) -> bool:
        return summary.basis.as_given and are_fixed(summary.cells) and not summary.factors

    def solve_problem(self, problem: Problem) -> Solution:
        summary = problem.summary
        if by_event(summary, problem.layout):
            losses = _padded(summary.cells["mean"].to_numpy(), summary.years)
            year = _padded(summary.year_of_cell, summary.years)
        else:
            losses = _padded(summary.by_year["mean"].to_numpy(), summary.years)
            year = None
        if problem.hangs_on_order:
            assert year is not None
            return solve_shuffled(problem, losses, year)
        catalogue = jax.device_get(problem.accounting.apply(losses[None], year, problem.order([0])))
        table = Replicates.of(problem, [catalogue], Margins())
        means = jax.tree.map(lambda mean: Bracket.exactly(mean[0]), catalogue.means)
        solution = solution_from_means(problem, _levels(problem, table), means, table)
        return solution._replace(aal=solution.aal._replace(is_exact=True))


def _levels(problem: Problem, table: Replicates) -> Levels:
    """Each range is one point, but for that of another catalogue of the same length."""
    request = problem.request
    level, tvar = jax.tree.map(lambda measure: measure[0], table.measures)
    point = Range(level, level)
    bounds = Bounds(
        mean=point, median=point, interval=point, tvar=None if tvar is None else Range(tvar, tvar)
    )
    estimates = Estimates(
        level=Figure.of(level),
        interval=point,
        catalogue=problem.ranking.catalogue_interval(table.pooled, request.level),
        tvar=None if tvar is None else Figure.of(tvar),
    )
    return Levels(problem.periods, bounds, estimates)


def _padded(values: np.ndarray, years: int) -> np.ndarray:
    """With zeros, to one of the few sizes that kernels are compiled for."""
    return np.pad(values, (0, padded_size(max(years, len(values))) - len(values)))
