"""Losses that are stored by event, and the years in which each event occurs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from jaxflood.model.batch import Batch
from jaxflood.numerics import ragged

_ROWS = 300_000


def numbered(event: str, turn: pl.Expr) -> pl.Expr:
    """The label of an event's occurrence in a year: "7", then "7#2" and so on."""
    later = pl.concat_str(event, turn, separator="#")  # Polars 1.35 panics in `format`
    return pl.when(turn == 1).then(pl.col(event).cast(pl.String)).otherwise(later)


class Occurrences:
    """Each occurrence of an event is an independent draw of the same losses."""

    def __init__(self, frame: pl.DataFrame) -> None:
        """`frame` has String columns `event` and `year`."""
        turn = pl.int_range(1, pl.len() + 1).over("event", "year")
        self._frame = frame.select("year", stored="event", event=numbered("event", turn))

    def place(self, by_event: pl.DataFrame) -> pl.DataFrame:
        """Each row once for each occurrence of its `event`, under that cell's labels."""
        stored = by_event.drop("year").rename({"event": "stored"})
        placed = stored.join(self._frame, "stored", maintain_order="left_right")
        return placed.select(by_event.columns)

    def idle(self, batch: Batch) -> list[str]:
        """The events that never occur."""
        unlisted = batch.cells.join(self._frame, left_on="event", right_on="stored", how="anti")
        return unlisted["event"].to_list()

    def repeat(self, batch: Batch) -> Iterator[Batch]:
        """Each event's rows, once for each of its occurrences, in batches of bounded size."""
        order, sizes = np.argsort(batch.cell, kind="stable"), _sizes(batch)
        first = ragged.starts(sizes)
        for cells, stored in self._runs(batch):
            rows = order[ragged.ranges(first[stored], sizes[stored])]
            losses, cell = batch.losses.take(rows), ragged.owners(sizes[stored])
            yield replace(
                batch, losses=losses, cells=cells, cell=cell, risk=batch.risk[rows], keys=None
            )

    def totals(self, batch: Batch, by_event: pl.DataFrame, name: str) -> list[float]:
        """The sum of a column over each of the batches that `repeat` gives."""
        sums = by_event.group_by("event").agg(pl.col(name).sort().sum())
        each = batch.cells.join(sums, "event", "left", maintain_order="left")[name].to_numpy()
        return [float(each[stored].sum()) for _, stored in self._runs(batch)]

    def _runs(self, batch: Batch) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
        """Some cells, and the position in `batch.cells` of each one's event."""
        cells = self.place(batch.cells.with_row_index())
        stored = cells["index"].to_numpy()
        for run in ragged.runs(_sizes(batch)[stored], _ROWS):
            yield cells[run].drop("index"), stored[run]


def _sizes(batch: Batch) -> np.ndarray:
    return np.bincount(batch.cell, minlength=len(batch.cells))
