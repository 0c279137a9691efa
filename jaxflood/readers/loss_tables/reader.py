"""The reader of loss tables: it recognises one by its header, and reads and checks every row."""

from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

from jaxflood.errors import InputError
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.source import Basis
from jaxflood.readers.base import LoadOptions, Reader, Sources
from jaxflood.readers.formats.account import scale_warnings
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.hazard.schemas import occurrence_layout
from jaxflood.readers.hazard.tables import refuse_own_years
from jaxflood.readers.loss_tables import basis
from jaxflood.readers.loss_tables.additions import refuse_alternatives
from jaxflood.readers.loss_tables.events import (
    check_events,
    number_repeats,
    place_in_years,
    with_days,
)
from jaxflood.readers.loss_tables.models import (
    LossTable,
    model_by_rate,
    model_by_year,
    model_of_no_rows,
)
from jaxflood.readers.loss_tables.provenance import provenance_of, unused_column_warnings
from jaxflood.readers.loss_tables.recognition import is_loss_table
from jaxflood.readers.loss_tables.rows import EVENT, RATE, YEAR, check_deviations, read_rows
from jaxflood.readers.loss_tables.schema import LossLayout, check_chosen
from jaxflood.readers.loss_tables.segments import check_segments, with_risks
from jaxflood.readers.loss_tables.selection import Selection, select_rows
from jaxflood.readers.loss_tables.total_years import check_total_years
from jaxflood.readers.loss_tables.years import count_years


class LossTables(Reader):
    kind = "a loss table"
    takes = ("columns", "decimal", "correlation", "occurrence", "select", "peril")

    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        return is_loss_table(sources, options)

    def read(self, sources: Sources, options: LoadOptions) -> Model:
        options.check_for_tables()
        if options.ground_up:
            raise self.inapplicable("ground_up")
        opened = _open(sources, options)
        if all(file.is_empty() for file in opened.files):
            provenance = provenance_of(opened.files, opened.occurrence_files, Selection())
            return model_of_no_rows(opened.files, options.years, provenance, opened.warnings)
        table = _read_table(opened, options)
        perils = basis.perils_of_risks(table.portfolio, options.peril)
        if YEAR in table.rows or table.occurrence_files:
            years = options.years or count_years(table.files, table.rows, table.warnings)
            table.warnings.extend(check_total_years(table.files, table.rows, years))
            model = model_by_year(_one_row_per_occurrence(table, years), years)
            correlation = 0 if options.correlation is None else options.correlation
            return with_correlation(replace(model, perils=perils), correlation)
        rated = model_by_rate(table, options.years)
        if options.correlation:
            raise InputError("--correlation does not apply to an event loss table. Leave it out.")
        return replace(rated, perils=perils)


class _Opened(NamedTuple):
    files: list[Table]
    occurrence_files: list[Table]
    warnings: list[str]


def _open(sources: Sources, options: LoadOptions) -> _Opened:
    """Read and check the headers."""
    check_chosen(options.columns or {})
    layout = LossLayout.of(options.columns or {})
    occurrence_files: list[Table] = []
    warnings: list[str] = []
    if options.occurrence is not None:
        occurrence_files, warnings = open_tables(
            Sources(options.occurrence), occurrence_layout(layout.chosen), options.decimal
        )
    taken = [table.path for table in occurrence_files if table.path]
    files, listing_warnings = open_tables(sources, layout, options.decimal, taken)
    _check_columns(files, occurrence_files)
    return _Opened(files, occurrence_files, warnings + listing_warnings)


def _read_table(opened: _Opened, options: LoadOptions) -> LossTable:
    """Read and check every row, and hold them in memory."""
    files = opened.files
    occurrence_files = opened.occurrence_files
    basis.refuse_mixed_scales(files)
    selection = select_rows(files, options.select or {})
    rows, segments = read_rows(files, selection)
    if rows.is_empty():
        raise InputError(f"{files[0].name}: no row holds a loss. Is it cut off?")
    refuse_alternatives(files[0], rows, segments)

    warnings = list(opened.warnings)
    for table in files + occurrence_files:
        warnings += table.source.warnings
    warnings += selection.warnings
    warnings += islice(chain.from_iterable(map(scale_warnings, files)), 1)  # one speaks for all
    warnings += basis.unread_scale_warnings(files[0])
    warnings += unused_column_warnings(files[0])
    warnings += check_deviations(files, rows)
    additions = check_segments(files, rows, segments)
    warnings += additions.warnings

    rows, portfolio = with_risks(rows, segments)
    currency = basis.currency(files, rows)
    peril = basis.peril(files[0], rows, segments, options.peril)
    if EVENT in rows and YEAR not in rows:
        # Rates give way to occurrences, so they need not agree then.
        checked = rows.drop(RATE, strict=False) if occurrence_files else rows
        check_events(files, checked, segments)
    provenance = provenance_of(files, occurrence_files, selection)
    return LossTable(
        files=files,
        occurrence_files=occurrence_files,
        rows=rows,
        segments=segments,
        added=additions.headers,
        samples=selection.samples,
        portfolio=portfolio,
        basis=Basis(as_given=True, currency=currency, peril=peril),
        provenance=provenance,
        warnings=warnings,
    )


def _one_row_per_occurrence(table: LossTable, years: int) -> LossTable:
    """Give every row a year, and every occurrence in a year an event label of its own."""
    first = table.files[0]
    if table.occurrence_files:
        rows, warnings = place_in_years(first, table.rows, table.occurrence_files, years)
    elif EVENT in table.rows:
        rows, warnings = with_days(first, table.rows)
        rows, repeat_warnings = number_repeats(first, rows, table.segments)
        warnings += repeat_warnings
    else:
        return table
    return replace(table, rows=rows, warnings=table.warnings + warnings)


def _check_columns(files: list[Table], occurrence_files: list[Table]) -> None:
    first = files[0]
    for name, header in first.layout.chosen.items():
        matched = [
            table.header_of[name] for table in (first, *occurrence_files) if name in table.header_of
        ]
        if header and not any(first.layout.is_chosen(name, match) for match in matched):
            raise InputError(f"--column {name}={header}: {first.name} has no column {header!r}.")
    for name in ("rate", "weight"):
        having = [table.name for table in files if name in table.header_of]
        lacking = [table.name for table in files if name not in table.header_of]
        if having and lacking:
            raise InputError(
                f"{having[-1]} has a column for {name}, but {lacking[-1]} has none. "
                "Give every loss file the same columns."
            )
    if occurrence_files:
        refuse_own_years(first)
        if "event_id" not in first.header_of:
            raise InputError(
                f"--occurrence needs a column for event_id, and {first.name} has none."
            )
