"""Take each event's recoveries off its segments.

A year's recovery under aggregate terms is shared among its events in proportion to their dues.
Treaties that must be paid in sequence leave each event what it did recover.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.engines.accounts.events import EventLosses
from jaxflood.engines.accounts.years import ceded_in_excess, event_recoveries, of_replicates
from jaxflood.engines.peril_cover import must_part, parted
from jaxflood.engines.problem import Problem
from jaxflood.engines.segments.net import PairLosses
from jaxflood.engines.segments.pairs import Pairs, draw_pairs
from jaxflood.financial.sharing import net_pro_rata, recovered_pro_rata, share_of
from jaxflood.financial.tree import Grouping
from jaxflood.numerics import ragged

AT_ONCE = 2**22  # pairs times replicates

ByEvent = Float[np.ndarray, "cells replicates"]


class Parts(NamedTuple):
    """How much of each payment of a book counts in some loss. None is nothing."""

    insured: ByEvent | None = None
    net: ByEvent | None = None
    ceded: Float[np.ndarray, "cells treaties replicates"] | None = None

    def total(self, events: EventLosses) -> ByEvent:
        """That loss, in each event."""
        if self.insured is not None:
            return self.insured * np.asarray(events.insured).sum(axis=1)
        ceded = (self.ceded * np.asarray(events.ceded)).sum(axis=1)
        return ceded if self.net is None else self.net * events.net + ceded

    def times(self, weights: ByEvent) -> "Parts":
        return jax.tree.map(lambda part: np.einsum("c...r,cr->c...r", part, weights), self)


def from_summary(problem: Problem, *, every_claim: bool) -> tuple[Pairs, Iterator[PairLosses]]:
    """Under treaties on the whole portfolio, every segment keeps the same share of an event."""
    if must_part(problem.summary, problem.request.programme):
        return _from_perils(problem, every_claim=every_claim)
    pairs, blocks = draw_pairs(problem, every_claim=every_claim)
    cells = Grouping(pairs.cell, len(problem.summary.cells))

    def losses() -> Iterator[PairLosses]:
        done = 0
        for gross in blocks:
            replicates = range(done, done + gross.shape[1])
            kept = net_share(problem, cells.total(gross), replicates)
            yield PairLosses(gross, net=gross * kept[pairs.cell])
            done += len(replicates)

    return pairs, losses()


def _from_perils(whole: Problem, *, every_claim: bool) -> tuple[Pairs, Iterator[PairLosses]]:
    """Each peril of an event keeps a share of its own, and then a segment's perils are added."""
    summary, model = parted(whole.summary, whole.model, every_claim)
    assert summary.joined is not None
    by_peril = replace(whole, summary=summary, model=model)
    parts, blocks = from_summary(by_peril, every_claim=every_claim)
    cells = len(whole.summary.cells)
    keys = parts.segment * cells + summary.joined.whole_cell[parts.cell]
    distinct, pair = np.unique(keys, return_inverse=True)
    pairs = Grouping(pair, len(distinct))
    losses = (PairLosses(pairs.total(block.gross), pairs.total(block.net)) for block in blocks)
    return Pairs(*np.divmod(distinct, cells)), losses


def from_accounts(problem: Problem, events: EventLosses) -> tuple[Pairs, Iterator[PairLosses]]:
    cells, segments, _ = events.insured.shape
    pairs = Pairs(*np.divmod(np.arange(segments * cells), max(cells, 1)))

    def losses() -> Iterator[PairLosses]:
        for replicates, block in in_blocks(events):
            gross = np.asarray(block.insured, float)
            net = _net_by_segment(block, parts_of(problem, block, replicates))
            yield PairLosses(gross[pairs.cell, pairs.segment], net[pairs.cell, pairs.segment])

    return pairs, losses()


def in_blocks(events: EventLosses) -> Iterator[tuple[range, EventLosses]]:
    """A few replicates at a time, with their numbers."""
    cells, segments, replicates = events.insured.shape
    for part in ragged.slices(replicates, max(AT_ONCE // max(cells * segments, 1), 1)):
        yield range(replicates)[part], of_replicates(events, part)


def _net_by_segment(
    events: EventLosses, parts: Parts
) -> Float[np.ndarray, "cells segments replicates"]:
    insured = np.asarray(events.insured, float)
    if parts.insured is not None:
        return insured * parts.insured[:, None]
    assert parts.ceded is not None
    if insured.shape[1] == 1:
        return parts.total(events)[:, None]
    net = np.array(events.net_by_segment, float)
    for treaty, ceded in (events.ceded_by_segment or {}).items():
        net += parts.ceded[:, [treaty]] * ceded
    return np.minimum(net, insured)


def parts_of(problem: Problem, events: EventLosses, replicates: range) -> Parts:
    """Those of the loss in the problem's perspective, where `events` has these replicates."""
    request = problem.request
    gross = np.asarray(events.insured).sum(axis=1, dtype=float)
    if not request.is_reinsured:
        return Parts(insured=np.ones_like(gross))
    if events.ceded is None:
        kept = net_share(problem, gross, replicates)
        return Parts(insured=kept if request.perspective == "net" else 1 - kept)

    paid = _paid_shares(problem, events, replicates)
    if request.perspective == "ceded":
        recovered = (paid * np.asarray(events.ceded)).sum(axis=1)
        net = _net_parts(problem, paid).total(events)
        excess = ceded_in_excess(gross, net=net, ceded=recovered)
        return Parts(ceded=paid * (1 - share_of(excess, recovered))[:, None])
    return _net_parts(problem, paid)


def _net_parts(problem: Problem, paid: Float[np.ndarray, "cells treaties replicates"]) -> Parts:
    """What a treaty withholds goes back to those who ceded it, unless the book has seen to that."""
    programme = problem.request.programme
    withheld = 1 - paid
    if programme:
        withheld[:, programme.inuring_in_book] = 0
    return Parts(net=np.ones_like(paid[:, 0]), ceded=withheld)


def net_share(problem: Problem, gross: ByEvent, replicates: range) -> ByEvent:
    """Of each event's loss, under treaties on the whole portfolio."""
    programme = problem.request.programme
    assert programme is not None
    if problem.sequencing is None:
        return share_of(net_pro_rata(programme, gross, _years(problem)), gross)
    return share_of(problem.statement(gross, replicates).net_events, gross)


def _paid_shares(
    problem: Problem, events: EventLosses, replicates: range
) -> Float[np.ndarray, "cells treaties replicates"]:
    """How much of what the book cedes to each treaty that treaty does pay."""
    ceded = np.asarray(events.ceded, float)
    programme = problem.request.programme
    if programme is None:  # an Oasis run's own, which see only one event
        return np.ones_like(ceded)
    if problem.sequencing is None:
        paid = [
            recovered_pro_rata(treaty, ceded[:, position] / (treaty.placed or 1), _years(problem))
            for position, treaty in enumerate(programme.treaties)
        ]
    else:
        paid = event_recoveries(problem, events, replicates)
    return share_of(np.stack(paid, axis=1), ceded)


def _years(problem: Problem) -> Grouping:
    return Grouping(problem.summary.year_of_cell, len(problem.summary.by_year))
