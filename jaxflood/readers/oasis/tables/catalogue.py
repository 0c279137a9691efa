"""The event set: which events occur, and in which periods."""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.dates import earliest
from jaxflood.model.occurrences import numbered
from jaxflood.model.source import EventSet
from jaxflood.options import MAX_YEARS
from jaxflood.readers.oasis.formats import binary, checks, files, layouts, records
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.tables.dates import days_of_binary, days_of_text
from jaxflood.readers.oasis.tables.footprint import Footprint
from jaxflood.readers.oasis.tables.periods import read_periods


class Catalogue(NamedTuple):
    event_set: EventSet
    occurrences: pl.DataFrame
    """`event_id`, in order, and the labels `year` and `event` of each occurrence's cell."""


def read_catalogue(
    folder: Path, years: int | None, footprint: Footprint, log: ReadingLog
) -> Catalogue:
    """`years` is the user's number of periods, which must agree with any that the files give."""
    event_file = files.need(folder, "events.bin", "events.csv")
    events = records.read(event_file, layouts.EVENTS)
    checks.require_unique(event_file, events, ["event_id"])
    occurrence_file = files.need(folder, "occurrence.bin", "occurrence.csv")
    log.files += [event_file, occurrence_file]
    first_warning = len(log.warnings)

    layout = layouts.OCCURRENCE
    period_counts = {}
    date_options = None
    if occurrence_file.suffix == ".bin":
        header = binary.read_header(occurrence_file, layouts.OCCURRENCE_HEADER)
        date_options = header["date_options"]
        layout = _dated_layout(occurrence_file, date_options)
        period_counts[str(occurrence_file)] = header["periods"]
    periods = read_periods(occurrence_file, log)
    if periods:
        period_counts[str(periods.path)] = periods.number
    if years is not None:
        period_counts["--years"] = years
    years = _agreed_count(occurrence_file, period_counts)

    rows = records.read(occurrence_file, layout, header=layouts.OCCURRENCE_HEADER)
    checks.require_range(occurrence_file, rows, "period_no", low=1, high=years)
    if date_options is None:
        days = days_of_text(records.scan(occurrence_file, layout).collect())
    else:
        days = days_of_binary(rows, date_options)
    rows = rows.with_columns(day=days)
    listed = _of_listed_events(rows, events, event_file, log)
    with_footprint = listed.join(footprint.index, on="event_id", how="semi")
    if with_footprint.is_empty():
        warning = f"No event that occurs is in {footprint.path.name}, so nothing is lost."
        log.warnings.insert(first_warning, warning)

    cells = _labelled(listed)
    event_set = EventSet(
        years=years,
        weights=periods.weights if periods else None,
        recurring=with_footprint["event_id"].is_duplicated().any(),
        dates=earliest(cells.select("year", "event", day=listed["day"])),
    )
    return Catalogue(event_set, cells)


def _dated_layout(path: Path, date_options: int) -> layouts.Layout:
    """The layout of a binary occurrence, whose last field depends on the header."""
    if date_options not in layouts.OCCURRENCE_DATE:
        raise InputError(
            f"{path}, header: the date options are {date_options}, but must be 0, 1 or 3. "
            f"{files.REMAKE}"
        )
    return layouts.OCCURRENCE | {"occ_date_id": layouts.OCCURRENCE_DATE[date_options]}


def _agreed_count(path: Path, counts: dict[str, int]) -> int:
    """The number of periods, on which every source in `counts` must agree."""
    if not counts:
        raise InputError(f"{path} does not hold the number of periods. Give it with --years.")
    first_source = next(iter(counts))
    years = counts[first_source]
    if not 1 <= years <= MAX_YEARS:
        raise InputError(
            f"{first_source} gives {years:,} periods, but the number must be from 1 to "
            f"{MAX_YEARS:,}. Correct it, or use a shorter event set."
        )
    for source, count in counts.items():
        if count != years:
            raise InputError(
                f"{first_source} gives {years:,} periods, but {source} gives {count:,}. "
                f"Correct {source}, or leave it out."
            )
    return years


def _of_listed_events(
    occurrences: pl.DataFrame, events: pl.DataFrame, event_file: Path, log: ReadingLog
) -> pl.DataFrame:
    """The occurrences of the events that the run lists, in order. Warn of the others."""
    listed = occurrences.join(events, on="event_id", how="semi").sort("event_id", "period_no")
    left_out = len(occurrences) - len(listed)
    if left_out:
        log.warnings.append(
            f"{event_file.name} does not list the event of {left_out:,} of the "
            f"{len(occurrences):,} occurrences. As in Oasis, such an occurrence adds no loss."
        )
    return listed


def _labelled(occurrences: pl.DataFrame) -> pl.DataFrame:
    """Label each occurrence's cell. An event that recurs within a period gets a new label."""
    turn = pl.col("row").cum_count().over("event_id", "period_no")
    return occurrences.select(
        "event_id",
        year=pl.col("period_no").cast(pl.String),
        event=numbered("event_id", turn),
    )
