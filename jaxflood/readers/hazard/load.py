"""A model from a hazard table, a portfolio, and any curves and occurrences."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxflood.errors import InputError
from jaxflood.model.batch import Part
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.source import Basis, EventSet, Provenance
from jaxflood.readers.base import Reader, Sources
from jaxflood.readers.curves.library import Library
from jaxflood.readers.formats import units
from jaxflood.readers.formats import unused_columns as doubts
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.hazard.damage_rows import read_batches
from jaxflood.readers.hazard.depth_rows import DepthTables, Plan
from jaxflood.readers.hazard.occurrence import read_occurrences
from jaxflood.readers.hazard.risks import Portfolio
from jaxflood.readers.hazard.schemas import Schemas
from jaxflood.readers.loss_tables.load import is_loss_table, load_losses
from jaxflood.readers.oed import location as oed
from jaxflood.readers.oed import perils


class HazardTables(Reader):
    """A table is one of losses only if it cannot be opened as a hazard table."""

    kind = "a hazard or loss table"
    takes = (
        *("portfolio", "columns", "decimal", "correlation", "select"),
        *("vulnerability", "occurrence", "peril", "depth_unit", "default_curve"),
    )

    def recognises(self, sources: Sources) -> bool:
        return True

    def read(self, sources: Sources, **options: Any) -> Model:
        ignore, rho = options.pop("ignore_correlation"), options.pop("correlation")
        if ignore and rho:
            raise InputError("Give --correlation or --ignore-correlation, not both.")
        select = options.pop("select")
        if options["decimal"] not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {options['decimal']!r}.")
        try:
            model = load_tables(sources, **options)
        except InputError as error:
            if not is_loss_table(sources, options["columns"], error):
                raise
        else:
            if select:
                raise InputError("--select does not apply to a hazard table. Leave it out.")
            return with_correlation(model, 0 if rho is None else rho)
        return load_losses(sources, select=select, correlation=rho, **options)


def load_tables(
    hazard: Sources,
    *,
    years: int | None,
    portfolio: Any,
    columns: Mapping[str, str] | None,
    ground_up: bool,
    decimal: str | None,
    vulnerability: Any,
    occurrence: Any,
    peril: str | None,
    depth_unit: str | None,
    default_curve: str | None,
) -> Model:
    """Read the small tables, and the hazard table's header. Its rows are checked as they stream."""
    if vulnerability is None and (depth_unit, default_curve) != (None, None):
        raise InputError("--depth-unit and --default-curve need curves, with --vulnerability.")
    schemas = Schemas(columns or {}, ground_up=ground_up, depths=vulnerability is not None)
    tables: list[Table] = []
    warnings: list[str] = []

    def opened(sources: Any, layout: Any) -> list[Table]:
        if sources is None:
            return []
        sources = sources if isinstance(sources, Sources) else Sources(sources)
        found, strays = open_tables(sources, layout, decimal, [t.path for t in tables if t.path])
        tables[:0] = found
        warnings.extend(strays)
        return found

    calendars, curves = (
        opened(occurrence, schemas.occurrence),
        opened(vulnerability, schemas.curves),
    )
    portfolios = opened(portfolio, schemas.portfolio)
    hazards = opened(hazard, schemas.hazard(by_event=bool(calendars), alone=not portfolios))
    _check_columns(schemas, tables, hazards[0], portfolios, by_event=bool(calendars))

    library = Library(curves, default_curve) if curves else None
    names = [column.name for column in schemas.portfolio.columns]
    book = Portfolio(
        portfolios, hazards, names, 0 if peril is None else perils.named(peril), library
    )
    if years is None:  # a missing or unreadable file is the likelier mistake, so this comes late
        raise InputError(
            "A hazard table needs --years, the length of the catalogue. "
            "Years with no loss have no row, so the table cannot say how many there are."
        )
    parts: Sequence[Part] = [partial(read_batches, table, book.risks, years) for table in hazards]
    deeper = occurrences = None
    if library:
        deeper = _depth_tables(hazards, years, book, library, depth_unit).parts
        parts = deeper(0)
    if calendars:
        occurrences, repeats = read_occurrences(calendars, years)
        warnings += repeats

    warnings += [warning for table in tables for warning in table.source.warnings]
    warnings += [*_unused(hazards, portfolios, curves, calendars, book, ground_up), *book.warnings]
    return Model(
        event_set=EventSet(years=years, has_events="event_id" in hazards[0].found),
        basis=Basis(has_terms=book.net, currency=book.currency, omitted=tuple(book.omitted)),
        provenance=Provenance(tuple(dict.fromkeys(table.path for table in tables if table.path))),
        warnings=tuple(dict.fromkeys(warnings)),
        parts=parts,
        portfolio=book.frame,
        occurrences=occurrences,
        deeper=deeper,
    )


def _check_columns(
    schemas: Schemas, tables: list[Table], hazard: Table, portfolios: list[Table], by_event: bool
) -> None:
    # A mistyped --column must not fall back on a column with a usual name.
    for name, header in schemas.chosen.items():
        if header and not any(
            name in t.found and t.layout.is_chosen(name, t.found[name]) for t in tables
        ):
            raise InputError(
                f"--column {name}={header}: no table that can hold {name} has a column {header!r}. "
                f"Check its spelling against the header of {(portfolios or [hazard])[-1].name}."
            )
    if not portfolios and not hazard.found.keys() & {"value", *oed.VALUES}:
        raise InputError(
            f"{hazard.name} has no column for value. Give the portfolio with --portfolio, "
            "or name the column with --column value=HEADER."
        )
    if by_event and "year" in hazard.found:
        raise InputError(
            f"{hazard.name} has its own years, in column {hazard.found['year']!r}. "
            "Remove that column, or leave out --occurrence."
        )


def _depth_tables(
    hazards: list[Table], years: int, book: Portfolio, library: Library, given: str | None
) -> DepthTables:
    """Settle the unit of each length, and make the first pass over the rows."""
    own = [units.stated_length(t.found["depth"], t.source.titles, t.name) for t in hazards]
    stated = {
        f"column {table.found['depth']!r} of {table.name}": np.nan
        if "unit" in table.found
        else unit
        for table, unit in zip(hazards, own, strict=True)
    } | library.units
    floors, floor_unit = book.floors()
    if floors.any():
        agreed = set(stated.values())
        floor_unit = floor_unit or (agreed.pop() if len(agreed) == 1 and not given else None)
        stated[f"the portfolio's column {book.locations.found['floor_height']!r}"] = floor_unit
    unstated, notes = units.unstated_length(stated, given)
    book.warnings += notes
    own = [
        unit or (None if "unit" in t.found else unstated)
        for t, unit in zip(hazards, own, strict=True)
    ]

    curves, risks = library.curves(unstated), book.risks
    random = curves.sd.any() or "probability" in hazards[0].found
    if random and (split := np.count_nonzero(np.bincount(risks.cover.risk) > 1)):
        book.omitted.append("dependence between coverages")
        book.warnings.append(
            f"At {split:,} of the locations, coverages have both their own curves and their own "
            "terms, and are taken to be independent. Mean losses are right, but intervals may be "
            "too narrow. With one curve for a location, its coverages flood together."
        )
    floors = floors * (floor_unit or unstated)
    return DepthTables(hazards, own, years, risks, floors, curves, Plan(hazards, risks))


def _unused(
    hazards: list[Table],
    portfolios: list[Table],
    curves: list[Table],
    calendars: list[Table],
    book: Portfolio,
    ground_up: bool,
) -> Iterator[str]:
    found = {name for table in (hazards[0], *portfolios[:1]) for name in table.found}
    absent = {column.name for t in hazards + portfolios for column in t.layout.columns} - found
    kinds = ["depths"] * bool(curves) + ["terms"] * (not ground_up)
    for table in hazards:
        yield from doubts.unused(
            table, ["hazard", *kinds], absent, None if portfolios else book.frame
        )
    for table in portfolios:
        yield from doubts.unused(table, ["portfolio", *kinds], absent, book.frame)
    for table in curves + calendars:
        yield from doubts.unused(table, [table.layout.role], {"damage_sd"} - table.found.keys())
    locations = book.locations
    if (
        not ground_up
        and "CondTag" in locations
        and (tagged := locations["CondTag"].is_not_null()).any()
    ):
        place = locations.place("CondTag", tagged, "names a condition")
        yield f"{place} Conditions are in the account file, whose terms are not applied."
