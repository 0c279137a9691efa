"""The trials of a catalogue of years with no accounts: bounds and draws from each model's sums."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxflood.analyses.loading import summarise
from jaxflood.analyses.sensitivity.claims import FewRows, few_rows, is_in_doubt, with_few_drawn
from jaxflood.analyses.sensitivity.perturbations import perturbed_losses
from jaxflood.analyses.sensitivity.scenarios import BASE
from jaxflood.analyses.sensitivity.trials import Draws, Figures, Perturbation, Trial, Trials
from jaxflood.engines import BOUNDING
from jaxflood.engines.bounded import BoundedEngine
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.choose import choose_method, summary_for_method
from jaxflood.engines.fixed import FixedLosses
from jaxflood.engines.peril_cover import must_part, parted
from jaxflood.engines.problem import Partition, Problem, unsupported_in_closed_form
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.cuts import is_wide
from jaxflood.engines.sampling.estimate import draw_estimate
from jaxflood.engines.sampling.replicates import Replicates
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.scenario import Scenario
from jaxflood.options import MAX_KEPT
from jaxflood.summary.layout import PaddedLosses
from jaxflood.summary.sums import are_fixed


class _Attempt(NamedTuple):
    """A trial in which every loss is drawn from its gamma law, and no claim apart."""

    trial: Trial
    needs_the_few: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class CatalogueTrials(Trials):
    engine: BoundedEngine
    _unperturbed: dict[Request, Figures] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, model: Model, changed: Mapping[Scenario, Model], request: Request, perturbations: int
    ) -> Self:
        """One method serves every scenario. It is checked before any sum is taken."""
        hardest = max(changed.values(), key=lambda m: len(unsupported_in_closed_form(m, request)))
        method, request = choose_method(hardest, request, BOUNDING)
        assert issubclass(method, BoundedEngine)
        check_size(request, perturbations, points=method.points(request))
        engine = method(summary_for_method(summarise(model), method, request), model)
        check_periods(engine, request)
        return cls(engine=engine, request=request, model=model, changed=changed)

    def run(self, scenario: Scenario) -> Trial:
        problem = self._problems[scenario]
        trial = self._first_attempts[scenario].trial
        if not self._few_rows or trial.figures.levels.is_exact:
            return trial
        drawn = draw_estimate(with_few_drawn(problem, self._few_rows))
        return trial._replace(figures=_figures(problem, drawn))

    def perturbations(self, scenario: Scenario, count: int) -> Iterator[Perturbation]:
        """No claim is drawn apart here, on either side."""
        base = self._problems[BASE]
        model = base.model if base.summary.joined else self.model
        if model is None:
            raise InputError(
                f"Scenario {scenario.name} cannot follow a treaty on one peril where correlated "
                "perils share an event. Choose others, as with --scenarios P0,P1,P2."
            )
        for number, losses in enumerate(perturbed_losses(model, base, scenario, count)):
            request = self.perturbation_request(number, count)
            if request not in self._unperturbed:
                self._unperturbed[request] = _perturbed_figures(base, request, base.losses)
            figures = _perturbed_figures(base, request, losses)
            trial = Trial(figures, self.engine.level_laws(base, losses, number))
            yield Perturbation(trial, base=self._unperturbed[request])

    @cached_property
    def _problems(self) -> dict[Scenario, Problem]:
        """If the base needs a cell for each peril, all have one, so that their cells match."""
        is_parted = must_part(self.engine.summary, self.request.programme)
        problems = {}
        for scenario, model in self.changed.items():
            summary = self.engine.summary
            if scenario != BASE:
                summary = summary_for_method(summarise(model), type(self.engine), self.request)
            rows = model if model.can_draw else None
            if is_parted:
                summary, rows = parted(summary, rows, needs_rows=False)
            engine = replace(self.engine, summary=summary, model=rows)
            problems[scenario] = problem_of(engine, self.request)
        return problems

    @cached_property
    def _first_attempts(self) -> dict[Scenario, _Attempt]:
        return {scenario: self._attempt(problem) for scenario, problem in self._problems.items()}

    @cached_property
    def _few_rows(self) -> FewRows:
        attempts = self._first_attempts.items()
        return few_rows(self._problems[s] for s, attempt in attempts if attempt.needs_the_few)

    def _attempt(self, problem: Problem) -> _Attempt:
        if are_fixed(problem.summary.cells) and not problem.hangs_on_order:
            request = replace(self.request, return_periods=problem.periods)
            solution = FixedLosses(problem.summary).solve(request)
            return _Attempt(Trial.of(solution), needs_the_few=False)
        laws = self.engine.level_laws(problem, problem.losses, 0)
        drawn = draw_estimate(problem)
        trial = Trial(_figures(problem, drawn), laws, problem.order_warnings)
        if problem.model is None or are_fixed(problem.summary.cells):
            return _Attempt(trial, needs_the_few=False)
        is_lumpy = self.engine.adds_claims and is_wide(problem)
        return _Attempt(trial, needs_the_few=is_lumpy or is_in_doubt(problem, drawn, laws))


def problem_of(engine: CatalogueEngine, request: Request) -> Problem:
    """Other weights may put every period out of reach. The average then needs a stand-in."""
    periods = engine.usable_periods(request) or [engine.longest_period]
    return Problem(summary=engine.summary, model=engine.model, request=request, periods=periods)


def check_periods(engine: CatalogueEngine, request: Request) -> None:
    if not engine.usable_periods(request):
        longest = int(engine.longest_period)
        raise InputError(f"Give a return period of at most the catalogue's {longest:,} years.")


def check_size(request: Request, perturbations: int, *, points: int) -> None:
    if perturbations * points * len(request.return_periods) > MAX_KEPT:
        raise InputError(
            f"Perturbations times return periods times {points:,} points is past the limit of "
            f"{MAX_KEPT:,}. Ask for fewer."
        )


def _perturbed_figures(problem: Problem, request: Request, losses: PaddedLosses) -> Figures:
    """With other losses, all of which count among the many."""
    partition = Partition(
        many=problem.summary,
        many_losses=losses,
        few_losses=np.zeros(0, int),
        few_draws=np.zeros((0, request.replicates)),
    )
    return _figures(problem, draw_estimate(replace(problem, request=request, partition=partition)))


def _figures(problem: Problem, drawn: Replicates) -> Figures:
    """Before any treaties the average is exact, since the summary has each year's mean."""
    group_size = drawn.margins.group_size
    average = Draws.exactly(problem.summary.aal)
    if problem.request.is_reinsured:
        average = Draws(getattr(drawn.means, problem.request.perspective), group_size)
    return Figures(problem.periods, Draws(drawn.measures.level, group_size), average)
