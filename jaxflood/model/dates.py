"""The dates of an event set's cells, which give events their order and a treaty its cover.

They are a frame with one row for each cell. `year` and `event` are the cell's labels, as text or
as anything that casts to it. `day` is the time since the start of the year, in days, on a calendar
that always has a 29 February: noon on 1 March is 60.5.
"""

from collections.abc import Sequence

import polars as pl

from jaxflood.errors import InputError

CELL = ("year", "event")


def as_text(dates: pl.DataFrame) -> pl.DataFrame:
    """With the labels as a summary has them."""
    return dates.with_columns(pl.col(CELL).cast(pl.String))


def merged_dates(parts: Sequence[pl.DataFrame | None]) -> pl.DataFrame | None:
    """The dates of every cell that any part dates. Parts that date one cell must agree."""
    dated = [as_text(dates) for dates in parts if dates is not None]
    if not dated:
        return None
    dates = pl.concat(dated).sort(*CELL, "day")
    day = pl.col("day")
    clashes = dates.filter(day.floor() != day.floor().first().over(CELL))
    if not clashes.is_empty():
        raise InputError(
            "Summaries merge only if they share one event set, but these put event "
            f"{clashes['event'][0]} of year {clashes['year'][0]} on different days."
        )
    return dates.unique(CELL, keep="first", maintain_order=True)
