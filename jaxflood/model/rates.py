"""An event loss table: events that arrive at Poisson rates, with no catalogue of years."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxflood.errors import InputError
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.model.batch import Batch
from jaxflood.model.memory import BYTES_PER_SUM, check_memory
from jaxflood.model.model import Model
from jaxflood.model.occurrences import Occurrences
from jaxflood.model.source import UNDRAWN_YEARS
from jaxflood.numerics.compound import SizeRates
from jaxflood.numerics.mixture import Betas, enclose
from jaxflood.numerics.ragged import owners

YEARS = 100_000, 50_000, 20_000, 10_000, 5000, 2000, 1000  # of a drawn catalogue
OCCURRENCES = 200_000  # it has the most years that keep under this
OCCURRENCES_WITH_ACCOUNTS = 20_000  # fewer, since each one's draws are paid and kept
MAX_RATE = 1e5  # events a year, in all
MAX_OCCURRENCES = 20_000_000
# Parts of the model that a run may leave out:
EVENT_TOTALS = "the exact law of each event's total"
CORRELATED_ROWS = "correlation between the rows of an event"

ByEvent = Float[np.ndarray, " events"]


def systematic(expected: ByEvent, rng: np.random.Generator) -> Int[np.ndarray, " drawn"]:
    """Positions, each so often that the count up to any position is within 1 of its mean."""
    passed = np.floor(np.cumsum(expected) + rng.random()).astype(np.intp)
    return owners(np.diff(passed, prepend=0))


class Events(NamedTuple):
    """Each event's yearly rate, and the Beta law of its loss on [0, `maximum`]."""

    rate: ByEvent
    mean: ByEvent
    sd: ByEvent
    maximum: ByEvent

    @property
    def aal(self) -> float:
        return float((self.rate * self.mean).sum())

    @property
    def yearly_sd(self) -> float:
        return float(np.sqrt((self.rate * (self.mean**2 + self.sd**2)).sum()))

    def jumps(self, rarest: float) -> tuple[SizeRates, SizeRates]:
        """Losses that are surely smaller, and surely larger; closely, down to a rate `rarest`."""
        rate, mean, sd, maximum = self
        most_variance = mean * (maximum - mean)
        spread = sd * sd / np.where(most_variance > 0, most_variance, np.inf)
        is_fixed = spread < 1e-200
        is_all_or_nothing = spread > 1 - 1e-12
        is_smooth = ~is_fixed & ~is_all_or_nothing

        concentration = 1 / spread[is_smooth] - 1  # alpha + beta
        ratio = mean[is_smooth] / maximum[is_smooth]
        alpha = ratio * concentration
        beta = (1 - ratio) * concentration
        lower, upper = enclose(Betas(rate[is_smooth], maximum[is_smooth], alpha, beta), rarest)

        def with_atoms(smooth: SizeRates) -> SizeRates:
            sizes = mean[is_fixed], maximum[is_all_or_nothing], smooth.size
            rates = rate[is_fixed], (rate * mean / maximum)[is_all_or_nothing], smooth.rate
            return SizeRates(np.concatenate(sizes), np.concatenate(rates))

        return with_atoms(lower), with_atoms(upper)


@dataclass(frozen=True, eq=False, kw_only=True)
class RatedModel(Model):
    """It has no `years`, and its one batch has a cell for each event."""

    rate: ByEvent = field(repr=False)
    shared_sd: Float[np.ndarray, " rows"] = field(repr=False)
    """The part of each row's standard deviation that moves with its event's other rows."""
    length: int | None = None
    """Of any catalogue that is drawn, if the user chose it."""

    @property
    def aal(self) -> float:
        """The exact average annual loss."""
        return self.events().aal

    @property
    def needing_years(self) -> str | None:
        """Any part of the model that the exact law of rates cannot follow."""
        if self.insurance:
            return "A treaty with a scope" if self.insurance.book.treaties else "A book of accounts"
        return "A correlation" if self.factors else None

    def adds_spreads(self) -> bool:
        """Whether an event has an uncertain loss in several rows, whose sum is no Beta law."""
        return bool(self._losses.spread[self._shares_its_event].any())

    def events(self, segment: str | None = None) -> Events:
        """Those of the whole table, or of one segment."""
        if segment is not None and self.segments:
            return self.events_of(self.segments.members(segment))
        return self.events_of(np.ones(len(self.portfolio), bool))

    def events_of(self, risks: Bool[np.ndarray, " risks"]) -> Events:
        """An event's rows, of the chosen `risks`, make one Beta law.

        Means, maxima and shared deviations add, and so do the squares of the other deviations.
        """
        batch = self._batch
        losses = self._losses
        is_chosen = risks[batch.risk]

        def by_event(values: np.ndarray) -> ByEvent:
            return np.bincount(batch.cell[is_chosen], values[is_chosen], len(self.rate))

        mean = losses.value * losses.damage_mean
        sd = _deviations(losses)
        events = Events(
            rate=self.rate,
            mean=by_event(mean),
            sd=np.sqrt(by_event(np.square(sd - self.shared_sd))) + by_event(self.shared_sd),
            maximum=by_event(np.where(sd > 0, losses.value, mean)),
        )
        occurs = (events.rate > 0) & (events.mean > 0)
        return Events(*(column[occurs] for column in events))

    def shares_events_between_risks(self) -> bool:
        """Whether any event has rows of more than one risk."""
        batch = self._batch
        risk_of_event = np.zeros(len(self.rate), np.intp)
        risk_of_event[batch.cell] = batch.risk
        return bool((risk_of_event[batch.cell] != batch.risk).any())

    def shifted(self, shifts: Float[np.ndarray, " risks"], *, balanced: bool) -> "RatedModel":
        """With each risk's own shift of `LossModel.shifted`. Deviations keep their shared part."""
        batch = self._batch
        losses = self._losses.shifted(shifts[batch.risk], balanced=balanced)  # type: ignore[arg-type]
        old_sd = _deviations(self._losses)
        shared_sd = self.shared_sd / np.where(old_sd > 0, old_sd, 1) * _deviations(losses)
        return replace(self, parts=[replace(batch, losses=losses).part], shared_sd=shared_sd)

    def event_means(self) -> pl.DataFrame:
        """Each `event`, with its `rate` and the `mean` of its loss."""
        batch = self._batch
        row_means = self._losses.value * self._losses.damage_mean
        mean = np.bincount(batch.cell, row_means, len(self.rate))
        return pl.DataFrame({"event": batch.cells["event"], "rate": self.rate, "mean": mean})

    def catalogue(self, seed: int, purpose: str, most: int = YEARS[0]) -> Model:
        """Years drawn from the rates. Each occurrence keeps its event's uncertain loss.

        Occurrences are drawn systematically in order of size, and fall in years at random.
        """
        years = self._catalogue_length(purpose, most)
        batch = self._batch
        rng = np.random.default_rng([seed, 1])
        by_size = np.argsort(-self.event_means()["mean"].to_numpy(), kind="stable")
        drawn = by_size[systematic(self.rate[by_size] * years, rng)]
        year = rng.integers(years, size=len(drawn)) + 1
        occurrences = pl.DataFrame({"event": batch.cells["event"][drawn], "year": year})

        occurs = np.isin(batch.cell, drawn)
        occurring, cell = np.unique(batch.cell[occurs], return_inverse=True)
        batch = replace(batch.take(occurs), cells=batch.cells[occurring], cell=cell)
        warning = (
            f"{purpose} needs years, so {years:,} were drawn from the events' rates, with seed "
            f"{seed}. The figures are for that catalogue, and are not proved for the table. "
            "Draw more with --years."
        )
        omitted = (*self.basis.omitted, UNDRAWN_YEARS)
        if self.shared_sd[self._shares_its_event].any():
            omitted += (CORRELATED_ROWS,)
        ground_up = None
        if self.ground_up:
            ground_up = partial(_catalogue_of, self.ground_up, seed, purpose, years)
        return Model(
            event_set=replace(self.event_set, years=years),
            basis=replace(self.basis, omitted=omitted),
            provenance=self.provenance,
            warnings=(*self.warnings, warning),
            parts=[batch.part],
            portfolio=self.portfolio,
            occurrences=Occurrences(occurrences.cast(pl.String)),
            segments=self.segments,
            perils=self.perils,
            factors=self.factors,
            correlation=self.correlation,
            ground_up=ground_up,
            insurance=self.insurance,
            read_labels=self.read_labels,
        )

    def _catalogue_length(self, purpose: str, most: int) -> int:
        events_a_year = self.rate.sum()
        occurrences = OCCURRENCES_WITH_ACCOUNTS if self.insurance else OCCURRENCES
        affordable = [years for years in YEARS if years * events_a_year <= occurrences]
        years = self.length or min(max(affordable, default=YEARS[-1]), most)
        if years * events_a_year > MAX_OCCURRENCES:
            raise InputError(
                f"{purpose} needs years, and {years:,} of them would hold "
                f"{years * events_a_year:,.0f} events. The limit is {MAX_OCCURRENCES:,}. "
                "Give fewer with --years."
            )
        rows_a_year = self.rate[self._batch.cell].sum() if self.segments else events_a_year
        check_memory(
            BYTES_PER_SUM * years * rows_a_year,
            cause=f"{purpose} needs years, and {years:,} of them would hold "
            f"{years * events_a_year:,.0f} events.",
            remedy="give fewer with --years",
        )
        return years

    @property
    def _batch(self) -> Batch:
        (batch,) = self.batches()
        return batch

    @property
    def _losses(self) -> BetaLosses:
        losses = self._batch.losses
        assert isinstance(losses, BetaLosses)
        return losses

    @property
    def _shares_its_event(self) -> Bool[np.ndarray, " rows"]:
        event = self._batch.cell
        return np.bincount(event)[event] > 1


def _catalogue_of(load: Callable[[], Model], seed: int, purpose: str, years: int) -> Model:
    model = load()
    assert isinstance(model, RatedModel)  # as it was with its terms
    return model.catalogue(seed, purpose, most=years)


def _deviations(losses: BetaLosses) -> Float[np.ndarray, " rows"]:
    mean = losses.value * losses.damage_mean
    return np.sqrt(losses.spread * mean * (losses.value - mean))
