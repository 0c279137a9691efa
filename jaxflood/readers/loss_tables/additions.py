"""Rows that differ in a column that we do not use are added only with a reason, or a warning."""

from collections.abc import Iterator

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.meanings import is_trial, names_a_part
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.rows import EVENT, SAMPLE, SPREAD, SUMMARY, YEAR, has_any, present
from jaxflood.readers.loss_tables.selection import pooling_remedy

_PERSPECTIVE = (
    r"(?i)^(gu|gul|ground.?up|gr|gross|insured|net|net .*|ceded|retained|recover(y|ies)|"
    r"economic|il|ri|rl)( loss)?$"
)
_STATES = {"IL", "RI", "GU"}  # which are perspectives too
_MOST_ALTERNATIVES = 1000
_EXPECTED = " expected"


def refuse_alternatives(file: Table, rows: pl.DataFrame, segments: list[str]) -> None:
    """Refuse to add the trials of one year, or one event's loss from several perspectives."""
    for header in segments:
        values = rows[header].drop_nulls().unique(maintain_order=True)
        if len(values) < 2:
            continue
        choose = f"Choose one, as in --select '{header}={values[0]}'."
        if is_trial(header) and _differs(rows, header, _trial_of(rows)):
            if YEAR in rows and rows[YEAR].n_unique() == 1:
                remedy = f"If each is a simulated year, add --column 'year={header}'."
            else:
                remedy = choose + pooling_remedy(file, header, values)
            place = "year" if YEAR in rows else "event"
            raise InputError(
                f"{file.name}: column {header!r} holds {len(values):,} values, whose losses in "
                f"one {place} must not be added. {remedy}"
            )
        are_perspectives = values.str.contains(_PERSPECTIVE).all() and not set(values) <= _STATES
        if are_perspectives and _differs(rows, header, present(rows, YEAR, EVENT)):
            raise InputError(
                f"{file.name}: column {header!r} holds {', '.join(values)}, whose losses must "
                f"not be added. {choose}"
            )


def _trial_of(rows: pl.DataFrame) -> list[str]:
    """The columns of a group of rows that must come from one trial."""
    return present(rows, YEAR if YEAR in rows else EVENT, SAMPLE)


def _differs(rows: pl.DataFrame, header: str, group: list[str]) -> bool:
    """Whether any two rows of one group differ in this column."""
    column = pl.col(header)
    first = column.first().over(group) if group else column.first()
    return rows.select(column.ne_missing(first).any()).item()


def addition_warnings(
    file: Table, rows: pl.DataFrame, added: list[str], expected: pl.Expr
) -> list[str]:
    """Name the columns whose rows are added, with the average loss if they were alternatives.

    The rows of one event differ in those `added`. `expected` is a row's part of the average loss.
    """
    headers = [*added, *_unexplained(file, rows, added)]
    if not headers:
        return []
    warning = (
        f"{file.name}: rows that differ in {' or '.join(map(repr, headers))} are added, as "
        "parts of one portfolio."
    )
    if added and has_any(rows, SPREAD):
        warning += " Their deviations are independent, but for any correlated part."
    amounts = rows.select(*headers, expected.alias(_EXPECTED))
    for header in headers:
        averages = amounts.group_by(header).agg(pl.col(_EXPECTED).sort().sum())[_EXPECTED].sort()
        total = float(averages.sum())
        warning += (
            f" If the {len(averages):,} values of {header!r} were alternatives, the average annual "
            f"loss would be {_figure(total / len(averages))} (from {_figure(averages[0])} to "
            f"{_figure(averages[-1])}), and not {_figure(total)}."
        )
    header = headers[0]
    choose = f"--select '{header}={rows[header].drop_nulls()[0]}'"
    if rows[header].str.contains(r"^-?\d*[.,]\d+$").any():  # a measure, which is no segment
        return [f"{warning} Choose one, as in {choose}."]
    return [f"{warning} To see each, add --by '{header}', or choose one, as in {choose}."]


def _unexplained(file: Table, rows: pl.DataFrame, added: list[str]) -> Iterator[str]:
    """The columns that sort whole events into a few groups, with no header that says why."""
    for header in file.others:
        if header not in rows or header in (*added, SUMMARY) or names_a_part(header):
            continue
        count = rows[header].n_unique()
        if not 1 < count <= min(rows.height // 2, _MOST_ALTERNATIVES):
            continue
        if _differs(rows, header, present(rows, YEAR)):
            yield header


def _figure(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 1e4 else f"{amount:,.4g}"
