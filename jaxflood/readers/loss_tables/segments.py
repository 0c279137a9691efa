"""The segments of a loss table: check that they can be added, and make them its risks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.groups import in_shared_groups, numbered_groups
from jaxflood.readers.loss_tables.rows import (
    DATE,
    EVENT,
    FILE,
    LOSS,
    MAX_LOSS,
    RISK,
    SAMPLE,
    SUMMARY,
    YEAR,
    present,
    refuse_rows,
)

_ROUNDING = 1e-4  # of a total
_CENT = 0.01  # the rounding of each loss that is written down
_SUBTOTAL_LABEL = r"(?i)^(.+ )?(grand |sub-?)?totals?:?$|^(sum|average|gesamt)$"
_WHOLE_LABEL = r"(?i)^all( perils| regions| lines)?$"  # a total only beside parts of its event


class Additions(NamedTuple):
    headers: list[str]
    """The labels in which the rows of one event differ."""
    warnings: list[str]


def check_segments(files: Sequence[Table], rows: pl.DataFrame, segments: list[str]) -> Additions:
    """Refuse what would count a loss twice, and say what is added."""
    for name in segments:
        labels = rows[name].unique()
        if len(labels) > 1 and labels.str.contains(_SUBTOTAL_LABEL).any():
            _refuse_labelled_totals(files, rows, name, _SUBTOTAL_LABEL)
    if EVENT not in rows and YEAR not in rows:
        return Additions(headers=[], warnings=[])
    cell = present(rows, YEAR, EVENT, SAMPLE, DATE)
    sharing = in_shared_groups(rows, cell) if segments or len(files) > 1 else rows.clear()
    added = [name for name in segments if not _unlike_first(sharing, name, cell).is_empty()]
    for name in added:
        _refuse_labelled_totals(files, sharing, name, _WHOLE_LABEL)
    if SUMMARY in segments:
        _refuse_summary_sets(files, rows, [*cell, *segments])
        if SUMMARY not in added and rows[SUMMARY].n_unique() > 1:
            added.append(SUMMARY)

    first = files[0]
    warnings = list(_check_unlabelled_totals(first, rows, added, cell))
    if len(files) > 1 and not _unlike_first(sharing, FILE, cell).is_empty():
        warnings.append(
            "Several files have a row for one event. Their losses are added, as parts of one "
            "portfolio. Check that no file is a copy, or another view of the same losses."
        )
    return Additions(headers=added, warnings=warnings)


def _unlike_first(rows: pl.DataFrame, column: str, group: list[str]) -> pl.DataFrame:
    """The rows that differ in `column` from the first of their group."""
    return rows.filter(pl.col(column).ne_missing(pl.col(column).first().over(group)))


def _refuse_labelled_totals(
    files: Sequence[Table], rows: pl.DataFrame, segment: str, pattern: str
) -> None:
    totals = rows.filter(pl.col(segment).str.contains(pattern))
    if totals.is_empty():
        return
    label = totals[segment][0]
    refuse_rows(
        files,
        totals,
        column=segment,
        problem="marks a total beside its parts",
        remedy=f"Remove those rows, or use them alone, with --select '{segment}={label}'.",
    )


def _refuse_summary_sets(files: Sequence[Table], rows: pl.DataFrame, identity: list[str]) -> None:
    if len(files) > 1:
        refuse_rows(
            files,
            _unlike_first(rows, FILE, identity),
            column=SUMMARY,
            problem="repeats another file's loss",
            remedy="Each of Oasis's summary sets holds the whole loss. Give the files of one.",
        )


def _check_unlabelled_totals(
    file: Table, rows: pl.DataFrame, segments: list[str], cell: list[str]
) -> Iterator[str]:
    """Warn of a segment that is the sum of the others. In Oasis's summaries, refuse it."""
    for name in segments:
        total = _label_of_total(rows, name, cell)
        if total is None:
            continue
        problem = f"{file.name}: the losses of {name} {total!r} equal all the others together"
        remedy = f"If they are the total, use them alone, with --select '{name}={total}'."
        if name == SUMMARY and "summary_id" in file.header_of:  # `run --by` writes such tables
            raise InputError(f"{problem}. {remedy} If not, add --column summary_id=none.")
        yield f"{problem}, and are added to them. {remedy}"


def _label_of_total(rows: pl.DataFrame, segment: str, cell: list[str]) -> str | None:
    """A label that has half the loss of every event, unless that is one event's coincidence."""
    loss = pl.col(LOSS)
    by_label = rows.group_by(segment, maintain_order=True).agg(loss.sum())
    halves = by_label.filter((2 * loss - loss.sum()).abs() < _ROUNDING * loss)
    if halves.is_empty():
        return None
    label = halves[segment][0]
    labelled_loss = loss.filter(pl.col(segment).eq_missing(label)).sum()
    slack = _ROUNDING * labelled_loss + _CENT * pl.len()
    is_half = (2 * labelled_loss - loss.sum()).abs() <= slack
    by_cell = rows.group_by(cell).agg(is_half=is_half)["is_half"]
    return label if len(by_cell) > 2 and by_cell.all() else None


def with_risks(rows: pl.DataFrame, segments: list[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows with their `RISK`, and the portfolio. A risk is a segment, or else an event."""
    risk_key = [name for name in segments if rows[name].n_unique() > 1]
    if not risk_key:
        risk_key = [present(rows, EVENT, YEAR, ROW)[0]]
    first_rows, risk = numbered_groups(rows.select(risk_key))
    risks = rows.select(list(dict.fromkeys([*risk_key, *segments])))
    if len(first_rows) < len(rows):
        risks = risks[first_rows]
    largest = rows[LOSS].to_numpy()
    if MAX_LOSS in rows:
        largest = np.fmax(largest, rows[MAX_LOSS].to_numpy())
    value = np.zeros(len(risks))
    np.maximum.at(value, risk, largest)

    key_texts = risks.select(pl.col(name).cast(pl.String).fill_null("") for name in risk_key)
    risk_id = key_texts.to_series()
    if len(risk_key) > 1:
        risk_id = key_texts.select(pl.concat_str(pl.all(), separator=" / ")).to_series()
    columns = {"risk_id": risk_id, "value": pl.Series(value)}
    for name in segments:
        if name != "risk_id":
            columns[name] = risks[name]
        elif risk_key != ["risk_id"]:  # the user's column is not our id, so it needs another name
            columns["risk_id'"] = risks[name]
    if risk_key == [EVENT] and "event_id" not in segments:
        columns["event_id"] = risk_id
    return rows.with_columns(pl.Series(RISK, risk)), pl.DataFrame(columns)
