"""Hold the rows that are to be drawn, and lay out a few whole events at a time.

Terms act on all of an event's rows at once, and those may come in any batch.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Float, Int

from jaxflood.engines.accounts.pools import BoundedPool, Pools
from jaxflood.financial.selection import strands_from
from jaxflood.losses.base import LossModel
from jaxflood.losses.factors import Factors
from jaxflood.model.model import Model
from jaxflood.numerics import ragged
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.summary import Summary

LEAST_ROOM = 2048  # entries of a tile. It has more if one event needs them


class Rows(NamedTuple):
    """Some of one batch's rows, in order of cell."""

    losses: LossModel
    cell: Int[np.ndarray, " rows"]
    """A position in the summary."""
    risk: Int[np.ndarray, " rows"]

    def within(self, cells: slice) -> "Rows":
        rows = slice(*np.searchsorted(self.cell, [cells.start, cells.stop]))
        return Rows(self.losses.take(rows), self.cell[rows], self.risk[rows])


class Feed(NamedTuple):
    """What some rows add to a tile: an entry gains a `share` of one member of one row."""

    rows: Rows
    entry: Int[np.ndarray, " links"]
    row: Int[np.ndarray, " links"]
    member: Int[np.ndarray, " links"]
    share: Float[np.ndarray, " links"]

    def draw(
        self, rng: np.random.Generator, factors: Factors, entries: int, replicates: int
    ) -> Float[np.ndarray, "entries replicates"]:
        by_member = self.rows.losses.simulate_members(rng, self.rows.cell, replicates, factors)
        members, rows, _ = by_member.shape
        links = self.share, (self.entry, self.member * rows + self.row)
        matrix = scipy.sparse.csr_array(links, shape=(entries, members * rows))
        return matrix @ by_member.reshape(members * rows, replicates)


class Tile(NamedTuple):
    """An entry is one pool in one cell."""

    cell: Int[np.ndarray, " entries"]
    pool: Int[np.ndarray, " entries"]
    feeds: list[Feed]


class HeldRows:
    """The rows that can lose anything and are not bounded. An event that recurs is held once."""

    def __init__(
        self, model: Model, summary: Summary, pools: Pools, bounded: BoundedPool | None
    ) -> None:
        assert model.insurance is not None
        self._insurance = model.insurance
        self._leaves_by_risk = np.argsort(model.insurance.risk, kind="stable")
        self._sorted_risk = model.insurance.risk[self._leaves_by_risk]
        self._pools = pools
        self._bounded = bounded
        self._is_first = summary.twin == np.arange(len(summary.twin))
        self._batches: list[Rows] = []
        for batch in model.batches():
            cell = cell_positions(batch.cells, summary.cells)[batch.cell]
            is_drawn = self._is_first[cell]
            if bounded:
                is_drawn &= ~bounded.holds(batch, cell)
            rows = np.flatnonzero(is_drawn)
            if len(rows):
                rows = rows[np.asarray(batch.losses.take(rows).terms().high) > 0]
                rows = rows[np.argsort(cell[rows], kind="stable")]
                self._batches.append(Rows(batch.losses.take(rows), cell[rows], batch.risk[rows]))

    def spans(self) -> list[slice]:
        """Runs of cells, whose tiles are of about one size."""
        links = np.zeros(len(self._is_first), int)
        if self._bounded:
            links += self._bounded.cells & self._is_first
        for rows in self._batches:
            _, row = strands_from(self._sorted_risk, rows.risk)
            links += np.bincount(rows.cell[row], minlength=len(links))
        room = max(links.max(initial=0), LEAST_ROOM)
        spans = []
        start = 0
        used = 0
        for cell, needed in enumerate(links.tolist()):
            if used + needed > room:
                spans.append(slice(start, cell))
                start = cell
                used = 0
            used += needed
        return [*spans, slice(start, len(links))] if used else spans

    def tile(self, cells: slice) -> Tile:
        pools = len(self._pools.segment)
        feeds = []
        for batch in self._batches:
            rows = batch.within(cells)
            position, row = strands_from(self._sorted_risk, rows.risk)
            leaf = self._leaves_by_risk[position]
            key = rows.cell[row].astype(np.int64) * pools + self._pools.of_leaf[leaf]
            if len(leaf):
                member = self._insurance.member[leaf]
                feeds.append(Feed(rows, key, row, member, self._insurance.share[leaf]))
        keys = [feed.entry for feed in feeds]
        if self._bounded:
            is_bounded = self._bounded.cells[cells] & self._is_first[cells]
            keys.append((cells.start + np.flatnonzero(is_bounded)) * pools + self._bounded.pool)
        entries = np.sort(np.concatenate(keys))
        entries = entries[ragged.run_starts(entries)]
        feeds = [feed._replace(entry=np.searchsorted(entries, feed.entry)) for feed in feeds]
        return Tile(cell=entries // pools, pool=entries % pools, feeds=feeds)
