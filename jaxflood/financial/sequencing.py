"""Decide whether treaties must be paid event by event, and whether the order of events matters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxflood.financial import monotonicity
from jaxflood.financial.treaties import Programme


class Stage(NamedTuple):
    """The treaties of one priority."""

    positions: tuple[int, ...]
    is_crowded: bool
    """Whether they have a franchise, or take shares of one slice of an event that pass 100%."""
    can_fall: bool
    """Whether the total that they leave of a year can fall as an event's loss rises."""


@dataclass(frozen=True)
class Sequencing:
    """How a programme is paid in sequence. It holds no money, and a kernel is compiled for it."""

    stages: tuple[Stage, ...]
    has_aggregate_terms: tuple[bool, ...]
    needs_order: bool
    """Whether another order of the events could give other figures."""

    @classmethod
    def of(
        cls, programme: Programme, *, ranks_events: bool, is_masked: bool = False
    ) -> "Sequencing | None":
        """None if `Programme.settle` serves, which is faster and lets bounds pass through.

        `ranks_events` says that a net or ceded OEP is wanted, and `is_masked` that some treaty
        covers only some events.
        """
        sequencing = cls.always(programme, ranks_events=ranks_events, is_masked=is_masked)
        if sequencing.needs_order or sequencing.can_fall or is_masked or programme.has_seasons:
            return sequencing
        return None

    @classmethod
    def always(
        cls, programme: Programme, *, ranks_events: bool = False, is_masked: bool = False
    ) -> "Sequencing":
        """As `of`, for any programme."""
        is_masked = is_masked or programme.has_seasons
        stages = tuple(_stage(programme, stage, is_masked) for stage in programme.by_priority())
        aggregates = tuple(treaty.has_aggregate_terms for treaty in programme.treaties)
        # The treaties of which each event's own recovery matters, and not only the year's.
        if ranks_events:
            by_event = list(range(len(aggregates)))
        elif programme.book_stages is not None:
            by_event = programme.inuring_in_book
        else:
            on_events = stages[: stages_on_events(programme, stages, is_masked)]
            by_event = [
                position
                for stage in on_events
                for position in stage.positions
                if stage.can_fall or stage != on_events[-1]
            ]
        return cls(stages, aggregates, any(aggregates[position] for position in by_event))

    @property
    def can_fall(self) -> bool:
        return any(stage.can_fall for stage in self.stages)


def _stage(programme: Programme, positions: list[int], is_masked: bool) -> Stage:
    if programme.book_stages is not None:  # the book sees to each event
        return Stage(tuple(positions), is_crowded=False, can_fall=False)
    jumps = any(programme.conditions[position].franchise for position in positions)
    is_crowded = jumps or monotonicity.is_crowded(programme, positions)
    overlaps = any(group[0] in positions for group in monotonicity.overlapping(programme))
    can_fall = jumps or overlaps or (is_crowded and is_masked)
    return Stage(tuple(positions), is_crowded, can_fall)


def stages_on_events(programme: Programme, stages: Sequence[Stage], is_masked: bool) -> int:
    """How many of the first stages must see each event. The others need only the year's total."""
    counts = [
        count
        for count, stage in enumerate(stages, 1)
        if is_masked or any(programme.on_events[position] for position in stage.positions)
    ]
    return max(counts, default=0)
