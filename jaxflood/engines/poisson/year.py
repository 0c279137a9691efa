"""A year of Poisson events under treaties: the law of its loss, and each treaty's recovery.

A loss that is a non-decreasing map of the total of a non-decreasing map of each event has a
compound Poisson law, and is bounded. Any other is drawn.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxflood.engines.poisson.grids import law_of_largest, law_of_total
from jaxflood.engines.poisson.in_order import settle_drawn
from jaxflood.engines.poisson.law import PoissonLaw
from jaxflood.engines.poisson.layer import PoissonLayer
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Range
from jaxflood.errors import InputError
from jaxflood.financial.sequence import Statement
from jaxflood.financial.sequencing import Sequencing
from jaxflood.financial.treaties import Programme, Treaty
from jaxflood.financial.tree import Grouping
from jaxflood.model.rates import MAX_OCCURRENCES, systematic
from jaxflood.numerics.compound import SizeRates, Vector
from jaxflood.options import MAX_YEARS

DRAWS = 4_000_000  # events, unless the user gives the years
TAIL_CHANCES = np.array([0.1, 1e-3, 1e-5, 1e-8])

Treaties = Sequence[Treaty]


class _Stages(NamedTuple):
    by_event: Treaties
    """Those whose priority comes before any aggregate term, so that they see each event alone."""
    by_year: Treaties
    """The rest."""

    @classmethod
    def of(cls, treaties: Treaties) -> "_Stages":
        priorities = [treaty.priority for treaty in treaties if treaty.has_aggregate_terms]
        first = min(priorities, default=np.inf)
        return cls(
            by_event=[treaty for treaty in treaties if treaty.priority < first],
            by_year=[treaty for treaty in treaties if treaty.priority >= first],
        )


class _DrawnYears(NamedTuple):
    losses: Vector
    years: Grouping


@dataclass(frozen=True, eq=False)
class PoissonEvents:
    """What every programme shares."""

    ends: Range[SizeRates]
    """Losses that are surely smaller than the true ones, and surely larger, with their rates."""
    given_years: int | None
    seed: int

    @property
    def years(self) -> int:
        """How many are drawn, if need be."""
        events_a_year = self.ends.upper.rate.sum()
        return self.given_years or int(np.clip(DRAWS / max(events_a_year, 1), 100, MAX_YEARS))

    @cached_property
    def drawn(self) -> _DrawnYears:
        size, rate = self.ends.upper
        years = self.years
        if years * rate.sum() > MAX_OCCURRENCES:
            raise InputError(
                f"These treaties need years, and {years:,} of them would hold more than "
                f"{MAX_OCCURRENCES:,} events. Give fewer with --years."
            )
        rng = np.random.default_rng([self.seed, 1])
        by_size = np.argsort(size)
        losses = size[by_size[systematic(rate[by_size] * years, rng)]]
        return _DrawnYears(losses, Grouping(rng.integers(years, size=len(losses)), years))

    def mapped(self, of_event: Callable[[Vector], Vector]) -> Range[SizeRates]:
        return Range(self.ends.lower.mapped(of_event), self.ends.upper.mapped(of_event))


@dataclass(frozen=True, eq=False)
class PoissonYear:
    events: PoissonEvents
    programme: Programme | None
    draws_years: bool = False
    """Even for a treaty whose recovery has an exact law."""

    @property
    def treaties(self) -> Treaties:
        return self.programme.treaties if self.programme else ()

    def law(self, request: Request) -> PoissonLaw:
        """Of the loss that the request ranks."""
        treaties = self.treaties if request.is_reinsured else ()
        is_ceded = request.perspective == "ceded"
        if _law_is_drawn(request):
            return self._drawn_law(request)
        share = _ceded if is_ceded else _net
        by_event, by_year = _Stages.of(treaties)
        of_event: Callable[[Vector], Vector] = partial(share, by_event)
        if request.curve == "oep":
            return law_of_largest(self.events.mapped(of_event))

        if is_ceded and by_year and len(treaties) == 1:
            # One treaty cedes its aggregate layer of the total of its occurrence layers.
            (treaty,) = treaties
            of_event = treaty.occurrence.pay
            by_year = [treaty.aggregate_part()]
        elif is_ceded and by_year:
            # No treaty has occurrence terms, so all of them see the gross total.
            of_event = partial(_net, ())
            by_year = treaties
        return law_of_total(
            self.events.mapped(of_event),
            chances=1 / np.array(request.return_periods, float),
            losses=request.losses,
            payment=partial(share, by_year) if by_year else None,
            bends=Programme.of(by_year),
        )

    @cached_property
    def layers(self) -> list[PoissonLayer]:
        return [self._layer(position) for position in range(len(self.treaties))]

    def _layer(self, position: int) -> PoissonLayer:
        treaty = self.treaties[position]
        inuring = _inuring_to(treaty, self.treaties)
        if self.draws_years or _layer_is_drawn(treaty, self.programme):
            return PoissonLayer.from_draws(self._statement.recoveries[position])

        due = self.events.mapped(lambda loss: treaty.occurrence.pay(_net(inuring.by_event, loss)))
        largest_due = law_of_largest(due)
        if inuring.by_year:
            # After aggregate terms a treaty has no occurrence terms, so it sees only the total.
            events = self.events.mapped(partial(_net, inuring.by_event))
            return PoissonLayer.of(
                treaty, largest_due, *_laws_in_layer(events, inuring.by_year, treaty)
            )
        if treaty.has_aggregate_terms:
            return PoissonLayer.of(
                treaty, largest_due, *_laws_in_layer(due, (), treaty.aggregate_part())
            )
        return PoissonLayer.of_plain_total(treaty, largest_due, due)

    def _drawn_law(self, request: Request) -> PoissonLaw:
        if not request.is_reinsured:
            losses, years = self.events.drawn
            on_curve = years.total if request.curve == "aep" else years.largest
            return PoissonLaw.from_draws(on_curve(losses))
        is_ceded = request.perspective == "ceded"
        if request.curve == "aep":
            return PoissonLaw.from_draws(self._statement.ceded if is_ceded else self._statement.net)
        statement = self._settled(ranks_events=True)
        events = statement.ceded_events if is_ceded else statement.net_events
        return PoissonLaw.from_draws(self.events.drawn.years.largest(events))

    @cached_property
    def _statement(self) -> Statement:
        return self._settled(ranks_events=False)

    def _settled(self, *, ranks_events: bool) -> Statement:
        assert self.programme is not None
        losses, years = self.events.drawn
        return settle_drawn(
            self.programme, losses, years, self.events.seed, ranks_events=ranks_events
        )


def needs_years(request: Request) -> bool:
    """Whether any figure of the request has no compound Poisson law, and so is drawn."""
    treaties = request.programme.treaties if request.programme else ()
    layers_are_drawn = (_layer_is_drawn(treaty, request.programme) for treaty in treaties)
    return _law_is_drawn(request) or any(layers_are_drawn)


def _layer_is_drawn(treaty: Treaty, programme: Programme | None) -> bool:
    assert programme is not None
    by_year = _inuring_to(treaty, programme.treaties).by_year
    if by_year and _have_occurrence_terms([*by_year, treaty]):
        return True
    return Sequencing.always(programme).can_fall


def _law_is_drawn(request: Request) -> bool:
    """It is, if it can fall, or depends on the order of events or on two totals of them."""
    if request.draws_years:
        return True
    if request.programme is None or not request.is_reinsured:
        return False
    if Sequencing.of(request.programme, ranks_events=request.curve == "oep"):
        return True
    treaties = request.programme.treaties
    by_year = _Stages.of(treaties).by_year
    if request.curve == "oep" or not by_year:
        return False
    if request.perspective == "ceded":
        return len(treaties) > 1 and _have_occurrence_terms(treaties)
    return _have_occurrence_terms(by_year)


def _inuring_to(treaty: Treaty, treaties: Treaties) -> _Stages:
    return _Stages.of([other for other in treaties if other.priority < treaty.priority])


def _laws_in_layer(
    events: Range[SizeRates], inuring: Treaties, treaty: Treaty
) -> tuple[PoissonLaw, PoissonLaw]:
    """Of what a treaty on the year's total pays before its placed share, after `inuring` ones.

    The first is fine where the treaty bends. The second also has the tail, for the variance.
    """
    law = partial(
        law_of_total,
        events,
        losses=[0, treaty.agg_limit],
        payment=lambda total: treaty.aggregate.layer(treaty.ceded * _net(inuring, total)),
        bends=Programme.of([*inuring, treaty]),
    )
    to_last_bend = law(chances=np.zeros(0))
    has_tail = to_last_bend.upper.excess[-1] > 0
    return to_last_bend, law(chances=TAIL_CHANCES) if has_tail else to_last_bend


def _have_occurrence_terms(treaties: Treaties) -> bool:
    return any(treaty.has_occurrence_terms for treaty in treaties)


def _ceded(treaties: Treaties, loss: Vector) -> Vector:
    """Of a year that has just this one loss."""
    if not treaties:
        return np.zeros_like(loss)
    return Programme.of(treaties).settle(loss).ceded


def _net(treaties: Treaties, loss: Vector) -> Vector:
    if not treaties:
        return loss
    return (loss - _ceded(treaties, loss)).clip(0)
