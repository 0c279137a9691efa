"""The events of each year in order, and the sum of what came before each of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxflood.financial.rule import Money
from jaxflood.financial.tree import UNGROUPED, Grouping
from jaxflood.numerics.arrays import AnyArray

# Amounts by event and replicate: one array if they are known, or else their least and their most.
# Reversed, it gives each end its opposite, so one formula serves both ends and a known amount.
Ends = Sequence[Money]


class Ties(NamedTuple):
    """For each place in an order, the first and the last place that its event might take."""

    first: Int[np.ndarray, " events"]
    last: Int[np.ndarray, " events"]


class Order(NamedTuple):
    events: Int[AnyArray, "events replicates"]
    """The event at each place. A year's events stand together, and the earliest comes first."""
    ties: Ties | None = None
    """With these, the `Ends` hold whichever way the tied events fall."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """By default each event is a year of its own."""

    years: Grouping = UNGROUPED
    order: Order | None = None
    doublings: int = 0
    """No year has more than 2 to this power of events."""

    def before(self, amounts: Ends) -> Ends:
        """For each event, the total of the amounts of the earlier events of its year."""
        if self.order is None:
            return [0.0 for _ in amounts]
        xp: Any = amounts[0].__array_namespace__()
        order = xp.broadcast_to(self.order.events, amounts[0].shape)
        in_order = [xp.take_along_axis(end, order, axis=0) for end in amounts]
        year = xp.asarray(self.years.node)[order[:, 0]]
        totals = [self._running_total(end, year) for end in in_order]
        if self.order.ties is not None:
            first, last = self.order.ties
            least, most = totals
            _, largest = in_order
            totals = [least[first], most[last] + (largest[last] - largest)]
        place = _inverse(order)
        return [xp.take_along_axis(end, place, axis=0) for end in totals]

    def _running_total(self, amounts: Money, year: AnyArray) -> Money:
        """By doubling. Differences of one long cumulative sum would lose digits."""
        xp: Any = amounts.__array_namespace__()

        def earlier(values: Money, places: int) -> Money:
            is_same_year = (xp.roll(year, places) == year) & (xp.arange(len(year)) >= places)
            return xp.where(is_same_year[:, None], xp.roll(values, places, axis=0), 0)

        totals = earlier(amounts, 1)
        for doubling in range(self.doublings):
            totals = totals + earlier(totals, 2**doubling)
        return totals


def _inverse(order: Int[AnyArray, "events replicates"]) -> Int[AnyArray, "events replicates"]:
    """The place of each event."""
    events, replicates = order.shape
    places = np.arange(events, dtype=np.int32)[:, None]
    columns = np.arange(replicates, dtype=np.int32)[None, :]
    if isinstance(order, jax.Array):
        return jnp.zeros(order.shape, jnp.int32).at[order, columns].set(places, unique_indices=True)
    place = np.empty(order.shape, np.int32)
    place[order, columns] = places
    return place
