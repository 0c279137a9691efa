"""Some rows of a table, whose cells become checked labels and numbers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxflood.readers.formats import numbers, units
from jaxflood.readers.formats.columns import Column
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.source import ROW

SHOWN = 3
_TOTAL = r"(?i)^((grand |sub-?)?totals?|sum):?$"
_NO_LABEL = r"(?i)^(na|#?n/a|nan|null|none|<na>|#[a-z/0]+[!?])$"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = rf"(?:[0-3]?\d(?:st|nd|rd|th)?|{_MONTH})"
_DAYS = rf"(?:{_DAY}[-/., ]+{_DAY}|{_MONTH})"
_TIME = r"(?:[T ]\d\d?:.*)?"
_DATE = rf"(?i)^(?:(\d{{4}})[-/. ]{_DAYS}|{_DAYS}[-/., ]+(\d{{4}})){_TIME}$"


@dataclass
class Fault(Exception):
    """One thing that is wrong with some rows."""

    header: str
    problem: str
    remedy: str
    count: int
    examples: list[str]

    @classmethod
    def of(
        cls, header: str, problem: str, remedy: str, rows: pl.Series, cells: pl.Series
    ) -> "Fault":
        examples = [
            f"row {row}" + (f" has {cell!r:.60}" * (cell not in (None, "")))
            for row, cell in zip(rows[:SHOWN], cells[:SHOWN], strict=True)
        ]
        return cls(header, problem, remedy, len(rows), examples)

    def describe(self, source: str, *, complete: bool = True) -> str:
        count = "at least " * (not complete) + f"{self.count:,} row" + "s" * (self.count > 1)
        examples = ", ".join(self.examples[:SHOWN]) + ", ..." * (self.count > SHOWN)
        where = f"{source}: column {self.header!r}"
        return f"{where} {self.problem} in {count} ({examples}). {self.remedy}"


class Rows:
    def __init__(
        self,
        frame: pl.DataFrame,
        layout: Layout,
        found: Mapping[str, str],
        decimal: str | None,
        assumed: str | None,
    ) -> None:
        """`decimal` is the mark that earlier rows settled on; `assumed` is the last resort."""
        self.frame, self.layout, self.found = frame, layout, found
        columns = [frame[h] for name, h in found.items() if layout.column(name).kind != "label"]
        texts = [column.cast(pl.String) for column in columns if not column.dtype.is_numeric()]
        self.decimal = decimal or numbers.decimal_mark(texts)
        if not self.decimal and any(numbers.has_mark(text).any() for text in texts):
            self.decimal = assumed

    def refuse(self, name: str, bad: pl.Series | np.ndarray, problem: str, remedy: str) -> None:
        """Raise a `Fault` if any row is `bad`."""
        if not bad.any():
            return
        header = self.found[name]
        rows = self.frame.filter(pl.Series(bad))
        raise Fault.of(header, problem, remedy, rows[ROW], rows[header])

    def precision(self, name: str) -> float:
        """The gap between 1 and the next number, in the type that the column is stored as."""
        kind = str(self.frame[self.found[name]].dtype)
        return {"Float16": 2.0**-10, "Float32": 2.0**-23}.get(kind, 2.0**-52)

    def labels(self, name: str) -> pl.Series:
        """Int64 if each label is an integer written plainly, which is faster; else String."""
        column = self.frame[self.found[name]].alias(name)
        if column.dtype.is_float():
            self._refuse_empty(name, column.fill_nan(None).is_null())
            self._refuse_rounded(name, column.abs() >= 2 / self.precision(name))
            if (column == column.floor()).all():
                return column.cast(pl.Int64)
        if (integers := as_integers(column)) is not None:
            return integers
        text = _trimmed(column)
        self._refuse_empty(name, text.fill_null("") == "")
        if text.str.contains(".", literal=True).any():
            self._refuse_rounded(name, text.str.contains(r"^\d\.\d+[eE]\+\d\d$"))
            text = text.str.replace(r"^(0|-?[1-9]\d*)\.0+$", "${1}")
        self.refuse(name, text.str.contains(_TOTAL), "marks a total", "Remove rows of totals.")
        self.refuse(name, text == self.found[name], "repeats the header", "Remove such rows.")
        if name in ("year", "event_id"):  # elsewhere NA may be Namibia, and must be in a table
            self._refuse_empty(name, text.str.contains(_NO_LABEL))
        return self._years(text) if name == "year" else text

    def text(self, name: str) -> pl.Series:
        """Labels as String, where an empty cell, or an absent column, is null."""
        if name not in self.found:
            return pl.repeat(None, self.frame.height, dtype=pl.String, eager=True).alias(name)
        column = self.frame[self.found[name]].alias(name)
        if column.dtype.is_float():
            column = column.fill_nan(None)
            self._refuse_rounded(name, column.abs() >= 2 / self.precision(name))
        return _trimmed(column).str.replace(r"^(-?\d+)\.0+$", "${1}").replace("", None)

    def numbers(
        self, name: str, allowed: Column | None = None, *, percent: bool | None = False
    ) -> np.ndarray:
        """Float64 values, each within the range of its column. An absent column is empty.

        `percent` says that ratios are percentages whatever the header, or None that they may be.
        """
        allowed = allowed or self.layout.column(name)
        if name not in self.found:
            return np.full(self.frame.height, allowed.empty, float)
        column = cells = self.frame[self.found[name]]
        if not column.dtype.is_numeric():
            column = self._parse(name, allowed, column.cast(pl.String))
        if allowed.kind == "ratio" and (percent is not False or units.split_ratio(cells.name)[1]):
            column = self._percentages(name, column.cast(pl.Float64), cells, sure=bool(percent))
        elif "%" in cells.name:
            remedy = f"Take the sign out of the header. {allowed.remedy}"
            self.refuse(name, column.is_not_null(), "has a % sign in its header", remedy)
        column = column.cast(pl.Float64)
        if allowed.empty is not None:
            column = column.fill_null(allowed.empty)
        elif column.has_nulls():
            self._refuse_empty(name, column.is_null())
        values = column.to_numpy()
        if values.size and not allowed.low <= values.min() <= values.max() <= allowed.high:
            gaps = allowed.empty is not None and np.isnan(allowed.empty)
            self.refuse(name, np.isnan(values) & (not gaps), "is not a number", allowed.remedy)
            outside = (values < allowed.low) | (values > allowed.high)
            self.refuse(name, outside, "is out of range", allowed.remedy)
        if allowed.kind == "whole":
            self.refuse(name, values != np.floor(values), "is not a whole number", allowed.remedy)
        return values

    def unit(self, stated: float | None) -> np.ndarray | float:
        """Of the depths, in metres: from a column of units, else as `stated`, else NaN."""
        if "unit" not in self.found:
            return stated or np.nan
        names = self.text("unit").str.to_lowercase()
        unit = names.replace_strict(
            units.METRES, default=np.nan, return_dtype=pl.Float64
        ).to_numpy()
        remedy = f"Give {units.KNOWN}. If the column means something else, add --column unit=none."
        self.refuse("unit", np.isnan(unit), "is not a unit of depth", remedy)
        self.refuse("unit", unit != (stated or unit), "differs from the header's unit", "Keep one.")
        return unit

    def _percentages(self, name: str, values: pl.Series, cells: pl.Series, sure: bool) -> pl.Series:
        """Fractions, from a column of percentages in which a cell need not have the sign."""
        bare = ~cells.cast(pl.String).str.contains("%", literal=True).fill_null(True)
        if not sure and not (bare & (values > 1)).any():  # Excel stores 5% as 0.05
            self.refuse(
                name,
                (bare & (values > 0)).fill_null(False),
                "has a % sign in its header, or the word, but may hold fractions",
                "Put the sign in each cell, or take it out of the header.",
            )
        return (values / 100).zip_with(bare, values)

    def _years(self, text: pl.Series) -> pl.Series:
        """A date stands for its year, so that the floods of one year are added."""
        if not text.str.contains("[-/. ]").any():
            return text
        short = text.str.contains(rf"(?i)^{_DAYS}[-/., ]+\d\d{_TIME}$")
        self.refuse("year", short, "holds a date with no century", "Give the year alone.")
        year = text.str.replace(_DATE, "${1}${2}")
        year = year.str.strip_chars_start("0").zip_with(year != text, text)
        return year if (integers := as_integers(year)) is None else integers

    def _parse(self, name: str, allowed: Column, text: pl.Series) -> pl.Series:
        if self.decimal == "." or not numbers.has_mark(text).any():
            plain = text.cast(pl.Float64, strict=False)
            if plain.null_count() == text.null_count():
                return plain
        text = numbers.tidy(text)
        money, ratio = allowed.kind == "money", allowed.kind in ("ratio", "share")
        values = numbers.parse(text, self.decimal or ".", money=money, ratio=ratio)
        mark = {".": " with a decimal point", ",": " with a decimal comma"}.get(self.decimal or "")
        unread = values.is_null() & text.is_not_null()
        self.refuse(name, unread & ~numbers.has_mark(text), "is not a number", allowed.remedy)
        self.refuse(name, unread, f"is not a number{mark or ''}", allowed.remedy)
        if not self.decimal:
            remedy = "Say which mark is the decimal one, with --decimal . or --decimal ,"
            self.refuse(name, numbers.has_mark(text), "could hold thousands or decimals", remedy)
        signs = numbers.currency(text)
        if (first := signs.drop_nulls().first()) is not None:
            remedy = "Convert every amount to one currency."
            self.refuse(name, signs != first, f"changes currency from {first!s}", remedy)
        return values

    def _refuse_empty(self, name: str, bad: pl.Series) -> None:
        remedy = "Fill in the cell, or remove the row if it holds totals, units or a note."
        self.refuse(name, bad, "is missing a value", remedy)

    def _refuse_rounded(self, name: str, bad: pl.Series) -> None:
        remedy = "Export the ids again, as text or as integers."
        self.refuse(name, bad, "holds an id that may have lost digits", remedy)


def _trimmed(column: pl.Series) -> pl.Series:
    """An accent is the same whether it is stored with its letter or after it."""
    text = column.cast(pl.String).str.strip_chars()
    plain = text.str.len_bytes().sum() == text.str.len_chars().sum()
    return text if plain else text.str.normalize("NFC")


def as_integers(labels: pl.Series) -> pl.Series | None:
    """The labels as Int64, if that loses nothing: "007" is not 7."""
    if not (labels.dtype.is_integer() or labels.dtype == pl.String):
        return None
    integers = labels.cast(pl.Int64, strict=False)
    if integers.has_nulls():
        return None
    exact = labels.dtype.is_integer() or (integers.cast(pl.String) == labels).all()
    return integers if exact else None
