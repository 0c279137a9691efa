"""The one sheet of a workbook that holds the table."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree
from zipfile import ZipFile

import fastexcel
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats import source
from jaxflood.readers.formats.header import TITLE_ROWS, Layout, distinct

_SHEET_ROWS = 1 << 20
# A cell that holds an error, or a formula that has never been calculated.
_FAILED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"'
    rb'(?:[^>]* t="e"|(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>)'
)


class Sheet(source.Source):
    """A sheet, held in memory. Rows are numbered as Excel numbers them."""

    def __init__(self, path: Path, layout: Layout) -> None:
        book = fastexcel.read_excel(path.read_bytes())
        texts = {name: _load(book, name, "string") for name in book.sheet_names}
        tops = {name: text.head(TITLE_ROWS).fill_null("").rows() for name, text in texts.items()}
        tops = {name: rows for name, rows in tops.items() if rows}
        if not tops:
            raise InputError(f"{path}: every sheet is empty.")
        sheet = _choose(tops, layout, path)
        _, position = layout.header_row(tops[sheet])
        self.name = f"{path}, sheet {sheet!r}"
        self.headers = distinct(tops[sheet][position])
        others = ", ".join(repr(name) for name in tops if name != sheet)
        self.warnings = [f"{self.name} is the {layout.role} table, without {others}."] * bool(
            others
        )
        self.titles = [" ".join(row) for row in tops[sheet][:position]]
        layout.check_titles(tops[sheet][:position], self.headers, self.name)
        if texts[sheet].height == _SHEET_ROWS:
            self.warnings.append(f"{self.name} is full. Check that Excel has not cut it off.")

        # Text alone rounds the numbers, and numbers alone turn the id "007" into 7.
        # Only cells that are stored as numbers convert to booleans, which tells the two apart.
        text, number, truth = (
            view[position + 1 :]
            for view in (texts[sheet], _load(book, sheet, "float"), _load(book, sheet, "boolean"))
        )
        found = layout.candidates(self.headers)
        ours = {header: layout.column(name) for name, group in found.items() for header in group}
        numeric = {header for header, column in ours.items() if column.kind != "label"}
        cells = pl.DataFrame(
            {
                header: _column(text[:, i], number[:, i], truth[:, i], header in numeric)
                for i, header in enumerate(self.headers)
            }
        )
        # Failed cells load as empty ones, which in these columns would mean "none".
        gaps = [
            h for h, column in ours.items() if column.empty is not None and cells[h].has_nulls()
        ]
        if gaps:
            columns = book.load_sheet(sheet, header_row=None).available_columns()
            places = {columns[self.headers.index(h)].absolute_index: h for h in gaps}
            for letters, row in _failed_cells(path, book.sheet_names.index(sheet)):
                header = places.get(_column_index(letters))
                if header and int(row) > position + 1:
                    raise InputError(
                        f"{self.name}: column {header!r} has an error or an uncalculated formula "
                        f"in row {int(row)}. Give an amount, or leave the cell empty for none."
                    )
        filled = pl.any_horizontal(pl.exclude(source.ROW).cast(pl.String).str.strip_chars() != "")
        self._cells = source.numbered(cells, position + 2).filter(filled)

    def is_empty(self) -> bool:
        return self._cells.is_empty()

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self._cells.iter_slices(source.BATCH_ROWS)


def _load(book: fastexcel.ExcelReader, sheet: str, dtype: fastexcel.DType) -> pl.DataFrame:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()


def _choose(tops: dict[str, list[tuple[str, ...]]], layout: Layout, path: Path) -> str:
    found = {name: layout.candidates(r[layout.header_row(r)[1]]) for name, r in tops.items()}
    fitting = [name for name in tops if not layout.lacking(found[name])]
    if len(fitting) > 1:
        raise InputError(
            f"{path}: sheets {fitting[0]!r} and {fitting[1]!r} could both be the {layout.role} "
            "table. Save the one you want as its own file, or each as a file in one folder."
        )
    return fitting[0] if fitting else max(tops, key=lambda name: len(found[name]))


def _column(text: pl.Series, number: pl.Series, truth: pl.Series, numeric: bool) -> pl.Series:
    stored = truth.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
    if numeric and (stored | text.is_null()).all():
        return number
    write = _without_mark if numeric else _as_label
    return text.clone().scatter(stored.arg_true(), [write(x) for x in number.filter(stored)])


def _without_mark(number: float) -> str:
    """1.234 as 1234e-3, which reads the same whichever decimal mark the text cells use."""
    whole, _, fraction = f"{Decimal(repr(number)):f}".removesuffix(".0").partition(".")
    return f"{whole}{fraction}e-{len(fraction)}" if fraction else whole


def _as_label(number: float) -> str:
    """Excel keeps 15 digits. A longer id is written as Excel shows it, which gets it refused."""
    return f"{number:.14E}" if abs(number) >= 1e15 else repr(number).removesuffix(".0")


def _failed_cells(path: Path, sheet: int) -> list[tuple[bytes, bytes]]:
    """Their column letters and row numbers. fastexcel reports them only through pyarrow."""
    with ZipFile(path) as archive:
        try:
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
            link = next(v for key, v in sheets[sheet].items() if key.endswith("}id"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            target = {item.get("Id"): item.attrib["Target"] for item in links}[link]
            return _FAILED.findall(archive.read(target[1:] if target[0] == "/" else f"xl/{target}"))
        except (LookupError, RuntimeError, ElementTree.ParseError):
            raise InputError(f"{path} is not an ordinary workbook. Save it as xlsx.") from None


def _column_index(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1
