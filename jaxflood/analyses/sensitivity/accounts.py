"""The trials of a model with accounts. Each is a run of its engine, with the same seed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jaxflood.analyses.loading import summarise
from jaxflood.analyses.sensitivity.catalogue import check_periods, check_size, problem_of
from jaxflood.analyses.sensitivity.changes import shifted
from jaxflood.analyses.sensitivity.perturbations import tossed_shifts
from jaxflood.analyses.sensitivity.scenarios import BASE
from jaxflood.analyses.sensitivity.trials import (
    Draws,
    Figures,
    Perturbation,
    Trial,
    Trials,
    equally_likely,
)
from jaxflood.engines import BOUNDING
from jaxflood.engines.accounts.engine import Accounts
from jaxflood.engines.choose import choose_method, engine_for
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Range
from jaxflood.model.model import Model
from jaxflood.model.scenario import Scenario
from jaxflood.summary.sums import are_fixed


@dataclass(frozen=True, eq=False, kw_only=True)
class AccountTrials(Trials):
    engine: Accounts
    _unperturbed: dict[Request, Figures] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, model: Model, changed: Mapping[Scenario, Model], request: Request, perturbations: int
    ) -> Self:
        _, request = choose_method(model, request, BOUNDING)
        check_size(request, perturbations, points=request.replicates)
        engine = _engine(model, request)
        check_periods(engine, request)
        return cls(engine=engine, request=request, model=model, changed=changed)

    def run(self, scenario: Scenario) -> Trial:
        engine = self.engine if scenario == BASE else _engine(self.changed[scenario], self.request)
        return _trial(engine, self.request)

    def perturbations(self, scenario: Scenario, count: int) -> Iterator[Perturbation]:
        for number in range(count):
            request = self.perturbation_request(number, count)
            if request not in self._unperturbed:
                self._unperturbed[request] = _trial(_engine(self.model, request), request).figures
            shifts = tossed_shifts(self.model, scenario, self.request.seed, number)
            tossed = shifted(self.model, shifts, balanced=True)
            trial = _trial(_engine(tossed, request), request)
            yield Perturbation(trial, base=self._unperturbed[request])


def _engine(model: Model, request: Request) -> Accounts:
    engine, _ = engine_for(model, request, summarise)
    assert isinstance(engine, Accounts)
    return engine


def _trial(engine: Accounts, request: Request) -> Trial:
    problem = problem_of(engine, request)
    drawn, sides = engine.replicates(problem)

    def draws_of(values: np.ndarray) -> Draws:
        if are_fixed(engine.ground_up.cells) and np.allclose(values, values[0], rtol=1e-12, atol=0):
            return Draws.exactly(values[0])
        return Draws(values, drawn.margins.group_size)

    assert drawn.means.total is not None
    figures = Figures(problem.periods, draws_of(drawn.measures.level), draws_of(drawn.means.total))
    laws = Range(*(equally_likely(side.level) for side in sides.measures))
    return Trial(figures, laws, problem.order_warnings)
