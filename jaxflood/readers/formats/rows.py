"""Turns the cells of a batch of rows into checked labels and numbers, and describes faults."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxflood.readers.formats import labels, money, numbers, units
from jaxflood.readers.formats.columns import Column
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.source import ROW

EXAMPLES_SHOWN = 3  # how many examples a message gives
_EPSILON = {"Float16": 2.0**-10, "Float32": 2.0**-23, "Float64": 2.0**-52}
_NO_TOTALS = "Remove rows of totals, averages and notes."
_MARK_WORDS = {".": " with a decimal point", ",": " with a decimal comma"}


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
        """The fault of the rows with these numbers, whose `cells` are at fault."""
        examples = [
            f"row {row}" if cell in (None, "") else f"row {row} has {cell!r:.60}"
            for row, cell in zip(rows[:EXAMPLES_SHOWN], cells[:EXAMPLES_SHOWN], strict=True)
        ]
        return cls(header, problem, remedy, count=len(rows), examples=examples)

    def describe(self, source: str, *, complete: bool = True) -> str:
        """The message for the user. `complete` says whether all such rows were counted."""
        count = f"{self.count:,} rows" if self.count > 1 else f"{self.count} row"
        if not complete:
            count = f"at least {count}"
        examples = ", ".join(self.examples[:EXAMPLES_SHOWN])
        if self.count > EXAMPLES_SHOWN:
            examples += ", ..."
        where = f"{source}: column {self.header!r}"
        return f"{where} {self.problem} in {count} ({examples}). {self.remedy}"


class Rows:
    """A batch of rows, whose columns are asked for by our names. A bad cell raises a `Fault`."""

    def __init__(
        self,
        frame: pl.DataFrame,
        layout: Layout,
        headers: Mapping[str, str],
        *,
        settled_decimal: str | None,
        assumed_decimal: str | None,
        currency_of: dict[str, str],
    ) -> None:
        """The decimal mark is that of earlier rows, else that which these show, else assumed.

        `currency_of` has each header's currency so far, and gains those that the cells show.
        """
        self._currency_of = currency_of
        self.frame = frame
        self.layout = layout
        self.header_of = headers
        """The header of each of our columns."""
        figures = [
            frame[header] for name, header in headers.items() if layout.column(name).kind != "label"
        ]
        texts = [column.cast(pl.String) for column in figures if not column.dtype.is_numeric()]
        self.decimal = settled_decimal or numbers.decimal_mark(texts)
        if not self.decimal and any(numbers.has_mark(text).any() for text in texts):
            self.decimal = assumed_decimal

    def refuse(self, name: str, bad: pl.Series | np.ndarray, problem: str, remedy: str) -> None:
        """Raise a `Fault` if any row is `bad`."""
        if not bad.any():
            return
        header = self.header_of[name]
        rows = self.frame.filter(pl.Series(bad))
        raise Fault.of(header, problem, remedy, rows[ROW], rows[header])

    def precision(self, name: str) -> float:
        """The gap between 1 and the next number, in the type that the column is stored as."""
        stored_type = str(self._cells(name).dtype)
        return _EPSILON.get(stored_type, _EPSILON["Float64"])

    def labels(self, name: str) -> pl.Series:
        """Int64 if each label is an integer written plainly, which is faster; else String."""
        column = self._cells(name).alias(name)
        if column.dtype.is_float():
            self._refuse_empty(name, column.fill_nan(None).is_null())
            self._refuse_rounded(name, column.abs() >= 2 / self.precision(name))
            if (column == column.floor()).all():
                return column.cast(pl.Int64)
        integers = labels.as_integers(column)
        if integers is not None:
            return integers

        text = labels.trimmed(column)
        self._refuse_empty(name, text.fill_null("") == "")
        if text.str.contains(".", literal=True).any():
            self._refuse_rounded(name, text.str.contains(labels.SCIENTIFIC))
            text = text.str.replace(r"^(0|-?[1-9]\d*)\.0+$", "${1}")  # 7.0 is 7
        is_year_or_event = name in ("year", "event_id")
        is_total = text.str.contains(labels.SUMMARY_ROW if is_year_or_event else labels.TOTAL)
        self.refuse(name, is_total, "marks a total", _NO_TOTALS)
        self.refuse(name, text == self.header_of[name], "repeats the header", "Remove such rows.")
        if is_year_or_event:  # elsewhere NA may be Namibia, and must be in a table
            self._refuse_empty(name, text.str.contains(labels.MISSING))
        if name != "year":
            return text
        years = self._years(text)
        if years.dtype == pl.String:
            is_odd = labels.words_among_numbers(years)
            self.refuse(name, is_odd, "holds words among its years", _NO_TOTALS)
        return years

    def text(self, name: str) -> pl.Series:
        """Labels as String, where an empty cell, or an absent column, is null."""
        if name not in self.header_of:
            return pl.repeat(None, self.frame.height, dtype=pl.String, eager=True).alias(name)
        column = self._cells(name).alias(name)
        if column.dtype.is_float():
            column = column.fill_nan(None)
            self._refuse_rounded(name, column.abs() >= 2 / self.precision(name))
        text = labels.trimmed(column).str.replace(r"^(-?\d+)\.0+$", "${1}")  # 7.0 is 7
        return text.replace("", None)

    def numbers(
        self, name: str, allowed: Column | None = None, *, percent: bool | None = False
    ) -> np.ndarray:
        """Float64 values, each within the range of its column. An absent column is empty.

        `percent` says that ratios are percentages whatever the header, or None that they may be.
        """
        allowed = allowed or self.layout.column(name)
        if name not in self.header_of:
            return np.full(self.frame.height, allowed.empty, float)
        cells = self._cells(name)
        if cells.dtype.is_numeric():
            column = cells
        else:
            column = self._parse(name, allowed, cells.cast(pl.String))
        may_be_percent = percent is not False or units.split_ratio(cells.name).is_percent
        if allowed.kind == "ratio" and may_be_percent:
            column = self._percentages(name, column.cast(pl.Float64), cells, sure=bool(percent))
        elif allowed.kind == "share" and "%" in cells.name:
            column = self._percentages(name, column.cast(pl.Float64), cells, sure=False)
        elif "%" in cells.name:
            remedy = f"Take the sign out of the header. {allowed.remedy}"
            self.refuse(name, column.is_not_null(), "has a % sign in its header", remedy)
        column = column.cast(pl.Float64)
        if allowed.kind == "money":
            column = self._scaled(name, column)
        if allowed.empty is not None:
            column = column.fill_null(allowed.empty)
        elif column.has_nulls():
            self._refuse_empty(name, column.is_null())
        values = column.to_numpy()
        self._check_range(name, values, allowed)
        return values

    def depths(self, stated_unit: float | None, ground: np.ndarray | float = 0) -> np.ndarray:
        """The depths of floods above the `ground`, in metres. One that no flood has is refused."""
        name = "depth" if "depth" in self.header_of else "water_level"
        depth = self.numbers(name) * self.unit(stated_unit) - ground
        self.refuse(
            name,
            depth > self.layout.deepest,
            "is deeper than any flood",
            "It may be a map's mark for no data: remove such rows. If the depths are real, "
            "check their unit, or cut them to the last depth of the curves.",
        )
        return depth

    def unit(self, stated: float | None) -> np.ndarray | float:
        """The depths' unit, in metres: from a column of units, else as `stated`, else NaN."""
        if "unit" not in self.header_of:
            return stated or np.nan
        names = self.text("unit").str.to_lowercase()
        metres = names.replace_strict(units.METRES, default=np.nan, return_dtype=pl.Float64)
        unit = metres.to_numpy()
        remedy = f"Give {units.KNOWN}. If the column means something else, add --column unit=none."
        self.refuse("unit", np.isnan(unit), "is not a unit of depth", remedy)
        if stated:
            self.refuse("unit", unit != stated, "differs from the header's unit", "Keep one.")
        return unit

    def _cells(self, name: str) -> pl.Series:
        return self.frame[self.header_of[name]]

    def _scaled(self, name: str, amounts: pl.Series) -> pl.Series:
        """The amounts in whole units, if their header states a scale."""
        cells = self._cells(name)
        scale = money.split_money(cells.name).scale
        if scale == 1:
            return amounts
        if not cells.dtype.is_numeric():
            scaled_twice = numbers.has_scale(numbers.tidy(cells.cast(pl.String)))
            self.refuse(name, scaled_twice, "has a scale in its header and a cell", "Keep one.")
        return amounts * scale

    def _check_range(self, name: str, values: np.ndarray, allowed: Column) -> None:
        # A NaN also fails this comparison.
        if values.size and not allowed.low <= values.min() <= values.max() <= allowed.high:
            nan_means_empty = allowed.empty is not None and np.isnan(allowed.empty)
            if not nan_means_empty:
                self.refuse(name, np.isnan(values), "is not a number", allowed.remedy)
            outside = (values < allowed.low) | (values > allowed.high)
            self.refuse(name, outside, "is out of range", allowed.remedy)
        if allowed.kind == "whole":
            self.refuse(name, values != np.floor(values), "is not a whole number", allowed.remedy)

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
        no_century = text.str.contains(labels.DATE_WITHOUT_CENTURY)
        self.refuse("year", no_century, "holds a date with no century", "Give the year alone.")
        return labels.dates_as_years(text)

    def _parse(self, name: str, allowed: Column, text: pl.Series) -> pl.Series:
        """The numbers in a column of text, by Polars' fast cast if that reads every cell."""
        if self.decimal == "." or not numbers.has_mark(text).any():
            plain = text.cast(pl.Float64, strict=False)
            if plain.null_count() == text.null_count():
                return plain
        text = numbers.tidy(text)
        values = numbers.parse(
            text,
            self.decimal or ".",
            money=allowed.kind == "money",
            ratio=allowed.kind in ("ratio", "share"),
        )
        unread = values.is_null() & text.is_not_null()
        marked = numbers.has_mark(text)
        with_mark = _MARK_WORDS.get(self.decimal or "", "")
        self.refuse(name, unread & ~marked, "is not a number", allowed.remedy)
        self.refuse(name, unread, f"is not a number{with_mark}", allowed.remedy)
        if not self.decimal:
            remedy = "Say which mark is the decimal one, with --decimal . or --decimal ,"
            self.refuse(name, marked, "could hold thousands or decimals", remedy)
        self._refuse_mixed_currencies(name, text)
        return values

    def _refuse_mixed_currencies(self, name: str, text: pl.Series) -> None:
        written = numbers.currency(text)
        header = self.header_of[name]
        for sign in written.drop_nulls().unique(maintain_order=True):
            currency = money.currency_code(sign)
            first = self._currency_of.setdefault(header, currency)
            if not money.may_be_same(first, currency):
                problem = f"changes currency from {first}"
                self.refuse(name, written == sign, problem, money.ONE_CURRENCY)
            if money.is_code(currency):
                self._currency_of[header] = currency

    def _refuse_empty(self, name: str, bad: pl.Series) -> None:
        remedy = "Fill in the cell, or remove the row if it holds totals, units or a note."
        self.refuse(name, bad, "is missing a value", remedy)

    def _refuse_rounded(self, name: str, bad: pl.Series) -> None:
        remedy = "Export the ids again, as text or as integers."
        self.refuse(name, bad, "holds an id that may have lost digits", remedy)
