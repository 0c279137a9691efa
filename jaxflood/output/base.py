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
from jaxflood.options import BOTH, PERSPECTIVES
from jaxflood.output.record import Run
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
            folder: If it holds a result of another curve or perspective, that one's files move to
                a folder inside it, with a warning.
            name: The portfolio's, for the head of the report. By default that of its file.
        """
        for warning in self._write(folder, name):
            warn(warning, stacklevel=2)

    def _write(self, folder: str | os.PathLike, name: str | None) -> list[str]:
        folder = Path(os.path.expanduser(folder))
        files = {f"{self._name}.{form}": self._format(form).encode() for form in ("csv", "json")}
        files |= self._files(name)
        notes = []
        earlier = _other_kind(folder / f"{self._name}.json", self.to_dict())
        if earlier:
            for file in list(files):
                with suppress(OSError):
                    files[f"{earlier}/{file}"] = (folder / file).read_bytes()
            notes.append(
                f"{folder} held files of another curve or perspective. They are now in "
                f"{folder / earlier}. With run, --curve both gives AEP and OEP together."
            )
        write_files({folder / file: content for file, content in files.items()}, self._inputs)
        return notes

    @property
    @abstractmethod
    def _inputs(self) -> tuple[Path, ...]:
        """The files that are never to be replaced."""

    def _format(self, form: str) -> str:
        if form == "json":
            return json_text(self.to_dict())
        if form == "csv":
            return csv_text(self.to_frame())
        return "\n\n".join(table.text() for table in self._panels()) + "\n"

    def __repr__(self) -> str:
        notes = (textwrap.fill(harmless(f"Warning: {text}"), WIDTH) for text in self.warnings)
        return "\n".join([self._format("table"), *notes]).rstrip()

    def _repr_html_(self) -> str:
        notes = (f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings)
        return "".join([*(table.html() for table in self._panels()), *notes])


def _other_kind(path: Path, new: dict[str, Any]) -> str | None:
    """Such as "earlier-aep-net", if the result at `path` holds what the `new` one does not."""
    try:
        old = json.loads(path.read_bytes())
        curve = old["curve"]
        perspective = old.get("perspective", new.get("perspective"))
    except (OSError, ValueError, LookupError, TypeError):
        return None
    if curve not in ("aep", "oep", BOTH) or perspective not in (None, *PERSPECTIVES):
        return None
    if new.get("curve") in (curve, BOTH) and new.get("perspective") == perspective:
        return None
    return "-".join(filter(None, ["earlier", curve, perspective]))


@dataclass(frozen=True, eq=False, repr=False)
class Output(Printed):
    """The result of a run, whose record is saved with it."""

    _run: Run = field(kw_only=True)

    @abstractmethod
    def _other_files(self, name: str | None) -> dict[str, bytes]: ...

    def _files(self, name: str | None) -> dict[str, bytes]:
        record = json_text(self._run.record).encode()
        return {f"{self._name}_record.json": record} | self._other_files(name)

    @property
    def _inputs(self) -> tuple[Path, ...]:
        return self._run.source.sources
