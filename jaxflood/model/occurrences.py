"""Losses that are stored by event, and the years in which each event occurs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from jaxflood.model.batch import Batch
from jaxflood.model.dates import earliest
from jaxflood.numerics import ragged

_ROWS = 300_000  # about the most in a batch of repeated rows


def numbered(event: str, turn: pl.Expr) -> pl.Expr:
    """The label of an event's occurrence in a year: "7", then "7#2" and so on."""
    later = pl.concat_str(event, turn, separator="#")  # Polars 1.35 panics in `format`
    return pl.when(turn == 1).then(pl.col(event).cast(pl.String)).otherwise(later)


class Occurrences:
    """The years in which events occur. Each occurrence is an independent draw of the losses."""

    def __init__(self, frame: pl.DataFrame) -> None:
        """`frame` has String columns `event` and `year`, and may have a `day`."""
        turn = pl.int_range(1, pl.len() + 1).over("event", "year")
        # `stored` is the label under which the losses are stored, and `event` that of the cell.
        self._frame = frame.select("year", stored="event", event=numbered("event", turn))
        self.dates = None
        """As `EventSet.dates`."""
        if "day" in frame:
            self.dates = earliest(self._frame.select("year", "event", day=frame["day"]))

    def place(self, by_event: pl.DataFrame) -> pl.DataFrame:
        """Each row once for each occurrence of its `event`, under that cell's labels."""
        stored = by_event.drop("year").rename({"event": "stored"})
        placed = stored.join(self._frame, on="stored", maintain_order="left_right")
        return placed.select(by_event.columns)

    def count_placed(self, by_event: pl.DataFrame) -> int:
        """How many rows `place` would give."""
        counts = self._frame.group_by("stored").len()
        matched = by_event.select(stored="event").join(counts, on="stored")
        return int(matched["len"].cast(pl.Int64).sum())

    def never_occurring(self, batch: Batch) -> list[str]:
        """The batch's events that never occur."""
        unlisted = batch.cells.join(self._frame, left_on="event", right_on="stored", how="anti")
        return unlisted["event"].to_list()

    def repeat(self, batch: Batch) -> Iterator[Batch]:
        """Each event's rows, once for each of its occurrences, in batches of bounded size."""
        rows_by_event = np.argsort(batch.cell, kind="stable")
        row_counts = _rows_per_event(batch)
        first_rows = ragged.starts(row_counts)
        for cells, event_of_cell in self._batches_of_cells(batch):
            counts = row_counts[event_of_cell]
            rows = rows_by_event[ragged.ranges(first_rows[event_of_cell], counts)]
            yield replace(
                batch,
                losses=batch.losses.take(rows),
                cells=cells,
                cell=ragged.owners(counts),
                risk=batch.risk[rows],
                cover_part=None if batch.cover_part is None else batch.cover_part[rows],
                keys=None,
            )

    def totals(self, batch: Batch, by_event: pl.DataFrame, column: str) -> list[float]:
        """The sum of a column of `by_event` over each of the batches that `repeat` gives."""
        sums = by_event.group_by("event").agg(pl.col(column).sort().sum())
        in_batch_order = batch.cells.join(sums, on="event", how="left", maintain_order="left")
        event_totals = in_batch_order[column].to_numpy()
        return [
            float(event_totals[event_of_cell].sum())
            for _, event_of_cell in self._batches_of_cells(batch)
        ]

    def _batches_of_cells(self, batch: Batch) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
        """The cells of each repeated batch, and where each one's event is in `batch.cells`."""
        cells = self.place(batch.cells.with_row_index())
        event_of_cell = cells["index"].to_numpy()
        for run in ragged.slices_by_cost(_rows_per_event(batch)[event_of_cell], _ROWS):
            yield cells[run].drop("index"), event_of_cell[run]


def _rows_per_event(batch: Batch) -> np.ndarray:
    return np.bincount(batch.cell, minlength=len(batch.cells))
