"""Means over a catalogue's years: the average annual loss, and what each treaty recovers."""

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.engines.layers import catalogue_error
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.solution import (
    AverageLoss,
    Bracket,
    Levels,
    ReinsuredYears,
    Solution,
    in_order,
)
from jaxflood.financial.annual import Annual
from jaxflood.financial.monotonicity import overlapping
from jaxflood.financial.treaties import ROUNDING, Recovery
from jaxflood.summary.summary import Summary


def gross_average(summary: Summary) -> AverageLoss:
    """It is exact, since the summary has each year's mean."""
    error = catalogue_error(summary, summary.by_year["mean"].to_numpy())
    return AverageLoss(Bracket.exactly(summary.aal), is_exact=True, standard_error=error)


def solution_from_means(
    problem: Problem, levels: Levels, annual: Annual, drawn: Replicates
) -> Solution:
    """From a `Bracket` on each mean over the years, and the replicates behind the estimate."""
    summary = problem.summary
    request = problem.request
    solution = Solution(levels=levels, aal=gross_average(summary), reached=annual.reached)
    if annual.net is None or annual.ceded is None:
        return solution

    recoveries = [_in_range(recovery) for recovery in annual.recoveries]
    solution = solution._replace(recoveries=recoveries, spreads=drawn.spreads)
    if not request.is_reinsured:
        return solution

    reinsured_years = _reinsured_years(drawn.pooled, problem.year_chances)
    ceded = sum(recovery.paid.estimate for recovery in recoveries)
    if request.programme and any(overlapping(request.programme)):  # they may recover too much
        ceded = min(ceded, annual.ceded.estimate)
    bracket = _ceded_average(summary.aal, annual, ceded)
    if request.perspective == "net":
        bracket = remainder(summary.aal, bracket)
    error = _reinsured_error(problem, reinsured_years)
    aal = AverageLoss(in_order(bracket), is_exact=False, standard_error=error)
    return solution._replace(aal=aal, reinsured_years=reinsured_years)


def solution_from_totals(
    problem: Problem, levels: Levels, annual: Annual, drawn: Replicates
) -> Solution:
    """As `solution_from_means`, where no mean is known exactly, and `annual` has its `total`."""
    summary = problem.summary
    request = problem.request
    assert annual.total is not None
    reinsured_years = None
    error = catalogue_error(summary, summary.by_year["mean"].to_numpy())
    if request.is_reinsured:
        reinsured_years = _reinsured_years(drawn.pooled, problem.year_chances)
        error = _reinsured_error(problem, reinsured_years)
    return Solution(
        levels=levels,
        aal=AverageLoss(in_order(annual.total), is_exact=False, standard_error=error),
        reached=annual.reached,
        recoveries=[_in_range(recovery) for recovery in annual.recoveries],
        spreads=drawn.spreads,
        reinsured_years=reinsured_years,
    )


def steadied(means: Annual, gross_aal: float) -> Annual:
    """Each replicate's recoveries, less the error that the known gross average shows them to have.

    A recovery moves by its slope on the gross loss, times the error in that. An error far past its
    standard error comes from a claim that no replicate holds, on which the slope says nothing. So
    it counts only up to a limit, unless the treaty takes a plain share.
    """
    if means.net is None or means.ceded is None:
        return means
    gross = means.net + means.ceded
    deviations = gross - gross.mean()
    if not gross.std() > ROUNDING * gross.mean():
        return means
    standard_error = gross.std() / np.sqrt(len(gross))

    def steady(recovery: Recovery) -> Recovery:
        slope = (recovery.paid @ deviations) / (deviations @ deviations)
        error = gross.mean() - gross_aal
        if not np.allclose(recovery.paid, slope * gross, rtol=1e-6, atol=0):
            error = np.clip(error, -4 * standard_error, 4 * standard_error)
        return recovery._replace(paid=recovery.paid - slope * error)

    return means._replace(recoveries=tuple(map(steady, means.recoveries)))


def remainder(total: float, part: Bracket[float]) -> Bracket[float]:
    """What is left of an exact `total`."""
    return Bracket(total - part.upper, total - part.estimate, total - part.lower)


def with_other_estimates(problem: Problem, solution: Solution, drawn: Replicates) -> Solution:
    """The solution's brackets, round the means over the years of some better replicates."""
    estimates = jax.tree.map(
        lambda draws: draws.mean(axis=0), steadied(drawn.means, problem.summary.aal)
    )
    reached = solution.reached
    if reached is not None:  # a loss that no replicate reaches keeps its estimate
        chances = np.where(estimates.reached > 0, estimates.reached, reached.estimate)
        reached = reached._replace(estimate=chances)
    if estimates.net is None:
        return solution._replace(reached=reached)
    gross = problem.summary.aal
    recoveries = tuple(
        Recovery(*(old._replace(estimate=new) for old, new in zip(before, after, strict=True)))
        for before, after in zip(solution.recoveries, estimates.recoveries, strict=True)
    )
    ceded = Bracket(0.0, estimates.ceded, gross)
    if problem.request.is_reinsured:
        aal = solution.aal.bracket
        is_ceded = problem.request.perspective == "ceded"
        ceded = (aal if is_ceded else remainder(gross, aal))._replace(estimate=estimates.ceded)
    annual: Annual = Annual(reached, Bracket(0.0, estimates.net, gross), ceded, recoveries)
    return solution_from_means(problem, solution.levels, annual, drawn)


def _in_range(recovery: Recovery[Bracket[float]]) -> Recovery[Bracket[float]]:
    def as_chance(bracket: Bracket[float]) -> Bracket[float]:
        return in_order(Bracket(*np.clip(bracket, 0, 1)))

    return Recovery(
        paid=in_order(recovery.paid),
        attached=as_chance(recovery.attached),
        exhausted=as_chance(recovery.exhausted),
        used_up=as_chance(recovery.used_up),
    )


def _ceded_average(gross: float, annual: Annual, estimate: float) -> Bracket[float]:
    """The ceded loss is also the gross one less the net, whose bracket may be the narrower."""
    assert annual.net is not None
    assert annual.ceded is not None
    by_difference = remainder(gross, annual.net)
    lower = min(max(annual.ceded.lower, by_difference.lower), estimate)
    upper = max(min(annual.ceded.upper, by_difference.upper), estimate)
    return Bracket(*np.clip([lower, estimate, upper], 0, gross))


def _reinsured_error(problem: Problem, years: ReinsuredYears) -> float | None:
    """Of their average. An OEP has none, since its years are not totals."""
    if problem.request.curve != "aep":
        return None
    return catalogue_error(problem.summary, years.means[: len(problem.summary.chances)])


def _reinsured_years(
    years: Float[np.ndarray, "replicates years"], chances: Float[np.ndarray, " years"]
) -> ReinsuredYears:
    years = years.astype(float)
    means = years.mean(axis=0)
    variance = (years**2).mean(axis=0) @ chances - (means @ chances) ** 2
    return ReinsuredYears(means, sd=float(np.sqrt(max(variance, 0))))
