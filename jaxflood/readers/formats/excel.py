"""Reads an Excel workbook: finds the one sheet that holds the table, and its exact cells."""

import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree
from zipfile import ZipFile

import fastexcel
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats import source
from jaxflood.readers.formats.binary import refuse_other_zip
from jaxflood.readers.formats.columns import Column
from jaxflood.readers.formats.header import TITLE_ROWS, Layout, distinct

_MAX_SHEET_ROWS = 1 << 20
# A cell that holds an error, or a formula that has never been calculated.
_FAILED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"'
    rb'(?:[^>]* t="e"|(?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>)'
)


class Workbook:
    """The text of every sheet, which is enough to find a table's header."""

    def __init__(self, path: Path) -> None:
        refuse_other_zip(path)
        self.path = path
        self.book = fastexcel.read_excel(path.read_bytes())
        self.texts = {name: _load(self.book, name, "string") for name in self.book.sheet_names}
        self.tops = {
            name: text.head(TITLE_ROWS).fill_null("").rows()
            for name, text in self.texts.items()
            if text.height
        }

    def find_header(self, layout: Layout) -> tuple[str, int]:
        """The sheet that holds the table, and the position of its header."""
        sheet = _choose_sheet(self.tops, layout, self.path)
        _, position = layout.header_row(self.tops[sheet])
        return sheet, position

    def headers(self, layout: Layout) -> list[str]:
        sheet, position = self.find_header(layout)
        return distinct(self.tops[sheet][position])


class Sheet(source.Source):
    """A sheet, held in memory. Rows are numbered as Excel numbers them."""

    def __init__(self, workbook: Workbook, layout: Layout) -> None:
        path = workbook.path
        book = workbook.book
        sheet, position = workbook.find_header(layout)
        text = workbook.texts[sheet]
        titles = workbook.tops[sheet][:position]
        header_number = position + 1
        self.name = f"{path}, sheet {sheet!r}"
        self.headers = distinct(workbook.tops[sheet][position])
        self.titles = [" ".join(row) for row in titles]
        layout.check_titles(titles, self.headers, self.name)

        self.warnings = []
        other_sheets = ", ".join(repr(name) for name in workbook.tops if name != sheet)
        if other_sheets:
            self.warnings.append(f"{self.name} is the {layout.role} table, without {other_sheets}.")
        if text.height == _MAX_SHEET_ROWS:
            self.warnings.append(f"{self.name} is full. Check that Excel has not cut it off.")

        known = {
            header: layout.column(name)
            for name, group in layout.candidates(self.headers).items()
            for header in group
        }
        cells = self._exact_cells(
            text=text[header_number:],
            number=_load(book, sheet, "float")[header_number:],
            boolean=_load(book, sheet, "boolean")[header_number:],
            known=known,
        )
        # Failed cells load as empty ones, which in these columns would mean "none".
        with_gaps = [
            header
            for header, column in known.items()
            if column.empty is not None and cells[header].has_nulls()
        ]
        if with_gaps:
            self._refuse_failed_cells(path, book, sheet, with_gaps, header_number)
        filled = pl.any_horizontal(pl.exclude(source.ROW).cast(pl.String).str.strip_chars() != "")
        self._cells = source.numbered(cells, header_number + 1).filter(filled)

    def _exact_cells(
        self,
        text: pl.DataFrame,
        number: pl.DataFrame,
        boolean: pl.DataFrame,
        known: Mapping[str, Column],
    ) -> pl.DataFrame:
        """The cells, from the same rows loaded as each of three types."""
        columns = {}
        for i, header in enumerate(self.headers):
            numeric = header in known and known[header].kind != "label"
            columns[header] = _exact_column(text[:, i], number[:, i], boolean[:, i], numeric)
        return pl.DataFrame(columns)

    def _refuse_failed_cells(
        self,
        path: Path,
        book: fastexcel.ExcelReader,
        sheet: str,
        headers: list[str],
        header_number: int,
    ) -> None:
        columns = book.load_sheet(sheet, header_row=None).available_columns()
        header_at = {
            columns[self.headers.index(header)].absolute_index: header for header in headers
        }
        for letters, row in _failed_cells(path, book.sheet_names.index(sheet)):
            header = header_at.get(_column_index(letters))
            if header and int(row) > header_number:
                raise InputError(
                    f"{self.name}: column {header!r} has an error or an uncalculated formula "
                    f"in row {int(row)}. Give an amount, or leave the cell empty for none."
                )

    def is_empty(self) -> bool:
        return self._cells.is_empty()

    def count_rows(self) -> int:
        return self._cells.height

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self._cells.iter_slices(source.BATCH_ROWS)


def _load(book: fastexcel.ExcelReader, sheet: str, dtype: fastexcel.DType) -> pl.DataFrame:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()


def _choose_sheet(tops: dict[str, list[tuple[str, ...]]], layout: Layout, path: Path) -> str:
    """The sheet with the required columns, or else the most, given each sheet's first rows."""
    if not tops:
        raise InputError(f"{path}: every sheet is empty.")
    candidates = {}
    for name, rows in tops.items():
        _, position = layout.header_row(rows)
        candidates[name] = layout.candidates(rows[position])
    fitting = [name for name in tops if not layout.lacking(candidates[name])]
    if len(fitting) > 1:
        raise InputError(
            f"{path}: sheets {fitting[0]!r} and {fitting[1]!r} could both be the {layout.role} "
            "table. Save the one you want as its own file, or each as a file in one folder."
        )
    if fitting:
        return fitting[0]
    return max(tops, key=lambda name: len(candidates[name]))


def _exact_column(
    text: pl.Series, number: pl.Series, boolean: pl.Series, numeric: bool
) -> pl.Series:
    """The column, whole: text alone rounds numbers, and numbers alone turn "007" into 7."""
    # Only cells that are stored as numbers convert to booleans, which tells the two apart.
    is_number = boolean.is_not_null() & text.cast(pl.Float64, strict=False).is_not_null()
    if numeric and (is_number | text.is_null()).all():
        return number
    as_text = _without_mark if numeric else _as_label
    written = [as_text(cell) for cell in number.filter(is_number)]
    return text.clone().scatter(is_number.arg_true(), written)


def _without_mark(number: float) -> str:
    """1.234 as 1234e-3, which reads the same whichever decimal mark the text cells use."""
    digits = f"{Decimal(repr(number)):f}".removesuffix(".0")
    whole, _, fraction = digits.partition(".")
    return f"{whole}{fraction}e-{len(fraction)}" if fraction else whole


def _as_label(number: float) -> str:
    """Excel keeps 15 digits. A longer id is written as Excel shows it, which gets it refused."""
    if abs(number) >= 1e15:
        return f"{number:.14E}"
    return repr(number).removesuffix(".0")


def _failed_cells(path: Path, sheet_index: int) -> list[tuple[bytes, bytes]]:
    """The column letters and row number of each cell whose formula gave no value.

    fastexcel reports them only through pyarrow, so this reads the sheet's XML.
    """
    with ZipFile(path) as archive:
        try:
            return _FAILED.findall(_sheet_xml(archive, sheet_index))
        except (LookupError, RuntimeError, ElementTree.ParseError):
            raise InputError(f"{path} is not an ordinary workbook. Save it as xlsx.") from None


def _sheet_xml(archive: ZipFile, sheet_index: int) -> bytes:
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = workbook.findall(".//{*}sheet")[sheet_index]
    link_id = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.attrib["Target"] for link in links}
    target = targets[link_id]
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _column_index(letters: bytes) -> int:
    """The position of a column: 0 for A, and 26 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1
