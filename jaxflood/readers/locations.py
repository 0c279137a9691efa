"""The rows of the portfolio, from its own table or from the hazard table's columns."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import ACCOUNT, EXPOSURE
from jaxflood.readers.formats.rows import SHOWN, Fault, Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table

FILE = " file"
KEY = (*(column.name for column in ACCOUNT), "risk_id")
Read = Callable[[Rows, str], pl.Series]
"""The checked cells of one of our columns."""


def ours(name: str) -> str:
    """Where a column's checked cells are. Headers are trimmed, so none can clash with this."""
    return name if name in ("risk_id", *EXPOSURE) else f" {name}"


class Locations:
    """Our columns, and the user's as written, with each row's file and number."""

    def __init__(
        self, tables: Sequence[Table], hazard: Sequence[Table], names: Collection[str], read: Read
    ) -> None:
        """`names` are the columns that describe a risk."""
        self.found = {n: h for t in (*hazard, *tables) for n, h in t.found.items() if n in names}
        """The header of each of our columns."""
        self.key = [name for name in KEY if name in (tables or hazard)[0].found and name in names]
        """The columns that name a risk."""
        self.shared = [name for name in self.key if name in hazard[0].found]
        """Those of them that the hazard table has."""
        self._read = read
        self._inline = [name for name in names if name in hazard[0].found]
        if tables:
            self.frame = _stack([p for table in tables for p in self._pieces(table, names, True)])
        else:
            self.frame = self._from_hazard(hazard, self.key, others=True)

    def __contains__(self, name: str) -> bool:
        return ours(name) in self.frame

    def __getitem__(self, name: str) -> pl.Series:
        return self.frame[ours(name)]

    def numbers(self, name: str, absent: float = 0) -> np.ndarray:
        if name not in self:
            return np.full(self.frame.height, absent, float)
        return self[name].cast(pl.Float64).fill_null(absent).to_numpy()

    def place(self, name: str, bad: np.ndarray | pl.Series, problem: str) -> str:
        """Say which rows of a column have a problem."""
        rows, header = self.frame.filter(pl.Series(bad)), self.found[name]
        rows = rows.filter(pl.col(FILE) == rows[FILE][0])
        cells = rows[header if header in rows else ours(name)]
        return Fault.of(header, problem, "", rows[ROW], cells).describe(rows[FILE][0]).strip()

    def refuse(self, name: str, bad: np.ndarray | pl.Series, problem: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"{self.place(name, bad, problem)} {remedy}")

    def refuse_repeats(self, also: Sequence[str] = ()) -> None:
        """Each risk has one row, or one for each value of the columns `also`."""
        key = [ours(name) for name in (*self.key, *also)]
        ids = self.frame["risk_id"]
        if ids.dtype == pl.Int64 and (ids[1:] > ids[:-1]).all():  # the usual case, and quick
            return
        if self.frame.select(key).n_unique() < self.frame.height:
            remedy = "Give each risk one row and its own id."
            _refuse_repeats(self.frame, key, self.found["risk_id"], None, "is repeated", remedy)

    def refuse_conflicts(self, frame: pl.DataFrame, key: Sequence[str], name: str) -> None:
        key, header = [ours(part) for part in key], self.found[name]
        frame = frame.unique([*key, ours(name)], keep="first", maintain_order=True)
        remedy = f"Give each risk one {name}, or give the rows different risk ids."
        _refuse_repeats(frame, key, header, ours(name), "differs between rows of one risk", remedy)

    def add_inline(self, hazard: Sequence[Table]) -> None:
        """Add the columns that only the hazard table has. Those in both must agree."""
        key = [ours(name) for name in self.shared]
        if self.shared != self.key and self.frame.select(key).n_unique() < self.frame.height:
            lacking = " and ".join(name for name in self.key if name not in self.shared)
            remedy = f"Add {lacking} to {hazard[0].name}, to tell such locations apart."
            _refuse_repeats(self.frame, key, self.found["risk_id"], None, "is repeated", remedy)
        if not (names := [name for name in self._inline if name not in KEY]):
            return
        frame, inline = self.frame, self._from_hazard(hazard, self.shared, others=False)
        unlike = {name: pl.String for name in key if frame[name].dtype != inline[name].dtype}
        frame, inline = frame.cast(unlike), inline.cast(unlike)  # type: ignore[arg-type]
        for name in names:
            if name in self:
                both = [each.select(*key, ours(name), ROW, FILE) for each in (frame, inline)]
                self.refuse_conflicts(pl.concat(both), self.shared, name)
            else:
                more = inline.select(*key, ours(name))
                frame = frame.join(more, key, "left", maintain_order="left")
        self.frame = frame

    def _pieces(self, table: Table, names: Collection[str], others: bool) -> Iterator[pl.DataFrame]:
        names = [name for name in table.found if name in names]
        kept = [table.found[name] for name in names if table.layout.column(name).kept]
        headers = [h for h in chain(table.source.headers, table.others) if h in table.others + kept]
        headers = list(dict.fromkeys(headers)) * others
        convert, empty = partial(self._convert, table.name, names, headers), True
        for piece in table.read(convert, only=names, others=headers):
            empty = False
            yield piece
        if empty:  # a table with no rows still has columns
            labels = {name for name in names if table.layout.column(name).kind == "label"}
            types = {ours(name): pl.String if name in labels else pl.Float64 for name in names}
            yield pl.DataFrame(
                schema={**types, "risk_id": pl.Int64, ROW: pl.Int64, FILE: pl.String}
            )

    def _convert(self, file: str, names: list[str], headers: list[str], rows: Rows) -> pl.DataFrame:
        columns = [rows.frame[ROW], *(self._read(rows, name).alias(ours(name)) for name in names)]
        for header in headers:
            column = rows.frame[header]
            if column.dtype == pl.String:
                column = column.str.strip_chars()
                if (empty := column == "").any():
                    column = column.set(empty.fill_null(False), None)
            columns.append(column.alias(header + "_unused" * (ours(header) == header)))
        return pl.DataFrame(columns).with_columns(pl.lit(file).alias(FILE))

    def _from_hazard(
        self, tables: Sequence[Table], names: Sequence[str], *, others: bool
    ) -> pl.DataFrame:
        """The risks in order of appearance, with the columns that are constant for each."""
        pending: list[pl.DataFrame] = []
        varying: set[str] = set()
        key = [ours(name) for name in names]

        def merge() -> pl.DataFrame:
            frame = _stack([piece.drop(varying, strict=False) for piece in pending])
            first = frame.select(_key(key).is_first_distinct()).to_series()
            firsts, later = frame.filter(first), frame.filter(~first)
            known = later.select(key).join(firsts, key, maintain_order="left", nulls_equal=True)
            for name in set(frame.columns) - {*key, ROW, FILE}:
                if later[name].dtype == pl.Object or later[name].ne_missing(known[name]).any():
                    varying.add(name)
            for name in self._inline:
                if ours(name) in varying:
                    self.refuse_conflicts(frame, names, name)
            return firsts.drop(varying, strict=False)

        for table in tables:
            for piece in self._pieces(table, self._inline, others):
                pending.append(piece)
                # Merging only when the rows have doubled keeps the time linear.
                if sum(map(len, pending)) >= 2 * len(pending[0]):
                    pending = [merge()]
        return merge()


def _key(columns: Sequence[str]) -> pl.Expr:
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
    frame: pl.DataFrame, key: list[str], header: str, shown: str | None, problem: str, remedy: str
) -> None:
    repeats = frame.filter(_key(key).is_duplicated())
    if repeats.is_empty():
        return
    risks = repeats.select(key).unique(maintain_order=True)
    file, examples = repeats[FILE][0], []
    for risk in risks[:SHOWN].iter_slices(1):
        rows = repeats.join(risk, key, maintain_order="left", nulls_equal=True).head(2)
        places = [
            f"row {row[ROW]}"
            + f" of {row[FILE]}" * (row[FILE] != file)
            + (f" has {row[shown]!r}" if shown else "")
            for row in rows.iter_rows(named=True)
        ]
        examples.append(f"risk {str(risk['risk_id'][0])!r}: {' and '.join(places)}")
    count = f"{len(risks):,} risk" + "s" * (len(risks) > 1)
    raise InputError(
        f"{file}: column {header!r} {problem}, for {count} ({'; '.join(examples)}). {remedy}"
    )
