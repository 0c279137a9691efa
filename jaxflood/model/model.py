"""What every reader produces: a model that streams batches of independent losses."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import polars as pl
from jaxtyping import Bool

from jaxflood.losses.terms import Terms
from jaxflood.model.batch import Batch, Part
from jaxflood.model.from_terms import batch_of_terms, portfolio_of
from jaxflood.model.insurance import Insurance
from jaxflood.model.labels import Labels
from jaxflood.model.occurrences import Occurrences
from jaxflood.model.segments import Segments
from jaxflood.model.source import EventSet, LossSource
from jaxflood.numerics.arrays import ArrayLike
from jaxflood.options import MAX_YEARS, whole


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(LossSource):
    """A portfolio under an event set, made by `load`. Its rows are read when they are needed."""

    parts: Sequence[Part] = field(repr=False)
    """Picklable, so that a cluster can read them. Each call yields the same batches again."""
    portfolio: pl.DataFrame = field(repr=False)
    """One row for each risk: `risk_id` (String), `value`, and the user's other columns."""
    factors: tuple[int, ...] = field(default=(), repr=False)
    """The common factors that each event has, if its losses are correlated."""
    correlation: float | None = field(default=None, repr=False)
    """Between any two subrisks of an event, for a model that can be given one."""
    occurrences: Occurrences | None = field(default=None, repr=False)
    """The years of each event, if the parts give each event once, with no year."""
    deeper: Callable[[float], Sequence[Part]] | None = field(default=None, repr=False)
    """For a model of depths, the reader's parts with every flood deeper by so much."""
    segments: Segments | None = field(default=None, repr=False)
    """The parts of the portfolio that its summary keeps apart."""
    perils: Segments | None = field(default=None, repr=False)
    """The OED peril of each risk, if they differ. Its summary keeps these apart too."""
    ground_up: "Callable[[], Model] | None" = field(default=None, repr=False)
    """Loads it again, without its deductibles and limits."""
    can_draw: bool = field(default=True, repr=False)
    """Whether the law of each claim is known. A model from terms has only its moments."""
    insurance: Insurance | None = field(default=None, repr=False)
    """Its accounts, whose terms act on sums of rows. With them, the rows are ground-up."""
    read_labels: Callable[[], Labels] | None = field(default=None, repr=False)
    """Opens the input's other tables, whose columns can group its losses too."""

    @staticmethod
    def from_terms(
        terms: Terms, year: ArrayLike, *, years: int, event: ArrayLike | None = None
    ) -> "Model":
        """A model for `summarise` and `return_levels`, from any loss model of your own.

        Its claims cannot be drawn, so it takes every method but "standard".

        Args:
            terms: Independent losses that are not negative. They cannot be traced.
            year: For each term, its year's position, from 0 to `years - 1`.
            years: Length of the catalogue, years with no loss included.
            event: For each term, its event's position, from 0. The OEP needs it, and so does a
                treaty with terms for each occurrence.
        """
        years = whole("years", years, 1, MAX_YEARS)
        batch = batch_of_terms(terms, year, years, event)
        return Model(
            event_set=EventSet(years=years, has_events=event is not None),
            parts=[batch.part],
            portfolio=portfolio_of(batch),
            can_draw=False,
        )

    @property
    def by(self) -> str | None:
        """The portfolio's column whose `segments` are kept apart."""
        return self.segments.column if self.segments else None

    def batches(self) -> Iterator[Batch]:
        """Every row, once for each occurrence of its event. They are before any `insurance`."""
        for part in self.parts:
            for batch in part():
                if self.occurrences is None:
                    yield batch
                else:
                    yield from self.occurrences.repeat(batch)

    def held_in_memory(self) -> "Model":
        """The same model, whose rows are kept once they have been read."""
        batches = cache(lambda: list(self.batches()))
        return replace(self, parts=[lambda: iter(batches())], occurrences=None)

    def segment(self, label: str) -> "Model":
        """One segment's rows, in the model's own batches and with all their cells."""
        assert self.segments is not None
        part = partial(_batches_of_risks, self, self.segments.members(label))
        return replace(self, parts=[part], occurrences=None, segments=None)


def _batches_of_risks(model: Model, chosen: Bool[np.ndarray, " risks"]) -> Iterator[Batch]:
    for batch in model.batches():
        yield batch.take(chosen[batch.risk])
