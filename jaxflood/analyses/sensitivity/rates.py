"""The trials of an event loss table, in which each model and perturbation has its exact law."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.analyses.loading import summarise
from jaxflood.analyses.sensitivity.changes import shifted
from jaxflood.analyses.sensitivity.paired_years import PairedYears, years_to_draw
from jaxflood.analyses.sensitivity.perturbations import tossed_shifts
from jaxflood.analyses.sensitivity.trials import (
    Draws,
    Figures,
    Perturbation,
    Trial,
    Trials,
    equally_likely,
)
from jaxflood.engines.choose import engine_for
from jaxflood.engines.poisson.grids import POINTS, law_of_largest, law_of_total
from jaxflood.engines.poisson.year import needs_years
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Bracket, Range
from jaxflood.financial.treaties import Programme
from jaxflood.model.model import Model
from jaxflood.model.rated_hazard import RatedHazard
from jaxflood.model.rates import Events, RatedModel
from jaxflood.model.scenario import Scenario
from jaxflood.numerics.compound import SizeRates

BUNDLES = 32
STEP = 2.0**-11  # of the bundles' common grid, in the logarithm of a loss
COIN_POINTS = POINTS // 6  # a perturbation's grid need not be as fine as a run's
MOST_SHARED_EVENTS = 5000  # past this, enclosing every perturbation costs more than a catalogue


def needs_a_run_for_each_toss(model: RatedModel, request: Request) -> bool:
    """Otherwise the perturbations share most of their work."""
    return isinstance(model, RatedHazard) or request.is_reinsured


def tosses_cheaply(model: RatedModel) -> bool:
    """Whether the exact laws of the perturbations cost less than a catalogue."""
    if len(model.rate) <= MOST_SHARED_EVENTS:
        return True
    return not isinstance(model, RatedHazard) and not model.shares_events_between_risks()


@dataclass(frozen=True, eq=False, kw_only=True)
class RatedTrials(Trials):
    model: RatedModel

    @classmethod
    def of(cls, model: RatedModel, changed: Mapping[Scenario, Model], request: Request) -> Self:
        engine, request = engine_for(model, request, summarise)
        if needs_years(request):
            tables = [table for table in changed.values() if isinstance(table, RatedModel)]
            years = years_to_draw(model, tables, max(request.return_periods))
            model = replace(model, length=years)  # which the engine reports
            engine, request = engine_for(model, request, summarise)
        return cls(engine=engine, request=request, model=model, changed=changed)

    def run(self, scenario: Scenario) -> Trial:
        return self._solved(self.changed[scenario])

    def direction(self, scenario: Scenario) -> int:
        """A figure has a bracket only if it never falls as losses grow or are added."""
        changed = self.changed[scenario]
        assert isinstance(changed, RatedModel)
        if scenario.reweight:
            rises = (changed.rate > self.model.rate).any()
            falls = (changed.rate < self.model.rate).any()
            return int(rises) - int(falls)
        return -1 if scenario.drop else int(np.sign(scenario.shift))

    @property
    def drawn_years(self) -> int | None:
        return self.model.length if needs_years(self.request) else None

    def perturbations(self, scenario: Scenario, count: int) -> Iterator[Perturbation]:
        model = self.model
        request = self.request
        if needs_a_run_for_each_toss(model, request):
            base = self._solved(model)
            tosses = (tossed_shifts(model, scenario, request.seed, n) for n in range(count))
            trials = (self._solved(shifted(model, s, balanced=True)) for s in tosses)
        else:
            jumps = model.events().jumps(1 / max(request.return_periods))
            base = _coarse_trial(Range(*jumps), request, model.aal)
            trials = (_coarse_trial(j, request, model.aal) for j in _tosses(self, scenario, count))

        for trial in trials:
            yield Perturbation(trial._replace(warnings=()), base.figures)

    def _solved(self, model: Model) -> Trial:
        assert isinstance(model, RatedModel)
        if self.drawn_years:
            return self._paired_years.trial(model)
        if model is self.model:
            return Trial.of(self.engine.solve(self.request))
        engine, _ = engine_for(model, self.request, summarise)
        return Trial.of(engine.solve(self.request))

    @cached_property
    def _paired_years(self) -> PairedYears:
        assert self.drawn_years is not None
        return PairedYears(self.model, self.request, self.drawn_years)


def _tosses(trials: RatedTrials, scenario: Scenario, count: int) -> Iterator[Range[SizeRates]]:
    """For each perturbation, losses that are surely smaller than its own, and surely larger."""
    model = trials.model
    rarest = 1 / max(trials.request.return_periods)
    risks = len(model.portfolio)
    rng = np.random.default_rng([trials.request.seed, 2])

    def tossed(signs: Int[np.ndarray, " risks"]) -> RatedModel:
        return shifted(model, scenario.shift * signs, balanced=True)

    @lru_cache(BUNDLES)  # a few risks can fall in only so many ways
    def enclosed(signs: tuple[int, ...]) -> Range[SizeRates]:
        return Range(*tossed(np.array(signs, int)).events().jumps(rarest))

    if model.shares_events_between_risks() or not model.aal:
        yield from (enclosed(tuple(rng.choice([-1, 1], risks))) for _ in range(count))
    else:
        signs = rng.choice([-1, 1], risks)
        bundles = _Bundles(tossed(signs), tossed(-signs), rarest)
        yield from (bundles.jumps(rng.random(BUNDLES) < 0.5) for _ in range(count))


def _coarse_trial(jumps: Range[SizeRates], request: Request, aal: float) -> Trial:
    """A level is a number here, so each side's law is one point."""
    chances = 1 / np.array(request.return_periods, float)
    jumps = Range(*(side.mapped(lambda size: size) for side in jumps))  # less those of no rate
    if request.curve == "oep":
        law = law_of_largest(jumps)
    else:
        law = law_of_total(
            jumps,
            chances=chances,
            losses=(),
            payment=None,
            bends=Programme.of(()),
            points_per_event=COIN_POINTS,
        )
    level = law.levels(chances)
    is_resolved = level.upper < np.inf
    figures = Figures(
        periods=list(compress(request.return_periods, is_resolved)),
        levels=Draws.within(Bracket(*(side[is_resolved] for side in level))),
        average=Draws.exactly(aal),
    )
    sides = level.lower, level.upper
    return Trial(figures, Range(*(equally_likely(side[None, is_resolved]) for side in sides)))


class _Bundles:
    """The risks in a few bundles, each enclosed twice: as its coins fell, and with all reversed.

    Rates add, so a perturbation only chooses a version of each bundle, and encloses nothing.
    Within one perturbation every risk still has a fair coin, independent of the others.
    """

    def __init__(self, tossed: RatedModel, reversed_: RatedModel, rarest: float) -> None:
        # The risks are dealt out in order of size, so that the largest share no bundle.
        by_size = np.argsort(-tossed.portfolio["value"].to_numpy(), kind="stable")
        bundle_of_risk = np.argsort(by_size) % BUNDLES
        versions = [
            model.events_of(bundle_of_risk == bundle)
            for model in (tossed, reversed_)
            for bundle in range(BUNDLES)
        ]
        self._sizes = _common_sizes(versions)
        rates = [self._on_grid(events, rarest / BUNDLES) for events in versions]
        self._rates = Range(*(np.stack(side) for side in zip(*rates, strict=True)))

    def jumps(self, is_reversed: Bool[np.ndarray, " bundles"]) -> Range[SizeRates]:
        chosen = np.arange(BUNDLES) + BUNDLES * is_reversed
        return Range(*(SizeRates(self._sizes, side[chosen].sum(axis=0)) for side in self._rates))

    def _on_grid(self, events: Events, rarest: float) -> Range[Float[np.ndarray, " sizes"]]:
        """The rate of each common size, with every loss rounded down, and up."""
        lower, upper = events.jumps(rarest)
        below = np.searchsorted(self._sizes, lower.size, side="right") - 1
        above = np.searchsorted(self._sizes, upper.size)
        return Range(
            lower=np.bincount(below, lower.rate, len(self._sizes)),
            upper=np.bincount(above, upper.rate, len(self._sizes)),
        )


def _common_sizes(versions: list[Events]) -> Float[np.ndarray, " sizes"]:
    """0, and then from far below the least mean loss to just past the largest maximum."""
    means = np.concatenate([events.mean for events in versions])
    maxima = np.concatenate([events.maximum for events in versions])
    end = np.log(maxima.max()) + 0.1  # the enclosure of a narrow law may pass its maximum
    start = max(np.log(1e-4 * means.min()), end - 40)
    return np.append(0, np.exp(np.arange(start, end, STEP)))
