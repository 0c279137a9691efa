"""The engine for an event loss table, which has rates in place of years."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self

import jax
import numpy as np

from jaxflood.engines.averages import remainder
from jaxflood.engines.base import Engine, Progress, ignore_progress
from jaxflood.engines.phrases import listed
from jaxflood.engines.poisson.law import PoissonLaw
from jaxflood.engines.poisson.year import PoissonEvents, PoissonYear, needs_years
from jaxflood.engines.request import Request
from jaxflood.engines.solution import (
    CONFIDENCE,
    STANDARD_ERRORS,
    AverageLoss,
    Bounds,
    Bracket,
    Estimates,
    Figure,
    Levels,
    Range,
    Solution,
    in_order,
)
from jaxflood.errors import InputError
from jaxflood.financial.treaties import Recovery
from jaxflood.model.rates import EVENT_TOTALS, Events, RatedModel
from jaxflood.options import AUTO

WIDE = 0.01  # a bracket that deserves a warning
FAR_PERIOD = 10_000  # treaties and given losses may lie further out than any period asked for
_NEEDS_YEARS = "Method analytic cannot follow these treaties. Leave the method out."


@dataclass(frozen=True, eq=False)
class Poisson(Engine):
    guarantee = "proved"
    reported_as = "analytic"
    on_host = True

    model: RatedModel
    resolved_period: float = 1
    """The events' laws are followed closely down to this return period at least."""
    segment_label: str | None = None
    _enclosed: dict[tuple, PoissonEvents] = field(default_factory=dict, init=False, repr=False)
    _last_year: dict[tuple, PoissonYear] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, model: RatedModel, request: Request) -> Self:
        if request.bound:
            raise InputError("An event loss table has an exact law, and takes no --bound.")
        if needs_years(request) and request.method != AUTO:
            raise InputError(_NEEDS_YEARS)
        return cls(model, _period_to_resolve(request))

    def alike(self, requests: Sequence[Request]) -> Sequence[Request]:
        """If any needs years, all take them. Their difference is then not one of sampling."""
        if not any(map(needs_years, requests)):
            return requests
        if requests[0].method != AUTO:
            raise InputError(_NEEDS_YEARS)
        return [replace(request, draws_years=True) for request in requests]

    def solve(self, request: Request, progress: Progress = ignore_progress) -> Solution:
        year = self._year(request)
        law = year.law(request)
        levels = _levels(law, request)
        recoveries = [layer.means for layer in year.layers]
        layers = zip(year.layers, request.reinstatement_rules, strict=True)
        return Solution(
            levels=levels,
            aal=_average_loss(self._events.aal, recoveries, request),
            reached=law.reaching(request.losses),
            recoveries=recoveries,
            spreads=[layer.spread(rules) for layer, rules in layers],
            warnings=list(_level_warnings(levels, request)),
            drawn_years=self._drawn_years(request),
        )

    def warnings(self, request: Request) -> list[str]:
        warnings = list(self.model.warnings)
        drawn_years = self._drawn_years(request)
        if drawn_years:
            warnings.append(
                f"These treaties need years, so {drawn_years:,} were drawn from the rates, with "
                f"seed {request.seed}, and with their events in a random order. What they give "
                f"has a {CONFIDENCE:.1%} interval in place of a bracket, and is not proved."
            )
        elif self.model.length:
            warnings.append("--years is not used: the rates give the levels with no catalogue.")
        if self.model.adds_spreads():
            warnings.append(
                "The rows of one event are joined into one Beta law, with the mean and deviation "
                "of their sum. The whole's brackets are for that law."
            )
        return warnings

    @property
    def source(self) -> RatedModel:
        if not self.model.adds_spreads():
            return self.model
        basis = self.model.basis
        return replace(self.model, basis=replace(basis, omitted=(*basis.omitted, EVENT_TOTALS)))

    @property
    def segment_labels(self) -> Sequence[str]:
        return self.model.segments.labels if self.model.segments else ()

    def segment(self, label: str) -> Self:
        return type(self)(self.model, segment_label=label)

    @property
    def longest_period(self) -> float:
        return np.inf

    @property
    def gross_sd(self) -> float:
        return self._events.yearly_sd

    @property
    def tvar_is_free(self) -> bool:
        return True

    @cached_property
    def _events(self) -> Events:
        return self.model.events(self.segment_label)

    def _year(self, request: Request) -> PoissonYear:
        """Enclosing the events' laws is costly, so curves and perspectives share it."""
        if request.programme and request.programme.perils:
            raise InputError(
                "A treaty on only some of the perils needs years. Use --method direct."
            )
        period = max(self.resolved_period, _period_to_resolve(request))
        shared = period, request.seed
        if shared not in self._enclosed:
            ends = Range(*self._events.jumps(1 / period))
            self._enclosed[shared] = PoissonEvents(ends, self.model.length, request.seed)
        key = shared, request.programme, request.draws_years
        year = self._last_year.get(key)
        if year is None:
            year = PoissonYear(self._enclosed[shared], request.programme, request.draws_years)
            self._last_year.clear()  # each may hold millions of drawn events
            self._last_year[key] = year
        return year

    def _drawn_years(self, request: Request) -> int | None:
        return self._year(request).events.years if needs_years(request) else None


def _period_to_resolve(request: Request) -> float:
    longest = max(request.return_periods)
    return max(longest, FAR_PERIOD) if request.losses or request.programme else longest


def _average_loss(
    gross: float, recoveries: Sequence[Recovery[Bracket[float]]], request: Request
) -> AverageLoss:
    bracket = Bracket.exactly(gross)
    if request.is_reinsured:
        paid = np.sum([recovery.paid for recovery in recoveries], axis=0)
        ceded = Bracket(*paid.clip(0, gross))
        bracket = ceded if request.perspective == "ceded" else remainder(gross, ceded)
    is_exact = bool(bracket.lower == bracket.upper)
    return AverageLoss(in_order(bracket), is_exact=is_exact, standard_error=None)


def _levels(law: PoissonLaw, request: Request) -> Levels:
    """A level is a number here, not a random one, so every range is the one bracket."""
    chances = 1 / np.array(request.return_periods, float)
    level = law.levels(chances)
    is_resolved = level.upper < np.inf
    level = jax.tree.map(lambda side: side[is_resolved], level)
    tvar = law.tvars(chances[is_resolved]) if request.tvar else None

    def figure(bracket: Bracket[np.ndarray]) -> Figure:
        if law.drawn is None:
            return Figure.of(bracket.estimate)
        error = (bracket.upper - bracket.lower) / (2 * STANDARD_ERRORS)
        return Figure.of(bracket.estimate, error)

    ends = Range(level.lower, level.upper)
    return Levels(
        periods=list(compress(request.return_periods, is_resolved)),
        bounds=Bounds(ends, ends, ends, tvar=Range(tvar.lower, tvar.upper) if tvar else None),
        estimates=Estimates(figure(level), ends, ends, tvar=figure(tvar) if tvar else None),
    )


def _level_warnings(levels: Levels, request: Request) -> Iterator[str]:
    unresolved = set(request.return_periods) - set(levels.periods)
    if unresolved:
        yield f"Chances that small cannot be resolved, for {listed(sorted(unresolved))}."
    estimate = levels.estimates.level
    lower, upper = levels.bounds.mean
    is_wide = (estimate.value > 0) & (estimate.sampling_error == 0) & (lower < (1 - WIDE) * upper)
    if is_wide.any():
        periods = sorted(set(compress(levels.periods, is_wide)))
        yield (
            f"The bracket is over {WIDE:.0%} wide for {listed(periods)}. "
            "The estimate is only its middle."
        )
