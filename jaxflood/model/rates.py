"""Events that arrive at Poisson rates, with no catalogue of years."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.errors import InputError
from jaxflood.losses.base import ByRow
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.model.model import Model
from jaxflood.model.occurrences import Occurrences
from jaxflood.model.source import UNDRAWN_YEARS
from jaxflood.numerics.compound import Jumps, Line
from jaxflood.numerics.mixture import Betas, enclose
from jaxflood.numerics.ragged import owners

YEARS = 100_000, 50_000, 20_000, 10_000, 5000, 2000, 1000  # of a drawn catalogue
OCCURRENCES = 200_000  # it has the most years that keep under this
MAX_OCCURRENCES = 20_000_000
SUMS = "the exact law of each event's total"
SHARED = "correlation between the rows of an event"


def systematic(expected: Line, rng: np.random.Generator) -> Int[np.ndarray, " drawn"]:
    """Positions, each so often that the count up to any position is within 1 of its mean."""
    passed = np.floor(np.cumsum(expected) + rng.random()).astype(np.intp)
    return owners(np.diff(passed, prepend=0))


class Events(NamedTuple):
    rate: Line
    mean: Line
    sd: Line
    top: Line

    @property
    def aal(self) -> float:
        return float((self.rate * self.mean).sum())

    @property
    def yearly_sd(self) -> float:
        return float(np.sqrt((self.rate * (self.mean**2 + self.sd**2)).sum()))

    def jumps(self, rarest: float) -> tuple[Jumps, Jumps]:
        """Losses that are surely smaller, and surely larger; closely, down to a rate `rarest`."""
        rate, mean, sd, top = self
        most = mean * (top - mean)
        spread = sd * sd / np.where(most > 0, most, np.inf)
        fixed, coin = spread < 1e-200, spread > 1 - 1e-12
        i = ~fixed & ~coin
        size, ratio = 1 / spread[i] - 1, mean[i] / top[i]
        sides = enclose(Betas(rate[i], top[i], ratio * size, (1 - ratio) * size), rarest)
        sizes, rates = (mean[fixed], top[coin]), (rate[fixed], (rate * mean / top)[coin])
        lower, upper = (
            Jumps(np.concatenate([*sizes, x.size]), np.concatenate([*rates, x.rate])) for x in sides
        )
        return lower, upper


@dataclass(frozen=True, eq=False, kw_only=True)
class RatedModel(Model):
    """An event loss table. It has no `years`, and its one batch has a cell for each event."""

    rate: Float[np.ndarray, " events"] = field(repr=False)
    shared_sd: ByRow = field(repr=False)
    """The part of each row's standard deviation that moves with its event's other rows."""
    length: int | None = None
    """Of any catalogue that is drawn, if the user chose it."""

    @property
    def _rows(self) -> tuple[BetaLosses, np.ndarray]:
        (batch,) = self.batches()
        assert isinstance(batch.losses, BetaLosses)
        return batch.losses, batch.cell

    def adds_spreads(self) -> bool:
        """Whether an event has an uncertain loss in several rows, whose sum is no Beta law."""
        losses, event = self._rows
        return bool(losses.spread[np.bincount(event)[event] > 1].any())

    def events(self, segment: str | None = None) -> Events:
        """An event's rows make one Beta law.

        Means, maxima and shared deviations add, and so do the squares of the other deviations.
        """
        (batch,), (losses, event) = self.batches(), self._rows
        chosen = np.ones(len(event), bool)
        if segment is not None and self.segments:
            chosen = self.segments.of_risk[batch.risk] == self.segments.labels.index(segment)
        mean = losses.value * losses.damage_mean
        sd = np.sqrt(losses.spread * mean * (losses.value - mean))
        parts = mean, np.where(sd > 0, losses.value, mean), np.square(sd - self.shared_sd)
        mean, top, own, shared = (
            np.bincount(event[chosen], x[chosen], len(self.rate)) for x in (*parts, self.shared_sd)
        )
        occurs = (self.rate > 0) & (mean > 0)
        return Events(*(x[occurs] for x in (self.rate, mean, np.sqrt(own) + shared, top)))

    def catalogue(self, seed: int, purpose: str, most: int = YEARS[0]) -> Model:
        """Years drawn from the rates. Each occurrence keeps its event's uncertain loss.

        Occurrences are drawn systematically in order of size, and fall in years at random.
        """
        (batch,), (losses, event), whole = self.batches(), self._rows, self.rate.sum()
        usual = next((n for n in YEARS if n * whole <= OCCURRENCES), YEARS[-1])
        years = self.length or min(usual, most)
        if years * whole > MAX_OCCURRENCES:
            raise InputError(
                f"{purpose} needs years, and {years:,} of them would hold {years * whole:,.0f} "
                f"events. The limit is {MAX_OCCURRENCES:,}. Give fewer with --years."
            )
        rng = np.random.default_rng([seed, 1])
        size = np.bincount(event, losses.value * losses.damage_mean, len(self.rate))
        order = np.argsort(-size, kind="stable")
        drawn = order[systematic(self.rate[order] * years, rng)]
        when = {
            "event": batch.cells["event"][drawn],
            "year": rng.integers(years, size=len(drawn)) + 1,
        }
        occurs = np.isin(event, drawn)
        kept, cell = np.unique(event[occurs], return_inverse=True)
        batch = replace(batch.take(occurs), cells=batch.cells[kept], cell=cell)
        warning = (
            f"{purpose} needs years, so {years:,} were drawn from the events' rates, with seed "
            f"{seed}. The figures are for that catalogue, and are not proved for the table. "
            "Draw more with --years."
        )
        shared = self.shared_sd[np.bincount(event)[event] > 1].any()
        omitted = (*self.basis.omitted, UNDRAWN_YEARS)
        if shared:
            omitted += (SHARED,)
        return Model(
            event_set=replace(self.event_set, years=years),
            basis=replace(self.basis, omitted=omitted),
            provenance=self.provenance,
            warnings=(*self.warnings, warning),
            parts=[batch.part],
            portfolio=self.portfolio,
            factors=self.factors,
            correlation=self.correlation,
            occurrences=Occurrences(pl.DataFrame(when).cast(pl.String)),
            segments=self.segments,
        )
