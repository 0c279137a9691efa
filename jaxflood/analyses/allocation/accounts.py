"""Allocate a level under accounts, whose tree shares each payment back among its losses.

A first pass draws every claim, and ranks the years. A second makes the same draws again, and weighs
what each group is paid in each event.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.analyses.allocation.contributions import Contributions
from jaxflood.analyses.allocation.weights import Weigher
from jaxflood.analyses.groups import Groups
from jaxflood.analyses.loading import summarise
from jaxflood.engines.accounts.events import EventLosses, draw_events
from jaxflood.engines.accounts.inuring import PaidShare, draw_in_stages
from jaxflood.engines.accounts.paying import paid_tiles
from jaxflood.engines.accounts.pools import Pools, pooled
from jaxflood.engines.problem import Problem
from jaxflood.engines.segments.recoveries import Parts, in_blocks, parts_of
from jaxflood.financial.ledger import Readings
from jaxflood.financial.tree import Grouping
from jaxflood.model.model import Model
from jaxflood.model.segments import Segments
from jaxflood.numerics.arrays import AnyArray
from jaxflood.output.text import progress_bar
from jaxflood.summary.summary import Summary


class GroupedBook(NamedTuple):
    model: Model
    """With any terms folded into its rows."""
    summary: Summary
    """Of those rows."""
    pools: Pools
    """Each group is a segment."""

    @classmethod
    def of(cls, groups: Groups) -> "GroupedBook":
        labels = tuple(map(str, range(len(groups.keys))))
        segments = Segments("group", labels, groups.of_risk, groups.of_strand)
        model, pools = pooled(replace(groups.model, segments=segments))
        return cls(model, summarise(replace(model, insurance=None, segments=None)), pools)

    def contributions(self, problem: Problem) -> Contributions:
        events, paid_share = self._draw_whole(problem)
        weights, by_cell = _weights(problem, events)
        by_year = np.bincount(self.summary.year_of_cell, by_cell, len(self.summary.by_year))
        by_group = self._weigh_groups(problem, weights, paid_share)
        return Contributions(float(by_cell.sum()), by_group, by_year)

    def _draw_whole(self, problem: Problem) -> tuple[EventLosses, PaidShare | None]:
        """The events' losses, and the share of each recovery with which the book paid them."""
        as_one = self.pools._replace(segment=np.zeros_like(self.pools.segment), segments=1)
        shares = []

        def draw(paid_share: PaidShare | None) -> list[EventLosses]:
            shares.append(paid_share)
            with progress_bar("Accounts") as progress:
                return draw_events(
                    self.model,
                    self.summary,
                    problem.request,
                    pools=as_one,
                    bounded=None,
                    progress=progress,
                    paid_share=paid_share,
                )

        (events,) = draw_in_stages(problem, draw)
        return events, shares[-1]

    def _weigh_groups(
        self, problem: Problem, weights: Parts, paid_share: PaidShare | None
    ) -> Float[np.ndarray, " groups"]:
        by_group = np.zeros(self.pools.segments)
        counts = [part.any(axis=tuple(range(1, part.ndim))) for part in jax.tree.leaves(weights)]
        wanted = np.any(counts, axis=0)

        def add(readings: Readings, weight: np.ndarray, amounts: AnyArray) -> None:
            np.add.at(by_group, readings.segment, (weight * amounts).sum(axis=1))

        with progress_bar("Contributions") as progress:
            for tile in paid_tiles(
                self.model,
                self.summary,
                problem.request,
                pools=self.pools,
                paid_share=paid_share,
                wanted=wanted,
                progress=progress,
            ):
                (amounts,) = tile.sides
                ledger = tile.ledger
                if weights.insured is not None:
                    weight = weights.insured[tile.cells[ledger.insured.event]]
                    add(ledger.insured, weight, amounts.insured)
                if weights.net is not None:
                    add(ledger.net, weights.net[tile.cells[ledger.net.event]], amounts.net)
                if weights.ceded is not None:
                    treaty = np.minimum(ledger.ceded.treaty, weights.ceded.shape[1] - 1)
                    weight = weights.ceded[tile.cells[ledger.ceded.event], treaty]
                    add(ledger.ceded, weight, amounts.ceded)
        return by_group


def _weights(problem: Problem, events: EventLosses) -> tuple[Parts, Float[np.ndarray, " cells"]]:
    """The weight of each payment of the book, and each event's part of the estimate."""
    summary = problem.summary
    weigher = Weigher.of(problem)
    by_cell = np.zeros(len(summary.cells))
    blocks = []
    for replicates, block in in_blocks(events):
        parts = parts_of(problem, block, replicates)
        losses = parts.total(block)
        weights = weigher.weights(losses)
        by_cell += (weights * losses).sum(axis=1)
        blocks.append(parts.times(weights))

    def whole(*parts: np.ndarray) -> np.ndarray:
        """An event that recurs is drawn once, and has the weight of all its occurrences."""
        return Grouping(summary.twin, len(summary.cells)).total(np.concatenate(parts, axis=-1))

    return jax.tree.map(whole, *blocks), by_cell
