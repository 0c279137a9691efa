"""The interface that every file format provides, and the size of the batches that it gives."""

from collections.abc import Iterator, Sequence

import polars as pl

from jaxflood.model.source import Geometry

BATCH_ROWS = 300_000
ROW = " row"  # the column of row numbers; headers are trimmed, so none can clash with it


class Source:
    """A grid of cells under a header. It holds no open file, so it can be pickled."""

    name: str
    headers: list[str]
    warnings: list[str]
    titles: Sequence[str] = ()
    """The rows above the header."""
    decimal: str | None = None
    """The decimal mark to assume when the numbers do not show it."""
    geometry: Geometry | None = None
    """Its column of shapes, if it is a layer of features."""

    def is_empty(self) -> bool:
        raise NotImplementedError

    def count_rows(self) -> int:
        raise NotImplementedError

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        """At least these columns, and each row's number as `ROW`, in reproducible batches."""
        raise NotImplementedError


def numbered(frame: pl.DataFrame, start: int) -> pl.DataFrame:
    """The frame with a column `ROW` that counts from `start`."""
    return frame.with_columns(pl.int_range(start, start + frame.height).alias(ROW))
