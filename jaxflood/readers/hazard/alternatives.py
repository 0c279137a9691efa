"""Finds the unused columns of a hazard or occurrence table that may tell alternatives apart."""

from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats import meanings
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

_MOST_ALTERNATIVES = 1000
_YEAR = " year"
_FLOOD = ("year", "event_id", "return_period")  # the columns that tell floods apart


def first_rows_of(table: Table) -> pl.DataFrame:
    """The first batch of a table's labels and unused columns, if it has any of the latter."""
    if not table.others:
        return pl.DataFrame()
    names = [name for name in (*_FLOOD, "risk_id") if name in table.header_of]
    return table.first_cells([*(table.header_of[name] for name in names), *table.others])


def check_alternatives(tables: Sequence[Table], first_rows: pl.DataFrame) -> Iterator[str]:
    """Refuse to add realisations or trials, and warn of other rows added with no reason."""
    first = tables[0]
    if {"depth", "probability"} <= first.header_of.keys():  # alternatives then have their chances
        return
    for header in first.others:
        if header not in first_rows or not _is_plain(first_rows[header]):
            continue
        is_known = meanings.is_realisation(header) or meanings.is_trial(header)
        if not is_known and not _may_be_alternatives(first, first_rows, header):
            continue
        pairs = _years_and_values(tables, header)
        count = pairs[header].n_unique()
        share_a_year = pairs[_YEAR].is_duplicated().any()
        if count < 2 or not (share_a_year or meanings.is_realisation(header)):
            continue
        if meanings.is_trial(header) and "year" in first.header_of and pairs[_YEAR].n_unique() == 1:
            raise InputError(
                f"{first.name}: column {header!r} holds {count:,} values in one year, whose losses "
                f"must not be added. If each is a simulated year, add --column 'year={header}'."
            )
        if is_known:
            raise InputError(
                f"{first.name}: column {header!r} holds {count:,} values, whose losses must not "
                "be added. Keep the rows of one, or give each its own years and count them all "
                "in --years. If they are parts of one catalogue, remove the column."
            )
        if count <= _MOST_ALTERNATIVES:
            yield (
                f"{first.name}: rows that differ in {header!r} are added, as parts of one "
                f"portfolio. If its {count:,} values were alternatives, the average annual loss "
                f"would be 1 / {count:,} of that given. Then keep the rows of one."
            )


def _is_plain(cells: pl.Series) -> bool:
    return not cells.dtype.is_nested() and cells.dtype not in (pl.Object, pl.Binary)


def _may_be_alternatives(table: Table, rows: pl.DataFrame, header: str) -> bool:
    """Judge by the first rows, so that most tables need no further pass."""
    count = rows[header].n_unique()
    is_whole_table = rows.height == table.count_rows()
    if meanings.is_date(header) or count > min(rows.height // 2, _MOST_ALTERNATIVES):
        return False

    def differs_within(*names: str) -> bool:
        group = [table.header_of[name] for name in names if name in table.header_of]
        return bool(group) and rows.n_unique([*group, header]) > rows.n_unique(group)

    if differs_within(*_FLOOD, "risk_id"):
        return True
    if meanings.names_a_part(header) or meanings.only_describes(header):
        return False
    if count == 1:
        return not is_whole_table
    # What is the same in every row of a risk describes that risk.
    return "risk_id" not in table.header_of or differs_within("risk_id")


def _years_and_values(tables: Sequence[Table], header: str) -> pl.DataFrame:
    """The distinct pairs of a year, or else an event, and a value of this column."""
    pieces = [pl.DataFrame(schema={_YEAR: pl.String, header: pl.String})]
    for table in tables:
        name = next(name for name in _FLOOD if name in table.header_of)
        if header in table.others:
            pieces += table.read(partial(_pairs, name, header), only=[name], others=[header])
    return pl.concat(pieces).unique()


def _pairs(name: str, header: str, rows: Rows) -> pl.DataFrame:
    return (
        pl.DataFrame({_YEAR: rows.labels(name), header: rows.frame[header]})
        .unique()
        .cast(pl.String)
    )
