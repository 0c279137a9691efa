"""Opens a text file, perhaps gzipped, in whichever encoding it was saved."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import IO

from jaxflood.readers.formats.binary import refuse_binary

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_START_BYTES = 512
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")  # how Python keeps a byte that is not UTF-8


class TextFile:
    """A file of UTF-8, UTF-16, UTF-32 or Windows-1252. Pass what is read from it through `mend`."""

    def __init__(self, path: Path, *, zipped: bool) -> None:
        self.warnings: list[str] = []
        self._path = path
        self._zipped = zipped
        with self._open_bytes() as stream:
            start = stream.read(_START_BYTES)
        self._encoding = _encoding(start[:4])
        refuse_binary(path, start, self._encoding)

    def open(self) -> IO[str]:
        errors = "surrogateescape" if self._encoding == "utf-8-sig" else "strict"
        return io.TextIOWrapper(self._open_bytes(), self._encoding, errors)

    def mend(self, text: str) -> str:
        """Read the bytes that were not UTF-8 as Windows-1252, and warn of it once."""
        if text.isascii():
            return text
        text, mended = _ESCAPED_BYTE.subn(_as_windows_1252, text)
        warning = (
            f"{self._path} is not UTF-8, and was read as Windows-1252. "
            "If names look wrong, save it as UTF-8."
        )
        if mended and warning not in self.warnings:
            self.warnings.append(warning)
        return text

    def ends_its_line(self) -> bool:
        """Whether the last line is whole. The file must not be gzipped."""
        with self._path.open("rb") as stream:
            stream.seek(max(self._path.stat().st_size - 4, 0))
            last_byte = stream.read().rstrip(b"\0 ")[-1:]
        return last_byte in b"\r\n"

    def _open_bytes(self) -> IO[bytes]:
        if self._zipped:
            return gzip.open(self._path)  # type: ignore[return-value]
        return self._path.open("rb")


def _encoding(first_bytes: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if first_bytes.startswith(mark):
            return encoding
    if first_bytes[1::2] == b"\0\0":
        return "utf-16-le"
    if first_bytes[::2] == b"\0\0":
        return "utf-16-be"
    return "utf-8-sig"


def _as_windows_1252(escaped: re.Match[str]) -> str:
    byte = ord(escaped[0]) - 0xDC00
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)
