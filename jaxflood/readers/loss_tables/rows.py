"""The checked rows of a loss table, in one frame."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.selection import Choice, text

# A user's column is kept under its header. Ours start with a space, which no header does.
FILE, YEAR, EVENT, SAMPLE, WHEN = " file", " year", " event", " sample", " when"
RATE, WEIGHT, LOSS, TOP, SPREAD, SHARED = " rate", " weight", " loss", " top", " spread", " shared"
GAP, CLIPPED, CURRENCY, SUMMARY = " gap", " clipped", " currency", "SummaryId"

_ROUNDING = 1e-5  # lets a figure be in float32, or written to six digits
_DATES = (
    r"(occ|occurrence|event|loss|start)?(year|month|day|hour|minute|date|time|timestamp|datetime)"
    r"(id|no)?|dayofyear|doy|julianday|seq(uence)?(id|no)?|(occ|occurrence|loss)(id|no|num|number)"
)
_AMOUNTS = r"loss$|^(mean|max)|exposure$|^value$|^tiv$"


def read_rows(tables: Sequence[Table], choice: Choice) -> tuple[pl.DataFrame, list[str]]:
    """The chosen rows, and the headers of the labels that may split them into segments."""
    pieces = []
    for number, table in enumerate(tables):
        dates = [h for h in table.others if re.fullmatch(_DATES, key(h))]
        labels = [h for h in table.others if h not in dates and not re.search(_AMOUNTS, key(h))]
        convert = partial(_convert, table, choice, dates, labels)
        others = [*dates, *labels, *choice.headers(table)]
        pieces += [
            x.with_columns(pl.lit(number).alias(FILE)) for x in table.read(convert, others=others)
        ]
    if not pieces:
        raise InputError(f"{tables[0].name}: the loss table has no rows. Is it cut off?")
    frame = pl.concat(pieces, how="diagonal")
    labels = [name for name in frame.columns if not name.startswith(" ")]
    return frame, [name for name in labels if _is_label(frame[name])]


def refuse(
    tables: Sequence[Table], bad: pl.DataFrame, name: str, cells: str, problem: str, remedy: str
) -> NoReturn:
    """Report the `bad` rows of the first file that has any."""
    bad = bad.filter(pl.col(FILE) == bad[FILE][0])
    table = tables[bad[FILE][0]]
    fault = Fault.of(table.found.get(name, name), problem, remedy, bad[ROW], bad[cells])
    raise InputError(fault.describe(table.name))


def _is_label(cells: pl.Series) -> bool:
    """Not if it is empty, or if it holds fractions, which measure something."""
    values = cells.drop_nulls().unique()
    fraction = values.str.contains(r"^[-+]?\d*[.,]\d+([eE][-+]?\d+)?$")
    return len(values) > 0 and not (fraction.any() and values.str.contains(r"^[-+\d.,eE]+$").all())


def _convert(
    table: Table, choice: Choice, dates: list[str], labels: list[str], rows: Rows
) -> pl.DataFrame:
    choice.apply(table, rows)
    frame, found = rows.frame, rows.found
    columns: dict[str, object] = {ROW: frame[ROW], **_amounts(rows)}
    for ours, name in ((YEAR, "year"), (EVENT, "event_id")):
        if name in found:
            columns[ours] = rows.labels(name).cast(pl.String)
    for ours, name in ((RATE, "rate"), (WEIGHT, "weight"), (SAMPLE, "sample_id")):
        if name in found:
            columns[ours] = rows.numbers(name)
    if dates:
        parts = [pl.col(h).cast(pl.String).fill_null("") for h in dates]
        columns[WHEN] = frame.select(pl.concat_str(parts, separator=" ")).to_series()
    for ours, name in ((SUMMARY, "summary_id"), (CURRENCY, "currency")):
        if name in found:
            columns[ours] = rows.text(name)
    plain = (h for h in labels if not frame[h].dtype.is_nested())
    columns |= {h: text(frame[h]) for h in plain if frame[h].dtype not in (pl.Object, pl.Binary)}
    return pl.DataFrame(columns)


def _amounts(rows: Rows) -> dict[str, np.ndarray]:
    """The mean, the largest loss, and the variance as a share of the most that those allow."""
    loss, top = rows.numbers("loss"), rows.numbers("max_loss")
    given = {name: rows.numbers(name) for name in ("loss_sd", "sd_independent", "sd_correlated")}
    gaps = np.any([np.isnan(x) & (name in rows.found) for name, x in given.items()], axis=0)
    whole, own, shared = map(np.nan_to_num, given.values())
    sd, name = own + shared, "loss_sd"
    parts = [part for part in ("sd_independent", "sd_correlated") if part in rows.found]
    if name not in rows.found:
        name = (*parts, name)[0]
    elif len(parts) < 2:
        sd = whole
        rows.refuse(name, sd < shared, "is less than its correlated part", "Check both.")
    else:
        differs = ~np.isclose(whole, sd, rtol=1e-3, atol=1)
        remedy = "Keep the total or its parts, as with --column sd_correlated=none."
        rows.refuse(name, differs, "is not the sum of its two parts", remedy)

    no_spread = "To use the means alone, add --column loss_sd=none."
    remedy = (
        f"Give each a largest loss, or name its column with --column max_loss=HEADER. {no_spread}"
    )
    rows.refuse(name, np.isnan(top) & (sd > 0), "has no max_loss beside it", remedy)
    remedy = "If that column is not the largest possible loss, add --column max_loss=none."
    problem = f"is above its maximum, {rows.found.get('max_loss')!r},"
    rows.refuse("loss", loss > top * (1 + _ROUNDING), problem, remedy)
    top = np.maximum(top, loss)

    most = np.nan_to_num(loss * (top - loss))
    # The deviation of a few samples can pass the limit, by the factor n / (n - 1) in its square.
    sampled = (rows.text("sample_type") == "2").fill_null(False).to_numpy()
    limit = (most + _ROUNDING * loss * np.nan_to_num(top)) * (1 + sampled)
    remedy = f"The whole deviation can be at most sqrt(loss * (max_loss - loss)). {no_spread}"
    rows.refuse(name, sd * sd > limit, "is too large for its mean and maximum", remedy)
    kept = np.minimum(sd, np.sqrt(most))
    return {
        LOSS: loss,
        TOP: top,
        SPREAD: np.minimum(sd * sd, most) / np.where(most > 0, most, 1),
        SHARED: np.minimum(shared, kept),
        GAP: gaps,
        CLIPPED: sampled & (sd > kept * 1.001),
    }
