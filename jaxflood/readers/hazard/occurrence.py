"""The table that says in which years each event occurs."""

from collections.abc import Sequence
from functools import partial

import polars as pl

from jaxflood.model.occurrences import Occurrences
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.unused_columns import refuse_frequencies


def read_occurrences(tables: Sequence[Table], years: int) -> tuple[Occurrences, list[str]]:
    """The occurrences, and warnings."""
    pieces = [piece for table in tables for piece in table.read(partial(_convert, years))]
    frame = pl.concat([pl.DataFrame(schema={"event": str, "year": str}), *pieces])
    repeats = frame.height - frame.n_unique()
    warning = (
        f"{tables[0].name}: {repeats:,} row{'s repeat' if repeats > 1 else ' repeats'} the event "
        "and year of another. Each counts as a further occurrence."
    )
    return Occurrences(frame), [warning] * bool(repeats)


def _convert(years: int, rows: Rows) -> pl.DataFrame:
    refuse_frequencies(rows, years)
    return pl.DataFrame({"event": rows.labels("event_id"), "year": rows.labels("year")}).cast(
        pl.String
    )
