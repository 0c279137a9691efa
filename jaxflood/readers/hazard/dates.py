"""The dates of a hazard table's floods, from a pass over the columns that give them."""

from collections.abc import Mapping, Sequence
from functools import partial

import polars as pl

from jaxflood.model.dates import earliest
from jaxflood.readers.formats.dates import date_cells, date_headers, read_days, unread_warnings
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

_LABELS = ("year", "event_id")


def dating_headers(table: Table) -> dict[str, str]:
    """Those of its dates, if it has years and events for them to date."""
    return date_headers(table) if table.header_of.keys() >= set(_LABELS) else {}


def read_dates(tables: Sequence[Table], warnings: list[str]) -> pl.DataFrame | None:
    """As `EventSet.dates`."""
    dated = [table for table in tables if dating_headers(table)]
    pieces: list[pl.DataFrame] = []
    for table in dated:
        headers = date_headers(table)
        convert = partial(_distinct_dates, headers)
        pieces += table.read(convert, only=_LABELS, others=list(headers.values()))
    if not pieces:
        return None
    rows = pl.concat(pieces, how="diagonal_relaxed")
    days = read_days(rows, "year")
    warnings += unread_warnings(dated[0], rows, days)
    return earliest(rows.select("year", "event", day=days))


def _distinct_dates(headers: Mapping[str, str], rows: Rows) -> pl.DataFrame:
    labels = {"year": rows.labels("year"), "event": rows.labels("event_id")}
    distinct = pl.DataFrame(labels | date_cells(rows.frame, headers)).unique(maintain_order=True)
    return distinct.with_columns(pl.col("year", "event").cast(pl.String))
