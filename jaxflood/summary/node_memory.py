"""Refuse a table whose sums at the nodes of its factor would take too much memory."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import UInt64

from jaxflood.errors import InputError
from jaxflood.losses.copula import FACTOR
from jaxflood.losses.factors import axes_for
from jaxflood.model.batch import Batch
from jaxflood.model.model import Model

VARIABLE = "JAXFLOOD_MEMORY_GB"
DEFAULT_GB = 3.0
# As measured over a whole run, which holds several copies of each sum at once.
BYTES_PER_SUM = 1200
FIXED_BYTES = 500_000_000


def within_memory(model: Model) -> Model:
    """The same model, whose pass stops as soon as its events are too many for their nodes."""
    if not (model.correlation and model.factors):
        return model
    return replace(model, parts=[partial(_counted_batches, model, model.correlation)])


def _counted_batches(model: Model, rho: float) -> Iterator[Batch]:
    """Past the limit the batches are only counted, so that the error gives the whole amount."""
    (axis,) = axes_for({FACTOR: rho})
    allowed_gb = _allowed_gb()
    cells = np.zeros(0, np.uint64)
    needed_gb = 0.0
    for part in model.parts:
        for batch in part():
            cells = np.union1d(cells, _cell_hashes(model, batch))
            needed_gb = (FIXED_BYTES + BYTES_PER_SUM * len(cells) * (axis.nodes + 1)) / 1e9
            if needed_gb <= allowed_gb:
                yield batch
    if needed_gb > allowed_gb:
        events = "pairs of an event and a segment" if model.segments else "events"
        raise InputError(
            f"A correlation of {rho:g} keeps {axis.nodes} sums for each of {len(cells):,} "
            f"{events}. That needs about {needed_gb:,.1f} GB of memory, past the limit of "
            f"{allowed_gb:g} GB. If the machine has that much, set "
            f"{VARIABLE}={math.ceil(needed_gb)}. Otherwise use fewer events or a lower correlation."
        )


def _cell_hashes(model: Model, batch: Batch) -> UInt64[np.ndarray, " cells"]:
    cells = model.segments.split(batch).cells if model.segments else batch.cells
    if model.occurrences is not None:
        cells = model.occurrences.place(cells)
    return cells.hash_rows().to_numpy()


def _allowed_gb() -> float:
    text = os.environ.get(VARIABLE) or str(DEFAULT_GB)
    try:
        allowed_gb = float(text)
    except ValueError:
        allowed_gb = math.nan
    if not allowed_gb > 0:
        raise InputError(f"{VARIABLE} must be a positive number of gigabytes, not {text!r}.")
    return allowed_gb
