"""The cell, which is one event of one year, to which each row of a hazard table belongs."""

import numpy as np
import polars as pl

from jaxflood.numerics import ragged
from jaxflood.readers.formats.rows import Rows


def cells_of(rows: Rows) -> tuple[pl.DataFrame, np.ndarray]:
    """The distinct cells in order of appearance, and each row's position among them.

    A year or an event that the table does not give is "". A map's event is its return period.
    """
    if "return_period" in rows.header_of:
        labels = pl.DataFrame({"event_id": rows.numbers("return_period")})
    else:
        labels = pl.DataFrame(
            [rows.labels(name) for name in ("year", "event_id") if name in rows.header_of]
        )
    # Rows usually come in runs of one cell, and then only the head of each run needs hashing.
    run_starts = ragged.run_starts(*map(_comparable, labels))
    run_lengths: np.ndarray = np.diff(run_starts, append=labels.height)
    heads = labels[run_starts]
    cells = heads.unique(maintain_order=True)
    numbered_heads = heads.join(cells.with_row_index(), labels.columns, maintain_order="left")
    cell_of_run = numbered_heads["index"].to_numpy().astype(np.intp)

    def as_text(name: str) -> pl.Expr:
        return pl.col(name).cast(str) if name in labels else pl.lit("")

    cells = cells.select(year=as_text("year"), event=as_text("event_id"))
    return cells, np.repeat(cell_of_run, run_lengths)


def _comparable(labels: pl.Series) -> np.ndarray:
    """Numbers that change where the labels do."""
    numbers = labels if labels.dtype.is_numeric() else labels.rle_id()
    return numbers.to_numpy()
