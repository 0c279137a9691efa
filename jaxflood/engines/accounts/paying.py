"""Draw every event's ground-up losses, and pay them through the book's ledger, a tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxflood.engines.accounts import layout
from jaxflood.engines.accounts.claims import Drawer
from jaxflood.engines.accounts.pools import BoundedPool, Pools
from jaxflood.engines.accounts.scoring import choose_scorings, precision_for
from jaxflood.engines.accounts.tiles import HeldRows, Tile
from jaxflood.engines.base import Progress, ignore_progress
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.few import factor_draws
from jaxflood.engines.solution import Bracket
from jaxflood.financial.clause import Clause
from jaxflood.financial.ledger import WITH_WITHHELD, Interval, Ledger, Lines, post, post_between
from jaxflood.kernel_cache import cached
from jaxflood.model.model import Model
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import Threads
from jaxflood.summary.layout import padded_size
from jaxflood.summary.summary import Summary

MOST_WIDTH = 256  # replicates that are drawn at once
LEAST_WIDTH = 16
DRAWN_AT_ONCE = 2**23  # entries times replicates
PAID_AT_ONCE = 2**22  # bytes of lines, so that a CPU works within its cache
TILES_AHEAD = 16  # so that few wait in memory for the caller

PaidShare = Float[AnyArray, "cells treaties replicates"]


class Amounts(NamedTuple):
    """What the lines of a ledger's `Readings` hold."""

    insured: Float[AnyArray, "readings replicates"]
    net: Float[AnyArray, "readings replicates"]
    ceded: Float[AnyArray, "readings replicates"]


class PaidTile(NamedTuple):
    cells: Int[np.ndarray, " events"]
    ledger: Ledger
    """Its readings give each amount's event, segment and treaty, which others may have too."""
    sides: list[Amounts]
    """The true amounts; or with a bounded pool the lower, the estimated and the upper."""


class _Block(NamedTuple):
    """Some replicates of one tile, which run along every last axis."""

    claims: Float[Array, "entries replicates"]
    pool: Bracket[Float[Array, "events replicates"]] | None
    paid_share: PaidShare | None


class _Shape(NamedTuple):
    lines: int
    width: int
    """Replicates that are paid at once."""
    can_fall: bool


@partial(jax.jit, static_argnames="shape")
def pay_kernel(
    ledger: Ledger,
    clauses: tuple[Clause | None, ...],
    pool_line: Int[Array, " events"],
    block: _Block,
    *,
    shape: _Shape,
) -> list[Amounts]:
    def pay_from(first: Array) -> list[Amounts]:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=shape.width)
        part = jax.tree.map(partial(cut, axis=-1), block)
        return [_amounts(ledger, lines) for lines in _pay(ledger, clauses, pool_line, part, shape)]

    parts = jax.lax.map(pay_from, jnp.arange(0, block.claims.shape[1], shape.width))
    return jax.tree.map(lambda amounts: jax.lax.collapse(amounts.swapaxes(0, 1), 1, 3), parts)


def _pay(
    ledger: Ledger,
    clauses: tuple[Clause | None, ...],
    pool_line: Array,
    part: _Block,
    shape: _Shape,
) -> list[Lines]:
    """What does not depend on the bounded pool is paid once, for all three of its draws."""
    pairs = list(zip(ledger.postings, clauses, strict=True))
    certain = [pair for pair in pairs if not pair[0].is_bounded]
    bounded = [pair for pair in pairs if pair[0].is_bounded]
    lines = jnp.zeros((shape.lines, shape.width), part.claims.dtype)
    lines = jax.lax.dynamic_update_slice_in_dim(lines, part.claims, WITH_WITHHELD, axis=0)
    lines = post(certain, lines, part.paid_share)
    if part.pool is None:
        return [lines]
    least, estimate, most = (lines.at[pool_line].add(draws) for draws in part.pool)
    if not shape.can_fall:
        return [post(bounded, side, part.paid_share) for side in (least, estimate, most)]
    ends = post_between(bounded, Interval(least, most))
    return [ends.least, post(bounded, estimate), ends.most]


def _amounts(ledger: Ledger, lines: Lines) -> Amounts:
    return Amounts(lines[ledger.insured.line], lines[ledger.net.line], lines[ledger.ceded.line])


def paid_tiles(
    model: Model,
    summary: Summary,
    request: Request,
    *,
    pools: Pools,
    bounded: BoundedPool | None = None,
    paid_share: PaidShare | None = None,
    wanted: Bool[np.ndarray, " cells"] | None = None,
    progress: Progress = ignore_progress,
) -> Iterator[PaidTile]:
    """No two tiles share a cell, and an event that recurs is only at its first.

    The same request gives the same draws, whatever the segments and the `paid_share`. That is the
    share of each recovery that is taken off the net loss, and it cannot go with a bounded pool.
    A tile that has no `wanted` cell is left out.
    """
    assert paid_share is None or bounded is None
    held = HeldRows(model, summary, pools, bounded)
    tiles = held.tiles()
    if not tiles:
        return
    payer = _Payer.of(held, tiles, summary, request, pools, bounded, paid_share)
    chosen = [at for at, tile in enumerate(tiles) if wanted is None or wanted[tile.cells].any()]
    threads = Threads(2)
    try:
        yield from map(payer.pay, chosen[:1])  # alone, so that each kernel is compiled once
        for first in range(1, len(chosen), TILES_AHEAD):
            yield from threads.map(payer.pay, chosen[first : first + TILES_AHEAD])
            progress(min((first + TILES_AHEAD) / len(chosen), 1))
    finally:
        threads.shutdown(cancel_futures=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Payer:
    tiles: list[Tile]
    ledgers: list[Ledger]
    lengths: Ledger
    clauses: tuple[Clause | None, ...]
    shape: _Shape
    drawer: Drawer
    replicates: int
    bounded: BoundedPool | None
    pool_draws: Bracket[np.ndarray] | None
    paid_share: PaidShare | None

    @classmethod
    def of(
        cls,
        held: HeldRows,
        tiles: list[Tile],
        summary: Summary,
        request: Request,
        pools: Pools,
        bounded: BoundedPool | None,
        paid_share: PaidShare | None,
    ) -> "_Payer":
        book = bounded.ledger if bounded else pools.ledger()
        entries = padded_size(max(len(tile.pool) for tile in tiles), layout.LEAST_LENGTH)
        laid_out = [layout.lay_out(book.ledger, tile.pool, tile.event, entries) for tile in tiles]
        lines = padded_size(max(tile.lines for tile in laid_out), layout.LEAST_LENGTH)
        links = max(sum(len(feed.links.row) for feed in tile.feeds) for tile in tiles)
        width = _width(request.replicates, room=DRAWN_AT_ONCE // max(links, 1))
        factors = factor_draws(summary, request)
        scorings = choose_scorings(held.batches, request, factors)
        drawer = Drawer(
            seed=request.seed,
            factors=factors,
            scorings=scorings,
            entries=entries,
            events=padded_size(max(len(tile.cells) for tile in tiles), layout.LEAST_LENGTH),
            width=width,
            dtype=precision_for(scorings, request),
        )
        paid_width = width
        if not Hardware.current().accelerator:
            line_bytes = lines * np.dtype(drawer.dtype).itemsize
            paid_width = _width(width, room=PAID_AT_ONCE // line_bytes)
        ledgers = [tile.ledger for tile in laid_out]
        return cls(
            tiles=tiles,
            ledgers=ledgers,
            lengths=layout.common_lengths(ledgers),
            clauses=jax.device_put(book.clauses),
            shape=_Shape(lines, paid_width, can_fall=bool(bounded and bounded.can_fall)),
            drawer=drawer,
            replicates=request.replicates,
            bounded=bounded,
            pool_draws=bounded.draw(request) if bounded else None,
            paid_share=paid_share,
        )

    def pay(self, position: int) -> PaidTile:
        """Draw and pay every replicate of one tile."""
        tile = self.tiles[position]
        ledger = self.ledgers[position]
        padded = layout.padded(ledger, self.lengths)
        pool_line = self._pool_lines(tile)
        blocks = []
        drawn = self.drawer.blocks(tile.feeds, tile.cells, self.replicates)
        for number, claims in enumerate(drawn):
            cut = partial(self._of_block, tile.cells, number * self.drawer.width)
            pool, paid_share = jax.tree.map(cut, (self.pool_draws, self.paid_share))
            block = _Block(claims, pool, paid_share)
            paid = cached(pay_kernel)(padded, self.clauses, pool_line, block, shape=self.shape)
            blocks.append(jax.device_get(paid))

        def whole(line: np.ndarray, *parts: np.ndarray) -> np.ndarray:
            return np.hstack([part[: len(line)] for part in parts])[:, : self.replicates]

        lines = Amounts(ledger.insured.line, ledger.net.line, ledger.ceded.line)
        sides = [jax.tree.map(whole, lines, *parts) for parts in zip(*blocks, strict=True)]
        return PaidTile(tile.cells, ledger, sides)

    def _pool_lines(self, tile: Tile) -> np.ndarray:
        """By event. One that lacks the bounded pool has draws of 0, which may go anywhere."""
        line = np.zeros(self.drawer.events, np.int32)
        if self.bounded:
            entry = np.flatnonzero(tile.pool == self.bounded.pool)
            line[tile.event[entry]] = WITH_WITHHELD + entry
        return line

    def _of_block(self, cells: np.ndarray, first: int, by_cell: np.ndarray) -> np.ndarray:
        """The tile's events in one block of replicates, with padding."""
        drawer = self.drawer
        part = by_cell[cells, ..., first : first + drawer.width]
        table = np.zeros((drawer.events, *part.shape[1:-1], drawer.width), drawer.dtype)
        table[: len(cells), ..., : part.shape[-1]] = part
        return table


def _width(replicates: int, room: int) -> int:
    """A power of two, of which few are wasted."""
    enough = 1 << (replicates - 1).bit_length()
    fitting = 1 << max(room, 1).bit_length() - 1
    return max(min(enough, fitting, MOST_WIDTH), LEAST_WIDTH)
