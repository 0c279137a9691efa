"""A summary laid out for one request: its losses as arrays, and how its years are ranked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.engines.base import Progress, ignore_progress
from jaxflood.engines.event_order import ONE_DAY, Calendar
from jaxflood.engines.kept import Kept
from jaxflood.engines.peril_cover import peril_parts, taken_cells
from jaxflood.engines.ranking.equal import Ranks
from jaxflood.engines.ranking.weighted import WeightedRanks
from jaxflood.engines.request import Request
from jaxflood.financial.annual import Accounting, Annual
from jaxflood.financial.peril_parts import PerilParts
from jaxflood.financial.sequence import Statement
from jaxflood.financial.sequencing import Sequencing
from jaxflood.financial.timeline import Order
from jaxflood.financial.tree import Grouping
from jaxflood.model.model import Model
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.layout import PaddedLosses, certified, padded_size
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import are_fixed


def unsupported_in_closed_form(source: Model | Summary, request: Request) -> list[str]:
    """What stops the years from being independent sums of equal weight."""
    features = {
        "correlated losses": source.factors,
        "years of unequal weight": source.event_set.weights,
        "treaties": request.programme,
        "account terms": isinstance(source, Model) and source.insurance,
    }
    return [name for name, present in features.items() if present]


def must_be_drawn(source: Model | Summary, request: Request) -> bool:
    """Whether the closed form would be wrong: also if an event repeats its draw in two years."""
    return bool(unsupported_in_closed_form(source, request)) or source.event_set.recurring


class Partition(NamedTuple):
    """The many, which are bounded, and the few, whose claims have been drawn."""

    many: Summary
    many_losses: PaddedLosses
    few_losses: Int[np.ndarray, " few"]
    """The losses that have any of the few."""
    few_draws: Float[np.ndarray, "few replicates"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    summary: Summary
    model: Model | None
    """The rows, unless only the summary is at hand."""
    request: Request
    periods: Sequence[float]
    """The return periods that the catalogue can answer. There is at least one."""
    hardware: Hardware = field(default_factory=lambda: Hardware.current())
    progress: Progress = ignore_progress
    shared_by: int = 1
    """How many problems share one allowance of cheap draws."""
    partition: Partition | None = None
    kept: Kept = field(default_factory=Kept)
    """What it shares with the problems of other treaties."""

    @property
    def whole(self) -> "Problem":
        """The same, with no claim drawn apart."""
        return replace(self, partition=None)

    def few_claims(self, replicates: AnyArray) -> Float[np.ndarray, "replicates losses"] | None:
        """What the few add to `losses` in the numbered replicates, if there are any."""
        if self.partition is None:
            return None
        claims = np.zeros((len(replicates), len(self.losses.moments.mean)))
        draws = self.partition.few_draws.take(replicates, axis=1, mode="clip")
        claims[:, self.partition.few_losses] = draws.T
        return claims if self.losses.twin is None else claims[:, self.losses.twin]

    @property
    def must_be_drawn(self) -> bool:
        return must_be_drawn(self.summary, self.request)

    @property
    def layout(self) -> str:
        """The curve whose losses are needed: each year's for "aep", and each event's for "oep"."""
        programme = self.request.programme
        if self.kept.by_event or self.sequencing or (programme and programme.has_occurrence_terms):
            return "oep"
        return self.request.curve

    @cached_property
    def losses(self) -> PaddedLosses:
        """All of them, or after a partition those of the many."""
        if self.partition is not None:
            return self.partition.many_losses
        return self.kept.get("losses", lambda: certified(self.summary, self.layout))

    @cached_property
    def year_chances(self) -> Float[np.ndarray, " years"]:
        """Those with no row come last, and share what the others leave."""
        listed = self.summary.chances
        empty_years = self.summary.years - len(listed)
        left = max(1 - listed.sum(), 0)
        return np.append(listed, np.full(empty_years, left / max(empty_years, 1)))

    @cached_property
    def ranks(self) -> Ranks:
        return Ranks.of(self.summary.years, self.periods)

    @cached_property
    def ranking(self) -> Ranks | WeightedRanks:
        """How drawn years become return levels."""
        if self.summary.event_set.weights is None:
            return self.ranks
        return WeightedRanks(self.year_chances, 1 / np.array(self.periods, float))

    @cached_property
    def accounting(self) -> Accounting:
        years = self.summary.years
        request = self.request
        return Accounting(
            curve=request.curve,
            perspective=request.perspective if request.is_reinsured else "insured",
            year_chances=np.pad(self.year_chances, (0, padded_size(years) - years)),
            given_losses=np.array(request.losses, float),
            programme=request.programme,
            sequencing=self.sequencing,
            doublings=self.calendar.doublings if self.sequencing else 0,
            covered=self._padded_covered(),
            parts=self._parts(),
        )

    @property
    def years_of_cells(self) -> Grouping:
        return Grouping(self.summary.year_of_cell, len(self.accounting.year_chances))

    # The order of events, for treaties that are paid in sequence.

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.summary)

    @cached_property
    def covered(self) -> Bool[np.ndarray, "treaties cells"] | None:
        """Whether each treaty covers each event, unless all cover all."""
        programme = self.request.programme
        if programme is None:
            return None
        masks = [self.calendar.in_force(programme)] if programme.has_seasons else []
        if programme.perils and not self.summary.joined:  # parted events have their own mask
            masks.append(taken_cells(self.summary, programme))
        return np.all(masks, axis=0) if masks else None

    @cached_property
    def sequencing(self) -> Sequencing | None:
        request = self.request
        if request.programme is None:
            return None
        return Sequencing.of(
            request.programme,
            ranks_events=request.curve == "oep" and request.is_reinsured,
            is_masked=self.covered is not None or self.summary.joined is not None,
        )

    @property
    def draws_order(self) -> bool:
        """Whether the treaties need an order that the dates leave open."""
        needs_order = self.sequencing is not None and self.sequencing.needs_order
        return needs_order and len(self.calendar.tied_places) > 0

    def order(self, replicates: Iterable[int]) -> Int[np.ndarray, "replicates losses"] | None:
        """For `Accounting.apply` in the numbered replicates, if it needs an order."""
        if self.sequencing is None:
            return None
        numbers = tuple(map(int, replicates))
        if not self.draws_order:
            return np.tile(self.calendar.dated(self._padded_cells), (len(numbers), 1))
        draw = partial(self.calendar.drawn, self.request.seed, numbers, self._padded_cells)
        return self.kept.get(("order", numbers), draw)

    def order_of_cells(self, replicates: Iterable[int]) -> Order | None:
        """The same for `Accounting.figures`, with no padding."""
        order = self.order(replicates)
        return None if order is None else Order(order[:, : len(self.summary.cells)].T)

    @property
    def any_order(self) -> Order | None:
        """For `Accounting.figures_between`, whose ends then hold however the ties fall."""
        return self.calendar.by_date if self.sequencing else None

    def between(self, least: str, most: str) -> list[tuple[np.ndarray, Annual]]:
        """The ends of `Accounting.figures`, where each loss is between two of its sums."""
        cells = self.summary.cells
        ends = [cells[field].to_numpy()[:, None] for field in (least, most)]
        return self.accounting.figures_between(ends, self.years_of_cells, self.any_order)

    @cached_property
    def by_event(self) -> "Problem":
        """The problem of the net OEP, which needs each event's own recoveries."""
        return replace(self, request=replace(self.request, curve="oep", perspective="net"))

    def statement(
        self, events: Float[np.ndarray, "cells replicates"], replicates: Iterable[int]
    ) -> Statement:
        """What treaties that are paid in sequence do with each event of the whole portfolio."""
        problem = self.by_event
        order = problem.order_of_cells(replicates)
        (statement,) = problem.accounting.statements([events], self.years_of_cells, order)
        return statement

    @cached_property
    def hangs_on_order(self) -> bool:
        """Whether a drawn order may bear on any figure. Fixed losses can show that it does not."""
        if not self.draws_order:
            return False
        assert self.request.programme is not None
        if not are_fixed(self.summary.cells) or self.request.programme.book_stages is not None:
            return True
        figures = []
        for ranked, annual in self.between("mean", "mean"):
            measures = self.ranking.measure(ranked.T[:, : self.summary.years], self.request.tvar)
            means = self.accounting.catalogues(ranked, annual).means
            figures.append(jax.tree.leaves((measures, means)))
        pairs = zip(*figures, strict=True)
        return not all(np.allclose(least, most, rtol=1e-12, atol=0) for least, most in pairs)

    @property
    def order_warnings(self) -> list[str]:
        warnings = [self.calendar.warning()] if self.hangs_on_order else []
        programme = self.request.programme
        if programme and programme.has_seasons and self.calendar.is_one_day:
            warnings.append(ONE_DAY)
        return warnings

    @property
    def can_leap(self) -> bool:
        """Whether a year's figures can move by more than its losses do."""
        return self.draws_order or (self.sequencing is not None and self.sequencing.can_fall)

    @property
    def _padded_cells(self) -> int:
        return padded_size(max(self.summary.years, len(self.summary.cells)))

    def _parts(self) -> PerilParts | None:
        programme = self.request.programme
        if programme is None or not self.summary.joined:
            return None
        return peril_parts(self.summary, programme, self._padded_cells)

    def _padded_covered(self) -> Bool[np.ndarray, "treaties losses"] | None:
        if self.covered is None:
            return None
        return np.pad(self.covered, [(0, 0), (0, self._padded_cells - len(self.summary.cells))])
