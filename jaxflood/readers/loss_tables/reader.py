"""The reader of loss tables: it recognises one by its header, and reads and checks every row."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.source import Basis, Provenance
from jaxflood.readers.base import LoadOptions, Reader, Sources
from jaxflood.readers.formats import units
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.hazard.schemas import occurrence_layout
from jaxflood.readers.hazard.tables import refuse_own_years
from jaxflood.readers.loss_tables.events import check_events, number_repeats, place_in_years
from jaxflood.readers.loss_tables.models import LossTable, model_by_rate, model_by_year
from jaxflood.readers.loss_tables.recognition import is_loss_table
from jaxflood.readers.loss_tables.rows import (
    CURRENCY,
    EVENT,
    RATE,
    SD_CLIPPED,
    SD_MISSING,
    YEAR,
    read_rows,
)
from jaxflood.readers.loss_tables.schema import LossLayout, check_chosen
from jaxflood.readers.loss_tables.segments import check_segments, with_risks
from jaxflood.readers.loss_tables.selection import select_rows
from jaxflood.readers.loss_tables.years import count_years

# Words in the header of a column that is not used, and what to do if they mean what they seem to.
_UNUSED_COLUMN_REMEDIES = {
    r"^sd|sd$|std|sdev|deviation|sigma|^variance|^cv$": "A deviation is named with --column "
    "loss_sd=HEADER, sd_independent=HEADER or sd_correlated=HEADER.",
    r"rate$|freq|weight|^prob|probability$|^count$|returnperiod": "A rate or a year's weight is "
    "named with --column rate=HEADER or weight=HEADER.",
    r"deductible|limit$|share$|particip": "Losses are taken as they stand.",
    r"^(?!chanceof|max|mean).*loss$": "To use it as the loss, add --column loss=HEADER.",
}


class LossTables(Reader):
    kind = "a loss table"
    takes = ("columns", "decimal", "correlation", "occurrence", "select")

    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        return is_loss_table(sources, options)

    def read(self, sources: Sources, options: LoadOptions) -> Model:
        options.check_for_tables()
        if options.ground_up:
            raise self.inapplicable("ground_up")
        table = _read_table(sources, options)
        if YEAR in table.rows or table.occurrence_files:
            years = options.years or count_years(table.files, table.rows, table.warnings)
            model = model_by_year(_one_row_per_occurrence(table, years), years)
            correlation = 0 if options.correlation is None else options.correlation
            return with_correlation(model, correlation)
        rated = model_by_rate(table, options.years)
        if options.correlation:
            raise InputError("--correlation does not apply to an event loss table. Leave it out.")
        return rated


def _read_table(sources: Sources, options: LoadOptions) -> LossTable:
    """Read and check every row, and hold them in memory."""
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

    selection = select_rows(files, options.select or {})
    rows, segments = read_rows(files, selection)
    warnings += listing_warnings
    for table in files + occurrence_files:
        warnings += table.source.warnings
    warnings += selection.warnings
    warnings += _unused_column_warnings(files[0])
    warnings += _deviation_warnings(files[0], rows)
    warnings += check_segments(files, rows, segments)

    rows, portfolio = with_risks(rows, segments)
    currency = _currency(files, rows)
    if EVENT in rows and YEAR not in rows:
        # Rates give way to occurrences, so they need not agree then.
        checked = rows.drop(RATE, strict=False) if occurrence_files else rows
        check_events(files, checked, segments)
    paths = tuple(table.path for table in files + occurrence_files if table.path)
    return LossTable(
        files=files,
        occurrence_files=occurrence_files,
        rows=rows,
        segments=segments,
        samples=selection.samples,
        portfolio=portfolio,
        basis=Basis(as_given=True, currency=currency),
        provenance=Provenance(paths),
        warnings=warnings,
    )


def _one_row_per_occurrence(table: LossTable, years: int) -> LossTable:
    """Give every row a year, and every occurrence in a year an event label of its own."""
    first = table.files[0]
    if table.occurrence_files:
        rows, warnings = place_in_years(first, table.rows, table.occurrence_files, years)
    elif EVENT in table.rows:
        rows, warnings = number_repeats(first, table.rows, table.segments)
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


def _currency(files: Sequence[Table], rows: pl.DataFrame) -> str | None:
    """The currency that a column of codes states, or the headers of the amounts."""
    codes = set()
    for table in files:
        for name, header in table.header_of.items():
            suffix = re.search(units.CURRENCY_SUFFIX, header)
            if suffix and table.layout.column(name).kind == "money":
                codes.add(suffix[1].upper())
    if CURRENCY in rows:
        codes.update(rows[CURRENCY].drop_nulls().unique().str.to_uppercase())
    if len(codes) > 1:
        raise InputError(
            f"{files[0].name} has amounts in {' and '.join(sorted(codes))}. "
            "Convert every amount to one currency."
        )
    return next(iter(codes), None)


def _unused_column_warnings(table: Table) -> Iterator[str]:
    """Name the columns that are not read but look important, unless the user turned them off."""
    turned_off: set[str] = set()
    for column in table.layout.columns:
        if table.layout.chosen.get(column.name) == "":
            turned_off |= column.keys
    for header in table.others:
        if key(header) in turned_off:
            continue
        for pattern, remedy in _UNUSED_COLUMN_REMEDIES.items():
            if re.search(pattern, key(header)):
                yield f"{table.name}: column {header!r} is not used. {remedy}"
                break


def _deviation_warnings(table: Table, rows: pl.DataFrame) -> Iterator[str]:
    missing = int(rows[SD_MISSING].sum())
    if missing:
        yield f"{table.name}: a deviation is missing in {missing:,} of the rows, and is taken as 0."
    clipped = int(rows[SD_CLIPPED].sum())
    if clipped:
        yield (
            f"{table.name}: in {clipped:,} of the rows, the samples' deviation is more than any "
            "law with that mean and maximum has. Those losses are taken to be all or nothing."
        )
