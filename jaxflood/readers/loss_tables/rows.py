"""The checked rows of a loss table, in one frame, and the names of that frame's columns."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.memory import check_memory
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.dates import date_cells
from jaxflood.readers.formats.labels import MISSING
from jaxflood.readers.formats.meanings import is_date
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.dates import dating_headers
from jaxflood.readers.loss_tables import climada
from jaxflood.readers.loss_tables.schema import date_columns
from jaxflood.readers.loss_tables.selection import Selection, as_labels

# A user's column is kept under its header. Ours start with a space, which no header does.
FILE = " file"  # the position of the row's file
RISK = " risk"  # the position of its risk in the portfolio
YEAR = " year"  # this and the next are Int64 in a table by year whose labels are all plain numbers
EVENT = " event"
SAMPLE = " sample"
DATE = " date"  # whatever tells apart two occurrences of one event in a year
DAY = " day"  # as in `model/dates.py`
RATE = " rate"
WEIGHT = " weight"
CURRENCY = " currency"
LOSS = " loss"
MAX_LOSS = " max loss"  # only if the table has a maximum
# Only if it has a deviation:
SPREAD = " spread"  # the variance, as a share of the most that the loss and its maximum allow
SD = " sd"  # as it is stated
CORRELATED_SD = " correlated sd"
SD_MISSING = " sd missing"
SD_CLIPPED = " sd clipped"  # whether the deviation was more than the mean and maximum allow
SD_IMPOSSIBLE = " sd impossible"  # and more than the chance of a few samples explains

SUMMARY = "SummaryId"  # a segment, like the user's labels

# For those of our columns that are read as they stand, the name in the table's layout.
_LAYOUT_NAMES = {
    YEAR: "year",
    EVENT: "event_id",
    RATE: "rate",
    WEIGHT: "weight",
    SAMPLE: "sample_id",
    SUMMARY: "summary_id",
    CURRENCY: "currency",
}
_DEVIATIONS = ("loss_sd", "sd_independent", "sd_correlated")
_COPIES = 4  # of the rows' own size, which a run holds at its peak
ROUNDING = 1e-5  # lets a figure be in float32, or written to six digits
_AMOUNT_HEADER = r"loss$|^(mean|max)|exposure$|^value$|^tiv$"
_WORD = r"^\pL[\pL\d_ .-]*$"
_MEANS_ALONE = "To use the means alone, add --column loss_sd=none."


def read_rows(files: Sequence[Table], selection: Selection) -> tuple[pl.DataFrame, list[str]]:
    """The selected rows, and the headers of the labels that may split them into segments."""
    pieces: list[pl.DataFrame] = []
    for number, file in enumerate(files):
        dates = date_columns(file)
        labels = [
            header
            for header in file.others
            if header not in climada.other_tables(file)
            and not is_date(header)
            and not _is_amount(file, header)
        ]
        convert = partial(_convert, file=file, selection=selection, dates=dates, labels=labels)
        for piece in file.read(convert, others=[*dates, *labels, *selection.headers(file)]):
            pieces.append(piece.with_columns(pl.lit(number, _file_type(files)).alias(FILE)))
            _check_room(file, pieces)
    if not pieces:
        return pl.DataFrame(), []
    rows = pl.concat(pieces, how="diagonal_relaxed")
    segments = [name for name in rows.columns if not name.startswith(" ") and _is_label(rows[name])]
    return rows, segments


def _check_room(file: Table, pieces: list[pl.DataFrame]) -> None:
    rows = sum(map(len, pieces))
    bytes_per_row = pieces[-1].estimated_size() / max(len(pieces[-1]), 1)
    check_memory(
        _COPIES * rows * bytes_per_row,
        cause=f"{file.name}: a loss table is held whole, and this has at least {rows:,} rows.",
        remedy="use fewer rows or columns, or summarise parts of the portfolio one at a time",
    )


def _file_type(files: Sequence[Table]) -> type[pl.DataType]:
    return pl.UInt8 if len(files) <= 256 else pl.UInt32


def present(rows: pl.DataFrame, *columns: str) -> list[str]:
    """Those of the columns that the rows have."""
    return [column for column in columns if column in rows]


def has_any(rows: pl.DataFrame, column: str) -> bool:
    """Whether the rows have this column of amounts, and it is not all 0."""
    return column in rows and bool(rows[column].sum())


def refuse_rows(
    files: Sequence[Table], bad: pl.DataFrame, *, column: str, problem: str, remedy: str
) -> None:
    """If there are any `bad` rows, report those of the first file that has one."""
    if not bad.is_empty():
        raise InputError(describe_rows(files, bad, column=column, problem=problem, remedy=remedy))


def describe_rows(
    files: Sequence[Table],
    bad: pl.DataFrame,
    *,
    column: str,
    problem: str,
    remedy: str,
    header: str | None = None,
) -> str:
    """Say what is wrong with the `bad` rows of the first file that has any."""
    number = bad[FILE][0]
    file = files[number]
    bad = bad.filter(pl.col(FILE) == number)
    header = header or file.header_of.get(_LAYOUT_NAMES.get(column, column), column)
    cells = bad[column].cast(pl.String) if column in (YEAR, EVENT) else bad[column]
    return Fault.of(header, problem, remedy, bad[ROW], cells).describe(file.name)


def _is_amount(file: Table, header: str) -> bool:
    """Whether the header is that of an amount, and the first cells are not words."""
    if not re.search(_AMOUNT_HEADER, key(header)):
        return False
    cells = file.first_cells([header]).get_column(header, default=None)
    if cells is None or cells.dtype != pl.String:
        return True
    return not (cells.str.contains(_WORD) & ~cells.str.contains(MISSING)).any()


def _is_label(cells: pl.Series) -> bool:
    """A column is no label if it is empty, or if it holds fractions, which measure something."""
    values = cells.drop_nulls().unique()
    if values.is_empty():
        return False
    has_fraction = values.str.contains(r"^[-+]?\d*[.,]\d+([eE][-+]?\d+)?$").any()
    return not (has_fraction and values.str.contains(r"^[-+\d.,eE]+$").all())


def _convert(
    rows: Rows, *, file: Table, selection: Selection, dates: list[str], labels: list[str]
) -> pl.DataFrame:
    climada.drop_padding(file, rows)
    selection.apply(file, rows)
    frame = rows.frame
    columns: dict[str, object] = {ROW: frame[ROW], **_amounts(rows)}
    for column, name in _LAYOUT_NAMES.items():
        if name not in rows.header_of:
            continue
        if column in (YEAR, EVENT):
            columns[column] = _year_or_event(rows, name)
        elif column in (SUMMARY, CURRENCY):
            columns[column] = rows.text(name)
        else:
            columns[column] = rows.numbers(name)
    if dates:
        parts = [pl.col(header).cast(pl.String).fill_null("") for header in dates]
        columns[DATE] = frame.select(pl.concat_str(parts, separator=" ")).to_series()
        columns |= date_cells(frame, dating_headers(file))
    for header in labels:
        dtype = frame[header].dtype
        if not dtype.is_nested() and dtype not in (pl.Object, pl.Binary):
            columns[header] = as_labels(frame[header])
    return pl.DataFrame(columns)


def _year_or_event(rows: Rows, name: str) -> pl.Series:
    """Numbers stay numbers, which are smaller and faster, where they sort as their labels do."""
    labels = rows.labels(name)
    if labels.dtype == pl.Int64 and "year" in rows.header_of and (labels >= 0).all():
        return labels
    return labels.cast(pl.String)


class _Deviation(NamedTuple):
    """The standard deviation of each row's loss. An empty cell counts as 0."""

    total: np.ndarray
    correlated: np.ndarray
    is_missing: np.ndarray
    name: str
    """The column against which a fault is reported."""


def _deviation(rows: Rows) -> _Deviation:
    """From the total, or from its independent and correlated parts, which add."""
    part_names = ("sd_independent", "sd_correlated")
    stated = {name: rows.numbers(name) for name in ("loss_sd", *part_names)}
    is_missing = np.zeros(rows.frame.height, bool)
    for name in stated.keys() & rows.header_of.keys():
        is_missing |= np.isnan(stated[name])
    total = np.nan_to_num(stated["loss_sd"])
    correlated = np.nan_to_num(stated["sd_correlated"])
    sum_of_parts = np.nan_to_num(stated["sd_independent"]) + correlated

    parts = [name for name in part_names if name in rows.header_of]
    name = "loss_sd"
    if name not in rows.header_of:
        total = sum_of_parts
        name = parts[0] if parts else name
    elif len(parts) < 2:
        rows.refuse(name, total < correlated, "is less than its correlated part", "Check both.")
    else:
        total = _total_beside_parts(rows, total, sum_of_parts - correlated, correlated)
        has_parts = ~np.isnan(stated["sd_independent"] + stated["sd_correlated"])
        is_missing = np.isnan(stated["loss_sd"]) & ~has_parts
    return _Deviation(total=total, correlated=correlated, is_missing=is_missing, name=name)


def _total_beside_parts(
    rows: Rows, total: np.ndarray, independent: np.ndarray, correlated: np.ndarray
) -> np.ndarray:
    """A row may give the total, its parts, or both if they agree as a sum or a sum of squares."""
    sum_of_parts = independent + correlated
    is_sum = np.isclose(total, sum_of_parts, rtol=1e-3, atol=1) | np.isnan(rows.numbers("loss_sd"))
    is_root = np.isclose(total, np.hypot(independent, correlated), rtol=1e-3, atol=1)
    differs = ~is_sum & ~is_root & (sum_of_parts > 0)
    remedy = "Keep the total or its parts, as with --column sd_correlated=none."
    rows.refuse("loss_sd", differs, "is not the sum of its two parts", remedy)
    return np.where(is_sum, sum_of_parts, total)


def _amounts(rows: Rows) -> dict[str, np.ndarray]:
    """The columns that give the law of each row's loss."""
    loss = rows.numbers("loss")
    if rows.header_of.keys().isdisjoint(["max_loss", *_DEVIATIONS]):
        return {LOSS: loss}
    max_loss = rows.numbers("max_loss")
    deviation = _deviation(rows)
    sd = deviation.total
    rows.refuse(
        deviation.name,
        np.isnan(max_loss) & (sd > 0),
        "has no max_loss beside it",
        "Give each a largest loss, or name its column with --column max_loss=HEADER. "
        + _MEANS_ALONE,
    )
    rows.refuse(
        "loss",
        loss > max_loss * (1 + ROUNDING),
        f"is above its maximum, {rows.header_of.get('max_loss')!r},",
        "If that column is not the largest possible loss, add --column max_loss=none.",
    )
    max_loss = np.maximum(max_loss, loss)
    if rows.header_of.keys().isdisjoint(_DEVIATIONS):
        return {LOSS: loss, MAX_LOSS: max_loss}

    max_variance = np.nan_to_num(loss * (max_loss - loss))
    allowed = max_variance + ROUNDING * loss * np.nan_to_num(max_loss)
    # The variance of n samples can pass the limit by the factor n / (n - 1), which is at most 2.
    is_sampled = (rows.text("sample_type") == "2").fill_null(False).to_numpy()
    is_impossible = sd * sd > np.where(is_sampled, 2 * allowed, allowed)
    possible_sd = np.minimum(sd, np.sqrt(max_variance))
    return {
        LOSS: loss,
        MAX_LOSS: max_loss,
        SPREAD: np.minimum(sd * sd, max_variance) / np.where(max_variance > 0, max_variance, 1),
        CORRELATED_SD: np.minimum(deviation.correlated, possible_sd),
        SD_MISSING: deviation.is_missing,
        SD: sd,
        SD_CLIPPED: is_impossible | (is_sampled & (sd > possible_sd * 1.001)),
        SD_IMPOSSIBLE: is_impossible,
    }


def check_deviations(files: Sequence[Table], rows: pl.DataFrame) -> Iterator[str]:
    """Warn of deviations that are missing or cut. If none is possible, the column is wrong."""
    if SD not in rows:
        return
    first = files[0]
    missing = int(rows[SD_MISSING].sum())
    if missing:
        yield f"{first.name}: a deviation is missing in {missing:,} of the rows, and is taken as 0."
    clipped = rows.filter(pl.col(SD_CLIPPED))
    if clipped.is_empty():
        return
    names = [name for name in _DEVIATIONS if name in first.header_of]
    fault = partial(
        describe_rows,
        files,
        clipped,
        column=SD,
        header=first.header_of[names[0]],
        problem="is too large for its mean and maximum",
    )
    limit = "The whole deviation can be at most sqrt(loss * (max_loss - loss))."
    if rows[SD_IMPOSSIBLE].sum() == (rows[SD] > 0).sum():
        raise InputError(fault(remedy=f"{limit} {_MEANS_ALONE}"))
    yield fault(
        remedy=f"{limit} Those losses keep their means, and are taken to be all or nothing."
    )
