"""Find the treaties under which the net loss could fall as an event's loss rises.

Bounds pass through a programme only if neither search here finds anything.
"""

from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

from jaxflood.financial.rule import Rule
from jaxflood.financial.treaties import ROUNDING, Treaty


class _Slice(NamedTuple):
    """Where a layer starts and ends, in the loss before the ceded share."""

    start: float
    end: float

    @classmethod
    def of(cls, layer: Rule, ceded: float) -> "_Slice":
        if not ceded:
            return cls(inf, inf)
        return cls(layer.deductible / ceded, (layer.deductible + layer.limit) / ceded)

    def holds_start_of(self, other: "_Slice") -> bool:
        return self.start <= other.start * (1 + ROUNDING) < self.end


def order_dependent(treaties: Sequence[Treaty]) -> Iterator[list[int]]:
    """The positions of a treaty with aggregate terms, and of a later one with occurrence terms."""
    for i, earlier in enumerate(treaties):
        for j, later in enumerate(treaties):
            inures = earlier.priority < later.priority
            if inures and earlier.has_aggregate_terms and later.has_occurrence_terms:
                yield [i, j]


def overlapping(treaties: Sequence[Treaty]) -> Iterator[list[int]]:
    """The positions of treaties of one priority that may cede more than all of a slice of loss."""
    slices = [_Slice.of(treaty.occurrence, treaty.ceded) for treaty in treaties]
    for treaty, lowest in zip(treaties, slices, strict=True):
        on_slice: dict[_Slice, list[int]] = {}
        for position, other in enumerate(treaties):
            if other.priority == treaty.priority and slices[position].holds_start_of(lowest):
                on_slice.setdefault(slices[position], []).append(position)
        # Treaties on one slice of each event can still take different slices of its total.
        paying = [i for group in on_slice.values() for i in _most_at_once(treaties, group)]
        if _share(treaties, paying) > 1 + 1e-6:
            yield sorted(paying)


def _most_at_once(treaties: Sequence[Treaty], group: list[int]) -> list[int]:
    """Those of `group` whose aggregate layers together take the largest share of any total."""
    slices = {i: _Slice.of(treaties[i].aggregate, treaties[i].ceded) for i in group}
    together = [[i for i in group if slices[i].holds_start_of(slices[j])] for j in group]
    return max(together, key=lambda positions: _share(treaties, positions))


def _share(treaties: Sequence[Treaty], positions: list[int]) -> float:
    return sum(treaties[i].ceded * treaties[i].placed for i in positions)
