"""Give each peril of an event a cell of its own, for treaties that take only some perils.

The cell of peril ORF in event 7 is labelled "ORF:7". The treaties join such cells again.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from jaxflood.model.batch import Batch
from jaxflood.model.dates import as_text
from jaxflood.model.model import Model
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.summary import Joined, Summary
from jaxflood.summary.sums import CELL, EVENT, MARGINAL, merged

_MOMENT = 1e-7  # of a day

_APART = pl.concat_str("peril", "event", separator=":").alias("event")
_JOINED = pl.col("event").str.splitn(":", 2).struct[1].alias("event")


def has_shared_events(summary: Summary) -> bool:
    """Whether any cell has losses of several perils."""
    return bool(summary.perils) and _with_losses(summary).select(CELL).is_duplicated().any()


def peril_of_cells(summary: Summary) -> pl.Series:
    """For a summary with no shared events. It is empty for a cell that has no loss."""
    cells = summary.cells.select(CELL)
    labelled = cells.join(_with_losses(summary), on=CELL, how="left", maintain_order="left")
    return labelled["peril"].fill_null("")


def _with_losses(summary: Summary) -> pl.DataFrame:
    losses = summary.sums.filter(pl.col("node") == MARGINAL, pl.col("high") > 0)
    return losses.select(*CELL, "peril").unique()


def summary_apart(summary: Summary) -> Summary:
    """The summary with a cell for each peril of each event."""
    sums = merged([summary.sums.with_columns(_APART)])
    cells = sums.select(CELL).unique(maintain_order=True)
    events = cells.with_columns(_JOINED).with_row_index()
    first = pl.col("index").first()
    first_of_event = events.select(first.over(CELL)).to_series()
    first_of_factors = first_of_event
    if summary.event_set.recurring:
        first_of_factors = events.select(first.over(EVENT)).to_series()
    dates = summary.event_set.dates
    return replace(
        summary,
        sums=sums,
        event_set=replace(summary.event_set, dates=None if dates is None else _dated(cells, dates)),
        joined=Joined(
            whole_cell=cell_positions(events, summary.cells),
            first_of_event=first_of_event.to_numpy().astype(np.int32),
            first_of_factors=first_of_factors.to_numpy().astype(np.int32),
            sd=summary.sd,
        ),
    )


def _dated(cells: pl.DataFrame, dates: pl.DataFrame) -> pl.DataFrame:
    """Each cell of an event comes a moment after the one before, so that they are not tied."""
    events = cells.with_columns(_JOINED, label="event")
    dated = events.join(as_text(dates), on=CELL, maintain_order="left")
    delay = _MOMENT * pl.int_range(pl.len()).over(CELL)
    return dated.select("year", event="label", day=pl.col("day") + delay)


def model_apart(model: Model) -> Model:
    """The model whose cells are those of `summary_apart`."""
    return replace(model, parts=[partial(_batches_apart, model)], occurrences=None, perils=None)


def _batches_apart(model: Model) -> Iterator[Batch]:
    assert model.perils is not None
    for batch in model.batches():
        split = model.perils.split(batch)
        yield replace(split, cells=split.cells.rename({"segment": "peril"}).select("year", _APART))
