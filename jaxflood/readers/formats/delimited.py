"""Reads CSV and TSV files in blocks: with Polars where a block is regular, and else with `csv`."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats import source
from jaxflood.readers.formats.header import TITLE_ROWS, Layout, distinct, is_named
from jaxflood.readers.formats.text_file import TextFile

_SEPARATORS = ",;\t|"
_EMPTY_LINE = re.compile(rf"\n[ {_SEPARATORS}]*(?=\n)")
_SAMPLE_CHARACTERS = 1 << 20
_SAMPLE_LINES = 1000
_MAX_BLOCK_CHARACTERS = 1 << 25


class _Top(NamedTuple):
    """The first rows of a file, as one separator splits them."""

    separator: str
    known_columns: int
    titles: list[list[str]]
    header: list[str]
    header_line: int
    """The line on which the header ends, counting from 1."""
    below: list[list[str]]


class Delimited(source.Source):
    """A CSV or TSV file, perhaps gzipped. Rows are numbered as the lines of the file."""

    def __init__(self, path: Path, layout: Layout, *, zipped: bool) -> None:
        self.name = str(path)
        self._file = TextFile(path, zipped=zipped)
        self.warnings = self._file.warnings  # which grow as the file is read
        with self._file.open() as stream:
            sample = io.StringIO(stream.read(_SAMPLE_CHARACTERS))
        lines = [self._file.mend(line) for line in islice(sample, _SAMPLE_LINES)]
        self._line_length = sum(map(len, lines)) // max(len(lines), 1) + 1

        top = _likeliest_top(lines, layout)
        self._separator = top.separator
        self._top_lines = lines[: top.header_line]
        self._named_width = _named_width(top.header)
        self.decimal = "." if top.separator == "," else None
        self.headers = distinct(_fitted_header(top))
        self.titles = [" ".join(row) for row in top.titles]
        layout.check_titles(top.titles, self.headers, self.name)
        if not zipped and not self._file.ends_its_line():
            self.warnings.append(
                f"{path}: the last row has no line end. Check that the file is not cut off."
            )

    def is_empty(self) -> bool:
        with self._file.open() as stream:
            body = islice(stream, len(self._top_lines), None)
            return not any(re.search(r"\w", line) for line in body)

    def count_rows(self) -> int:
        """The lines below the header that hold anything. This is far quicker than parsing them."""
        count = -_filled_lines("".join(self._top_lines))
        with self._file.open() as stream:
            while True:
                block = stream.read(_SAMPLE_CHARACTERS) + stream.readline()
                if not block:
                    return count
                count += _filled_lines(block)

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        block_size = min(source.BATCH_ROWS * self._line_length, _MAX_BLOCK_CHARACTERS)
        mend = self._file.mend
        with self._file.open() as stream:
            lines_read = len(self._top_lines)
            if [mend(line) for line in islice(stream, lines_read)] != self._top_lines:
                raise InputError(f"{self.name} has changed since it was loaded. Load it again.")
            while True:
                block = mend(stream.read(block_size) + stream.readline())
                if not block:
                    return
                frame = self._read_regular(block)
                if frame is None:
                    frame, lines_read = self._read_irregular(block, map(mend, stream), lines_read)
                else:
                    frame = source.numbered(frame, lines_read + 1)
                    lines_read += frame.height
                yield frame

    def _read_regular(self, block: str) -> pl.DataFrame | None:
        """The rows of a block if each of its lines is one full row, and otherwise None."""
        data = block.encode()
        if b'"' in data and (_count(data, '"') % 2 or b' "' in data):
            return None
        schema = dict.fromkeys(self.headers, pl.String)
        try:
            frame = pl.read_csv(data, has_header=False, separator=self._separator, schema=schema)
        except pl.exceptions.PolarsError:
            return None
        lines = _count(data, "\n")
        if not data.endswith(b"\n"):
            lines += 1
        if frame.height != lines or self._has_short_rows(frame, data):
            return None
        first_named = next(i for i, header in enumerate(self.headers) if is_named(header))
        first_cells = frame.to_series(first_named).str.strip_chars().fill_null("")
        if (first_cells == "").any():  # perhaps an empty row
            return None
        unnamed = frame.get_columns()[self._named_width :]
        if any(column.null_count() < frame.height for column in unnamed):
            return None
        return frame

    def _has_short_rows(self, frame: pl.DataFrame, data: bytes) -> bool:
        """Polars pads short rows with nulls, so only a count of the separators shows them."""
        if not frame[:, -1].has_nulls():
            return False
        separators = _count(data, self._separator)
        if b'"' in data:
            in_cells = pl.all().str.count_matches(self._separator, literal=True)
            separators -= frame.select(pl.sum_horizontal(in_cells).sum()).item()
        return separators != frame.height * (frame.width - 1)

    def _read_irregular(
        self, block: str, rest: Iterable[str], lines_read: int
    ) -> tuple[pl.DataFrame, int]:
        """The block, with as much of `rest` as ends its last row, and the lines now read."""
        lines = io.StringIO(block).readlines()
        reader = csv.reader(
            chain(lines, rest), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        rows = []
        row_numbers = []
        while reader.line_num < len(lines):
            number = lines_read + reader.line_num + 1
            try:
                row = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"{self.name}: row {number} cannot be split into fields ({error}). "
                    "Look for a stray quotation mark there, or for the file being cut off."
                ) from None
            if not _is_filled(row):
                continue
            if len(row) != len(self.headers) or _is_filled(row[self._named_width :]):
                raise self._misaligned_error(row, number)
            rows.append(row)
            row_numbers.append(number)
        frame = pl.DataFrame(rows, dict.fromkeys(self.headers, pl.String), orient="row")
        frame = frame.with_columns(pl.Series(source.ROW, row_numbers, pl.Int64))
        return frame, lines_read + reader.line_num

    def _misaligned_error(self, row: list[str], number: int) -> InputError:
        shown = self._separator.join(row)[:120]
        return InputError(
            f"{self.name}: row {number} has {len(row)} fields, which do not line up with "
            f"the {self._named_width} columns of the header: {shown!r}. "
            "Mend or remove the row, put quotes round a value that holds "
            f"{self._separator!r}, or copy the file again if it is cut off."
        )


def _likeliest_top(lines: list[str], layout: Layout) -> _Top:
    """The top of the file, by the separator that shows the most known columns."""
    tops = [
        _split_top(lines, separator, layout)
        for separator in _SEPARATORS
        if separator == "," or any(separator in line for line in lines)
    ]
    return max(tops, key=lambda top: top.known_columns)


def _split_top(lines: list[str], separator: str, layout: Layout) -> _Top:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = []
    end_lines = []
    try:
        for row in islice(reader, TITLE_ROWS):
            rows.append(row)
            end_lines.append(reader.line_num)
    except csv.Error:
        pass  # reading the rows will report it, with its place
    known_columns, position = layout.header_row(rows)
    return _Top(
        separator=separator,
        known_columns=known_columns,
        titles=rows[:position],
        header=rows[position] if rows else [],
        header_line=end_lines[position] if rows else 0,
        below=rows[position + 1 :],
    )


def _named_width(header: list[str]) -> int:
    """The number of columns, up to the last that has a name."""
    return max((number for number, name in enumerate(header, 1) if name.strip()), default=0)


def _fitted_header(top: _Top) -> list[str]:
    """The header, cut or padded to the width of the rows.

    Rows may have more or fewer trailing separators than the header, but all the same number.
    """
    named_width = _named_width(top.header)
    first_row = next(filter(_is_filled, top.below), top.header)
    if _is_filled(first_row[named_width:]):
        return top.header
    width = max(named_width, len(first_row))
    return top.header[:width] + ["" for _ in range(len(top.header), width)]


def _filled_lines(text: str) -> int:
    """How many lines hold more than spaces and separators."""
    text = "\n" + text.removesuffix("\n") + "\n"
    data = np.frombuffer(text.encode(errors="replace"), np.uint8)
    first_bytes = data[np.flatnonzero(data[:-1] == ord("\n")) + 1]
    if np.isin(first_bytes, list(f"\n {_SEPARATORS}".encode())).any():
        return len(first_bytes) - len(_EMPTY_LINE.findall(text))
    return len(first_bytes)


def _count(data: bytes, character: str) -> int:
    """How often a character occurs. This is several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _is_filled(row: Sequence[str]) -> bool:
    return bool("".join(row).strip())
