"""The analytic method: proved bounds on each return level, with no simulation."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxflood.engines.analytic.order_statistics import Integrand
from jaxflood.engines.analytic.staircases import NO_ROOTS, Integrated, RankedYears
from jaxflood.engines.analytic.tiles import compile_in_background
from jaxflood.engines.bounded import BoundedEngine, Enclosure, LevelLaw
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Bounds, ByPeriod, Range
from jaxflood.laws.base import NEGLIGIBLE
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import run_in_threads
from jaxflood.numerics.staircase import Nodes, Parabolas, Staircases
from jaxflood.summary.layout import PaddedLosses

SLACK = 1e-8  # covers the error in a probability, on the safe side
NODES = 512  # at which a study tabulates the law of a return level
CUT = 1e-5  # the chance beyond each end of that table
SIGNS = -1, 1  # of the lower and the upper side


class Analytic(BoundedEngine):
    guarantee = "proved"

    @classmethod
    def compile_ahead(cls, request: Request) -> None:
        bounds = dict.fromkeys(["sharp", request.bound, None])
        compile_in_background(tuple(bounds), request.precision, Hardware.current())

    def enclose(self, problem: Problem) -> Enclosure:
        lower, upper = run_in_threads([partial(_one_side, problem, sign) for sign in SIGNS])
        bounds = Bounds(
            mean=Range(lower.mean, upper.mean),
            median=Range(lower.median, upper.median),
            interval=Range(lower.interval, upper.interval),
            tvar=Range(lower.tvar, upper.tvar) if problem.request.tvar else None,
        )
        return Enclosure(bounds)

    def level_laws(self, problem: Problem, losses: PaddedLosses, number: int) -> Range[LevelLaw]:
        return Range(*run_in_threads([partial(_tabulate, problem, losses, sign) for sign in SIGNS]))

    @classmethod
    def points(cls, request: Request) -> int:
        return NODES


class _OneSide(NamedTuple):
    """One end of each range of `Bounds`."""

    mean: ByPeriod
    median: ByPeriod
    interval: ByPeriod
    tvar: ByPeriod | None


def _one_side(problem: Problem, sign: int) -> _OneSide:
    """Every numerical error is pushed outwards."""
    request = problem.request
    ranks = problem.ranks
    slack = sign * (SLACK + NEGLIGIBLE * len(problem.summary.cells))
    if sign > 0:
        targets = {Integrand.LEVEL: Range(0.5 - slack, request.tail - slack)}
    else:
        targets = {Integrand.LEVEL: Range(1 - request.tail - slack, 0.5 - slack)}
    if request.tvar:
        targets[Integrand.TOP_SUM] = NO_ROOTS

    sharp = RankedYears(problem, problem.losses, "sharp", sign)
    integrated = sharp.integrate(ranks.ranks, targets, Staircases)
    areas = {integrand: _outer_area(integrated[integrand], sign) for integrand in targets}
    if request.bound != "sharp":
        # Parabolas give a looser bound's own figures closely, but only estimate their error. They
        # are proved by lying outside the brackets above, and are moved out if ever they do not.
        looser = RankedYears(problem, problem.losses, request.bound, sign)
        integrated = looser.integrate(ranks.ranks, targets, Parabolas)
        outer = np.maximum if sign > 0 else np.minimum
        for integrand in targets:
            areas[integrand] = outer(areas[integrand], _outer_area(integrated[integrand], sign))

    if sign > 0:
        median, interval = integrated[Integrand.LEVEL].above[ranks.larger].T
    else:
        interval, median = integrated[Integrand.LEVEL].below[ranks.smaller].T
    tvar = None
    if request.tvar:
        tvar = ranks.tvar(areas[Integrand.LEVEL], areas[Integrand.TOP_SUM])
    return _OneSide(ranks.level(areas[Integrand.LEVEL]), median, interval, tvar)


def _outer_area(integrated: Integrated, sign: int) -> np.ndarray:
    return np.maximum(integrated.area + sign * integrated.neglected, 0)


def _tabulate(problem: Problem, losses: PaddedLosses, sign: int) -> LevelLaw:
    """One side's law, with each piece of its mass moved outwards to a node."""
    ranks = problem.ranks
    assert problem.request.bound is not None
    outer_ranks = ranks.ranks[ranks.larger if sign > 0 else ranks.smaller]
    targets = {Integrand.LEVEL: Range(1 - CUT, CUT)}
    side = RankedYears(problem, losses, problem.request.bound, sign)
    span = side.integrate(outer_ranks, targets, Parabolas)[Integrand.LEVEL]
    nodes = np.linspace(span.below[:, 0], span.above[:, 1], NODES, axis=-1)

    integrands = np.full(len(outer_ranks), Integrand.LEVEL)
    function = np.arange(len(outer_ranks)).repeat(NODES)
    above = side.evaluate(integrands, outer_ranks, Nodes(function, nodes.ravel()))
    above = above.reshape(nodes.shape)
    # Counting the mass beyond the table's inner end at its outer end keeps quantiles safe.
    above = np.minimum.accumulate(np.clip(above + sign * CUT, 0, 1), axis=-1)
    mass = -np.diff(above[:, :-1], prepend=1, append=0, axis=-1)
    if sign < 0:
        nodes = np.concatenate([nodes[:, :1], nodes[:, :-1]], axis=-1)
    return LevelLaw(nodes, mass)
