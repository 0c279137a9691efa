"""Reinsurance: a treaty's rules on each occurrence and on the year, and a programme of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from math import inf
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxflood.financial.rule import Money, Rule, Share
from jaxflood.financial.tree import UNGROUPED, Grouping, Level, Tree, flows

ROUNDING = 1e-9  # relative: an amount this near a limit has reached it

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Treaty:
    """A quota share, a catastrophe layer or a stop loss.

    It takes the `ceded` share of each event's loss, pays the occurrence layer of that, sums over
    the year, pays the aggregate layer of the sum, and takes the `placed` share of the result.
    A lower `priority` is paid first, and inures to the higher ones.
    """

    occ_attachment: Money = 0.0
    occ_limit: Money = inf
    agg_attachment: Money = 0.0
    agg_limit: Money = inf
    ceded: Share = 1.0
    placed: Share = 1.0
    priority: int = field(default=1, metadata={"static": True})

    @property
    def occurrence(self) -> Rule:
        return Rule(deductible=self.occ_attachment, limit=self.occ_limit, covered=self.ceded)

    @property
    def aggregate(self) -> Rule:
        return Rule(deductible=self.agg_attachment, limit=self.agg_limit, share=self.placed)

    @property
    def has_occurrence_terms(self) -> bool:
        return _may_bite(self.occ_attachment, self.occ_limit)

    @property
    def has_aggregate_terms(self) -> bool:
        return _may_bite(self.agg_attachment, self.agg_limit)

    def tree(self, years: Grouping) -> Tree:
        """Each occurrence is a node, and each year is the sum of its occurrences."""
        return Level(self.occurrence), Level(self.aggregate, years)

    def with_reinstatements(self, count: int) -> "Treaty":
        """The occurrence limit can be used once, and once more for each reinstatement."""
        return replace(self, agg_limit=min(self.agg_limit, (count + 1) * self.occ_limit))

    def aggregate_part(self) -> "Treaty":
        """The treaty that pays the same, given the year's total of what `occurrence` pays."""
        return replace(self, occ_attachment=0.0, occ_limit=inf, ceded=1.0)


def _may_bite(attachment: Money, limit: Money) -> bool:
    """A traced amount might be anything, so it counts as a term."""
    if isinstance(attachment, jax.core.Tracer) or isinstance(limit, jax.core.Tracer):
        return True
    return bool(np.any(attachment > 0) or np.any(limit < inf))


class Recovery(NamedTuple, Generic[T]):
    """What one treaty does in each year. No field falls as any event's loss rises."""

    paid: T
    attached: T
    """Whether it pays anything."""
    exhausted: T
    """Whether one event used the whole occurrence limit."""
    used_up: T
    """Whether the year used the whole aggregate limit."""


class Settlement(NamedTuple):
    net_events: Money
    """What the occurrence terms leave of each event. Aggregate terms are not taken off."""
    recoveries: tuple[Recovery[Money], ...]

    @property
    def ceded(self) -> Money:
        """By year."""
        return sum(recovery.paid for recovery in self.recoveries)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Programme:
    """Treaties in order of priority. Those of one priority see the same loss.

    The amounts are data and the rest is static, so that other amounts need no new kernel.
    """

    treaties: tuple[Treaty, ...]
    on_events: tuple[bool, ...] = field(metadata={"static": True})
    """Whether each treaty has occurrence terms. One that has none sees the year's total."""

    @classmethod
    def of(cls, treaties: Iterable[Treaty]) -> "Programme":
        ordered = tuple(sorted(treaties, key=lambda treaty: treaty.priority))
        return cls(ordered, tuple(treaty.has_occurrence_terms for treaty in ordered))

    @property
    def has_occurrence_terms(self) -> bool:
        return any(self.on_events)

    @property
    def has_aggregate_terms(self) -> bool:
        return any(treaty.has_aggregate_terms for treaty in self.treaties)

    def settle(self, events: Money, years: Grouping = UNGROUPED) -> Settlement:
        """Pay the treaties on the losses of `events`. By default each event is a year."""
        year_total = years.total(events)
        largest_event = years.largest(events)
        recoveries: list[Recovery[Money]] = []
        for positions in self._by_priority():
            stage = [self.treaties[position] for position in positions]
            for position, treaty in zip(positions, stage, strict=True):
                if self.on_events[position]:
                    _, year = flows(treaty.tree(years), events)
                else:
                    _, year = flows(treaty.tree(UNGROUPED), year_total)
                recoveries.append(_recovery(treaty, year.entering, largest_event))
            paid = sum(recoveries[position].paid for position in positions)
            year_total = (year_total - paid).clip(0)
            events = _retained(stage, events)
            largest_event = _retained(stage, largest_event)
        return Settlement(events, tuple(recoveries))

    def _by_priority(self) -> list[list[int]]:
        stages: dict[int, list[int]] = {}
        for position, treaty in enumerate(self.treaties):
            stages.setdefault(treaty.priority, []).append(position)
        return list(stages.values())


def _recovery(treaty: Treaty, due: Money, largest_event: Money) -> Recovery[Money]:
    """`due` is the year's sum of what the occurrence terms pay."""
    in_layer = treaty.aggregate.layer(due)
    nearly = 1 - ROUNDING
    return Recovery(
        paid=treaty.placed * in_layer,
        attached=in_layer > ROUNDING * due + ROUNDING * treaty.occ_attachment,
        exhausted=treaty.occurrence.pay(largest_event) >= nearly * treaty.occ_limit,
        used_up=in_layer >= nearly * treaty.agg_limit,
    )


def _retained(stage: list[Treaty], event: Money) -> Money:
    """What the occurrence terms of one priority leave of an event's loss."""
    ceded = sum(treaty.placed * treaty.occurrence.pay(event) for treaty in stage)
    return (event - ceded).clip(0)
