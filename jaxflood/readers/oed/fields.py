"""An OED table that is read whole, so that it can be checked against the other tables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.base import Sources
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.table import open_tables
from jaxflood.readers.oed import perils
from jaxflood.readers.oed.unread import doubtful_headers, filled_headers, unread_warnings

NO_DATE = "holds no date, or one that can be read in two ways,"
YEAR_FIRST = "Give the year first, as in 2025-01-31."
_PLAIN_DATES = ("%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y")


class Fields:
    """The rows of all a table's files, end to end. Every refusal names the file and the row."""

    def __init__(self, source: Any, layout: Layout, decimal: str | None) -> None:
        self.tables, self.warnings = open_tables(Sources(source), layout, decimal)
        self.name = self.tables[0].name
        self._parts: list[tuple[str, Rows]] = []
        self.unread: list[str] = []
        """The headers of columns that are filled, may matter, and are not in the layout."""
        for table in self.tables:
            batches = list(
                table.read(lambda rows: rows, others=doubtful_headers(table), whole=True)
            )
            self._parts += [(table.name, rows) for rows in batches]
            filled = filled_headers(table, [rows.frame for rows in batches])
            self.unread += filled
            self.warnings += [*table.source.warnings, *unread_warnings(table, filled)]
        if not self._parts:
            raise InputError(f"{self.name}: the {layout.role} table has no rows. Is it cut off?")
        self.count = sum(rows.frame.height for _, rows in self._parts)
        self.decimal = next((rows.decimal for _, rows in self._parts if rows.decimal), None)

    def __contains__(self, name: str) -> bool:
        return name in self.tables[0].header_of

    def numbers(self, name: str) -> np.ndarray:
        return np.concatenate(self._from_each_file(lambda rows: rows.numbers(name)))

    def text(self, name: str) -> pl.Series:
        """An empty cell, or an absent column, is ""."""
        return pl.concat(self._from_each_file(lambda rows: rows.text(name))).fill_null("")

    def code(self, name: str) -> pl.Series:
        return self.text(name).str.to_uppercase()

    def ids(self, name: str) -> pl.Series:
        """Text that no row may lack."""
        return pl.concat(self._from_each_file(lambda rows: rows.labels(name).cast(pl.String)))

    def dates(self, name: str, needed: np.ndarray) -> np.ndarray:
        """Days, which the `needed` rows must have. Others may have NaT."""
        dates = read_dates(self.text(name))
        unread = needed & dates.is_null().to_numpy()
        self.refuse(name, unread, NO_DATE, YEAR_FIRST)
        return dates.to_numpy()

    def perils(self, name: str, modelled: Sequence[int], needed: np.ndarray) -> np.ndarray:
        """Whether each row lists each modelled peril. An empty cell lists all."""
        listed = self.peril_bits(name)
        remedy = "Give OED's codes with semicolons, such as WW1;ORF."
        self.refuse(name, needed & (listed == 0), "has an unknown code", remedy)
        shared = listed[:, None] & np.array(modelled)
        partly = ((shared != 0) & (shared != np.array(modelled))).any(axis=1)
        remedy = f"Name the hazard's peril with --peril, as {perils.CHOICES}."
        self.refuse(name, needed & partly, "lists only some kinds of flood", remedy)
        return shared != 0

    def peril_bits(self, name: str) -> np.ndarray:
        texts = self.text(name)
        bits = {text: perils.parse(text or "AA1") for text in texts.unique()}
        return texts.replace_strict(bits, return_dtype=pl.Int64).to_numpy()

    def refuse(self, name: str, bad: np.ndarray | pl.Series, problem: str, remedy: str) -> None:
        if not bad.any():
            return
        if name not in self:
            raise InputError(f"{self.name} has no column {name}, which is needed. {remedy}")
        start = 0
        for file, rows in self._parts:
            with _naming(file):
                rows.refuse(name, bad[start : start + rows.frame.height], problem, remedy)
            start += rows.frame.height

    def refuse_rows(self, name: str, rows: Any, problem: str, remedy: str) -> None:
        """As `refuse`, given the positions of the bad rows."""
        if len(rows):
            self.refuse(name, np.isin(np.arange(self.count), rows), problem, remedy)

    def warn(self, name: str, doubtful: np.ndarray | pl.Series, problem: str, effect: str) -> None:
        try:
            self.refuse(name, doubtful, problem, effect)
        except InputError as error:
            self.warnings.append(str(error))

    def _from_each_file(self, read: Callable[[Rows], Any]) -> list[Any]:
        columns = []
        for file, rows in self._parts:
            with _naming(file):
                columns.append(read(rows))
        return columns


@contextmanager
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise InputError(fault.describe(file)) from None


def numbered(keys: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows as they first appear: each row's number, and each number's row."""
    is_first = keys.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
    number = np.cumsum(is_first) - 1
    distinct = keys.filter(is_first).with_row_index(" number")
    repeats = keys.filter(~is_first).join(distinct, keys.columns, maintain_order="left")
    number[~is_first] = repeats[" number"].to_numpy()
    return number, np.flatnonzero(is_first)


def read_dates(cells: pl.Series) -> pl.Series:
    """The date in each cell of text, or null if it has none or can be read in two ways."""
    text = cells.str.replace(r"[T ]\d+:.*", "").str.replace_all(r"[/., ]+", "-")
    text = text.set(~text.str.contains(r"\d{4}"), "")  # a year needs its century

    def read(form: str) -> pl.Series:
        return text.str.to_date(form, strict=False)

    # The order of day and month is taken from the column only if just one order fits it.
    orders = [read(form) for form in ("%d-%m-%Y", "%m-%d-%Y")]
    is_year_last = text.str.contains(r"^\d\d?-\d\d?-\d{4}$")
    fitting = [order for order in orders if not order.filter(is_year_last).has_nulls()]
    is_settled = len(fitting) == 1 or orders[0].equals(orders[1])
    dates = pl.select(pl.coalesce(*map(read, _PLAIN_DATES))).to_series()
    dates = dates.clear(len(dates)).zip_with(is_year_last, dates)
    if fitting and is_settled:
        dates = fitting[0].zip_with(is_year_last, dates)
    return dates
