"""The rows of the portfolio, from its own table or from the hazard table's columns."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import ACCOUNT, EXPOSURE
from jaxflood.readers.formats.rows import EXAMPLES_SHOWN, Fault, Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table

FILE = " file"
KEY = (*(column.name for column in ACCOUNT), "risk_id")
ReadColumn = Callable[[Rows, str], pl.Series]
"""Gives the checked cells of one of our columns."""


def checked_column(name: str) -> str:
    """Where a column's checked cells are. Headers are trimmed, so none can clash with this."""
    return name if name in ("risk_id", *EXPOSURE) else f" {name}"


class Locations:
    """Our columns, and the user's as written, with each row's file and number."""

    def __init__(
        self,
        tables: Sequence[Table],
        hazard: Sequence[Table],
        names: Collection[str],
        read: ReadColumn,
    ) -> None:
        """`names` are the columns that describe a risk."""
        self.header_of = {
            name: header
            for table in (*hazard, *tables)
            for name, header in table.header_of.items()
            if name in names
        }
        """The header of each of our columns."""
        first_table = (tables or hazard)[0]
        self.key = [name for name in KEY if name in first_table.header_of and name in names]
        """The columns that name a risk."""
        self.shared_key = [name for name in self.key if name in hazard[0].header_of]
        """Those of them that the hazard table has."""
        self._read = read
        self._inline = [name for name in names if name in hazard[0].header_of]
        if tables:
            pieces = (self._pieces(table, names, as_written=True) for table in tables)
            self.frame = _stack(list(chain.from_iterable(pieces)))
        else:
            self.frame = self._from_hazard(hazard, self.key, as_written=True)

    def __contains__(self, name: str) -> bool:
        return checked_column(name) in self.frame

    def __getitem__(self, name: str) -> pl.Series:
        return self.frame[checked_column(name)]

    def numbers(self, name: str, absent: float = 0) -> np.ndarray:
        """A column as floats, with `absent` for an empty cell or a missing column."""
        if name not in self:
            return np.full(self.frame.height, absent, float)
        return self[name].cast(pl.Float64).fill_null(absent).to_numpy()

    def place(self, name: str, bad: np.ndarray | pl.Series, problem: str) -> str:
        """Say which rows of a column have a problem, in the first file that has any."""
        header = self.header_of[name]
        rows = self.frame.filter(pl.Series(bad))
        file = rows[FILE][0]
        rows = rows.filter(pl.col(FILE) == file)
        cells = rows[header if header in rows else checked_column(name)]
        fault = Fault.of(header, problem, remedy="", rows=rows[ROW], cells=cells)
        return fault.describe(file).strip()

    def refuse(self, name: str, bad: np.ndarray | pl.Series, problem: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"{self.place(name, bad, problem)} {remedy}")

    def refuse_repeats(self, also: Sequence[str] = ()) -> None:
        """Each risk must have one row, or one for each value of the columns `also`."""
        ids = self.frame["risk_id"]
        if ids.dtype == pl.Int64 and (ids[1:] > ids[:-1]).all():  # the usual case, and quick
            return
        self._refuse_repeated_ids([*self.key, *also], "Give each risk one row and its own id.")

    def refuse_conflicts(self, frame: pl.DataFrame, key: Sequence[str], name: str) -> None:
        """The rows of one risk must agree in the column `name`."""
        key = [checked_column(part) for part in key]
        column = checked_column(name)
        _refuse_repeats(
            frame.unique([*key, column], keep="first", maintain_order=True),
            key,
            fault=f"column {self.header_of[name]!r} differs between rows of one risk",
            remedy=f"Give each risk one {name}, or give the rows different risk ids.",
            shown=column,
        )

    def add_inline(self, hazard: Sequence[Table]) -> None:
        """Add the columns that only the hazard table has. Those in both must agree."""
        if self.shared_key != self.key:
            lacking = " and ".join(name for name in self.key if name not in self.shared_key)
            remedy = f"Add {lacking} to {hazard[0].name}, to tell such locations apart."
            self._refuse_repeated_ids(self.shared_key, remedy)
        names = [name for name in self._inline if name not in KEY]
        if not names:
            return

        key = [checked_column(name) for name in self.shared_key]
        inline = self._from_hazard(hazard, self.shared_key, as_written=False)
        unlike = [column for column in key if self.frame[column].dtype != inline[column].dtype]
        as_text = [pl.col(column).cast(pl.String) for column in unlike]
        frame = self.frame.with_columns(as_text)
        inline = inline.with_columns(as_text)
        for name in names:
            columns = [*key, checked_column(name)]
            if name in self:
                both = [side.select(*columns, ROW, FILE) for side in (frame, inline)]
                self.refuse_conflicts(pl.concat(both), self.shared_key, name)
            else:
                frame = frame.join(inline.select(columns), key, "left", maintain_order="left")
        self.frame = frame

    def _refuse_repeated_ids(self, names: Sequence[str], remedy: str) -> None:
        key = [checked_column(name) for name in names]
        if self.frame.select(key).n_unique() < self.frame.height:
            fault = f"column {self.header_of['risk_id']!r} is repeated"
            _refuse_repeats(self.frame, key, fault=fault, remedy=remedy)

    def _pieces(
        self, table: Table, names: Collection[str], *, as_written: bool
    ) -> Iterator[pl.DataFrame]:
        """A table's checked columns, in pieces. With `as_written`, the user's columns too."""
        names = [name for name in table.header_of if name in names]
        headers = _kept_headers(table, names) if as_written else []
        convert = partial(self._convert, table.name, names, headers)
        has_rows = False
        for piece in table.read(convert, only=names, others=headers):
            has_rows = True
            yield piece
        if not has_rows:
            yield _no_rows(table, names)

    def _convert(self, file: str, names: list[str], headers: list[str], rows: Rows) -> pl.DataFrame:
        columns = [rows.frame[ROW]]
        columns += [self._read(rows, name).alias(checked_column(name)) for name in names]
        for header in headers:
            clashes = checked_column(header) == header
            label = f"{header}_unused" if clashes else header
            columns.append(_trimmed(rows.frame[header]).alias(label))
        return pl.DataFrame(columns).with_columns(pl.lit(file).alias(FILE))

    def _from_hazard(
        self, tables: Sequence[Table], key: Sequence[str], *, as_written: bool
    ) -> pl.DataFrame:
        """The risks in order of appearance, with the columns that are constant for each."""
        pending: list[pl.DataFrame] = []
        varying: set[str] = set()
        for table in tables:
            for piece in self._pieces(table, self._inline, as_written=as_written):
                pending.append(piece)
                # Merging only when the rows have doubled keeps the time linear.
                if sum(map(len, pending)) >= 2 * len(pending[0]):
                    pending = [self._merge(pending, key, varying)]
        return self._merge(pending, key, varying)

    def _merge(
        self, pieces: Sequence[pl.DataFrame], key: Sequence[str], varying: set[str]
    ) -> pl.DataFrame:
        """Each risk's first row. Columns that vary within a risk move to `varying`."""
        columns = [checked_column(name) for name in key]
        frame = _stack([piece.drop(varying, strict=False) for piece in pieces])
        is_first = frame.select(_as_one(columns).is_first_distinct()).to_series()
        firsts = frame.filter(is_first)
        later = frame.filter(~is_first)
        expected = later.select(columns).join(
            firsts, columns, maintain_order="left", nulls_equal=True
        )
        for column in set(frame.columns) - {*columns, ROW, FILE}:
            if later[column].dtype == pl.Object or later[column].ne_missing(expected[column]).any():
                varying.add(column)
        for name in self._inline:
            if checked_column(name) in varying:
                self.refuse_conflicts(frame, key, name)
        return firsts.drop(varying, strict=False)


def _kept_headers(table: Table, names: Sequence[str]) -> list[str]:
    """The columns that the portfolio keeps as they are written, in the file's order."""
    kept = [table.header_of[name] for name in names if table.layout.column(name).kept]
    wanted = {*table.others, *kept}
    in_order = dict.fromkeys([*table.source.headers, *table.others])
    return [header for header in in_order if header in wanted]


def _no_rows(table: Table, names: Sequence[str]) -> pl.DataFrame:
    """A table with no rows still has columns."""
    types = {}
    for name in names:
        is_label = table.layout.column(name).kind == "label"
        types[checked_column(name)] = pl.String if is_label else pl.Float64
    return pl.DataFrame(schema={**types, "risk_id": pl.Int64, ROW: pl.Int64, FILE: pl.String})


def _trimmed(column: pl.Series) -> pl.Series:
    """Text without the spaces round it, and null where nothing is left."""
    if column.dtype != pl.String:
        return column
    column = column.str.strip_chars()
    empty = column == ""
    if empty.any():
        return column.set(empty.fill_null(False), None)
    return column


def _as_one(columns: Sequence[str]) -> pl.Expr:
    return pl.struct(columns) if len(columns) > 1 else pl.col(columns[0])


def _stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    try:
        return pl.concat(frames, how="diagonal_relaxed")
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"The columns of {frames[-1][FILE].first()!s} and the files beside it do not fit "
            f"together ({error}). Give each column one type."
        ) from None


def _refuse_repeats(
    frame: pl.DataFrame, key: list[str], *, fault: str, remedy: str, shown: str | None = None
) -> None:
    """Refuse rows that share a key. The examples quote the column `shown`."""
    repeats = frame.filter(_as_one(key).is_duplicated())
    if repeats.is_empty():
        return
    risks = repeats.select(key).unique(maintain_order=True)
    file = repeats[FILE][0]
    examples = []
    for risk in risks[:EXAMPLES_SHOWN].iter_slices(1):
        rows = repeats.join(risk, key, maintain_order="left", nulls_equal=True).head(2)
        places = []
        for row in rows.iter_rows(named=True):
            place = f"row {row[ROW]}"
            if row[FILE] != file:
                place += f" of {row[FILE]}"
            if shown:
                place += f" has {row[shown]!r}"
            places.append(place)
        examples.append(f"risk {str(risk['risk_id'][0])!r}: {' and '.join(places)}")
    count = "1 risk" if len(risks) == 1 else f"{len(risks):,} risks"
    raise InputError(f"{file}: {fault}, for {count} ({'; '.join(examples)}). {remedy}")
