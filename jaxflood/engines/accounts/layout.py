"""Lay a book's ledger out for the events of one tile, at a shape that all tiles share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxflood.financial.ledger import WITH_WITHHELD, ZERO, Ledger, Posting, Readings
from jaxflood.financial.selection import strands_from
from jaxflood.numerics import ragged
from jaxflood.summary.layout import padded_size

LEAST_LENGTH = 8  # of a padded array


class TileLedger(NamedTuple):
    """Entry i is on line `WITH_WITHHELD + i`. Each event has nodes and lines of its own."""

    ledger: Ledger
    lines: int


def lay_out(
    book: Ledger, leaf: Int[np.ndarray, " entries"], event: Int[np.ndarray, " entries"], room: int
) -> TileLedger:
    """The ledger of some struck leaves, with `room` for them. It pays as if the rest lost 0."""
    lines = _Lines(leaf, event, room)
    postings = tuple(lines.post(posting) for posting in book.postings)
    ledger = Ledger(
        postings=postings,
        insured=lines.read(book.insured),
        net=lines.read(book.net),
        ceded=lines.read(book.ceded),
    )
    return TileLedger(ledger, lines.count)


def common_lengths(ledgers: Sequence[Ledger]) -> Ledger:
    """For each array, a length that fits it in every ledger."""
    return jax.tree.map(lambda *arrays: padded_size(max(map(len, arrays)), LEAST_LENGTH), *ledgers)


def padded(ledger: Ledger, lengths: Ledger) -> Ledger:
    """A padded link reads the line `ZERO`, and so adds nothing."""

    def with_zeros(array: np.ndarray, length: int) -> np.ndarray:
        longer = np.zeros(length, np.int32)
        longer[: len(array)] = array
        return longer

    return jax.tree.map(with_zeros, ledger, lengths)


class _Lines:
    """The lines that the tile has so far, in the order of the book's."""

    def __init__(self, leaf: np.ndarray, event: np.ndarray, room: int) -> None:
        order = np.argsort(leaf, kind="stable")
        self._events = int(event.max(initial=0)) + 1
        self._in_book = WITH_WITHHELD + leaf[order]
        self._event = event[order]
        self._in_tile = WITH_WITHHELD + order
        self.count = WITH_WITHHELD + room

    def post(self, posting: Posting) -> Posting:
        link, source, event = self._find(posting.source)
        clause_of_node, _, node = self._by_event(posting.node[link], event)
        in_book, of_event, target = self._by_event(posting.target[link], event)
        width = WITH_WITHHELD if posting.keeps_withheld else 1
        in_tile = self.count + width * np.arange(len(in_book))
        self.count += width * len(in_book)
        self._in_book = np.append(self._in_book, in_book)
        self._event = np.append(self._event, of_event)
        self._in_tile = np.append(self._in_tile, in_tile)
        taken = replace(
            posting,
            source=source,
            node=node,
            target=in_tile[target],
            withheld=np.where(posting.withheld[link] == ZERO, ZERO, source),
            treaty=posting.treaty[link],
            event=event,
            clause_of_node=clause_of_node,
        )
        return jax.tree.map(lambda array: array.astype(np.int32), taken)

    def read(self, readings: Readings) -> Readings:
        link, line, event = self._find(readings.line)
        return Readings(line, readings.segment[link], readings.treaty[link], event)

    def _find(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each use of the book's sorted `sources`: its place among them, its line and its event."""
        ends = [sources[0], sources[-1] + 1] if len(sources) else [0, 0]
        first, stop = np.searchsorted(self._in_book, ends)
        link, place = strands_from(sources, self._in_book[first:stop])
        return link, self._in_tile[first + place], self._event[first + place]

    def _by_event(
        self, number: np.ndarray, event: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers and events of the distinct pairs, in order, and each pair's place there."""
        least = int(number.min()) if len(number) else 0
        keys = (number.astype(np.int64) - least) * self._events + event
        distinct, place = ragged.compress(keys, int(keys.max(initial=0)) + 1)
        return least + distinct // self._events, distinct % self._events, place
