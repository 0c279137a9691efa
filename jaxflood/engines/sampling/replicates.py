"""From many replicates of the catalogue to estimates and bounds of its return levels."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxflood.engines.averages import solution_from_draws, standard_error
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Measures, Years
from jaxflood.engines.solution import Bounds, Bracket, Estimates, Figure, Levels, Range, Solution
from jaxflood.financial.annual import Annual, Catalogues

POOLED = 2**21  # years that are kept, which is plenty for the catalogue interval

T = TypeVar("T")


class Replicates(NamedTuple):
    """What is kept of the replicates from one law."""

    measures: Measures
    means: Annual
    pooled: Years
    """Every year of the first replicates."""

    @classmethod
    def of(
        cls, problem: Problem, batches: Iterable[Catalogues], *, mean_is_known: bool = False
    ) -> "Replicates":
        """With `mean_is_known`, the years average to the summary's average loss."""
        summary = problem.summary
        room = max(POOLED // summary.years, 1)
        measures, means, pooled, averages = [], [], [], []
        for batch in batches:
            years = np.asarray(batch.years)[:, : summary.years]
            measures.append(problem.ranking.measure(years, problem.request.tvar))
            means.append(batch.means)
            averages.append(years @ problem.year_chances)
            pooled.append(years[:room].copy())
            room -= len(pooled[-1])

        measured = concatenated(measures)
        if mean_is_known and measured.tvar is not None:
            # A TVaR is also the exact average less the smaller years' part, which may vary less.
            excess = np.concatenate(averages) - summary.aal
            steadied = measured.tvar - excess[:, None] / problem.ranking.tails
            is_steadier = steadied.var(axis=0) <= measured.tvar.var(axis=0)
            measured = measured._replace(tvar=np.where(is_steadier, steadied, measured.tvar))
        return cls(measured, concatenated(means), np.concatenate(pooled))

    def estimates(self, problem: Problem) -> Estimates:
        request = problem.request
        levels, tvars = self.measures
        chances = [(1 - request.level) / 2, (1 + request.level) / 2]
        return Estimates(
            level=_mean_of(levels),
            interval=Range(*np.quantile(levels, chances, axis=0)),
            catalogue=problem.ranking.catalogue_interval(self.pooled, request.level),
            tvar=None if tvars is None else _mean_of(tvars),
        )

    def as_solution(self, problem: Problem) -> Solution:
        """For replicates of the true law, which close each bracket to one value."""
        bounds = sampled_bounds(Range(self.measures, self.measures), problem.request.tail)
        levels = Levels(problem.periods, bounds, self.estimates(problem))
        return solution_from_draws(problem, levels, Bracket.exactly(self.means), self.pooled)


def sampled_bounds(sides: Range[Measures], tail: float) -> Bounds:
    """From replicates of the lower and the upper law. `tail` lies beyond each end."""
    lower, upper = sides
    tvar = None
    if lower.tvar is not None and upper.tvar is not None:
        tvar = Range(lower.tvar.mean(axis=0), upper.tvar.mean(axis=0))
    lower_median, lower_end = np.quantile(lower.level, [0.5, tail], axis=0)
    upper_median, upper_end = np.quantile(upper.level, [0.5, 1 - tail], axis=0)
    return Bounds(
        mean=Range(lower.level.mean(axis=0), upper.level.mean(axis=0)),
        median=Range(lower_median, upper_median),
        interval=Range(lower_end, upper_end),
        tvar=tvar,
    )


def concatenated(batches: Sequence[T]) -> T:
    """Join records of arrays, whose first axis runs over replicates."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *batches)


def first_replicates(record: T, count: int) -> T:
    return jax.tree.map(lambda array: array[:count], record)


def _mean_of(draws: np.ndarray) -> Figure:
    return Figure.of(draws.mean(axis=0), standard_error(draws))
