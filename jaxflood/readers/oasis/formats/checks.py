"""Checks on records, whose errors name the file, the row and the value that is wrong."""

from pathlib import Path

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats.files import REMAKE
from jaxflood.readers.oasis.formats.layouts import RANGES


def require(path: Path, rows: pl.DataFrame, column: str, *, valid: pl.Expr, rule: str) -> None:
    """Refuse the rows unless all are valid. `rule` completes "<column> is <value>, but"."""
    wrong = rows.filter(~valid.fill_null(False))
    if wrong.is_empty():
        return
    row = wrong.row(0, named=True)
    unit = "line" if path.suffix == ".csv" else "record"
    place = f"{unit} {row['row']}" if "row" in row else "header"
    if "event_id" in row and column != "event_id":
        place += f" (event {row['event_id']})"
    value = "empty" if row[column] is None else repr(row[column])
    tally = f" ({len(wrong):,} rows are wrong)" if len(wrong) > 1 else ""
    raise InputError(f"{path}, {place}: {column} is {value}, but {rule}{tally}. {REMAKE}")


def require_range(path: Path, rows: pl.DataFrame, column: str, *, low: float, high: float) -> None:
    inside = pl.col(column).is_between(low, high)
    require(path, rows, column, valid=inside, rule=f"it must be from {low} to {high:.7g}")


def require_field_ranges(path: Path, rows: pl.DataFrame) -> None:
    """Check every column that has a range in `layouts.RANGES`."""
    for column in rows.columns:
        if column in RANGES:
            low, high = RANGES[column]
            require_range(path, rows, column, low=low, high=high)


def require_unique(path: Path, rows: pl.DataFrame, key: list[str]) -> None:
    is_new = pl.struct(key).is_first_distinct()
    require(path, rows, key[-1], valid=is_new, rule=f"an earlier row has the same {', '.join(key)}")


def require_numbered(path: Path, rows: pl.DataFrame, column: str) -> None:
    in_place = pl.col(column) == pl.int_range(1, pl.len() + 1)
    rule = "Oasis reads this file by position: it must run 1, 2, 3"
    require(path, rows, column, valid=in_place, rule=rule)


def drop_repeats(path: Path, rows: pl.DataFrame, key: list[str]) -> pl.DataFrame:
    """The rows less exact repeats. Refuse rows that have one key and different values."""
    rows = rows.filter(pl.struct(pl.exclude("row")).is_first_distinct())
    require_unique(path, rows, key)
    return rows
