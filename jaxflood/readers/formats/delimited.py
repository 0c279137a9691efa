"""Delimited text, in blocks. Polars reads the regular blocks, and `csv` reads the rest."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats import source
from jaxflood.readers.formats.header import TITLE_ROWS, Layout, distinct, is_named

_SEPARATORS = ",;\t|"
_SAMPLE = 1 << 20
_MAX_BLOCK = 1 << 25
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Text(source.Source):
    """A CSV or TSV file, perhaps gzipped. Rows are numbered as the lines of the file."""

    def __init__(self, path: Path, layout: Layout, *, zipped: bool) -> None:
        self.name, self.warnings = str(path), []
        self._path, self._zipped = path, zipped
        with self._bytes() as raw:
            self._encoding = _encoding(raw.read(4))
        with self._text() as stream:
            lines = [self._mend(line) for line in islice(io.StringIO(stream.read(_SAMPLE)), 1000)]
        self._line_length = sum(map(len, lines)) // max(len(lines), 1) + 1

        present = [sep for sep in _SEPARATORS if sep == "," or any(sep in line for line in lines)]
        heads = {sep: _first_rows(lines, sep) for sep in present}
        scores = {sep: layout.header_row([row for _, row in heads[sep]]) for sep in heads}
        self._separator = max(scores, key=lambda sep: scores[sep][0])
        self.decimal = "." if self._separator == "," else None
        head, (_, position) = heads[self._separator], scores[self._separator]
        self._skip, header = head[position] if head else (0, [])
        self._head = lines[: self._skip]
        # Rows may have more or fewer trailing separators than the header, but all the same number.
        below = (row for _, row in head[position + 1 :] if _filled(row))
        named = max((i + 1 for i, name in enumerate(header) if name.strip()), default=0)
        first = next(below, header)
        width = max(named, len(first)) if not _filled(first[named:]) else len(header)
        self.headers = distinct((header + [""] * width)[:width])
        self._named = named
        self.titles = [" ".join(row) for _, row in head[:position]]
        layout.check_titles([row for _, row in head[:position]], self.headers, self.name)
        if not zipped and not self._ends_its_line():
            self.warnings.append(
                f"{path}: the last row has no line end. Check that the file is not cut off."
            )

    def is_empty(self) -> bool:
        with self._text() as stream:
            return not any(re.search(r"\w", line) for line in islice(stream, self._skip, None))

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        size = min(source.BATCH_ROWS * self._line_length, _MAX_BLOCK)
        with self._text() as stream:
            if list(map(self._mend, islice(stream, self._skip))) != self._head:
                raise InputError(f"{self.name} has changed since it was loaded. Load it again.")
            done = self._skip
            while block := self._mend(stream.read(size) + stream.readline()):
                frame = self._regular(block)
                if frame is not None:
                    frame, done = source.numbered(frame, done + 1), done + frame.height
                else:
                    frame, done = self._irregular(block, map(self._mend, stream), done)
                yield frame

    def _regular(self, block: str) -> pl.DataFrame | None:
        """The block, if each of its lines is one full row."""
        separator, data = self._separator, block.encode()
        quoted = b'"' in data
        if quoted and (_count(data, '"') % 2 or b' "' in data):
            return None
        schema = dict.fromkeys(self.headers, pl.String)
        try:
            frame = pl.read_csv(data, has_header=False, separator=separator, schema=schema)
        except pl.exceptions.PolarsError:
            return None
        if frame.height != _count(data, "\n") + (not data.endswith(b"\n")):
            return None
        if frame[:, -1].has_nulls():  # Polars pads short rows with nulls
            inside = pl.sum_horizontal(pl.all().str.count_matches(separator, literal=True)).sum()
            separators = _count(data, separator) - (frame.select(inside).item() if quoted else 0)
            if separators != frame.height * (frame.width - 1):
                return None
        first = frame.to_series(next(i for i, h in enumerate(self.headers) if is_named(h)))
        if (first.str.strip_chars().fill_null("") == "").any():  # perhaps an empty row
            return None
        beyond = frame.get_columns()[self._named :]
        return frame if all(column.null_count() == frame.height for column in beyond) else None

    def _irregular(self, block: str, rest: Iterable[str], done: int) -> tuple[pl.DataFrame, int]:
        """The block, with as much of `rest` as ends its last row, and the lines now read."""
        lines = io.StringIO(block).readlines()
        reader = csv.reader(
            chain(lines, rest), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        rows, numbers = [], []
        while reader.line_num < len(lines):
            number = done + reader.line_num + 1
            try:
                row = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"{self.name}: row {number} cannot be split into fields ({error}). "
                    "Look for a stray quotation mark there, or for the file being cut off."
                ) from None
            if not _filled(row):
                continue
            if len(row) != len(self.headers) or _filled(row[self._named :]):
                raise InputError(
                    f"{self.name}: row {number} has {len(row)} fields, which do not line up with "
                    f"the {self._named} columns of the header: {self._separator.join(row)[:120]!r}."
                    " Mend or remove the row, put quotes round a value that holds "
                    f"{self._separator!r}, or copy the file again if it is cut off."
                )
            rows.append(row)
            numbers.append(number)
        frame = pl.DataFrame(rows, dict.fromkeys(self.headers, pl.String), orient="row")
        return frame.with_columns(pl.Series(source.ROW, numbers, pl.Int64)), done + reader.line_num

    def _bytes(self) -> IO[bytes]:
        return gzip.open(self._path) if self._zipped else self._path.open("rb")  # type: ignore[return-value]

    def _text(self) -> IO[str]:
        errors = "surrogateescape" if self._encoding == "utf-8-sig" else "strict"
        return io.TextIOWrapper(self._bytes(), self._encoding, errors)

    def _mend(self, text: str) -> str:
        """Read the bytes that were not UTF-8 as Windows-1252."""
        if text.isascii():
            return text
        text, count = re.subn("[\udc80-\udcff]", lambda match: _windows(match[0]), text)
        warning = (
            f"{self.name} is not UTF-8, and was read as Windows-1252. "
            "If names look wrong, save it as UTF-8."
        )
        if count and warning not in self.warnings:
            self.warnings.append(warning)
        return text

    def _ends_its_line(self) -> bool:
        with self._path.open("rb") as raw:
            raw.seek(max(self._path.stat().st_size - 4, 0))
            return raw.read().rstrip(b"\0 ")[-1:] in b"\r\n"


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start[1::2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if start[::2] == b"\0\0" else "utf-8-sig"


def _windows(escaped: str) -> str:
    byte = ord(escaped) - 0xDC00
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)


def _count(data: bytes, character: str) -> int:
    """Several times faster than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _filled(row: Sequence[str]) -> bool:
    return bool("".join(row).strip())


def _first_rows(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """The rows among which to seek the header, each with the line on which it ends."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for row in islice(reader, TITLE_ROWS):
            rows.append((reader.line_num, row))
    except csv.Error:
        pass  # reading the rows will report it, with its place
    return rows
