"""The three records that a model and its summary share: event set, basis and provenance."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import polars as pl

from jaxflood.errors import InputError

# Parts of a model that a run may leave out, as `Basis.omitted` names them.
UNDRAWN_YEARS = "the years that were not drawn"  # of a catalogue that is drawn from rates
REPEATED_EVENTS = "repeated events"


@dataclass(frozen=True)
class EventSet:
    """The simulated years, and how their events relate."""

    years: int
    """Length of the catalogue, years with no loss included."""
    has_events: bool = True
    """Whether the losses of a year are told apart by event."""
    weights: Mapping[str, float] | None = field(default=None, repr=False)
    """The chance of every year, by label, unless all are equal. Any others share the rest."""
    recurring: bool = False
    """Whether cells with one event label, up to any "#", share one draw."""
    dates: pl.DataFrame | None = field(default=None, repr=False, compare=False)
    """When each cell happens, if the input says: `year`, `event` and `day`, as in `dates.py`."""


@dataclass(frozen=True)
class Basis:
    """What the amounts of money are."""

    has_terms: bool = False
    """Whether they are after deductibles or limits."""
    terms_ignored: bool = False
    """Whether the input was loaded with `ground_up`, so that any policy terms were left out."""
    as_given: bool = False
    """Whether the input is a table of losses, which may be after terms that we cannot see."""
    currency: str | None = None
    """Its code, such as "GBP", if the input states it."""
    decimal: str | None = None
    """The decimal mark that the user stated, which holds for a table of treaties too."""
    peril: str | None = None
    """The OED peril of the events, if that was given."""
    omitted: tuple[str, ...] = ()
    """The parts of the model that are left out, such as "correlation". Any voids the guarantee."""


@dataclass(frozen=True, kw_only=True)
class InputTable:
    """What was made of one file or frame."""

    file: str
    kind: str
    """What it was taken for, such as "portfolio"."""
    rows: int | None = None
    used: Mapping[str, str] = field(default_factory=dict)
    """For each of our names, its header, with any unit or scale."""
    unused: tuple[str, ...] = ()
    """The other headers."""
    descriptive: tuple[str, ...] = ()
    """Those of the unused that a standard defines, and that cannot change a loss."""
    currency: str | None = None
    """The code or sign that its amounts carry."""


class Geometry(NamedTuple):
    """The column of a table that holds each row's shape, as WKB."""

    header: str
    crs: str | None
    """Its projection, if that is stated."""


@dataclass(frozen=True)
class Provenance:
    """Where the losses came from. It goes into the record of a run, and changes no figure."""

    files: tuple[Path, ...] = ()
    arguments: Mapping[str, Any] = field(default_factory=dict)
    """Those of `load`."""
    tables: tuple[InputTable, ...] = ()
    samples: int = 1
    """How many samples of one catalogue a loss table pooled into its years."""
    ep_calc: int | None = None
    """ORD's code for the levels of a loss table, if its rows are means or pooled samples."""
    geometry: Geometry | None = None
    """Of the portfolio, if that is a layer of features."""
    perils: tuple[str, ...] = ()
    """The codes that an Oasis run gives its items, for the report."""

    def with_files(self, *more: Path) -> "Provenance":
        return replace(self, files=(*self.files, *more))

    def with_tables(self, *more: InputTable) -> "Provenance":
        return replace(self, tables=(*self.tables, *more))


@dataclass(frozen=True, eq=False, kw_only=True)
class LossSource:
    """A model or a summary: anything from which return levels can be had."""

    event_set: EventSet
    basis: Basis = field(default_factory=Basis)
    provenance: Provenance = field(default_factory=Provenance, repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def years(self) -> int:
        """Length of the catalogue, years with no loss included."""
        return self.event_set.years

    @property
    def has_events(self) -> bool:
        """Whether the losses of a year are told apart by event."""
        return self.event_set.has_events

    @property
    def net(self) -> bool:
        """Whether deductibles or limits apply."""
        return self.basis.has_terms

    @property
    def currency(self) -> str | None:
        """The code of the portfolio's currency, such as "GBP", if the input states it."""
        return self.basis.currency

    @property
    def sources(self) -> tuple[Path, ...]:
        """The files that are read."""
        return self.provenance.files

    def without(self, part: str, warning: str, **changes: Any) -> Self:
        """With `changes` that leave out `part` of the model, which voids the guarantee."""
        basis = replace(self.basis, omitted=(*self.basis.omitted, part))
        return replace(self, basis=basis, warnings=(*self.warnings, warning), **changes)


def rows_needed(purpose: str) -> InputError:
    """The refusal of a summary, for a purpose that only a model can serve."""
    return InputError(
        f"{purpose} needs every row, and a summary holds none. "
        "Give it the hazard table or the Oasis run directory instead."
    )
