"""What every kind of result can do: print, convert and save itself."""

import json
import os
import textwrap
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any, ClassVar
from warnings import warn

import polars as pl

from jaxflood.atomic import write_files
from jaxflood.model.source import InputTable
from jaxflood.output.earlier import set_aside
from jaxflood.output.inputs import input_lines, input_rows, with_segments
from jaxflood.output.record import Run
from jaxflood.output.seriousness import ranked
from jaxflood.output.text import WIDTH, Panel, harmless

# A spreadsheet runs a cell that starts with one of these, even after white space. Some also start
# a new cell at a semicolon or a tab.
_FORMULA = r"((?:^|[;\t\r\n])\s*)([=+\-@＝＋－＠])"  # noqa: RUF001


def csv_text(frame: pl.DataFrame) -> str:
    """CSV in which no text can become a formula: a risky cell or header gains an apostrophe."""

    def defuse(text: Any) -> Any:
        return text.str.replace_all(_FORMULA, "${1}'${2}").str.replace(r"^[\t\r\n]", "'${0}")

    safe = frame.with_columns(defuse(pl.col(pl.String)), pl.col(pl.Boolean).cast(pl.Int8))
    safe.columns = defuse(pl.Series(frame.columns)).to_list()
    return safe.write_csv()


def json_text(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


@dataclass(frozen=True, eq=False, repr=False)
class Printed(ABC):
    warnings: list[str]
    """What a reader should know before relying on the figures."""

    _name: ClassVar[str]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `--format json` prints them."""

    @abstractmethod
    def to_frame(self) -> pl.DataFrame:
        """The rows, as `--format csv` prints them."""

    @abstractmethod
    def _panels(self) -> list[Panel]: ...

    @abstractmethod
    def _files(self, name: str | None) -> dict[str, bytes]:
        """Those beside the CSV and the JSON."""

    def save(self, folder: str | os.PathLike, *, name: str | None = None) -> None:
        """Write what `--out` writes. If this is interrupted, the earlier files stay whole.

        Args:
            folder: If it holds a result of another curve or perspective, or with files that this
                one lacks, that result moves to a folder inside it, with a warning.
            name: The portfolio's, for the head of the report. By default that of its file.
        """
        for warning in self._write(folder, name):
            warn(warning, stacklevel=2)

    def _write(self, folder: str | os.PathLike, name: str | None) -> list[str]:
        folder = Path(os.path.expanduser(folder))
        files = {f"{self._name}.{form}": self._format(form).encode() for form in ("csv", "json")}
        files |= self._files(name)
        earlier = set_aside(folder, self._name, self.to_dict(), files, self._input_files)
        paths = {folder / file: content for file, content in files.items()}
        write_files(paths | earlier.copies, self._input_files)
        for path in earlier.removals:
            with suppress(OSError):
                path.unlink()
        return earlier.warnings

    @property
    def _ranked_warnings(self) -> list[str]:
        """For people: first, those that could change the answer most."""
        return ranked(self.warnings)

    @property
    def _notes_on_files(self) -> list[str]:
        """What a reader of the saved files could mistake."""
        return []

    @property
    def _input_lines(self) -> list[str]:
        """What was read, with a line for each table."""
        return input_lines(self._tables)

    @property
    def _tables(self) -> list[InputTable]:
        return []

    @property
    @abstractmethod
    def _input_files(self) -> tuple[Path, ...]:
        """The files that are never to be replaced."""

    def _format(self, form: str) -> str:
        if form == "json":
            return json_text(self.to_dict())
        if form == "csv":
            return csv_text(self.to_frame())
        return "\n\n".join(table.text() for table in self._panels()) + "\n"

    def __repr__(self) -> str:
        lines = [*self._input_lines, *(f"Warning: {text}" for text in self._ranked_warnings)]
        notes = (textwrap.fill(harmless(line), WIDTH) for line in lines)
        return "\n".join([self._format("table"), *notes]).rstrip()

    def _repr_html_(self) -> str:
        read = (f"<p>{escape(line)}</p>" for line in self._input_lines)
        notes = (f"<p><b>Warning:</b> {escape(text)}</p>" for text in self._ranked_warnings)
        return "".join([*(table.html() for table in self._panels()), *read, *notes])


@dataclass(frozen=True, eq=False, repr=False)
class Output(Printed):
    """The result of a run, whose record is saved with it."""

    _run: Run = field(kw_only=True)

    @property
    def inputs(self) -> list[dict[str, Any]]:
        """For each table that was read: `file`, `kind`, `rows`, `used` and `unused`."""
        return input_rows(self._tables)

    @property
    def _tables(self) -> list[InputTable]:
        by = self._run.arguments.get("by")
        return [with_segments(table, by) for table in self._run.source.provenance.tables]

    @abstractmethod
    def _other_files(self, name: str | None) -> dict[str, bytes]: ...

    def _files(self, name: str | None) -> dict[str, bytes]:
        record = json_text(self._run.record).encode()
        return {f"{self._name}_record.json": record} | self._other_files(name)

    @property
    def _input_files(self) -> tuple[Path, ...]:
        return self._run.source.sources
