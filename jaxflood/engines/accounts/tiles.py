"""Hold the rows that are to be drawn, and cut them into tiles of a few whole events.

Terms act on all of an event's rows at once, and those may come in any batch.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from jaxflood.engines.accounts.pools import BoundedPool, Pools
from jaxflood.losses.base import LossModel
from jaxflood.losses.joining import gross_of, joined, kind_of
from jaxflood.losses.oasis.scored import by_live_members
from jaxflood.losses.oasis.sites import SiteLosses
from jaxflood.model.model import Model
from jaxflood.numerics import ragged
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.summary import Summary

ROOM = (4096, 12_288)  # links of a tile. It has more if one event needs them
EVENTS_OF_TILE = 3  # of the largest size, if they fit, so that little is padding
POOLED_ROOM = 1 / 16  # of a link into the bounded pool, since they all share an entry


class Rows(NamedTuple):
    """Some rows of one kind, in order of cell."""

    losses: LossModel
    cell: Int[np.ndarray, " rows"]
    """A position in the summary."""
    source: Int[np.ndarray, " rows"]
    number: UInt64[np.ndarray, " rows"]
    """A position among all the model's rows."""

    def take(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(self.losses.take(rows), self.cell[rows], self.source[rows], self.number[rows])


class Links(NamedTuple):
    """An entry gains a `share` of one member of one row. They are in order of row."""

    entry: Int[np.ndarray, " links"]
    row: Int[np.ndarray, " links"]
    member: Int[np.ndarray, " links"]
    share: Float[np.ndarray, " links"]

    def take(self, links: slice | np.ndarray) -> "Links":
        return Links._make(column[links] for column in self)


class Feed(NamedTuple):
    """What some rows of one held batch add to a tile."""

    batch: int
    rows: Rows
    links: Links
    most_links: int
    """Of any member of any row."""


class Tile(NamedTuple):
    """An entry is one pool in one event, and they are in order of event."""

    cells: Int[np.ndarray, " events"]
    event: Int[np.ndarray, " entries"]
    pool: Int[np.ndarray, " entries"]
    feeds: list[Feed]


class HeldRows:
    """The rows that can lose anything and are not bounded. An event that recurs is held once."""

    def __init__(
        self, model: Model, summary: Summary, pools: Pools, bounded: BoundedPool | None
    ) -> None:
        assert model.insurance is not None
        self._insurance = model.insurance
        sources = model.insurance.count_sources(len(model.portfolio))
        self._leaves_by_source = np.argsort(model.insurance.source, kind="stable")
        self._leaf_counts = np.bincount(model.insurance.source, minlength=sources)
        self._first_leaf = ragged.starts(self._leaf_counts)
        self._pools = pools
        self._bounded = bounded
        self._is_first = summary.twin == np.arange(len(summary.twin))
        self.batches = self._hold(model, summary)
        members = int(model.insurance.member.max(initial=0)) + 1
        member = model.insurance.source.astype(np.int64) * members + model.insurance.member
        _, place = ragged.compress(member, sources * members)
        self._most_links = int(np.bincount(place).max(initial=0))

    def _hold(self, model: Model, summary: Summary) -> list[Rows]:
        by_kind: dict[Hashable, list[Rows]] = defaultdict(list)
        rows_so_far = 0
        for position, batch in enumerate(model.batches()):
            cell = cell_positions(batch.cells, summary.cells)[batch.cell]
            number = np.arange(rows_so_far, rows_so_far + len(cell), dtype=np.uint64)
            rows_so_far += len(cell)
            is_drawn = self._is_first[cell] & (self._leaf_counts[batch.source] > 0)
            if self._bounded:
                is_drawn &= ~self._bounded.holds(batch, cell)
            drawn = np.flatnonzero(is_drawn)
            if len(drawn):
                drawn = drawn[_can_lose(gross_of(batch.losses).take(drawn))]
            if len(drawn):
                rows = Rows(batch.losses, cell, batch.source, number).take(drawn)
                by_kind[kind_of(rows.losses) or position].append(rows)
        return [part for parts in by_kind.values() for part in _split(_in_order_of_cell(parts))]

    def tiles(self) -> list[Tile]:
        """They are of about one size, and depend on the terms only through the bounded pool."""
        links = np.zeros(len(self._is_first))
        if self._bounded:
            links += self._bounded.cells & self._is_first
        for rows in self.batches:
            room = self._leaf_counts[rows.source].astype(float)
            if self._bounded:
                room[self._bounded.sources[rows.source]] *= POOLED_ROOM
            links += np.bincount(rows.cell, room, minlength=len(links))
        return [self._tile(span) for span in _spans(links)]

    def _tile(self, cells: slice) -> Tile:
        pools = len(self._pools.book.value)
        feeds = [self._feed(batch, cells) for batch in range(len(self.batches))]
        feeds = [feed for feed in feeds if len(feed.links.row)]
        keys = [feed.links.entry for feed in feeds]
        if self._bounded:
            is_bounded = self._bounded.cells[cells] & self._is_first[cells]
            keys.append((cells.start + np.flatnonzero(is_bounded)) * pools + self._bounded.pool)
        entries = np.sort(np.concatenate(keys))
        entries = entries[ragged.run_starts(entries)]
        for position, feed in enumerate(feeds):
            entry = np.searchsorted(entries, feed.links.entry).astype(np.int32)
            feeds[position] = feed._replace(links=feed.links._replace(entry=entry))
        struck, event = np.unique(entries // pools, return_inverse=True)
        return Tile(cells=struck, event=event, pool=entries % pools, feeds=feeds)

    def _feed(self, batch: int, cells: slice) -> Feed:
        """Its entries are numbered as if every cell had every pool."""
        rows = self.batches[batch]
        rows = rows.take(slice(*np.searchsorted(rows.cell, [cells.start, cells.stop])))
        counts = self._leaf_counts[rows.source]
        row = ragged.owners(counts)
        leaf = self._leaves_by_source[ragged.ranges(self._first_leaf[rows.source], counts)]
        pools = len(self._pools.book.value)
        links = Links(
            entry=rows.cell[row].astype(np.int64) * pools + self._pools.of_leaf[leaf],
            row=row.astype(np.int32),
            member=self._insurance.member[leaf].astype(np.int32),
            share=self._insurance.share[leaf],
        )
        return Feed(batch, rows, links, self._most_links)


def _can_lose(losses: LossModel) -> Bool[np.ndarray, " rows"]:
    """A site that a study drops still counts, so that the host gives the others the same draws."""
    if isinstance(losses, SiteLosses):
        return np.asarray(losses.cases.terms.high)[losses.case] > 0
    return np.asarray(losses.terms().high) > 0


def _in_order_of_cell(parts: list[Rows]) -> Rows:
    rows = parts[0] if len(parts) == 1 else Rows._make(map(joined, zip(*parts, strict=True)))
    return rows.take(np.argsort(rows.cell, kind="stable"))


def _split(rows: Rows) -> list[Rows]:
    """Many of an Oasis run's rows may be struck by only one of their perils, and so cost less."""
    if not isinstance(rows.losses, SiteLosses):
        return [rows]
    return [rows.take(chosen) for chosen in by_live_members(rows.losses)]


def _spans(links: Float[np.ndarray, " cells"]) -> list[slice]:
    """Runs of cells, each with some links and as many as there is room for."""
    largest = links.max(initial=0)
    room = max(largest, np.clip(EVENTS_OF_TILE * largest, *ROOM))
    spans = []
    start = 0
    used = 0.0
    for cell, needed in enumerate(links.tolist()):
        if used + needed > room:
            spans.append(slice(start, cell))
            start = cell
            used = 0.0
        used += needed
    return [*spans, slice(start, len(links))] if used else spans
