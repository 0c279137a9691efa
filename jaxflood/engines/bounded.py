"""What the engines that work from bounds share: the estimate, and when the few are drawn."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxflood.engines import trust
from jaxflood.engines.analytic.estimate import estimate_in_closed_form
from jaxflood.engines.analytic.given_losses import chances_of_reaching
from jaxflood.engines.averages import gross_average, solution_from_means, steadied
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.consistency import consistent, redrawn
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.cuts import is_wide
from jaxflood.engines.sampling.estimate import draw_estimate
from jaxflood.engines.sampling.partition import partitioned
from jaxflood.engines.sampling.replicates import Replicates, Sides
from jaxflood.engines.sampling.surprises import Surprises
from jaxflood.engines.solution import Bounds, Bracket, Estimates, Levels, Range, Solution
from jaxflood.laws import BOUNDS
from jaxflood.numerics.settings import run_in_threads
from jaxflood.summary.layout import PaddedLosses

POOR_SHARE = 0.2  # of a sampler's proposals: a smaller effective sample size gets a warning
WIDE = 0.05  # of a level: a bracket on its mean that is wider gets advice
SHORTEST_ADVISED = 5  # years


class Enclosure(NamedTuple):
    """What the two sides of a bound give: proved `bounds`, or replicates of the two `sides`."""

    bounds: Bounds | None = None
    sides: Sides | None = None
    effective_share: Float[np.ndarray, " losses"] | None = None
    """The effective sample size for each proposal, for a sampler that weighs its draws."""


class LevelLaw(NamedTuple):
    """The law of the level at each period, as weighted points."""

    values: Float[np.ndarray, "*perturbations periods points"]
    weights: Float[np.ndarray, "*perturbations periods points"]


class _Attempt(NamedTuple):
    solution: Solution
    doubts: trust.Doubts


class BoundedEngine(CatalogueEngine):
    bound_names = tuple(BOUNDS)
    adds_claims: ClassVar[bool] = False
    """Whether `enclose` can add the claims of the few to both sides."""

    @abstractmethod
    def enclose(self, problem: Problem) -> Enclosure: ...

    @abstractmethod
    def level_laws(self, problem: Problem, losses: PaddedLosses, number: int) -> Range[LevelLaw]:
        """Both sides of the law of each level, in perturbation `number` of a study."""

    @classmethod
    def points(cls, request: Request) -> int:
        """How many points stand for each law of `level_laws`."""
        return request.replicates

    def solve_problem(self, problem: Problem) -> Solution:
        (solution,) = self.solve_problems([problem])
        return solution

    def solve_problems(self, problems: Sequence[Problem]) -> list[Solution]:
        """Bound the losses, and estimate them. Where a few claims dominate, draw those for all."""
        first = problems[0]
        # The paper's own bounds stay as the paper has them.
        brackets_take_few = self.adds_claims and first.request.bound == "sharp"
        with_few = None
        if brackets_take_few and first.model is not None and is_wide(first):
            with_few = _partitioned_alike(problems)
        attempts = [self._attempt(problem) for problem in with_few or problems]
        if with_few is None and any(attempt.doubts.any() for attempt in attempts):
            attempts = self._with_the_few_in_doubt(problems, attempts, brackets_take_few)
        return list(map(self._with_warnings, problems, attempts))

    def _with_warnings(self, problem: Problem, attempt: _Attempt) -> Solution:
        solution = attempt.solution
        warnings = [*attempt.doubts.warnings(problem), *solution.warnings]
        if not self.draws and problem.request.bound == "sharp":
            warnings = _advice_on_width(problem, solution.levels) + warnings
        return solution._replace(levels=attempt.doubts.marked(solution.levels), warnings=warnings)

    def _with_the_few_in_doubt(
        self, problems: Sequence[Problem], attempts: list[_Attempt], brackets_take_few: bool
    ) -> list[_Attempt]:
        """The doubts of the first `attempts` stand unless some claims are drawn."""
        in_doubt = np.any([attempt.doubts.cells for attempt in attempts], axis=0)
        with_few = _partitioned_alike(problems, cells=None if brackets_take_few else in_doubt)
        if with_few is None:
            return attempts
        if brackets_take_few:
            attempts = [self._attempt(problem) for problem in with_few]
        else:
            attempts = list(map(_with_better_estimates, with_few, attempts))
        return [
            _Attempt(solution._replace(is_redrawn=True), doubts) for solution, doubts in attempts
        ]

    def _attempt(self, problem: Problem) -> _Attempt:
        _ = problem.losses, problem.accounting  # made once, before the threads ask for them
        is_drawn = problem.must_be_drawn or problem.partition is not None
        estimate = draw_estimate if is_drawn else estimate_in_closed_form
        enclosure, estimated = run_in_threads(
            [partial(self.enclose, problem), partial(estimate, problem)]
        )
        if is_drawn:
            solution = _drawn_solution(problem, enclosure, estimated)
        else:
            solution = _closed_form_solution(problem, enclosure, estimated)
        doubts = trust.doubts(problem, solution, estimated.pooled if is_drawn else None)
        if enclosure.effective_share is not None:
            solution = _with_effective_size(
                problem, solution, enclosure.effective_share, doubts.deciding_losses
            )
        return _Attempt(solution, doubts)


def _partitioned_alike(
    problems: Sequence[Problem], cells: Bool[np.ndarray, " cells"] | None = None
) -> list[Problem] | None:
    """The few are drawn once, and serve every problem."""
    first = partitioned(problems[0], cells)
    if first is None:
        return None
    replicates = first.request.replicates
    return [
        replace(
            problem,
            partition=first.partition,
            request=replace(problem.request, replicates=replicates),
        )
        for problem in problems
    ]


def _with_better_estimates(with_few: Problem, first: _Attempt) -> _Attempt:
    """The bounds of the `first` attempt stay as they are."""
    drawn = draw_estimate(with_few)
    solution = redrawn(with_few, first.solution, first.doubts, drawn)
    doubts = trust.doubts(with_few, solution, drawn.pooled)
    if solution.reached is not None:
        is_unseen = ~drawn.means.reached.any(axis=0) & (solution.reached.upper > 0)
        doubts = doubts._replace(given_losses=doubts.given_losses or bool(is_unseen.any()))
    return _Attempt(solution, first.doubts & doubts)


def _closed_form_solution(problem: Problem, enclosure: Enclosure, estimates: Estimates) -> Solution:
    """The estimate is not drawn, though its bounds may be."""
    bounds = enclosure.bounds
    if enclosure.sides is not None:
        surprises = Surprises.of(problem)
        bounds = enclosure.sides.bounds(problem.request.tail, surprises)
        estimates = enclosure.sides.with_errors(estimates, surprises)
    assert bounds is not None
    return Solution(
        levels=consistent(problem, Levels(problem.periods, bounds, estimates)),
        aal=gross_average(problem.summary),
        reached=chances_of_reaching(problem),
    )


def _drawn_solution(problem: Problem, enclosure: Enclosure, drawn: Replicates) -> Solution:
    assert enclosure.sides is not None
    surprises = Surprises.of(problem, drawn.pooled)
    bounds = enclosure.sides.bounds(problem.request.tail, surprises)
    estimates = drawn.estimates(problem, surprises)
    estimates = drawn.as_both_sides().with_errors(estimates, surprises)
    levels = Levels(problem.periods, bounds, estimates)
    means = enclosure.sides.brackets(steadied(drawn.means, problem.summary.aal), surprises)
    solution = solution_from_means(problem, consistent(problem, levels), means, drawn)
    proved = None if problem.must_be_drawn else chances_of_reaching(problem.whole)
    if proved is None or solution.reached is None:
        return solution
    # Far out, where no replicate goes, the proved bracket is the narrower.
    ends = (np.clip(end, proved.lower, proved.upper) for end in solution.reached)
    return solution._replace(reached=Bracket(*ends))


def _advice_on_width(problem: Problem, levels: Levels) -> list[str]:
    width = levels.bounds.mean.upper - levels.bounds.mean.lower
    is_long = np.array(levels.periods) >= SHORTEST_ADVISED
    if not (is_long & (width > WIDE * levels.estimates.level.value)).any():
        return []
    needs = "" if problem.model else ", given the input that made this summary"
    return [
        "A few large claims make the guaranteed ranges wide. "
        f"Method direct draws those claims, and narrows the ranges{needs}."
    ]


def _with_effective_size(
    problem: Problem,
    solution: Solution,
    shares: Float[np.ndarray, " losses"],
    matters: Bool[np.ndarray, " losses"],
) -> Solution:
    """The smallest effective sample size in a year that matters, with a warning if it is poor."""
    request = problem.request
    shares = np.append(np.where(matters, shares[: len(matters)], 1), 1)  # there may be no loss
    worst = int(shares.argmin())
    size = float(shares[worst]) * request.replicates
    warnings = []
    if shares[worst] < POOR_SHARE:
        labels = problem.summary.by_year if request.curve == "aep" else problem.summary.cells
        warnings.append(
            f"SIR's effective sample size is only {size:,.0f} of {request.replicates:,} in year "
            f"{labels['year'][worst]!r}, which bears on these levels. "
            "Use --method direct or analytic."
        )
    return solution._replace(effective_sample_size=size, warnings=warnings)
