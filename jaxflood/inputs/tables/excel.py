"""The one sheet of a workbook that holds the table."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import polars as pl

from jaxflood.errors import InputError
from jaxflood.inputs.tables import source
from jaxflood.inputs.tables.header import LABELS, TITLE_ROWS, Layout, distinct

_SHEET_ROWS = 1 << 20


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
        layout.check_titles(tops[sheet][:position], self.headers, self.name)
        if texts[sheet].height == _SHEET_ROWS:
            self.warnings.append(f"{self.name} is full. Check that Excel has not cut it off.")

        # Text alone rounds the numbers, and numbers alone turn the id "007" into 7.
        # Only cells that are stored as numbers convert to booleans, which tells the two apart.
        views = [texts[sheet], _load(book, sheet, "float"), _load(book, sheet, "boolean")]
        found = layout.candidates(self.headers)
        numeric = {h for name, group in found.items() if name not in LABELS for h in group}
        cells = pl.DataFrame(
            _column(*(view[position + 1 :, i] for view in views), header in numeric).alias(header)
            for i, header in enumerate(self.headers)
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
    fitting = [name for name in tops if all(n in found[name] for n in layout.required)]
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
    exact = number.cast(pl.String).str.strip_suffix(".0")
    if numeric:  # a fourth decimal keeps 1.234 from being taken for thousands
        exact = exact.str.replace(r"\.\d{3}$", "${0}0")
    else:  # Excel keeps 15 digits, so show a longer id as it does, which gets it refused
        rounded = number.abs() >= 1e15
        for row in (rounded & stored).arg_true():
            exact[row] = f"{number[row]:.14E}"
    return exact.zip_with(stored, text)
