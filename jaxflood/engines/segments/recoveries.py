"""Take each event's recoveries off its segments."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.engines.accounts.events import EventLosses
from jaxflood.engines.accounts.years import event_recoveries
from jaxflood.engines.problem import Problem
from jaxflood.engines.segments.net import PairLosses
from jaxflood.engines.segments.pairs import Pairs, draw_pairs
from jaxflood.financial.sharing import net_pro_rata, recovered_pro_rata, share_of
from jaxflood.financial.tree import Grouping
from jaxflood.numerics import ragged

AT_ONCE = 2**22  # pairs times replicates

ByEvent = Float[np.ndarray, "cells replicates"]


def from_summary(problem: Problem, *, every_claim: bool) -> tuple[Pairs, Iterator[PairLosses]]:
    """Under treaties on the whole portfolio, every segment keeps the same share of an event."""
    pairs, blocks = draw_pairs(problem, every_claim=every_claim)
    cells = Grouping(pairs.cell, len(problem.summary.cells))

    def losses() -> Iterator[PairLosses]:
        done = 0
        for gross in blocks:
            replicates = np.arange(done, done + gross.shape[1])
            kept = net_share(problem, cells.total(gross), replicates)
            yield PairLosses(gross, net=gross * kept[pairs.cell])
            done += len(replicates)

    return pairs, losses()


def from_accounts(problem: Problem, events: EventLosses) -> tuple[Pairs, Iterator[PairLosses]]:
    cells, segments, _ = events.insured.shape
    pairs = Pairs(*np.divmod(np.arange(segments * cells), max(cells, 1)))

    def losses() -> Iterator[PairLosses]:
        for replicates, block in in_blocks(events):
            gross = np.asarray(block.insured, float)
            net = _net_by_segment(problem, block, replicates)
            yield PairLosses(gross[pairs.cell, pairs.segment], net[pairs.cell, pairs.segment])

    return pairs, losses()


def in_blocks(events: EventLosses) -> Iterator[tuple[np.ndarray, EventLosses]]:
    """A few replicates at a time, with their numbers."""
    cells, segments, replicates = events.insured.shape
    for part in ragged.slices(replicates, max(AT_ONCE // max(cells * segments, 1), 1)):
        block = jax.tree.map(lambda figure, part=part: figure[..., part], events)
        yield np.arange(replicates)[part], block


def _net_by_segment(
    problem: Problem, events: EventLosses, replicates: np.ndarray
) -> Float[np.ndarray, "cells segments replicates"]:
    insured = np.asarray(events.insured, float)
    if events.net_by_segment is None:
        return insured * net_share(problem, insured.sum(axis=1), replicates)[:, None]
    net = np.array(events.net_by_segment, float)
    ceded = (insured - net).clip(0)
    part = share_of(ceded, ceded.sum(axis=1, keepdims=True))
    programme = problem.request.programme
    for treaty, paid in enumerate(paid_shares(problem, events, replicates)):
        if programme and treaty in programme.inuring_in_book:  # the book has seen to these
            continue
        # What a treaty withholds goes back to the segments that ceded it.
        net += ((1 - paid) * np.asarray(events.ceded)[:, treaty])[:, None] * part
    return np.minimum(net, insured)


def net_share(problem: Problem, gross: ByEvent, replicates: np.ndarray) -> ByEvent:
    """Of each event's loss, under treaties on the whole portfolio."""
    programme = problem.request.programme
    assert programme is not None
    if problem.sequencing:
        return share_of(problem.ledger(gross, replicates).net_events, gross)
    return share_of(net_pro_rata(programme, gross, _years(problem)), gross)


def paid_shares(problem: Problem, events: EventLosses, replicates: np.ndarray) -> list[ByEvent]:
    """For each treaty in the book: how much of what an event cedes to it the treaty does pay."""
    by_treaty = np.asarray(events.ceded, float).swapaxes(0, 1)
    programme = problem.request.programme
    if programme is None:  # an Oasis run's own, which see only one event
        return list(np.ones_like(by_treaty))
    if problem.sequencing:
        pairs = zip(event_recoveries(problem, events, replicates), by_treaty, strict=True)
        return [1 - share_of(ceded - paid, ceded) for paid, ceded in pairs]
    shares = []
    for treaty, ceded in zip(programme.treaties, by_treaty, strict=True):
        paid = recovered_pro_rata(treaty, ceded / (treaty.placed or 1), _years(problem))
        shares.append(1 - share_of(ceded - paid, ceded))
    return shares


def _years(problem: Problem) -> Grouping:
    return Grouping(problem.summary.year_of_cell, len(problem.summary.by_year))
