"""CLIMADA's impact file, which sets a table of events beside one of places and a few totals."""

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.selection import as_labels

_OF_EVENTS = ("eventname", "eventdate")
_YEARLY = ("1/year", "1/y", "1/a", "1/yr", "annual", "per year")


def is_impact_file(file: Table) -> bool:
    return key(file.header_of["loss"]) == "atevent"


def other_tables(file: Table) -> list[str]:
    """The headers of the columns whose cells have nothing to do with the event in their row."""
    if not is_impact_file(file) or not any(key(header) == "eaiexp" for header in file.others):
        return []
    return [header for header in file.others if key(header) not in _OF_EVENTS]


def drop_padding(file: Table, rows: Rows) -> None:
    """Drop the rows past the last event, which are there only if places outnumber events."""
    if not is_impact_file(file):
        return
    is_filled = [as_labels(rows.frame[header]).is_not_null() for header in rows.header_of.values()]
    rows.frame = rows.frame.filter(pl.any_horizontal(is_filled))


def header_of(file: Table, name: str) -> str | None:
    """The header of one of the facts in the first row, such as the `unit` of the impacts."""
    return next((header for header in other_tables(file) if key(header) == key(name)), None)


def stated(file: Table, name: str) -> str | None:
    header = header_of(file, name)
    if header is None:
        return None
    cells = file.first_cells([header])
    return None if cells.is_empty() else as_labels(cells[header])[0]


def refuse_other_frequencies(file: Table) -> None:
    unit = stated(file, "frequency_unit")
    if unit and unit.lower() not in _YEARLY:
        raise InputError(
            f"{file.name}: column 'frequency_unit' is {unit!r}. Convert the frequencies to "
            "1/year, and say so in that column."
        )
