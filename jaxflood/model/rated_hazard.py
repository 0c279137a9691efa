"""A hazard table whose events arrive at Poisson rates, with no catalogue of years."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxflood.errors import InputError
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.model.batch import Batch, Part
from jaxflood.model.model import Model
from jaxflood.model.rates import YEARS, Events, RatedModel


class _Sums(NamedTuple):
    """Of the rows of each segment and event. Given the event, rows are independent."""

    mean: Float[np.ndarray, "segments events"]
    variance: Float[np.ndarray, "segments events"]
    maximum: Float[np.ndarray, "segments events"]
    average_by_risk: Float[np.ndarray, " risks"]


@dataclass(frozen=True, eq=False, kw_only=True)
class RatedHazard(RatedModel):
    """Its rows stream, as those of any hazard table do, and may have any loss model."""

    labels: pl.Series = field(repr=False)
    """Of the events, in the order of `rate`."""

    def adds_spreads(self) -> bool:
        return bool(self._sums.variance.any())

    def events(self, segment: str | None = None) -> Events:
        """An event's rows make one Beta law, with the mean, variance and maximum of their sum."""
        if self.needing_years:
            raise InputError(f"{self.needing_years} needs years. Run it with method direct.")
        sums = self._sums
        chosen = list(range(len(sums.mean)))
        if segment is not None and self.segments:
            chosen = [self.segments.labels.index(segment)]
        mean = sums.mean[chosen].sum(0)
        sd = np.sqrt(sums.variance[chosen].sum(0))
        maximum = np.where(sd > 0, sums.maximum[chosen].sum(0), mean)
        occurs = (self.rate > 0) & (mean > 0)
        return Events(self.rate[occurs], mean[occurs], sd[occurs], maximum[occurs])

    def event_means(self) -> pl.DataFrame:
        mean = self._sums.mean.sum(0)
        return pl.DataFrame({"event": self.labels, "rate": self.rate, "mean": mean})

    def average_by_risk(self) -> Float[np.ndarray, " risks"]:
        return self._sums.average_by_risk

    def catalogue(self, seed: int, purpose: str, most: int = YEARS[0]) -> Model:
        """Years drawn from the rates, in which each event keeps all its rows."""
        drawn = self._by_event_alone().catalogue(seed, purpose, most)
        events = pl.concat(batch.cells["event"] for part in drawn.parts for batch in part())
        return replace(
            drawn,
            parts=[partial(_batches_of, part, events) for part in self.parts],
            deeper=partial(_deeper, self.deeper, events) if self.deeper else None,
        )

    def _by_event_alone(self) -> RatedModel:
        """The event loss table of the mean losses, which is enough to draw the years."""
        count = len(self.rate)
        one = np.ones(count)
        losses = BetaLosses(
            probability=one,
            value=self._sums.mean.sum(0),
            subrisks=one,
            damage_mean=one,
            spread=np.zeros(count),
        )
        cells = pl.DataFrame({"year": "", "event": self.labels})
        batch = Batch(losses, cells, cell=np.arange(count), risk=np.zeros(count, np.intp))
        shared = {item.name: getattr(self, item.name) for item in fields(RatedModel)}
        return replace(RatedModel(**shared), parts=[batch.part], shared_sd=np.zeros(count))

    @cached_property
    def _sums(self) -> _Sums:
        segment_count = len(self.segments.labels) if self.segments else 1
        mean, variance, maximum = np.zeros((3, segment_count, len(self.rate)))
        average_by_risk = np.zeros(len(self.portfolio))
        positions = pl.int_range(len(self.labels), eager=True)
        for batch in self.batches():
            terms = batch.losses.terms()
            event_of_cell = batch.cells["event"].replace_strict(self.labels, positions)
            event = event_of_cell.to_numpy()[batch.cell]
            segment = self.segments.of_risk[batch.risk] if self.segments else np.zeros_like(event)
            row_means = np.asarray(terms.count * terms.mean)
            np.add.at(mean, (segment, event), row_means)
            np.add.at(variance, (segment, event), np.asarray(terms.count * terms.variance))
            np.add.at(maximum, (segment, event), np.asarray(terms.count * terms.high))
            np.add.at(average_by_risk, batch.risk, row_means * self.rate[event])
        return _Sums(mean, variance, maximum, average_by_risk)


def _deeper(
    deeper: Callable[[float], Sequence[Part]], events: pl.Series, rise: float
) -> Sequence[Part]:
    return [partial(_batches_of, part, events) for part in deeper(rise)]


def _batches_of(part: Part, events: pl.Series) -> Iterator[Batch]:
    for batch in part():
        chosen = batch.of_events(events)
        if len(chosen.cell):
            yield chosen
