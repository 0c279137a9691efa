"""Maps by return period, which are no event set: each gives one point of the curve of losses."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxflood.errors import InputError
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
        losses = np.zeros((len(self.periods), len(self.portfolio)))
        for batch in self.batches():
            terms = batch.losses.terms()
            period = batch.cells["event"].cast(pl.Float64).to_numpy()
            position = np.searchsorted(self.periods, period)[batch.cell]
            np.add.at(losses, (position, batch.risk), np.asarray(terms.count * terms.mean))
        if self.protection is not None:
            losses[self.periods[:, None] <= self.protection] = 0
        return losses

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
