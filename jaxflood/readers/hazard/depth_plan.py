"""The first pass over a table of depths, which notes where each cell and each risk is last seen."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from jaxflood.readers.formats.label_index import LabelIndex, joined
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.cells import cells_of
from jaxflood.readers.hazard.risks import Risks


class Plan:
    """The last batch that holds each cell and each risk. Batches are numbered across the tables."""

    def __init__(self, tables: Sequence[Table], risks: Risks) -> None:
        self.last_of_risk = np.full(risks.count, -1, np.int32)
        self.first_batch: list[int] = []
        """The number of each table's first batch."""
        # `last` is the number of a batch, and `split` says that several tables hold the cell.
        sightings = [
            pl.DataFrame(schema={"year": str, "event": str, "last": pl.Int32, "split": bool})
        ]
        keys = ("year", "event_id", "return_period", *risks.key)
        number = 0
        risks_span_tables = False
        for table in tables:
            self.first_batch.append(number)
            for cells, risk in table.read(partial(_cells_and_risks, risks), only=keys):
                last_seen = self.last_of_risk[risk]
                if ((last_seen >= 0) & (last_seen < self.first_batch[-1])).any():
                    risks_span_tables = True
                self.last_of_risk[risk] = number
                sightings.append(cells.with_columns(last=pl.lit(number, pl.Int32), split=False))
                number += 1
                if sum(map(len, sightings)) > 2 * len(sightings[0]):  # which bounds the memory
                    sightings = [self._one_row_per_cell(sightings)]

        by_cell = self._one_row_per_cell(sightings)
        self.cells = by_cell.select("year", "event")
        self.last_of_cell = by_cell["last"].to_numpy()
        self._index = LabelIndex(joined(self.cells.get_columns()))
        self.tables_are_separable = not (risks_span_tables and by_cell["split"].any())
        """Whether each table can be read without the others."""

    def positions(self, cells: pl.DataFrame) -> np.ndarray:
        """Where these are among the plan's cells. A cell that the first pass did not see is -1."""
        return self._index.find(joined(cells.get_columns()))

    def _one_row_per_cell(self, sightings: list[pl.DataFrame]) -> pl.DataFrame:
        table = pl.lit(pl.Series(self.first_batch)).search_sorted(pl.col("last"), "right")
        return (
            pl.concat(sightings)
            .with_columns(table=table)
            .group_by("year", "event", maintain_order=True)
            .agg(pl.col("last").max(), pl.col("split").any() | (pl.col("table").n_unique() > 1))
        )


def _cells_and_risks(risks: Risks, rows: Rows) -> tuple[pl.DataFrame, np.ndarray]:
    cells, _ = cells_of(rows)
    return cells, risks.find(rows)
