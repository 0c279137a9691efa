"""The dates of an event set's cells, which give events their order and a treaty its cover.

They are a frame with one row for each cell. `year` and `event` are the cell's labels, as text or
as anything that casts to it. `day` is the time since the start of the year, in days, on a calendar
that always has a 29 February: noon on 1 March is 60.5. It runs on past 366 where a year of the
catalogue spans two of the calendar. It is negative where only an event's place in order is known.
"""

from collections.abc import Sequence
from itertools import accumulate

import polars as pl

from jaxflood.financial.conditions import DAYS

CELL = ("year", "event")
_MONTH_LENGTHS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_LAST_PLACE = 2.0**42  # above any count of milliseconds since 1970


def day_of(month: pl.Expr, day: pl.Expr) -> pl.Expr:
    """From a month and a day of it, both from 1. It is null if there is no such date."""
    months = [float(number) for number in range(1, 13)]
    month = month.cast(pl.Float64)
    length = month.replace_strict(months, _MONTH_LENGTHS, default=None)
    start = month.replace_strict(months, [0, *accumulate(_MONTH_LENGTHS[:-1])], default=None)
    return pl.when(day >= 1, day < length + 1).then(start + day - 1)


def on_calendar(year: pl.Expr, day: pl.Expr, *, within: str) -> pl.Expr:
    """Count from the first calendar `year` among the rows that share the column `within`."""
    return day + DAYS * (year - year.min().over(within)).fill_null(0)


def in_sequence(place: pl.Expr) -> pl.Expr:
    """The `day` of an event of which a number gives only the order."""
    return pl.when(place.abs() < _LAST_PLACE).then(place - _LAST_PLACE)


def as_text(dates: pl.DataFrame) -> pl.DataFrame:
    """With the labels as a summary has them."""
    return dates.with_columns(pl.col(CELL).cast(pl.String))


def earliest(dates: pl.DataFrame) -> pl.DataFrame | None:
    """An event that has several days happens on the first. None if no event has any."""
    dated = dates.drop_nulls("day").group_by(CELL, maintain_order=True).agg(pl.col("day").min())
    return dated if len(dated) else None


def merged_dates(parts: Sequence[pl.DataFrame | None]) -> pl.DataFrame | None:
    """The dates of every cell that any part dates."""
    dated = [as_text(dates) for dates in parts if dates is not None]
    return earliest(pl.concat(dated).sort(CELL)) if dated else None
