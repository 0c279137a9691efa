"""The table that says in which years each event occurs."""

from collections.abc import Sequence
from functools import partial

import polars as pl

from jaxflood.model.occurrences import Occurrences
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.unused_columns import refuse_frequencies
from jaxflood.readers.hazard.alternatives import check_alternatives, first_rows_of


def read_occurrences(tables: Sequence[Table], years: int) -> tuple[Occurrences, list[str]]:
    """The occurrences, and warnings, as when any is repeated."""
    pieces = [pl.DataFrame(schema={"event": str, "year": str})]
    for table in tables:
        pieces += table.read(partial(_events_and_years, years))
    frame = pl.concat(pieces)

    warnings = list(check_alternatives(tables, first_rows_of(tables[0])))
    repeats = frame.height - frame.n_unique()
    if repeats:
        rows_repeat = "rows repeat" if repeats > 1 else "row repeats"
        warnings.append(
            f"{tables[0].name}: {repeats:,} {rows_repeat} the event and year of another. "
            "Each counts as a further occurrence."
        )
    return Occurrences(frame), warnings


def _events_and_years(years: int, rows: Rows) -> pl.DataFrame:
    refuse_frequencies(rows, years)
    labels = pl.DataFrame({"event": rows.labels("event_id"), "year": rows.labels("year")})
    return labels.cast(pl.String)
