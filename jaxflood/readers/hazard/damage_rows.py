"""Rows of a hazard table of damage ratios, as batches of losses."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxflood.model.batch import Batch
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.cells import cells_of
from jaxflood.readers.hazard.frequencies import refuse_rates_beside_years
from jaxflood.readers.hazard.risks import Risks

_ROUNDING = 1e-5  # lets an all-or-nothing damage_sd be in float32, or written to six figures
_NOISE = 1e-12  # in a variance that was worked out as a difference


def read_batches(table: Table, risks: Risks, years: int | None) -> Iterator[Batch]:
    return table.read(partial(_batch, risks, years))


def _batch(risks: Risks, years: int | None, rows: Rows) -> Batch:
    cells, cell = cells_of(rows)
    risk = risks.find(rows)
    refuse_rates_beside_years(rows, years)
    probability = rows.numbers("probability")
    mean, spread = _from_shapes(rows) if "alpha" in rows.header_of else _from_moments(rows)
    losses = risks.cover.losses(risk, probability, mean, spread)
    keys = None
    if "event_id" in rows.header_of:
        keys = cells.hash_rows(seed=0).to_numpy().take(cell)
        keys += risk.view(np.uint64)
    return Batch(losses=losses, cells=cells, cell=cell, risk=risk, keys=keys)


def _from_shapes(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The mean damage ratio, and its spread: its variance as a share of the largest possible."""
    alpha = rows.numbers("alpha")
    total = alpha + rows.numbers("beta")
    remedy = "For all-or-nothing damage, give damage_mean and damage_sd instead."
    rows.refuse("alpha", total == 0, "is 0 together with beta", remedy)
    return alpha / total, 1 / (total + 1)


def _from_moments(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The mean damage ratio and its spread, from a mean and a standard deviation."""
    mean = rows.numbers("damage_mean")
    variance = rows.numbers("damage_sd") ** 2
    largest = mean * (1 - mean)
    relative_slack = 1 + _ROUNDING + 2 * rows.precision("damage_sd")
    absolute_slack = _NOISE + rows.precision("damage_mean") * mean
    rows.refuse(
        "damage_sd",
        variance > largest * relative_slack + absolute_slack,
        "is too large for its mean",
        "It can be at most sqrt(damage_mean * (1 - damage_mean)).",
    )
    return mean, np.minimum(variance, largest) / np.where(largest > 0, largest, 1)
