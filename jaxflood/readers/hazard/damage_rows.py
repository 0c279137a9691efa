"""Rows of the hazard table, as batches of losses."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from jaxflood.model.batch import Batch
from jaxflood.numerics import ragged
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.unused_columns import refuse_frequencies
from jaxflood.readers.hazard.risks import Risks

_ROUNDING = 1e-5  # lets an all-or-nothing damage_sd be in float32, or written to six figures
_NOISE = 1e-12  # in a variance that was worked out as a difference


def read_batches(table: Table, risks: Risks, years: int) -> Iterator[Batch]:
    return table.read(partial(_batch, risks, years))


def _batch(risks: Risks, years: int, rows: Rows) -> Batch:
    cells, cell = cells_of(rows)
    risk = risks.find(rows)
    refuse_frequencies(rows, years)
    losses = risks.cover.losses(risk, rows.numbers("probability"), *_damage(rows))
    keys = None
    if "event_id" in rows.found:
        keys = cells.hash_rows(seed=0).to_numpy().take(cell)
        keys += risk.view(np.uint64)
    return Batch(losses, cells, cell, risk, keys)


def _damage(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The mean damage ratio, and its variance as a share of the largest possible."""
    if "alpha" in rows.found:
        alpha = rows.numbers("alpha")
        total = alpha + rows.numbers("beta")
        remedy = "For all-or-nothing damage, give damage_mean and damage_sd instead."
        rows.refuse("alpha", total == 0, "is 0 together with beta", remedy)
        return alpha / total, 1 / (total + 1)
    mean, variance = rows.numbers("damage_mean"), rows.numbers("damage_sd") ** 2
    largest = mean * (1 - mean)
    slack = _NOISE + rows.precision("damage_mean") * mean
    rows.refuse(
        "damage_sd",
        variance > largest * (1 + _ROUNDING + 2 * rows.precision("damage_sd")) + slack,
        "is too large for its mean",
        "It can be at most sqrt(damage_mean * (1 - damage_mean)).",
    )
    return mean, np.minimum(variance, largest) / np.where(largest > 0, largest, 1)


def cells_of(rows: Rows) -> tuple[pl.DataFrame, np.ndarray]:
    """The distinct cells in order of appearance, and each row's position among them.

    A year or an event that the table does not give is "".
    """
    labels = pl.DataFrame([rows.labels(n) for n in ("year", "event_id") if n in rows.found])
    # Rows usually come in runs of one cell, and then only the head of each run needs hashing.
    starts = ragged.run_starts(*map(_comparable, labels))
    heads = labels[starts]
    cells = heads.unique(maintain_order=True)
    codes = heads.join(cells.with_row_index(), labels.columns, maintain_order="left")["index"]
    lengths: np.ndarray = np.diff(starts, append=labels.height)
    year, event = (pl.col(n).cast(str) if n in labels else pl.lit("") for n in ("year", "event_id"))
    return cells.select(year=year, event=event), np.repeat(
        codes.to_numpy().astype(np.intp), lengths
    )


def _comparable(labels: pl.Series) -> np.ndarray:
    """Numbers that change where the labels do."""
    return (labels if labels.dtype.is_integer() else labels.rle_id()).to_numpy()
