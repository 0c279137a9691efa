"""Segments: the parts of a portfolio that share a value in one of its columns."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from jaxflood.errors import InputError
from jaxflood.model.batch import Batch
from jaxflood.numerics.ragged import compress
from jaxflood.options import MAX_SEGMENTS

UNLABELLED = "(none)"


class Segments(NamedTuple):
    column: str
    labels: tuple[str, ...]
    of_risk: Int[np.ndarray, " risks"]  # positions in `labels`

    @classmethod
    def of(cls, portfolio: pl.DataFrame, by: str) -> "Segments":
        """Labels that are numbers come first, in their own order."""
        column = column_named(portfolio, by)
        label_of_risk = portfolio[column].cast(pl.String).replace("", None).fill_null(UNLABELLED)
        labels = label_of_risk.unique()
        if len(labels) > MAX_SEGMENTS:
            raise InputError(
                f"--by {by} makes {len(labels):,} segments, and the limit is {MAX_SEGMENTS}. "
                "Choose a coarser column, or use allocate."
            )
        order = pl.DataFrame({"number": labels.cast(pl.Float64, strict=False), "label": labels})
        labels = order.sort("number", "label", nulls_last=True)["label"]
        of_risk = label_of_risk.cast(pl.Enum(labels)).to_physical().to_numpy()
        return cls(column, tuple(labels), of_risk.astype(np.int32))

    def members(self, label: str) -> Bool[np.ndarray, " risks"]:
        return self.of_risk == self.labels.index(label)

    def split(self, batch: Batch) -> Batch:
        """With a cell for each (cell, segment) pair that occurs, and a column `segment`."""
        count = len(self.labels)
        keys = batch.cell.astype(np.intp) * count + self.of_risk[batch.risk]
        pairs, cell = compress(keys, len(batch.cells) * count)
        labels = pl.Series(self.labels, dtype=pl.String)[pairs % count]
        cells = batch.cells[pairs // count].with_columns(segment=labels)
        return replace(batch, cells=cells, cell=cell)


def column_named(portfolio: pl.DataFrame, by: str, reserved: Collection[str] = ("value",)) -> str:
    """The portfolio's column that `by` names, in any case. A result has the `reserved` names."""
    labels = [name for name, dtype in portfolio.schema.items() if dtype != pl.Binary]  # no geometry
    names = [name for name in labels if name not in reserved]
    if by in names:
        return by
    wanted = str(by).strip().casefold()
    for name in names:
        if name.casefold() == wanted:
            return name
    if wanted != "value" and wanted in reserved and wanted in portfolio.columns:
        raise InputError(
            f"--by {by}: the result has its own column named {wanted}. "
            "Rename the portfolio's column."
        )
    raise InputError(f"--by {by}: the portfolio can be grouped by {', '.join(names)}.")
