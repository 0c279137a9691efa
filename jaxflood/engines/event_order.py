"""The order of each year's events: by their dates, and drawn where those do not settle it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxflood.errors import InputError
from jaxflood.financial.conditions import DAYS
from jaxflood.financial.timeline import Order, Ties
from jaxflood.financial.treaties import Programme
from jaxflood.model.dates import CELL, as_text
from jaxflood.numerics import ragged
from jaxflood.summary.summary import Summary

_STREAM = 0x0D3E  # keeps the orders apart from a run's other random numbers
_MANY = 10
ONE_DAY = (
    "Every event falls on the same day of the year, so the dates may only be placeholders. "
    "A treaty's dates of cover then hold all of the events, or none."
)


@dataclass(frozen=True, eq=False)
class Calendar:
    """Events are tied if they share a moment, or a year in which any event has no date."""

    summary: Summary

    @cached_property
    def day(self) -> Float[np.ndarray, " cells"]:
        """As in `model/dates.py`, or NaN."""
        cells = self.summary.cells.select(CELL)
        dates = self.summary.event_set.dates
        if dates is None:
            return np.full(len(cells), np.nan)
        dated = cells.join(as_text(dates), CELL, how="left", maintain_order="left")
        return dated["day"].cast(pl.Float64).fill_null(np.nan).to_numpy()

    @cached_property
    def by_date(self) -> Order:
        """One order, with its ties."""
        year = self.summary.year_of_cell
        # A date cannot be compared with a mere place in a sequence.
        has_day = np.bincount(year, self.day >= 0) == np.bincount(year)
        has_place = np.bincount(year, self.day < 0) == np.bincount(year)
        moment = np.where((has_day | has_place)[year], self.day, 0)
        events = np.lexsort((moment, year)).astype(np.int32)
        starts = ragged.run_starts(year, moment[events])
        counts = np.diff(starts, append=len(year))
        first = starts.repeat(counts)
        return Order(events[:, None], Ties(first, last=first + counts.repeat(counts) - 1))

    @cached_property
    def tied_places(self) -> Int[np.ndarray, " tied"]:
        assert self.by_date.ties is not None
        return np.flatnonzero(self.by_date.ties.last > self.by_date.ties.first)

    @property
    def doublings(self) -> int:
        """As in `Timeline`. Rounded up, so that most catalogues share a kernel."""
        longest = int(np.bincount(self.summary.year_of_cell).max(initial=1))
        return max((longest - 1).bit_length(), 3)

    def dated(self, length: int) -> Int[np.ndarray, " length"]:
        """The cell at each place, padded with cells that stay where they are."""
        events = self.by_date.events[:, 0]
        return np.append(events, np.arange(len(events), length, dtype=np.int32))

    def drawn(
        self, seed: int, replicates: Sequence[int], length: int
    ) -> Int[np.ndarray, "replicates length"]:
        """Every order of tied events is equally likely. Each replicate's is its own."""
        assert self.by_date.ties is not None
        orders = np.tile(self.dated(length), (len(replicates), 1))
        places = self.tied_places
        tie = self.by_date.ties.first[places]
        for order, number in zip(orders, replicates, strict=True):
            uniforms = np.random.default_rng([seed, _STREAM, number]).random(len(places))
            order[places] = order[places[np.argsort(tie + uniforms)]]
        return orders

    def in_force(self, programme: Programme) -> Bool[np.ndarray, "treaties cells"]:
        """Whether each treaty's dates of cover hold each event."""
        cells = self.summary.cells
        undated = cells.filter(~(self.day >= 0) & (cells["high"].to_numpy() > 0))
        if len(undated):
            raise InputError(
                f"UseReinsDates needs each event's day, but {len(undated):,} have none, such as "
                f"event {undated['event'][0]} of year {undated['year'][0]}. Give their days, or "
                "set UseReinsDates to N."
            )
        always = np.ones(len(self.day), bool)
        seasons = [conditions.season for conditions in programme.conditions]
        return np.stack([season.holds(self.day) if season else always for season in seasons])

    @property
    def is_one_day(self) -> bool:
        """Whether many events all fall on one day, as where a model only fills in its dates."""
        days = np.floor(self.day[self.day >= 0]) % DAYS
        return len(days) >= _MANY and bool((days == days[0]).all())

    def warning(self) -> str:
        """For a result that hangs on the order of tied events."""
        drawn = "The treaties depend on the order of a year's events, which is drawn at random"
        if np.isnan(self.day).all():
            return f"{drawn} in each replicate, since the input has no dates."
        tied = np.unique(self.summary.year_of_cell[self.tied_places])
        example = self.summary.by_year["year"][int(tied[0])]
        return (
            f"{drawn} where events share a date or lack one: in {len(tied):,} of the years, such "
            f"as year {example}."
        )
