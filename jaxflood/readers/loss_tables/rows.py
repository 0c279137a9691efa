"""The checked rows of a loss table, in one frame, and the names of that frame's columns."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.selection import Selection, as_labels

# A user's column is kept under its header. Ours start with a space, which no header does.
FILE = " file"  # the position of the row's file
RISK = " risk"  # the position of its risk in the portfolio
YEAR = " year"
EVENT = " event"
SAMPLE = " sample"
DATE = " date"  # whatever tells apart two occurrences of one event in a year
RATE = " rate"
WEIGHT = " weight"
CURRENCY = " currency"
LOSS = " loss"
MAX_LOSS = " max loss"
SPREAD = " spread"  # the variance, as a share of the most that the loss and its maximum allow
CORRELATED_SD = " correlated sd"
SD_MISSING = " sd missing"
SD_CLIPPED = " sd clipped"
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
_ROUNDING = 1e-5  # lets a figure be in float32, or written to six digits
_DATE_HEADER = (
    r"(occ|occurrence|event|loss|start)?(year|month|day|hour|minute|date|time|timestamp|datetime)"
    r"(id|no)?|dayofyear|doy|julianday|seq(uence)?(id|no)?|(occ|occurrence|loss)(id|no|num|number)"
)
_AMOUNT_HEADER = r"loss$|^(mean|max)|exposure$|^value$|^tiv$"
_MEANS_ALONE = "To use the means alone, add --column loss_sd=none."


def read_rows(files: Sequence[Table], selection: Selection) -> tuple[pl.DataFrame, list[str]]:
    """The selected rows, and the headers of the labels that may split them into segments."""
    pieces = []
    for number, file in enumerate(files):
        dates = [header for header in file.others if re.fullmatch(_DATE_HEADER, key(header))]
        labels = [
            header
            for header in file.others
            if header not in dates and not re.search(_AMOUNT_HEADER, key(header))
        ]
        convert = partial(_convert, file=file, selection=selection, dates=dates, labels=labels)
        for piece in file.read(convert, others=[*dates, *labels, *selection.headers(file)]):
            pieces.append(piece.with_columns(pl.lit(number).alias(FILE)))
    if not pieces:
        raise InputError(f"{files[0].name}: the loss table has no rows. Is it cut off?")
    rows = pl.concat(pieces, how="diagonal")
    segments = [name for name in rows.columns if not name.startswith(" ") and _is_label(rows[name])]
    return rows, segments


def present(rows: pl.DataFrame, *columns: str) -> list[str]:
    """Those of the columns that the rows have."""
    return [column for column in columns if column in rows]


def refuse_rows(
    files: Sequence[Table], bad: pl.DataFrame, *, column: str, problem: str, remedy: str
) -> None:
    """If there are any `bad` rows, report those of the first file that has one."""
    if bad.is_empty():
        return
    number = bad[FILE][0]
    file = files[number]
    bad = bad.filter(pl.col(FILE) == number)
    header = file.header_of.get(_LAYOUT_NAMES.get(column, column), column)
    fault = Fault.of(header, problem, remedy, bad[ROW], bad[column])
    raise InputError(fault.describe(file.name))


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
    selection.apply(file, rows)
    frame = rows.frame
    columns: dict[str, object] = {ROW: frame[ROW], **_amounts(rows)}
    for column, name in _LAYOUT_NAMES.items():
        if name not in rows.header_of:
            continue
        if column in (YEAR, EVENT):
            columns[column] = rows.labels(name).cast(pl.String)
        elif column in (SUMMARY, CURRENCY):
            columns[column] = rows.text(name)
        else:
            columns[column] = rows.numbers(name)
    if dates:
        parts = [pl.col(header).cast(pl.String).fill_null("") for header in dates]
        columns[DATE] = frame.select(pl.concat_str(parts, separator=" ")).to_series()
    for header in labels:
        dtype = frame[header].dtype
        if not dtype.is_nested() and dtype not in (pl.Object, pl.Binary):
            columns[header] = as_labels(frame[header])
    return pl.DataFrame(columns)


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
        differs = ~np.isclose(total, sum_of_parts, rtol=1e-3, atol=1)
        remedy = "Keep the total or its parts, as with --column sd_correlated=none."
        rows.refuse(name, differs, "is not the sum of its two parts", remedy)
        total = sum_of_parts
    return _Deviation(total=total, correlated=correlated, is_missing=is_missing, name=name)


def _amounts(rows: Rows) -> dict[str, np.ndarray]:
    """The columns that give the law of each row's loss."""
    loss = rows.numbers("loss")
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
        loss > max_loss * (1 + _ROUNDING),
        f"is above its maximum, {rows.header_of.get('max_loss')!r},",
        "If that column is not the largest possible loss, add --column max_loss=none.",
    )
    max_loss = np.maximum(max_loss, loss)

    max_variance = np.nan_to_num(loss * (max_loss - loss))
    allowed = max_variance + _ROUNDING * loss * np.nan_to_num(max_loss)
    # The variance of n samples can pass the limit by the factor n / (n - 1), which is at most 2.
    is_sampled = (rows.text("sample_type") == "2").fill_null(False).to_numpy()
    rows.refuse(
        deviation.name,
        sd * sd > np.where(is_sampled, 2 * allowed, allowed),
        "is too large for its mean and maximum",
        f"The whole deviation can be at most sqrt(loss * (max_loss - loss)). {_MEANS_ALONE}",
    )
    possible_sd = np.minimum(sd, np.sqrt(max_variance))
    return {
        LOSS: loss,
        MAX_LOSS: max_loss,
        SPREAD: np.minimum(sd * sd, max_variance) / np.where(max_variance > 0, max_variance, 1),
        CORRELATED_SD: np.minimum(deviation.correlated, possible_sd),
        SD_MISSING: deviation.is_missing,
        SD_CLIPPED: is_sampled & (sd > possible_sd * 1.001),
    }
