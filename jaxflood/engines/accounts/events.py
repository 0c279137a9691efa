"""Every event's insured, net and ceded loss in every replicate."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Float

from jaxflood.engines.accounts.paying import Amounts, PaidShare, PaidTile, paid_tiles
from jaxflood.engines.accounts.pools import BoundedPool, Pools
from jaxflood.engines.base import Progress
from jaxflood.engines.request import Request
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.numerics.arrays import AnyArray
from jaxflood.summary.summary import Summary

MAX_KEPT = 2**28  # figures, over all events and replicates

BySegment = Float[AnyArray, "cells segments replicates"]


class EventLosses(NamedTuple):
    insured: BySegment
    net_by_segment: BySegment | None
    ceded: Float[AnyArray, "cells treaties replicates"] | None
    """Both are None for a book with no treaties, and both are before any aggregate terms."""
    ceded_by_segment: dict[int, BySegment] | None = None
    """With several segments: for each treaty that has aggregate terms or dates, by its position."""

    @property
    def net(self) -> Float[AnyArray, "cells replicates"] | None:
        if self.net_by_segment is None:
            return None
        return np.asarray(self.net_by_segment).sum(axis=1, dtype=float)


class _Totals(NamedTuple):
    """What the payments are added up by."""

    cells: int
    segments: int
    treaties: int
    """With 1, all the treaties count as one."""
    kept_by_segment: list[int]

    @classmethod
    def of(cls, summary: Summary, request: Request, pools: Pools) -> "_Totals":
        treaties = 0
        kept_by_segment = []
        if pools.book.treaties:
            treaties = len(request.programme.treaties) if request.programme else 1
        programme = request.programme
        if treaties and programme and pools.segments > 1:
            kept_by_segment = [
                position
                for position, treaty in enumerate(programme.treaties)
                if treaty.has_aggregate_terms or programme.conditions[position].season
            ]
        return cls(len(summary.cells), pools.segments, treaties, kept_by_segment)

    def check_size(self, replicates: int) -> None:
        by_segment = 1 + min(self.treaties, 1) + len(self.kept_by_segment)
        kept = self.cells * (by_segment * self.segments + self.treaties) * replicates
        if kept > MAX_KEPT:
            raise InputError(
                f"Under account terms each event's losses are kept for every replicate, segment "
                f"and treaty. That is {kept:,} figures, and the limit is {MAX_KEPT:,}. "
                "Use fewer replicates."
            )

    def zeros(self, replicates: int, dtype: Any) -> EventLosses:
        insured = np.zeros((self.cells, self.segments, replicates), dtype)
        if not self.treaties:
            return EventLosses(insured, None, None)
        ceded = np.zeros((self.cells, self.treaties, replicates), dtype)
        by_segment: dict[int, BySegment] = {
            treaty: np.zeros_like(insured) for treaty in self.kept_by_segment
        }
        return EventLosses(insured, np.zeros_like(insured), ceded, by_segment or None)


def draw_events(
    model: Model,
    summary: Summary,
    request: Request,
    *,
    pools: Pools,
    bounded: BoundedPool | None,
    progress: Progress,
    paid_share: PaidShare | None = None,
) -> list[EventLosses]:
    """The true losses if all are drawn. With a bounded pool: the lower, estimated and upper.

    Only the `paid_share` of each recovery is taken off the net loss, but `ceded` has the whole.
    """
    totals = _Totals.of(summary, request, pools)
    sides = 3 if bounded else 1
    totals.check_size(sides * request.replicates)
    results = [totals.zeros(request.replicates, request.precision) for _ in range(sides)]
    tiles = paid_tiles(
        model,
        summary,
        request,
        pools=pools,
        bounded=bounded,
        paid_share=paid_share,
        progress=progress,
    )
    for tile in tiles:
        for result, amounts in zip(results, tile.sides, strict=True):
            _record(result, tile, amounts)
    repeats = np.flatnonzero(summary.twin != np.arange(totals.cells))
    for figure in jax.tree.leaves(results):
        figure[repeats] = figure[summary.twin[repeats]]
    return results


def _record(result: EventLosses, tile: PaidTile, amounts: Amounts) -> None:
    _, insured, net, ceded = tile.ledger
    _fill(result.insured, tile.cells[insured.event], insured.segment, amounts.insured)
    if result.ceded is None:
        return
    _fill(result.net_by_segment, tile.cells[net.event], net.segment, amounts.net)
    cell = tile.cells[ceded.event]
    _fill(result.ceded, cell, np.minimum(ceded.treaty, result.ceded.shape[1] - 1), amounts.ceded)
    for treaty, by_segment in (result.ceded_by_segment or {}).items():
        is_paid = ceded.treaty == treaty
        _fill(by_segment, cell[is_paid], ceded.segment[is_paid], amounts.ceded[is_paid])


def _fill(table: Any, cell: np.ndarray, column: np.ndarray, amounts: AnyArray) -> None:
    """Put the sum of the amounts in each of their places."""
    columns = table.shape[1]
    places, place = np.unique(cell * columns + column, return_inverse=True)
    ones = np.ones(len(place)), (place, np.arange(len(place)))
    adder = scipy.sparse.csr_array(ones, shape=(len(places), len(place)))
    table[places // columns, places % columns] = adder @ amounts
