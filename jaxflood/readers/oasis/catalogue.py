"""The event set: which events occur, and in which periods."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.occurrences import numbered
from jaxflood.options import MAX_YEARS
from jaxflood.readers.oasis import layouts, records, tables
from jaxflood.readers.oasis.footprint import Footprint
from jaxflood.readers.oasis.notes import Notes

DECIMAL = 1e-6  # the last place to which period weights are usually written


class Catalogue(NamedTuple):
    years: int
    occurrences: pl.DataFrame
    """`event_id`, in order, and the labels `year` and `event` of each occurrence's cell."""
    weights: dict[str, float] | None
    """The chance of each period, by label, unless all are equal."""
    recurring: bool


def read_catalogue(
    folder: Path, years: int | None, footprint: Footprint, notes: Notes
) -> Catalogue:
    event_file = records.need(folder, "events.bin", "events.csv")
    events = tables.read(event_file, layouts.EVENTS)
    records.require_unique(event_file, events, "event_id")

    path = records.need(folder, "occurrence.bin", "occurrence.csv")
    layout, counts = layouts.OCCURRENCE, {}
    if path.suffix == ".bin":
        options, counts[str(path)] = records.read_header(path, layouts.OCCURRENCE_HEADER).values()
        if options not in layouts.OCCURRENCE_DATE:
            raise InputError(
                f"{path}, header: the date options are {options}, but must be 0, 1 or 3. "
                f"{records.REMAKE}"
            )
        layout = layout | {"occ_date_id": layouts.OCCURRENCE_DATE[options]}

    notes.sources += [event_file, path]
    weights, start = None, len(notes.warnings)
    # Oasis reads neither CSV. So periods.csv counts only where occurrence.csv does too.
    if source := records.find(folder, "periods.bin", f"periods{path.suffix}"):
        stated = _read_periods(source)
        counts[str(source)], weights = len(stated), _chances(source, stated, notes)
        notes.sources.append(source)
    elif (source := records.find(folder, "periods.csv")) and not _equal(_read_periods(source)):
        notes.omit(
            "period weights",
            "The unequal period weights in periods.csv are not applied: as in Oasis, "
            "occurrence.bin goes only with periods.bin. Convert the file to use them.",
        )
    if years is not None:
        counts["--years"] = years
    years = _agreed(path, counts)

    rows = tables.read(path, layout, layouts.OCCURRENCE_HEADER)
    records.require_range(path, rows, "period_no", 1, years)
    listed = rows.join(events, on="event_id", how="semi").sort("event_id", "period_no")
    if left_out := len(rows) - len(listed):
        notes.warnings.append(
            f"{event_file.name} does not list the event of {left_out:,} of the {len(rows):,} "
            "occurrences. As in Oasis, such an occurrence adds no loss."
        )
    felt = listed.join(footprint.index, on="event_id", how="semi")["event_id"]
    if felt.is_empty():
        warning = f"No event that occurs is in {footprint.path.name}, so nothing is lost."
        notes.warnings.insert(start, warning)
    turn = pl.col("row").cum_count().over("event_id", "period_no")
    occurrences = listed.select(
        "event_id",
        year=pl.col("period_no").cast(pl.String),
        event=numbered("event_id", turn),
    )
    return Catalogue(years, occurrences, weights, felt.is_duplicated().any())


def _agreed(path: Path, counts: dict[str, int]) -> int:
    """The number of periods, on which everything that states it must agree."""
    if not counts:
        raise InputError(f"{path} does not hold the number of periods. Give it with --years.")
    (source, years), *others = counts.items()
    if not 1 <= years <= MAX_YEARS:
        raise InputError(
            f"{source} gives {years:,} periods, but the number must be from 1 to {MAX_YEARS:,}. "
            "Correct it, or use a shorter event set."
        )
    for other, count in others:
        if count != years:
            raise InputError(
                f"{source} gives {years:,} periods, but {other} gives {count:,}. "
                f"Correct {other}, or leave it out."
            )
    return years


def _read_periods(path: Path) -> np.ndarray:
    """The weight of each period, in order."""
    periods = tables.read(path, layouts.PERIODS)
    records.require_unique(path, periods, "period_no")
    records.require_range(path, periods, "period_no", 1, len(periods))
    return periods.sort("period_no")["weighting"].to_numpy()


def _equal(weights: np.ndarray) -> bool:
    """Whether the weights are equal, or are 1 / N written to six decimals."""
    if np.allclose(weights, weights[:1], rtol=layouts.ROUNDING, atol=0):
        return True
    even = 1 / len(weights)
    *others, worst = np.sort(abs(weights - even))
    # With very many periods, a step in the last decimal is a real difference.
    step = 0.999 * min(DECIMAL, even / 100)
    # One period may take up the rounding of all the others, so that they sum to 1.
    remainder = worst < even / 1000 and abs(weights.sum() - 1) < DECIMAL / 10
    return bool(others[-1] < step and (worst < step or remainder))


def _chances(path: Path, weights: np.ndarray, notes: Notes) -> dict[str, float] | None:
    total = weights.sum()
    if len(weights) and not total:
        warning = f"The period weights in {path.name} are all 0. Periods are taken to be equal."
        notes.omit("period weights", warning)
    elif len(weights) and abs(total - 1) > min(len(weights) * DECIMAL, 1e-3):
        notes.warnings.append(
            f"The period weights in {path.name} sum to {total:g}. "
            "They are rescaled to sum to 1, so return periods differ from Oasis's."
        )
    if _equal(weights):
        return None
    return {str(period): chance for period, chance in enumerate((weights / total).tolist(), 1)}
