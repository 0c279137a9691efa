"""Says what was read from each table: as rows of the JSON, and as lines of text."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from jaxflood.model.segments import By, header_named, names_in
from jaxflood.model.source import InputTable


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


def input_lines(tables: Iterable[InputTable]) -> list[str]:
    """A line for each table. Files that were read alike share one."""
    alike = defaultdict(list)
    for table in tables:
        alike[table.kind, tuple(table.used.items()), table.unused].append(table)
    return [_line(files) for files in alike.values()]


def _line(files: Sequence[InputTable]) -> str:
    first = files[0]
    line = f"Read {first.file}"
    if len(files) > 1:
        line += f" and {_counted(len(files) - 1, 'more file')}"
    line += f": {first.kind}"
    if first.rows is not None:
        line += f", {_counted(sum(file.rows or 0 for file in files), 'row')}"
    if not first.used:
        return f"{line}."
    uses = [name if name == use else f"{name} = {use}" for name, use in first.used.items()]
    return f"{line}. Used: {'; '.join(uses)}. Not used: {_unused(first)}."


def _unused(table: InputTable) -> str:
    named = [header for header in table.unused if header not in table.descriptive]
    if table.descriptive:
        named.append(f"{_counted(len(table.descriptive), 'field')} that cannot change a loss")
    return "; ".join(named) or "none"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
