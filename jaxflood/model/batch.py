"""A batch: some rows of losses, each with its event, its year and its risk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxflood.losses.base import LossModel


@dataclass(frozen=True)
class Batch:
    """Some rows of a model. A cell is one event of one year; it may span batches."""

    losses: LossModel
    cells: pl.DataFrame
    """The distinct cells, in String columns `year` and `event` ("" if events are unknown)."""
    cell: np.ndarray
    """For each row, its position in `cells`."""
    risk: np.ndarray
    """For each row, its position in the model's portfolio."""
    keys: np.ndarray | None = None
    """For each row, a uint64 hash of (year, event, risk), where a repeat deserves a warning."""
    cover_part: np.ndarray | None = None
    """For each row, its part of the `Cover`, where a risk may have a row for each of its curves."""

    @property
    def source(self) -> np.ndarray:
        """For each row, what `Insurance.source` calls it."""
        return self.risk if self.cover_part is None else self.cover_part

    def take(self, chosen: np.ndarray) -> "Batch":
        """The rows where `chosen` is true, with all the cells."""
        rows = np.flatnonzero(chosen)
        return Batch(
            losses=self.losses.take(rows),
            cells=self.cells,
            cell=self.cell[rows],
            risk=self.risk[rows],
            cover_part=None if self.cover_part is None else self.cover_part[rows],
        )

    def of_events(self, events: pl.Series) -> "Batch":
        """The rows of these events, with only their cells."""
        is_chosen = self.cells["event"].is_in(events.implode()).to_numpy()[self.cell]
        chosen_cells, cell = np.unique(self.cell[is_chosen], return_inverse=True)
        return replace(self.take(is_chosen), cells=self.cells[chosen_cells], cell=cell)

    def part(self) -> Iterator["Batch"]:
        """Serves as a model's part, for rows that are held in memory."""
        yield self


# One share of a model's rows, which a worker can read by itself.
Part = Callable[[], Iterator[Batch]]
