"""Draw every event's ground-up losses, and pay them through the book, a tile at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxflood.engines.accounts.pools import BoundedPool, Pools
from jaxflood.engines.accounts.tiles import HeldRows, Tile
from jaxflood.engines.base import Progress
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.few import factor_draws
from jaxflood.engines.sampling.memory import even_size
from jaxflood.engines.solution import Bracket
from jaxflood.errors import InputError
from jaxflood.financial import selection
from jaxflood.financial.book import Book, Payments, settle
from jaxflood.financial.falling import find_falls
from jaxflood.financial.intervals import Interval, settle_between
from jaxflood.kernel_cache import cached
from jaxflood.losses.factors import Factors
from jaxflood.model.model import Model
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.settings import Threads
from jaxflood.summary.layout import padded_size
from jaxflood.summary.summary import Summary

MAX_KEPT = 2**28  # figures, over all events and replicates
DRAWN_AT_ONCE = 2**21  # entries times replicates
PAID_AT_ONCE = 2**17  # likewise, so that a CPU works within its cache
LEAST_LENGTH = 64  # of a padded array


class EventLosses(NamedTuple):
    insured: Float[AnyArray, "cells segments replicates"]
    net_by_segment: Float[AnyArray, "cells segments replicates"] | None
    ceded: Float[AnyArray, "cells treaties replicates"] | None
    """Both are None for a book with no treaties, and both are before any aggregate terms."""

    @property
    def net(self) -> Float[AnyArray, "cells replicates"] | None:
        if self.net_by_segment is None:
            return None
        return np.asarray(self.net_by_segment).sum(axis=1, dtype=float)


class Totals(NamedTuple):
    """What a kernel adds its payments up by."""

    events: int
    segments: int
    treaties: int
    """With 1, all the treaties count as one."""

    def zeros(self, replicates: int, dtype: Any) -> EventLosses:
        insured = np.zeros((self.events, self.segments, replicates), dtype)
        if not self.treaties:
            return EventLosses(insured, None, None)
        ceded = np.zeros((self.events, self.treaties, replicates), dtype)
        return EventLosses(insured, np.zeros_like(insured), ceded)


class PaddedTile(NamedTuple):
    book: Book
    event: Int[AnyArray, " entries"]
    segment: Int[AnyArray, " entries"]


@partial(jax.jit, static_argnames="totals")
def settle_kernel(tile: PaddedTile, losses: jax.Array, *, totals: Totals) -> EventLosses:
    return _add_up(tile, settle(tile.book, losses), totals)


@partial(jax.jit, static_argnames="totals")
def intervals_kernel(tile: PaddedTile, losses: Interval, *, totals: Totals) -> list[EventLosses]:
    return [_add_up(tile, payments, totals) for payments in settle_between(tile.book, losses)]


def _add_up(tile: PaddedTile, payments: Payments, totals: Totals) -> EventLosses:
    """A padded strand is paid 0, so it may go anywhere."""
    zeros = jax.tree.map(jnp.asarray, totals.zeros(payments.net.shape[1], payments.net.dtype))
    origin = tile.book.policies.origin
    event = jnp.take(tile.event, origin, mode="clip")
    segment = jnp.take(tile.segment, origin, mode="clip")
    insured = zeros.insured.at[event, segment].add(payments.insured)
    if not totals.treaties:
        return EventLosses(insured, None, None)
    ceded = zeros.ceded
    for stage, paid in zip(tile.book.treaties, payments.ceded, strict=True):
        treaty = jnp.minimum(stage.contract, totals.treaties - 1)
        ceded = ceded.at[jnp.take(event, stage.origin, mode="clip"), treaty].add(paid)
    return EventLosses(insured, zeros.net_by_segment.at[event, segment].add(payments.net), ceded)


def draw_events(
    model: Model,
    summary: Summary,
    request: Request,
    *,
    pools: Pools,
    bounded: BoundedPool | None,
    progress: Progress,
) -> list[EventLosses]:
    """The true losses if all are drawn. With a bounded pool: the lower, estimated and upper."""
    treaties = 0
    if pools.book.treaties:
        treaties = len(request.programme.treaties) if request.programme else 1
    whole = Totals(len(summary.cells), pools.segments, treaties)
    sides = 3 if bounded else 1
    _check_size(whole, sides * request.replicates)
    results = [whole.zeros(request.replicates, request.precision) for _ in range(sides)]
    held = HeldRows(model, summary, pools, bounded)
    spans = held.spans()
    if not spans:
        return results

    lengths, events = _common_shape(pools.book, held, spans)
    drawing = _Drawing(
        request=request,
        pools=pools,
        lengths=lengths,
        totals=whole._replace(events=events),
        factors=factor_draws(summary, request),
        bounded=bounded,
        pool_draws=bounded.draw(request) if bounded else None,
        can_fall=bool(bounded and find_falls(pools.book).overall),
        results=results,
    )
    threads = Threads(2)  # no two tiles share a cell, so none needs a lock
    try:
        drawing.fill(held.tile(spans[0]))  # alone, so that the kernel is compiled once
        filled = threads.map(lambda span: drawing.fill(held.tile(span)), spans[1:])
        for done, _ in enumerate(filled, 2):
            progress(done / len(spans))
    finally:
        threads.shutdown(cancel_futures=True)
    repeats = np.flatnonzero(summary.twin != np.arange(whole.events))
    for figure in jax.tree.leaves(results):
        figure[repeats] = figure[summary.twin[repeats]]
    return results


def _check_size(whole: Totals, replicates: int) -> None:
    figures = 2 * whole.segments + whole.treaties if whole.treaties else whole.segments
    kept = whole.events * figures * replicates
    if kept > MAX_KEPT:
        raise InputError(
            f"Under account terms each event's losses are kept for every replicate, segment and "
            f"treaty. That is {kept:,} figures, and the limit is {MAX_KEPT:,}. "
            "Use fewer replicates."
        )


def _common_shape(book: Book, held: HeldRows, spans: list[slice]) -> tuple[Book, int]:
    """The length of each of a tile's arrays, and the most events in one."""
    lengths = []
    events = 0
    for span in spans:
        tile = held.tile(span)
        cells, event = np.unique(tile.cell, return_inverse=True)
        lengths.append(jax.tree.map(len, selection.take(book, tile.pool, event)))
        events = max(events, len(cells))
    longest = jax.tree.map(lambda *sizes: padded_size(max(sizes), LEAST_LENGTH), *lengths)
    return longest, padded_size(events, LEAST_LENGTH)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Drawing:
    request: Request
    pools: Pools
    lengths: Book
    totals: Totals
    factors: Factors
    bounded: BoundedPool | None
    pool_draws: Bracket[np.ndarray] | None
    can_fall: bool
    """Whether a total could fall as a loss rises, so that the pool's ends are not the total's."""
    results: list[EventLosses]

    def fill(self, tile: Tile) -> None:
        """Draw and pay every replicate of the tile's events."""
        cells, event = np.unique(tile.cell, return_inverse=True)
        book = selection.pad(selection.take(self.pools.book, tile.pool, event), self.lengths)
        entries = len(book.value)
        padding = 0, entries - len(event)
        segment = self.pools.segment[tile.pool]
        padded = jax.device_put(PaddedTile(book, np.pad(event, padding), np.pad(segment, padding)))

        replicates = range(self.request.replicates)
        width = even_size(len(replicates), PAID_AT_ONCE // entries)
        step = width * max(DRAWN_AT_ONCE // (width * entries), 1)
        for first in replicates[::step]:
            block = replicates[first : first + step]
            claims = self._claims(tile, block, entries)
            for part in ragged.slices(len(block), width):
                columns = slice(block[part].start, block[part].stop)
                losses = self._with_pool(tile, claims[:, part], columns)
                paid = jax.device_get(self._pay(padded, losses, width))
                figures = zip(jax.tree.leaves(self.results), jax.tree.leaves(paid), strict=True)
                for result, figure in figures:
                    result[cells, ..., columns] = figure[: len(cells), ..., : len(block[part])]

    def _claims(self, tile: Tile, block: range, entries: int) -> np.ndarray:
        seed = [self.request.seed, int(tile.cell[0]), block.start]
        rng = np.random.Generator(np.random.SFC64(seed))
        claims = np.zeros((entries, len(block)))
        for feed in tile.feeds:
            # An entry may have very many rows.
            for part in ragged.slices(len(block), max(DRAWN_AT_ONCE // len(feed.row), 1)):
                columns = slice(block[part].start, block[part].stop)
                factors = {factor: values[:, columns] for factor, values in self.factors.items()}
                claims[:, part] += feed.draw(rng, factors, entries, len(block[part]))
        return claims

    def _with_pool(self, tile: Tile, claims: np.ndarray, columns: slice) -> list[np.ndarray]:
        if self.bounded is None or self.pool_draws is None:
            return [claims]
        entry = np.flatnonzero(tile.pool == self.bounded.pool)
        sides = []
        for draws in self.pool_draws:
            losses = claims.copy()
            losses[entry] += draws[tile.cell[entry], columns]
            sides.append(losses)
        return sides

    def _pay(self, tile: PaddedTile, sides: list[np.ndarray], width: int) -> list[EventLosses]:
        padding = [(0, 0), (0, width - sides[0].shape[1])]
        sides = [np.pad(losses, padding).astype(self.request.precision) for losses in sides]
        pay = partial(cached(settle_kernel), tile, totals=self.totals)
        if not self.can_fall:
            return list(map(pay, sides))
        least, estimate, most = sides
        lower, upper = cached(intervals_kernel)(tile, Interval(least, most), totals=self.totals)
        return [lower, pay(estimate), upper]
