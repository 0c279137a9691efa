"""Which rows of a loss table make one event, and in which years it occurs."""

from collections.abc import Iterator, Sequence

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.dates import CELL
from jaxflood.model.occurrences import numbered
from jaxflood.readers.formats.dates import COLUMNS, read_days, unread_warnings
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.occurrence import read_occurrences
from jaxflood.readers.loss_tables.groups import in_shared_groups, relabelled
from jaxflood.readers.loss_tables.rows import (
    DATE,
    DAY,
    EVENT,
    FILE,
    RATE,
    SAMPLE,
    YEAR,
    present,
    refuse_rows,
)
from jaxflood.readers.loss_tables.schema import date_columns

# Working columns. Like all of ours, they start with a space.
_POSITION = " position"
_TURN = " turn"
_FIRST_POSITION = " first position"
_OCCURRENCE = " occurrence"


def check_events(files: Sequence[Table], rows: pl.DataFrame, segments: list[str]) -> None:
    """With no years, an event has one rate, and one row for each segment."""
    remedy = "If each row is an event of its own, add --column event_id=none."
    identity = pl.struct(present(rows, EVENT, SAMPLE, *segments, FILE))
    refuse_rows(
        files,
        rows.filter(~identity.is_first_distinct()),
        column=EVENT,
        problem="repeats an event",
        remedy=f"Remove the copy. {remedy}",
    )
    if RATE in rows:
        change = (pl.col(RATE) - pl.col(RATE).first().over(EVENT)).abs()
        refuse_rows(
            files,
            rows.filter(change > 1e-6 * pl.col(RATE)),
            column=RATE,
            problem="differs from its event's first row",
            remedy=remedy,
        )


def number_repeats(
    file: Table, rows: pl.DataFrame, segments: list[str]
) -> tuple[pl.DataFrame, list[str]]:
    """Label an event that comes again in one year as a further occurrence, as in "7#2"."""
    cell = present(rows, YEAR, EVENT, SAMPLE)
    dated_cell = present(rows, *cell, DATE)
    position = pl.col(_POSITION)
    # Rows that are alike in date, segment and file take turns, and each turn is an occurrence.
    # An occurrence is known by its first row, and numbered among those of its year and event.
    sharing = (
        in_shared_groups(rows.with_row_index(_POSITION), cell)
        .with_columns(position.rank("ordinal").over([*dated_cell, *segments, FILE]).alias(_TURN))
        .with_columns(position.min().over([*dated_cell, _TURN]).alias(_FIRST_POSITION))
        .with_columns(pl.col(_FIRST_POSITION).rank("dense").over(cell).alias(_OCCURRENCE))
    )
    later = sharing.filter(pl.col(_OCCURRENCE) > 1)
    events = rows[EVENT]
    if not later.is_empty():
        labels = later.select(numbered(EVENT, pl.col(_OCCURRENCE))).to_series()
        events = relabelled(events, later[_POSITION], labels)

    warnings = list(_parted_event_warnings(file, sharing, segments))
    repeats = int((sharing[_TURN] > 1).sum())
    if repeats:
        rows_repeat = "rows repeat" if repeats > 1 else "row repeats"
        warnings.append(
            f"{file.name}: {repeats:,} {rows_repeat} the event of another in the same year. "
            "Each counts as a further occurrence."
        )
    return rows.with_columns(events), warnings


def _parted_event_warnings(
    file: Table, sharing: pl.DataFrame, segments: list[str]
) -> Iterator[str]:
    """An event whose dates have different labels may be one that moved, and not two."""
    if DATE not in sharing:
        return
    cell = present(sharing, YEAR, EVENT, SAMPLE)
    dates = pl.col(DATE).n_unique()
    parted = sharing.filter(dates.over([*cell, *segments, FILE]) < dates.over(cell))
    if parted.is_empty():
        return
    first = parted.sort(_POSITION).row(0, named=True)
    example = f"event {first[EVENT]} of year {first[YEAR]}"
    count = parted.n_unique([YEAR, EVENT])
    events = example if count == 1 else f"{count:,} events, such as {example},"
    rows_of_cell = sharing.filter(pl.col(name) == first[name] for name in cell)
    labels = [repr(name) for name in segments if rows_of_cell[name].n_unique() > 1]
    yield (
        f"{file.name}: the rows of {events} differ both in date "
        f"({', '.join(map(repr, date_columns(file)))}) and in {', '.join(labels) or 'their file'}. "
        "Each date counts as a separate occurrence, which changes the OEP and what treaties pay. "
        "If they are one occurrence, give its rows one date, or add --column date=none."
    )


def with_days(file: Table, rows: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """The rows with a `DAY` in place of any parts of a date; and warnings."""
    parts = present(rows, *COLUMNS.values())
    if not parts:
        return rows, []
    days = read_days(rows, YEAR)
    warnings = list(unread_warnings(file, rows, days))
    return rows.drop(parts).with_columns(days.alias(DAY)), warnings


def place_in_years(
    file: Table, rows: pl.DataFrame, occurrence_files: list[Table], years: int
) -> tuple[pl.DataFrame, list[str]]:
    """Each row once for each occurrence of its event, with its year; and warnings."""
    occurrences, warnings = read_occurrences(occurrence_files, years)
    placed = occurrences.place(rows.select(event=EVENT, year=pl.lit("")).with_row_index())
    if RATE in rows and rows[RATE].is_not_nan().any():
        warnings.append(
            f"{file.name}: column {file.header_of['rate']!r} gives way to --occurrence."
        )

    occurring = rows.drop(RATE, strict=False)[placed["index"]]
    absent = rows.join(occurring, EVENT, how="anti")[EVENT].unique(maintain_order=True)
    if len(absent):
        message = (
            f"The occurrence table lacks {len(absent):,} of the loss table's events, such as "
            f"{absent[0]!r}. They never occur. Ids are labels, so 007 is not 7."
        )
        if occurring.is_empty():
            raise InputError(message)
        warnings.append(message)
    rows = occurring.with_columns(placed["year"].alias(YEAR), placed["event"].alias(EVENT))
    if occurrences.dates is not None:
        dated = placed.join(occurrences.dates, CELL, how="left", maintain_order="left")
        rows = rows.with_columns(dated["day"].alias(DAY))
    return rows, warnings
