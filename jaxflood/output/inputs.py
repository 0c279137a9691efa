"""Says what was read from each table: as rows of the JSON, and as lines of text."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxflood.model.segments import By, header_named, names_in
from jaxflood.model.source import InputTable
from jaxflood.output.text import counted

MOST_FILES = 30  # that a report names, of those that were read alike


def with_segments(table: InputTable, by: By) -> InputTable:
    """The account of a table, some of whose other columns may have split the run into segments."""
    named = (header_named(table.unused, name) for name in names_in(by))
    headers = list(dict.fromkeys(filter(None, named)))
    if not headers:
        return table
    return replace(
        table,
        used={**table.used, "segments": ", ".join(headers)},
        unused=tuple(other for other in table.unused if other not in headers),
        descriptive=tuple(other for other in table.descriptive if other not in headers),
    )


def input_rows(tables: Iterable[InputTable]) -> list[dict[str, Any]]:
    return [
        {
            "file": table.file,
            "kind": table.kind,
            "rows": table.rows,
            "used": dict(table.used),
            "unused": list(table.unused),
        }
        for table in tables
    ]


class Reading(NamedTuple):
    """How some files were read, all alike, in words."""

    files: list[str]
    kind: str
    """What they were taken for, with their number of rows."""
    used: str
    """Empty for files that have no columns to account for."""
    unused: str

    def listed_files(self) -> str:
        """Several are named from the folder that they share."""
        try:
            folder = os.path.commonpath(self.files) if len(set(self.files)) > 1 else ""
        except ValueError:  # some are relative, or on another drive
            folder = ""
        names = [os.path.relpath(file, folder) if folder else file for file in self.files]
        if len(names) > MOST_FILES:
            names[MOST_FILES:] = [f"and {len(names) - MOST_FILES:,} more"]
        return f"In {folder}: {', '.join(names)}" if folder else ", ".join(names)

    def line(self) -> str:
        first, *others = self.files
        line = f"Read {first}"
        if others:
            line += f" and {counted(len(others), 'more file')}"
        line += f": {self.kind}."
        return f"{line} Used: {self.used}. Not used: {self.unused}." if self.used else line


def input_lines(tables: Iterable[InputTable]) -> list[str]:
    """A line for each table. Files that were read alike share one."""
    return [reading.line() for reading in readings(tables)]


def readings(tables: Iterable[InputTable]) -> list[Reading]:
    alike = defaultdict(list)
    for table in tables:
        alike[table.kind, tuple(table.used.items()), table.unused].append(table)
    return [_reading(files) for files in alike.values()]


def unused_headers(table: InputTable) -> list[str]:
    """Less those that a standard defines, and that cannot change a loss."""
    return [header for header in table.unused if header not in table.descriptive]


def _reading(tables: Sequence[InputTable]) -> Reading:
    first = tables[0]
    kind = first.kind
    if first.rows is not None:
        kind += f", {counted(sum(table.rows or 0 for table in tables), 'row')}"
    uses = [name if name == use else f"{name} = {use}" for name, use in first.used.items()]
    unused = unused_headers(first)
    if first.descriptive:
        unused.append(f"{counted(len(first.descriptive), 'field')} that cannot change a loss")
    return Reading(
        files=[table.file for table in tables],
        kind=kind,
        used="; ".join(uses),
        unused="; ".join(unused) or "none",
    )
