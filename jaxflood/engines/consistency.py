"""Keep estimates in line with what is known: inside their bounds, and a TVaR above its level."""

from functools import partial

import jax
import numpy as np

from jaxflood.engines.averages import with_other_estimates
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.sampling.surprises import Surprises
from jaxflood.engines.solution import Levels, Range, Solution
from jaxflood.engines.trust import Doubts


def consistent(problem: Problem, levels: Levels) -> Levels:
    """An estimate outside its bounds is known to be wrong, so it moves to the edge."""
    _, bounds, estimates = levels
    if bounds.tvar is not None:
        # No TVaR is below its level, so a bound on either is one on the other.
        bounds = bounds._replace(
            mean=Range(bounds.mean.lower, np.clip(bounds.tvar.upper, *bounds.mean)),
            tvar=Range(np.clip(bounds.mean.lower, *bounds.tvar), bounds.tvar.upper),
        )
    level = np.clip(estimates.level.value, *bounds.mean)
    estimates = estimates._replace(
        level=estimates.level._replace(value=level),
        interval=Range(*(np.clip(end, *bounds.interval) for end in estimates.interval)),
    )
    if estimates.tvar is not None and bounds.tvar is not None:
        tvar = np.maximum(np.clip(estimates.tvar.value, *bounds.tvar), level)
        if problem.summary.event_set.weights is None:  # the TVaR of the largest year is that year
            tvar = np.where(problem.ranks.ranks[problem.ranks.smaller] == 1, level, tvar)
        estimates = estimates._replace(tvar=estimates.tvar._replace(value=tvar))
    return Levels(levels.periods, bounds, estimates)


def redrawn(problem: Problem, solution: Solution, doubts: Doubts, drawn: Replicates) -> Solution:
    """The solution with its bounds as they are, and the estimates in doubt taken from `drawn`."""
    better = drawn.estimates(problem, Surprises.of(problem, drawn.pooled))
    estimates = jax.tree.map(
        partial(np.where, doubts.levels | doubts.tvars), better, solution.levels.estimates
    )
    levels = consistent(problem, solution.levels._replace(estimates=estimates))
    return with_other_estimates(problem, solution._replace(levels=levels), drawn)
