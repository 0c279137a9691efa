"""Reinsurance: layers of each event's loss, and then of the year's total."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from math import inf
from typing import Any, NamedTuple

import jax

ROUNDING = 1e-9  # relative

Amounts = Any  # of NumPy or of JAX
Reduce = Callable[[Amounts], Amounts]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Treaty:
    """It pays placed * aggregate(the year's sum of occurrence(ceded * loss)).

    Amounts are data and the rest is static, so that other amounts need no new kernel.
    """

    priority: int = field(metadata={"static": True})
    by_event: bool = field(metadata={"static": True})  # whether it has occurrence terms
    by_year: bool = field(metadata={"static": True})  # or aggregate ones
    ceded: float
    attachment: float
    limit: float
    aggregate_attachment: float
    aggregate_limit: float
    placed: float

    def occurrence(self, loss: Amounts) -> Amounts:
        return (self.ceded * loss - self.attachment).clip(0, self.limit)

    def aggregate(self, total: Amounts) -> Amounts:
        return (total - self.aggregate_attachment).clip(0, self.aggregate_limit)


class Recovery(NamedTuple):
    """Of one treaty in each year. Each is non-decreasing in every event's loss."""

    paid: Amounts
    attached: Amounts
    exhausted: Amounts  # whether one event used the whole occurrence limit
    used_up: Amounts  # whether the year used the whole aggregate limit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Programme:
    """Treaties in order of priority. Those of one priority see the same loss.

    The net loss is non-decreasing in every event's loss, if `late` and `overlapping` find nothing.
    """

    treaties: tuple[Treaty, ...]

    @property
    def by_event(self) -> bool:
        return any(treaty.by_event for treaty in self.treaties)

    @property
    def by_year(self) -> bool:
        return any(treaty.by_year for treaty in self.treaties)

    def apply(
        self, events: Amounts, total: Reduce = lambda x: x, largest: Reduce = lambda x: x
    ) -> tuple[Amounts, list[Recovery]]:
        """What each event leaves before aggregate terms, and each treaty's recovery by year.

        `total` and `largest` go from events to years. By default each event is a year.
        """
        year, top, found = total(events), largest(events), []
        for stage in self._stages():
            for treaty in stage:
                due = total(treaty.occurrence(events)) if treaty.by_event else treaty.ceded * year
                paid, nearly = treaty.aggregate(due), 1 - ROUNDING
                found.append(
                    Recovery(
                        paid=treaty.placed * paid,
                        attached=paid > ROUNDING * due + ROUNDING * treaty.attachment,
                        exhausted=treaty.occurrence(top) >= nearly * treaty.limit,
                        used_up=paid >= nearly * treaty.aggregate_limit,
                    )
                )
            year = (year - sum(each.paid for each in found[-len(stage) :])).clip(0)
            events, top = _left(stage, events), _left(stage, top)
        return events, found

    def late(self) -> Iterator[tuple[int, int]]:
        """Each treaty with aggregate terms, and a later one with occurrence terms."""
        for i, first in enumerate(self.treaties):
            for j, second in enumerate(self.treaties):
                if first.by_year and second.by_event and first.priority < second.priority:
                    yield i, j

    def overlapping(self) -> Iterator[list[int]]:
        """Treaties of one priority that may together cede more than all of some slice of loss."""
        for treaty in self.treaties:
            at = _slice(treaty)[0] * (1 + ROUNDING)
            same: dict[tuple[float, float], list[int]] = {}
            for i, other in enumerate(self.treaties):
                if other.priority == treaty.priority and _slice(other)[0] <= at < _slice(other)[1]:
                    same.setdefault(_slice(other), []).append(i)
            # Treaties on one slice of each event can still take different slices of its total.
            worst = [i for group in same.values() for i in self._most_at_once(group)]
            if self._share(worst) > 1 + 1e-6:
                yield sorted(worst)

    def _most_at_once(self, group: list[int]) -> list[int]:
        ends = {i: _slice(self.treaties[i], aggregate=True) for i in group}
        points = [start * (1 + ROUNDING) for start, _ in ends.values()]
        together = [[i for i in group if ends[i][0] <= at < ends[i][1]] for at in points]
        return max(together, key=self._share)

    def _share(self, some: list[int]) -> float:
        return sum(self.treaties[i].ceded * self.treaties[i].placed for i in some)

    def _stages(self) -> list[list[Treaty]]:
        return [list(stage) for _, stage in groupby(self.treaties, lambda x: x.priority)]


def _left(stage: Sequence[Treaty], loss: Amounts) -> Amounts:
    return (loss - sum(treaty.placed * treaty.occurrence(loss) for treaty in stage)).clip(0)


def _slice(treaty: Treaty, aggregate: bool = False) -> tuple[float, float]:
    """Where a layer starts and ends, in the loss before the ceded share."""
    start, size = treaty.attachment, treaty.limit
    if aggregate:
        start, size = treaty.aggregate_attachment, treaty.aggregate_limit
    return (start / treaty.ceded, (start + size) / treaty.ceded) if treaty.ceded else (inf, inf)
