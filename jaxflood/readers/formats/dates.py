"""When each row's event happens, from whichever columns of a date a table has.

A date that cannot be read is no fault, since most runs need none. It is null, with a warning.
"""

import re
from collections.abc import Iterator, Mapping

import polars as pl

from jaxflood.model.dates import day_of, in_sequence, on_calendar
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.table import Table

_OF_EVENT = "(occ|occurrence|event|loss|start)?"
_PARTS = {
    **{part: f"{_OF_EVENT}{part}(id|no)?" for part in ("year", "month", "hour", "minute", "time")},
    "day": f"{_OF_EVENT}day(id|no)?",
    "day of year": "dayofyear|doy|julianday",
    "date": f"{_OF_EVENT}(date|timestamp|datetime)(id|no)?",
    "sequence": "seq(uence)?(id|no)?",
}
# The parts, under names that no header has.
COLUMNS = {part: f" date {part}" for part in _PARTS}

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?i)(?:^|[T ])(\d\d?):(\d\d)(?::(\d\d))?[.\d]*\s*([ap]m)?.*"
_YEAR_MONTH_DAY = r"^(\d{4})(0[1-9]|1[0-2])([0-3]\d)(\.0)?$"
_FIELD_ORDERS = (("year", "month", "day"), ("day", "month", "year"), ("month", "day", "year"))
_INSTANT = 1e-12  # of a day: the step by which a sequence parts events at one time
_NOT_TEXT = (pl.Object, pl.Binary, pl.Duration)
_LAST_OF_FEBRUARY = 59  # as a day of a common year


def date_headers(table: Table) -> dict[str, str]:
    """The header of each part of a date that the table has. Its years may be dates too."""
    headers: dict[str, str] = {}
    for header in table.others:
        for part, pattern in _PARTS.items():
            if re.fullmatch(pattern, key(header)):
                headers.setdefault(part, header)
    year = table.header_of.get("year", "")
    if re.fullmatch(_PARTS["date"], key(year)):
        headers.setdefault("date", year)
    return headers if headers.keys() - {"year", "minute"} else {}


def date_cells(frame: pl.DataFrame, headers: Mapping[str, str]) -> dict[str, pl.Series]:
    """Some rows' cells, under the names in `COLUMNS`."""
    cells = {}
    for part, header in headers.items():
        column = frame[header]
        if column.dtype.is_numeric():
            cells[COLUMNS[part]] = column
        elif not column.dtype.is_nested() and column.dtype not in _NOT_TEXT:
            cells[COLUMNS[part]] = column.cast(pl.String).str.strip_chars().replace("", None)
    return cells


def read_days(rows: pl.DataFrame, year: str) -> pl.Series:
    """Each row's `day`, as in `model/dates.py`. The column `year` has its year's label."""

    def number(part: str) -> pl.Expr:
        if COLUMNS[part] not in rows:
            return pl.lit(None, pl.Float64)
        return pl.col(COLUMNS[part]).cast(pl.Float64, strict=False).fill_nan(None)

    written = _written_dates(rows.get_column(COLUMNS["date"], default=None))
    timed = _written_dates(rows.get_column(COLUMNS["time"], default=None))
    month = number("month")
    count = number("day of year")
    if COLUMNS["month"] not in rows:
        count = pl.coalesce(count, number("day"))
    elif rows[COLUMNS["month"]].dtype == pl.String:
        month = _month_number(pl.col(COLUMNS["month"]))

    day = pl.coalesce(written["day"], timed["day"], day_of(month, number("day")), _counted(count))
    by_hours = (number("hour") + number("minute").fill_null(0) / 60) / 24
    time = pl.coalesce(written["time"], timed["time"], by_hours, 0)
    time = (time + _INSTANT * number("sequence").fill_null(0)).clip(0, 1 - _INSTANT)
    calendar_year = pl.coalesce(written["year"], timed["year"], number("year"))
    place = pl.coalesce(
        *map(number, ("date", "time")),
        pl.when(count.max() >= 367).then(count),
        number("sequence"),
        pl.when(pl.lit(COLUMNS["day"] not in rows)).then(month + 12 * calendar_year.fill_null(0)),
    )
    parts = rows.select(
        pl.col(year).alias("label"), year=calendar_year, day=day + time, place=place
    )
    on_day = on_calendar(pl.col("year"), pl.col("day"), within="label")
    return parts.select(day=pl.coalesce(on_day, in_sequence(pl.col("place")))).to_series()


def unread_warnings(table: Table, rows: pl.DataFrame, days: pl.Series) -> Iterator[str]:
    """Name the columns, if some rows fill them and yet have no day."""
    headers = date_headers(table)
    columns = [COLUMNS[part] for part in headers if part != "year" and COLUMNS[part] in rows]
    if not columns or not days.has_nulls():
        return
    unread = rows.select(columns).filter(days.is_null(), pl.any_horizontal(pl.all().is_not_null()))
    if len(unread):
        example = " ".join(str(cell) for cell in unread.row(0) if cell is not None)
        yield (
            f"{table.name}: some dates in {', '.join(map(repr, headers.values()))}, such as "
            f"{example!r}, cannot be read, or can be read in two ways. Treaties will take those "
            "events as undated. Give the year first, as in 2025-01-31."
        )


def _counted(count: pl.Expr) -> pl.Expr:
    """From a day of a common year, which counts from 1 unless the column has a 0."""
    days_before = count - (count.min() >= 1).cast(pl.Float64)
    leap_day = (days_before >= _LAST_OF_FEBRUARY).cast(pl.Float64)
    is_day = (count >= 0) & (count.max() < 367)
    # A 366th day comes after the 365th, and is still in December.
    return pl.when(is_day).then((days_before + leap_day).clip(0, 365.999))


def _month_number(text: pl.Expr) -> pl.Expr:
    numbers = {name: float(number) for number, name in enumerate(_MONTHS, 1)}
    by_name = text.str.to_lowercase().str.head(3).replace_strict(numbers, default=None)
    return pl.coalesce(text.cast(pl.Float64, strict=False), by_name.cast(pl.Float64))


def _written_dates(cells: pl.Series | None) -> dict[str, pl.Expr]:
    """The `year`, the `day` and the `time` of day that each cell writes out, where it does."""
    names = ("year", "day", "time")
    if cells is None:
        return {name: pl.lit(None, pl.Float64) for name in names}
    distinct = cells.drop_nulls().unique()
    text = distinct.cast(pl.String)
    parsed = _calendar_dates(text).with_columns(cell=distinct, time=_time_of_day(text))
    by_row = cells.to_frame("cell").join(parsed, "cell", how="left", maintain_order="left")
    return {name: pl.lit(by_row[name]) for name in names}


def _time_of_day(text: pl.Series) -> pl.Series:
    hour, minute, second, half = text.str.extract_groups(_CLOCK).struct.unnest()
    hours = hour.cast(pl.Float64)
    on_dial = hours % 12 + 12 * (half.str.to_lowercase() == "pm").cast(pl.Float64)
    minutes = minute.cast(pl.Float64) + second.cast(pl.Float64).fill_null(0) / 60
    return (on_dial.fill_null(hours) + minutes / 60) / 24


def _calendar_dates(text: pl.Series) -> pl.DataFrame:
    """The order of day and month is that which fits every cell. Where two fit, they must agree."""
    text = text.str.replace(_CLOCK, "")
    if text.str.contains(_YEAR_MONTH_DAY).all():  # or else they are serial numbers
        text = text.str.replace(_YEAR_MONTH_DAY, "${1}-${2}-${3}")
    is_number = text.cast(pl.Float64, strict=False).is_not_null()
    words = text.set(is_number, None).str.extract_all(r"\d+|\pL{3,}").to_frame("words")

    readings = []
    for order in _FIELD_ORDERS:
        word = {name: pl.col("words").list.get(i, null_on_oob=True) for i, name in enumerate(order)}
        day = day_of(_month_number(word["month"]), word["day"].cast(pl.Float64, strict=False))
        fits = (word["day"].str.len_chars() <= 2) & (pl.col("words").list.len() <= 3)
        fits &= ~word["month"].str.contains(r"\d{3}")
        year = word["year"].cast(pl.Float64, strict=False)
        fits &= word["year"].is_null() | year.is_not_null()
        readings.append(words.select(year=pl.when(fits).then(year), day=pl.when(fits).then(day)))

    counts = [reading["day"].count() for reading in readings]
    best = [
        reading for reading, count in zip(readings, counts, strict=True) if count == max(counts)
    ]
    days = [pl.lit(reading["day"]) for reading in best]
    is_settled = pl.min_horizontal(days) == pl.max_horizontal(days)
    years = [pl.when(reading["day"].is_not_null()).then(reading["year"]) for reading in best]
    return words.select(year=pl.coalesce(years), day=pl.when(is_settled).then(pl.coalesce(days)))
