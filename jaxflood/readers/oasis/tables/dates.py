"""The dates of an Oasis run's occurrences."""

import numpy as np
import polars as pl

from jaxflood.model.dates import day_of, in_sequence, on_calendar
from jaxflood.readers.formats.dates import COLUMNS, read_days

_ON_CALENDAR = 1  # the bits of the header's date options
_IN_MINUTES = 2
_MINUTES = 24 * 60
_DAY_ZERO = np.datetime64("0000-03-01")  # from which Oasis counts
_TITLES = {
    "occ_year": "year",
    "occ_month": "month",
    "occ_day": "day",
    "occ_hour": "hour",
    "occ_minute": "minute",
    "occ_date_id": "sequence",
}


def days_of_binary(rows: pl.DataFrame, date_options: int) -> pl.Series:
    """Each row's `day`, as in `model/dates.py`. A date id on no calendar gives only the order."""
    if not date_options & _ON_CALENDAR:
        return rows.select(day=in_sequence(pl.col("occ_date_id").cast(pl.Float64))).to_series()
    steps_a_day = _MINUTES if date_options & _IN_MINUTES else 1
    days, steps = np.divmod(rows["occ_date_id"].to_numpy().astype(np.int64), steps_a_day)
    dates = _DAY_ZERO + days
    months = dates.astype("datetime64[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    parts = rows.select(
        "period_no",
        year=years,
        month=month + 1,
        day=(dates - months).astype(np.int64) + 1 + steps / steps_a_day,
    )
    day = day_of(pl.col("month"), pl.col("day"))
    return parts.select(day=on_calendar(pl.col("year"), day, within="period_no")).to_series()


def days_of_text(cells: pl.DataFrame) -> pl.Series:
    """The same from the columns of occurrence.csv, as `records.scan` gives them."""
    names = {title: COLUMNS[part] for title, part in _TITLES.items() if title in cells}
    return read_days(cells.rename(names), "period_no")
