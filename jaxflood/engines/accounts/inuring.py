"""Treaties with a scope that inure to others, and have aggregate terms or dates of cover.

The book pays each event alone. So it pays the same draws again for each such stage, once the
earlier pass has shown what share of each event's recovery the treaty's yearly terms let through.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxflood.engines.accounts.events import EventLosses
from jaxflood.engines.accounts.years import event_recoveries, of_replicates
from jaxflood.engines.problem import Problem
from jaxflood.financial.treaties import Programme
from jaxflood.numerics import ragged

AT_ONCE = 2**20  # cells times replicates

PaidShare = Float[np.ndarray, "cells treaties replicates"]


def yearly_treaties_inure(programme: Programme | None) -> bool:
    return bool(programme and _yearly_and_inuring(programme))


def draw_in_stages(
    problem: Problem, draw: Callable[[PaidShare | None], list[EventLosses]]
) -> list[EventLosses]:
    """`draw` scales what each treaty takes off the net loss, and always draws the same losses."""
    programme = problem.request.programme
    if programme is None or programme.book_stages is None or not yearly_treaties_inure(programme):
        return draw(None)
    shape = len(problem.summary.cells), len(programme.treaties), problem.request.replicates
    share = np.ones(shape, problem.request.precision)
    by_stage: dict[int, list[int]] = {}
    for position in _yearly_and_inuring(programme):
        if problem.covered is not None:
            share[:, position] = problem.covered[position][:, None]
        if programme.treaties[position].has_aggregate_terms:
            by_stage.setdefault(programme.book_stages[position], []).append(position)
    for stage in sorted(by_stage):
        (events,) = draw(share)
        _erode(problem, events, by_stage[stage], share)
    return draw(share)


def _yearly_and_inuring(programme: Programme) -> list[int]:
    return [
        position
        for position in programme.inuring_in_book
        if programme.treaties[position].has_aggregate_terms or programme.conditions[position].season
    ]


def _erode(problem: Problem, events: EventLosses, positions: list[int], share: PaidShare) -> None:
    """Set the `share` of these treaties."""
    assert events.ceded is not None
    cells, _, count = share.shape
    for block in ragged.slices(count, max(AT_ONCE // max(cells, 1), 1)):
        paid = event_recoveries(problem, of_replicates(events, block), range(count)[block])
        for position in positions:
            due = events.ceded[:, position, block]
            share[:, position, block] = paid[position] / np.where(due > 0, due, 1)
