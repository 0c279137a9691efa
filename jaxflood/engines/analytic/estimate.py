"""The estimate of each return level with no draws, from the years' gamma laws."""

from jaxflood.engines.analytic.order_statistics import Integrand
from jaxflood.engines.analytic.staircases import NO_ROOTS, Integrated, RankedYears
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Ranks, catalogue_chances
from jaxflood.engines.solution import ByPeriod, Estimates, Figure, Range
from jaxflood.numerics.staircase import Parabolas


def estimate_in_closed_form(problem: Problem) -> Estimates:
    request = problem.request
    ranks = problem.ranks
    chances = catalogue_chances(ranks.years, ranks.ranks, request.level)
    targets = {
        Integrand.LEVEL: Range((1 + request.level) / 2, request.tail),
        Integrand.MEAN_COUNT: Range(ranks.years * chances.lower, ranks.years * chances.upper),
    }
    if request.tvar:
        targets[Integrand.TOP_SUM] = NO_ROOTS
    years = RankedYears(problem, problem.losses, bound=None, sign=0)
    integrated = years.integrate(ranks.ranks, targets, Parabolas)

    mean_losses = integrated[Integrand.LEVEL].area
    tvar = None
    if request.tvar:
        tvar = Figure.of(ranks.tvar(mean_losses, integrated[Integrand.TOP_SUM].area))
    return Estimates(
        level=Figure.of(ranks.level(mean_losses)),
        interval=_roots(integrated[Integrand.LEVEL], ranks),
        catalogue=_roots(integrated[Integrand.MEAN_COUNT], ranks),
        tvar=tvar,
    )


def _roots(integrated: Integrated, ranks: Ranks) -> Range[ByPeriod]:
    middles = (integrated.below + integrated.above) / 2
    return Range(*ranks.level(middles.T))
