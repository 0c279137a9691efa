"""The table that says in which years each event occurs."""

from collections.abc import Mapping, Sequence
from functools import partial

import polars as pl

from jaxflood.model.occurrences import Occurrences
from jaxflood.model.source import InputTable
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.dates import date_cells, date_headers, read_days, unread_warnings
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.unused_columns import refuse_frequencies
from jaxflood.readers.hazard.alternatives import check_alternatives, first_rows_of


def read_occurrences(tables: Sequence[Table], years: int) -> tuple[Occurrences, list[str]]:
    """The occurrences, and warnings, as when any is repeated."""
    pieces = [pl.DataFrame(schema={"event": str, "year": str})]
    for table in tables:
        headers = date_headers(table)
        convert = partial(_events_and_years, years, headers)
        pieces += table.read(convert, others=list(headers.values()))
    frame = pl.concat(pieces, how="diagonal_relaxed")

    warnings = list(check_alternatives(tables, first_rows_of(tables[0])))
    if frame.width > 2:
        days = read_days(frame, "year")
        warnings += unread_warnings(tables[0], frame, days)
        frame = frame.select("event", "year", day=days)
    repeats = frame.height - frame.n_unique()
    if repeats:
        rows_repeat = "rows repeat" if repeats > 1 else "row repeats"
        warnings.append(
            f"{tables[0].name}: {repeats:,} {rows_repeat} the event and year of another. "
            "Each counts as a further occurrence."
        )
    return Occurrences(frame), warnings


def account_for_occurrences(table: Table) -> InputTable:
    dates = list(date_headers(table).values())
    return account_for(table, "occurrence table", jointly={"date": dates})


def _events_and_years(years: int, date_parts: Mapping[str, str], rows: Rows) -> pl.DataFrame:
    refuse_frequencies(rows, years)
    labels = pl.DataFrame({"event": rows.labels("event_id"), "year": rows.labels("year")})
    return labels.cast(pl.String).with_columns(**date_cells(rows.frame, date_parts))
