"""What the engines that work from bounds share: the estimate, and what to do if it is in doubt."""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxflood.engines import trust
from jaxflood.engines.analytic.estimate import estimate_in_closed_form
from jaxflood.engines.analytic.given_losses import chances_of_reaching
from jaxflood.engines.averages import gross_average, solution_from_draws
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Measures
from jaxflood.engines.request import Request
from jaxflood.engines.sampling import dominant
from jaxflood.engines.sampling.estimate import draw_estimate
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.engines.solution import Bounds, Bracket, Estimates, Figure, Levels, Range, Solution
from jaxflood.engines.trust import DecidingYears
from jaxflood.financial.annual import Annual
from jaxflood.financial.treaties import ROUNDING
from jaxflood.laws import BOUNDS
from jaxflood.numerics.settings import run_in_threads
from jaxflood.summary.layout import PaddedLosses
from jaxflood.summary.sums import moments_of

LEAST_REPLICATES = 200
POOR_SHARE = 0.2  # of a sampler's proposals: a smaller effective sample size gets a warning

T = TypeVar("T")


class Enclosure(NamedTuple):
    """What the two sides of a bound give. All but `bounds` are for an engine that samples them."""

    bounds: Bounds
    sampling_errors: Measures | None = None
    """Of the middle of each bracket on a mean."""
    means: Range[Annual[np.ndarray]] | None = None
    effective_share: Float[np.ndarray, " losses"] | None = None


class LevelLaw(NamedTuple):
    """The law of the level at each period, as weighted points."""

    values: Float[np.ndarray, "*perturbations periods points"]
    weights: Float[np.ndarray, "*perturbations periods points"]


class BoundedEngine(CatalogueEngine):
    bound_names = tuple(BOUNDS)

    @abstractmethod
    def enclose(self, problem: Problem) -> Enclosure: ...

    @abstractmethod
    def level_laws(self, problem: Problem, losses: PaddedLosses, number: int) -> Range[LevelLaw]:
        """Both sides of the law of each level, in perturbation `number` of a study."""

    @classmethod
    def points(cls, request: Request) -> int:
        """How many each of those laws has."""
        return request.replicates

    def solve_problem(self, problem: Problem) -> Solution:
        """The bounds, and beside them an estimate from the summary alone.

        If that estimate rests on a few claims, they are drawn from the rows, and it is made again.
        """
        _ = problem.losses, problem.accounting  # made once, before the threads ask for them
        enclosure, first = run_in_threads(
            [partial(self.enclose, problem), partial(_estimate, problem)]
        )
        estimates = first.estimates
        if first.drawn is None and enclosure.sampling_errors is not None:
            estimates = _with_errors(estimates, enclosure.sampling_errors)
        estimates = first.deciding.judge(_inside(estimates, enclosure.bounds), enclosure.bounds)
        solution = _solution(problem, enclosure, estimates, first.drawn)

        chances_in_doubt = _doubt_chances(problem, solution, first.drawn)
        if chances_in_doubt or not trust.all_trusted(estimates):
            split = dominant.split(problem)
            if split is not None:
                enough = None if chances_in_doubt else _enough_replicates(problem, estimates)
                drawn = draw_estimate(problem, split, enough)
                solution = _redrawn(problem, enclosure, solution, drawn)
                chances_in_doubt = False

        has_rows = problem.model is not None
        warnings = trust.warnings(
            solution.levels, chances_in_doubt=chances_in_doubt, has_rows=has_rows
        )
        solution = solution._replace(warnings=list(warnings))
        if enclosure.effective_share is None:
            return solution
        deciding = first.deciding
        matters = deciding.bear_on_tvars if problem.request.tvar else deciding.bear_on_levels
        return _with_effective_size(problem, solution, enclosure.effective_share, matters)


class _FirstEstimate(NamedTuple):
    estimates: Estimates
    deciding: DecidingYears
    drawn: Replicates | None = None


def _estimate(problem: Problem) -> _FirstEstimate:
    if problem.must_be_drawn:
        drawn = draw_estimate(problem)
        estimates = drawn.estimates(problem)
        deciding = _deciding_years(problem, estimates.level.value, drawn)
        return _FirstEstimate(estimates, deciding, drawn)
    estimates = estimate_in_closed_form(problem)
    return _FirstEstimate(estimates, _deciding_years(problem, estimates.level.value, None))


def _deciding_years(
    problem: Problem, levels: trust.ByLevel, drawn: Replicates | None
) -> DecidingYears:
    if drawn is None:
        return DecidingYears.from_gamma_law(problem.losses.moments, levels)
    years = moments_of(problem.summary.by_year)
    pooled = drawn.pooled[:, : len(years.mean)]
    above = np.stack([(pooled > level).mean(axis=0) for level in levels])
    return DecidingYears.of(years, above, reinsured=problem.request.programme is not None)


def _solution(
    problem: Problem, enclosure: Enclosure, estimates: Estimates, drawn: Replicates | None
) -> Solution:
    levels = Levels(problem.periods, enclosure.bounds, estimates)
    if drawn is None:
        aal = gross_average(problem.summary)
        return Solution(levels=levels, aal=aal, reached=chances_of_reaching(problem))
    assert enclosure.means is not None
    means = Bracket(enclosure.means.lower, drawn.means, enclosure.means.upper)
    return solution_from_draws(problem, levels, means, drawn.pooled)


def _doubt_chances(problem: Problem, solution: Solution, drawn: Replicates | None) -> bool:
    """Whether the estimated chance of reaching any given loss rests on a few claims."""
    if not problem.request.losses or solution.reached is None:
        return False
    losses = np.array(problem.request.losses)
    deciding = _deciding_years(problem, (1 - ROUNDING) * losses, drawn)
    return deciding.doubt_chances(losses, solution.reached)


def _redrawn(
    problem: Problem, enclosure: Enclosure, solution: Solution, drawn: Replicates
) -> Solution:
    """The solution, with each estimate that was in doubt taken from `drawn`."""
    old = solution.levels.estimates
    new = drawn.estimates(problem)
    merged = _where_in_doubt(old.level, new._replace(tvar=None), old._replace(tvar=None))
    if old.tvar is not None:
        merged = merged._replace(tvar=_where_in_doubt(old.tvar, new.tvar, old.tvar))
    estimates = _inside(merged, enclosure.bounds)
    if problem.must_be_drawn:
        return _solution(problem, enclosure, estimates, drawn)
    reached = solution.reached
    if reached is not None:
        reached = reached._replace(estimate=drawn.means.reached.mean(axis=0))
    return solution._replace(levels=solution.levels._replace(estimates=estimates), reached=reached)


def _where_in_doubt(figure: Figure, new: T, old: T) -> T:
    return jax.tree.map(partial(np.where, ~figure.trusted), new, old)


def _enough_replicates(problem: Problem, estimates: Estimates) -> int | None:
    """For a segment, the replicates at which 1% of each doubtful level is five standard errors."""
    tvar_in_doubt = estimates.tvar is not None and not estimates.tvar.trusted.all()
    if problem.shared_by == 1 or problem.must_be_drawn or tvar_in_doubt:
        return None
    width = estimates.interval.upper - estimates.interval.lower
    sd = width / (2 * ndtri((1 + problem.request.level) / 2))
    allowed = trust.CLOSE * estimates.level.value
    ratio = np.divide(sd, allowed, np.full_like(sd, np.inf), where=(sd > 0) & (allowed > 0))
    needed = (5 * ratio[~estimates.level.trusted].max()) ** 2
    return int(min(max(needed, LEAST_REPLICATES), problem.request.replicates))


def _with_errors(estimates: Estimates, errors: Measures) -> Estimates:
    estimates = estimates._replace(level=estimates.level._replace(sampling_error=errors.level))
    if estimates.tvar is None or errors.tvar is None:
        return estimates
    return estimates._replace(tvar=estimates.tvar._replace(sampling_error=errors.tvar))


def _inside(estimates: Estimates, bounds: Bounds) -> Estimates:
    """An estimate outside its guaranteed range is known to be wrong, so it moves to the edge."""

    def clipped(figure: Figure, ends: Range) -> Figure:
        return figure._replace(value=np.clip(figure.value, ends.lower, ends.upper))

    interval = (np.clip(end, *bounds.interval) for end in estimates.interval)
    estimates = estimates._replace(
        level=clipped(estimates.level, bounds.mean), interval=Range(*interval)
    )
    if estimates.tvar is None or bounds.tvar is None:
        return estimates
    return estimates._replace(tvar=clipped(estimates.tvar, bounds.tvar))


def _with_effective_size(
    problem: Problem,
    solution: Solution,
    shares: Float[np.ndarray, " losses"],
    matters: Bool[np.ndarray, " losses"],
) -> Solution:
    """The smallest effective sample size in a year that matters, with a warning if it is poor."""
    request = problem.request
    shares = np.where(matters, shares, 1)
    worst = int(shares.argmin())
    size = float(shares[worst]) * request.replicates
    warnings = list(solution.warnings)
    if shares[worst] < POOR_SHARE:
        labels = problem.summary.by_year if request.curve == "aep" else problem.summary.cells
        warnings.append(
            f"SIR's effective sample size is only {size:,.0f} of {request.replicates:,} in year "
            f"{labels['year'][worst]!r}, which bears on these levels. "
            "Use --method direct or analytic."
        )
    return solution._replace(effective_sample_size=size, warnings=warnings)
