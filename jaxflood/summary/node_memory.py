"""Refuse a table whose sums at the nodes of its factor would take too much memory."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import UInt64

from jaxflood.losses.copula import FACTOR
from jaxflood.losses.factors import axes_for
from jaxflood.model.batch import Batch
from jaxflood.model.memory import BYTES_PER_SUM, check_memory, fits
from jaxflood.model.model import Model

# The limits, unless the user allows more. A vendor's loss table is held to a laptop's memory.
MOST_GB = 10.0
LARGE_TABLE_ROWS = 1_000_000
LARGE_TABLE_GB = 3.0


def within_memory(model: Model) -> Model:
    """The same model, whose pass stops as soon as its events are too many for their nodes."""
    if not (model.correlation and model.factors):
        return model
    if model.basis.as_given:  # its rows are in memory, so all are counted before any is summed
        for _ in _counted_batches(model, model.correlation):
            pass
        return model
    return replace(model, parts=[partial(_counted_batches, model, model.correlation)])


def _counted_batches(model: Model, rho: float) -> Iterator[Batch]:
    """Past the limit the batches are only counted, so that the error gives the whole amount."""
    (axis,) = axes_for({FACTOR: rho})
    cells = np.zeros(0, np.uint64)
    size = rows = 0
    most_gb = MOST_GB
    for part in model.parts:
        for batch in part():
            cells = np.union1d(cells, _cell_hashes(model, batch))
            size = BYTES_PER_SUM * len(cells) * (axis.nodes + 1)
            rows += len(batch.cell)
            if model.basis.as_given and rows >= LARGE_TABLE_ROWS:
                most_gb = LARGE_TABLE_GB
            if fits(size, most_gb):
                yield batch
    events = "pairs of an event and a segment" if model.segments else "events"
    check_memory(
        size,
        cause=f"A correlation of {rho:g} keeps {axis.nodes} sums for each of {len(cells):,} "
        f"{events}.",
        remedy="use fewer events or a lower correlation",
        most_gb=most_gb,
    )


def _cell_hashes(model: Model, batch: Batch) -> UInt64[np.ndarray, " cells"]:
    cells = model.segments.split(batch).cells if model.segments else batch.cells
    if model.occurrences is not None:
        cells = model.occurrences.place(cells)
    return cells.hash_rows().to_numpy()
