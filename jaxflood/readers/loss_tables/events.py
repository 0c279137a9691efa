"""Which rows of a loss table make one event, and which make one risk."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.model.batch import Batch
from jaxflood.model.occurrences import numbered
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables import rows as col
from jaxflood.readers.loss_tables.rows import EVENT, RATE, SAMPLE, SUMMARY, WHEN, YEAR, refuse

RISK = " risk"
ROOM = 16  # a loss with no maximum gets this many times itself, so that a study can raise it
_ROUNDING, _CENT = 1e-4, 0.01  # of a total, and of each loss that is written down
_WHOLE = r"(?i)^((grand |sub-?)?totals?|all|all (perils|regions|lines))$"


def check_segments(tables: Sequence[Table], rows: pl.DataFrame, segments: list[str]) -> list[str]:
    """Refuse what would count a loss twice, and say what is added."""
    if EVENT not in rows and YEAR not in rows:
        return []
    cell = [name for name in (YEAR, EVENT, SAMPLE, WHEN) if name in rows]
    shared = rows.filter(pl.len().over(cell) > 1) if segments else rows.clear()
    added = [
        n
        for n in segments
        if len(shared.filter(pl.col(n).ne_missing(pl.col(n).first().over(cell))))
    ]
    for name in added:
        if len(bad := shared.filter(pl.col(name).str.contains(_WHOLE))):
            remedy = f"Remove those rows, or use them alone, with --select '{name}={bad[name][0]}'."
            refuse(tables, bad, name, name, "marks a total beside its parts", remedy)
    if SUMMARY in segments and len(tables) > 1:
        again = pl.col(col.FILE) != pl.col(col.FILE).first().over(*cell, *segments)
        if len(bad := rows.filter(again)):
            remedy = "Each of Oasis's summary sets holds the whole loss. Give the files of one."
            refuse(tables, bad, "summary_id", SUMMARY, "repeats another file's loss", remedy)
    if SUMMARY in segments and SUMMARY not in added and rows[SUMMARY].n_unique() > 1:
        added.append(SUMMARY)
    warnings = []
    for name in added:
        if (whole := _sum_of_others(rows, name, cell)) is None:
            continue
        problem = f"{tables[0].name}: the losses of {name} {whole!r} equal all the others together"
        remedy = f"If they are the total, use them alone, with --select '{name}={whole}'."
        if name == SUMMARY and "summary_id" in tables[0].found:  # `run --by` writes such tables
            raise InputError(f"{problem}. {remedy} If not, add --column summary_id=none.")
        warnings.append(f"{problem}, and are added to them. {remedy}")
    if len(tables) > 1 and len(
        rows.filter(pl.col(col.FILE) != pl.col(col.FILE).first().over(cell))
    ):
        warnings.append(
            "Several files have a row for one event. Their losses are added, as parts of one "
            "portfolio. Check that no file is a copy, or another view of the same losses."
        )
    if not added:
        return warnings
    name = added[0]
    spread = " Their deviations are independent, but for any correlated part."
    return [
        *warnings,
        f"{tables[0].name}: rows that differ in {' or '.join(map(repr, added))} are added, as "
        f"parts of one portfolio.{spread * bool(shared[col.SPREAD].sum())} To see each, add "
        f"--by '{name}', or choose one, as in --select '{name}={rows[name].drop_nulls()[0]}'.",
    ]


def _sum_of_others(rows: pl.DataFrame, name: str, cell: list[str]) -> str | None:
    """A label that has half the loss of every event, unless that is one event's coincidence."""
    loss, label = pl.col(col.LOSS), pl.col(name)
    parts = rows.group_by(name, maintain_order=True).agg(loss.sum())
    for whole in parts.filter((2 * loss - loss.sum()).abs() < _ROUNDING * loss)[name][:1]:
        own = loss.filter(label.eq_missing(whole)).sum()
        halved = (2 * own - loss.sum()).abs() <= _ROUNDING * own + _CENT * pl.len()
        cells = rows.group_by(cell).agg(halved=halved)["halved"]
        if len(cells) > 2 and cells.all():
            return whole
    return None


def with_risks(rows: pl.DataFrame, segments: list[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows with their `RISK`, and the portfolio. A risk is a segment, or else an event."""
    varying = [name for name in segments if rows[name].n_unique() > 1]
    names = varying or [name for name in (EVENT, YEAR, col.ROW) if name in rows][:1]
    label = pl.concat_str([pl.col(n).cast(pl.String).fill_null("") for n in names], separator=" / ")
    value = pl.col(col.TOP).fill_nan(pl.col(col.LOSS)).max()
    kept = [pl.col(name).first() for name in segments if name not in names]
    risks = rows.group_by(names, maintain_order=True).agg(value, *kept).with_row_index(RISK)
    own = [
        pl.col(n).alias(f"{n}'" if n == "risk_id" else n)
        for n in segments
        if [n] != names or n != "risk_id"
    ]
    own += [pl.col(EVENT).alias("event_id")] * (names == [EVENT] and "event_id" not in segments)
    portfolio = risks.select(label.alias("risk_id"), pl.col(col.TOP).alias("value"), *own)
    places = risks.select(RISK, *names)
    return rows.join(places, names, nulls_equal=True, maintain_order="left"), portfolio


def number_repeats(
    table: Table, rows: pl.DataFrame, segments: list[str]
) -> tuple[pl.DataFrame, list[str]]:
    """An event that comes again in one year is a further occurrence, labelled as in "7#2"."""
    cell = [name for name in (YEAR, EVENT, SAMPLE) if name in rows]
    dated = [*cell, WHEN] if WHEN in rows else cell
    again = rows.with_row_index(" at").filter(pl.len().over(cell) > 1)
    again = again.with_columns(
        pl.col(" at").rank("ordinal").over(*dated, *segments, col.FILE).alias(" turn")
    )
    # An occurrence is known by its first row, and numbered among those of its year and event.
    again = again.with_columns(pl.col(" at").min().over(*dated, " turn").alias(" first"))
    again = again.with_columns(pl.col(" first").rank("dense").over(cell).alias(" number"))
    label = numbered(EVENT, pl.col(" number"))
    events = rows[EVENT].clone().scatter(again[" at"], again.select(label).to_series())
    repeats = int((again[" turn"] > 1).sum())
    warning = (
        f"{table.name}: {repeats:,} row{'s repeat' if repeats > 1 else ' repeats'} the event of "
        "another in the same year. Each counts as a further occurrence."
    )
    return rows.with_columns(events), [warning] * bool(repeats)


def check_events(tables: Sequence[Table], rows: pl.DataFrame, segments: list[str]) -> None:
    """With no years, an event has one rate, and one row for each segment."""
    remedy = "If each row is an event of its own, add --column event_id=none."
    names = [name for name in (EVENT, SAMPLE, *segments, col.FILE) if name in rows]
    if len(bad := rows.filter(~pl.struct(names).is_first_distinct())):
        refuse(tables, bad, "event_id", EVENT, "repeats an event", f"Remove the copy. {remedy}")
    if RATE in rows:
        change = (pl.col(RATE) - pl.col(RATE).first().over(EVENT)).abs()
        if len(bad := rows.filter(change > 1e-6 * pl.col(RATE))):
            refuse(tables, bad, "rate", RATE, "differs from its event's first row", remedy)


def batch_of(rows: pl.DataFrame) -> Batch:
    labels = rows.select(
        year=pl.col(YEAR) if YEAR in rows else pl.repeat("", pl.len()),
        event=pl.col(EVENT) if EVENT in rows else pl.repeat("", pl.len()),
    )
    cells = labels.unique(maintain_order=True)
    cell = labels.join(cells.with_row_index(), labels.columns, maintain_order="left")["index"]
    loss, top, spread = (rows[name].to_numpy() for name in (col.LOSS, col.TOP, col.SPREAD))
    value, one = np.where(np.isnan(top), ROOM * loss, top), np.ones(len(rows))
    losses = BetaLosses(one, value, one, loss / np.where(value > 0, value, 1), spread)
    return Batch(losses, cells, *(x.to_numpy().astype(np.intp) for x in (cell, rows[RISK])))
