"""How much each event of each replicate counts towards a return level, or its TVaR.

In one replicate either is a weighted sum of a few years' losses. So the same weights, put on any
part of those losses, give that part's contribution, and the contributions add up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxflood.engines.problem import Problem
from jaxflood.financial.sharing import share_of
from jaxflood.financial.tree import Grouping
from jaxflood.numerics import ragged

TIED = 1e-9  # relative: losses this near each other differ only by rounding
YEARS_AT_ONCE = 2**20  # years times replicates

ByEvent = Float[np.ndarray, "cells replicates"]
ByYear = Float[np.ndarray, "replicates years"]


class Weigher(NamedTuple):
    problem: Problem
    slopes: Callable[[ByYear, Float[np.ndarray, "replicates 1"]], Array]
    """Of each replicate's level or TVaR, times a factor, in the losses of its years."""

    @classmethod
    def of(cls, problem: Problem) -> "Weigher":
        # The factor is an argument, or XLA would spend seconds on folding a constant gradient.
        def total(years: Any, factor: Array) -> Array:
            measures = problem.ranking.measure(years, problem.request.tvar)
            return (factor * (measures.level if measures.tvar is None else measures.tvar)).sum()

        return cls(problem, jax.jit(jax.grad(total)))

    def weights(self, events: ByEvent) -> ByEvent:
        """From the losses that are ranked. They are divided by the number of all replicates."""
        summary = self.problem.summary
        years = Grouping(summary.year_of_cell, summary.years)
        if self.problem.request.curve == "aep":
            ranked = years.total(events)
            part_of_year = np.ones_like(events)
        else:
            ranked = years.largest(events)
            is_largest = (events >= (1 - TIED) * ranked[years.node]).astype(float)
            part_of_year = share_of(is_largest, years.total(is_largest)[years.node])
        blocks = ragged.slices(events.shape[1], max(YEARS_AT_ONCE // summary.years, 1))
        by_year = np.concatenate([self._of_years(ranked.T[block]) for block in blocks])
        weights = by_year.T[years.node] * part_of_year
        return np.where(ranked[years.node] > 0, weights, 0)

    def _of_years(self, years: ByYear) -> ByYear:
        """Years of equal loss share their weight. Limits and retentions make many such years."""
        order = np.argsort(years, axis=1)
        losses = np.take_along_axis(years, order, axis=1)
        factor = np.full((len(years), 1), 1 / self.problem.request.replicates)
        slopes = np.take_along_axis(np.asarray(self.slopes(years, factor)), order, axis=1).ravel()
        chances = self.problem.year_chances[order].ravel()
        starts_tie = np.diff(losses, axis=1, prepend=-np.inf) > TIED * losses
        tie = starts_tie.ravel().cumsum() - 1
        shared = chances * share_of(np.bincount(tie, slopes), np.bincount(tie, chances))[tie]
        weights = np.empty_like(years)
        np.put_along_axis(weights, order, shared.reshape(years.shape), axis=1)
        return weights
