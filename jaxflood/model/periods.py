"""Maps by return period, which are no event set: each gives one point of the curve of losses."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.errors import InputError
from jaxflood.model.batch import Batch, Part
from jaxflood.model.model import Model

ByMap = Float[np.ndarray, " maps"]


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodModel(Model):
    """It has no `years`. Each map is one cell, whose `event` is its return period."""

    periods: ByMap
    """In increasing order."""
    protection: Float[np.ndarray, " risks"] | None = field(default=None, repr=False)
    """A map whose period is up to this does a risk no damage."""

    @cached_property
    def mean_losses(self) -> Float[np.ndarray, "maps risks"]:
        """Each risk's mean loss under each map, from one pass over the rows."""
        if self.insurance:
            raise InputError("Under accounts, only return_levels gives the losses of maps.")
        losses = np.zeros((len(self.periods), len(self.portfolio)))
        for batch in self.batches():
            terms = batch.losses.terms()
            position = self.map_of(batch.cells)[batch.cell]
            np.add.at(losses, (position, batch.risk), np.asarray(terms.count * terms.mean))
        if self.protection is not None:
            losses[self.periods[:, None] <= self.protection] = 0
        return losses

    def map_of(self, cells: pl.DataFrame) -> Int[np.ndarray, " cells"]:
        """Each cell's position in `periods`."""
        return np.searchsorted(self.periods, cells["event"].cast(pl.Float64).to_numpy())

    def as_events(self) -> Model:
        """Each map as the one event of a year of its own, so that its losses can be drawn."""
        rows = Model(**{item.name: getattr(self, item.name) for item in fields(Model)})
        return replace(
            rows,
            event_set=replace(self.event_set, years=len(self.periods)),
            parts=[partial(self._unprotected_rows, part) for part in self.parts],
        )

    def _unprotected_rows(self, part: Part) -> Iterator[Batch]:
        for batch in part():
            position = self.map_of(batch.cells)
            cells = batch.cells.with_columns(year=pl.Series(position + 1).cast(pl.String))
            rows = replace(batch, cells=cells)
            if self.protection is not None:
                is_protected = self.periods[position[batch.cell]] <= self.protection[batch.risk]
                rows = rows.take(~is_protected)
            if len(rows.cell):
                yield rows.of_events(cells["event"])  # which leaves out any cell with no rows

    @property
    def weights(self) -> ByMap:
        """What each map's loss counts for in the average, which is its integral over 1 / period.

        Between two maps the loss is linear in the log of the period. Its integral from the chance
        p to the chance q is then that of one step, at their logarithmic mean (p - q) / log(p / q).
        The loss is 0 before the first map, and flat past the last.
        """
        chance = 1 / self.periods
        steps = np.diff(chance) / np.diff(np.log(chance))
        return -np.diff([chance[0], *steps, 0])

    @property
    def aal(self) -> float:
        """The estimate of the average annual loss."""
        return float(self.weights @ self.mean_losses.sum(1))


def events_needed(purpose: str) -> InputError:
    """The refusal of maps by return period, for a purpose that only an event set can serve."""
    return InputError(
        f"{purpose} needs events, and losses by return period are no event set. "
        "Give floods with their years or their rates."
    )
