"""The yearly chance of reaching a given loss, with no draws."""

import numpy as np

from jaxflood.engines.analytic.staircases import chance_of_any
from jaxflood.engines.analytic.tiles import LawTable
from jaxflood.engines.problem import Problem
from jaxflood.engines.solution import Bracket
from jaxflood.financial.treaties import ROUNDING
from jaxflood.numerics import ragged

SLACK = {"float64": 1e-9, "float32": 1e-3}  # relative, for the rounding in a chance


def chances_of_reaching(problem: Problem) -> Bracket[np.ndarray] | None:
    request = problem.request
    if not request.losses:
        return None
    slack = SLACK[request.precision]
    return Bracket(
        lower=_yearly_chances(problem, request.bound, sign=-1) * (1 - slack),
        estimate=_yearly_chances(problem, bound=None, sign=0),
        upper=np.minimum(_yearly_chances(problem, request.bound, sign=1) * (1 + slack), 1),
    )


def _yearly_chances(problem: Problem, bound: str | None, sign: int) -> np.ndarray:
    """The expected share of the years that reach each given loss, under one law."""
    losses = problem.losses
    laws = LawTable(
        losses.moments,
        losses.certificate,
        bound=bound,
        sign=sign,
        precision=problem.request.precision,
        hardware=problem.hardware,
    )
    just_below = (1 - ROUNDING) * np.array(problem.request.losses)
    chances = laws.survival_of_all(just_below)
    if losses.year is not None:  # a year reaches a loss if any of its events does
        year = np.asarray(losses.year)
        order = np.argsort(year, kind="stable")
        chances = chance_of_any(chances[order], ragged.run_starts(year[order]))
    return chances.sum(axis=0) / problem.summary.years
