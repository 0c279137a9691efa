"""Find the treaties of one priority that together take more than all of a slice of loss.

Over that slice the net loss falls as an event's loss rises.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from math import inf
from typing import NamedTuple

from jaxflood.financial.conditions import Conditions
from jaxflood.financial.rule import Rule
from jaxflood.financial.treaties import ROUNDING, Programme, Treaty

WHOLE = 1 + 1e-6  # shares may have been rounded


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


def overlapping(programme: Programme) -> Iterator[list[int]]:
    """The positions of treaties of one priority that may cede more than all of a slice of loss."""
    treaties = programme.treaties
    for stage in programme.by_priority():
        for groups in _sharing_a_slice(programme, stage):
            # Treaties on one slice of each event can still take different slices of its total.
            paying = [i for group in groups for i in _most_at_once(treaties, group)]
            if _share(treaties, paying) > WHOLE:
                yield sorted(paying)


def is_crowded(programme: Programme, stage: Sequence[int]) -> bool:
    """Whether these treaties would overlap, if they had no aggregate terms."""
    return any(
        _share(programme.treaties, [i for group in groups for i in group]) > WHOLE
        for groups in _sharing_a_slice(programme, stage)
    )


def _sharing_a_slice(programme: Programme, stage: Sequence[int]) -> Iterator[list[list[int]]]:
    """Treaties that all pay on one amount of one event, in groups that have the same terms."""
    treaties = programme.treaties
    slices = {i: _Slice.of(treaties[i].occurrence, treaties[i].ceded) for i in stage}
    seasons = {i: programme.conditions[i].season for i in stage}
    first_days = {season.first for season in seasons.values() if season} or {0.0}
    perils = {peril for i in stage for peril in programme.perils_of(i)}
    for day, peril in product(sorted(first_days), sorted(perils)):
        in_force = [i for i, season in seasons.items() if season is None or season.holds(day)]
        in_force = [i for i in in_force if peril in programme.perils_of(i)]
        for lowest in in_force:
            alike: dict[tuple[_Slice, Conditions, frozenset[str]], list[int]] = {}
            for i in in_force:
                if slices[i].holds_start_of(slices[lowest]):
                    terms = slices[i], programme.conditions[i], programme.perils_of(i)
                    alike.setdefault(terms, []).append(i)
            yield list(alike.values())


def _most_at_once(treaties: Sequence[Treaty], group: list[int]) -> list[int]:
    """Those of `group` whose aggregate layers together take the largest share of any total."""
    slices = {i: _Slice.of(treaties[i].aggregate, treaties[i].ceded) for i in group}
    together = [[i for i in group if slices[i].holds_start_of(slices[j])] for j in group]
    return max(together, key=lambda positions: _share(treaties, positions))


def _share(treaties: Sequence[Treaty], positions: list[int]) -> float:
    return sum(treaties[i].ceded * treaties[i].placed for i in positions)
