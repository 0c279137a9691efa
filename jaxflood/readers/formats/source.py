"""What a file format provides, and the formats that Polars reads unaided."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.header import Layout, distinct
from jaxflood.readers.formats.polars_streaming import is_ordered, pieces

BATCH_ROWS = 300_000
ROW = " row"  # headers are trimmed, so none can clash with this


class Source:
    """A grid of cells under a header. It holds no open file, so it can be pickled."""

    name: str
    headers: list[str]
    warnings: list[str]
    titles: Sequence[str] = ()
    """The rows above the header."""
    decimal: str | None = None
    """The decimal mark to assume when the numbers do not show it."""

    def is_empty(self) -> bool:
        raise NotImplementedError

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        """At least these columns, and each row's number as `ROW`, in reproducible pieces."""
        raise NotImplementedError


class Frame(Source):
    """A Parquet file, or a frame. A query that may give its rows in any order is run once, and
    its rows are sorted, starting with the columns that `layout` knows."""

    def __init__(self, name: str, data: Path | pl.DataFrame | pl.LazyFrame, layout: Layout) -> None:
        self.name, self.warnings, self._data = name, [], data
        schema = self._scan().collect_schema()
        self.headers = distinct(schema.names())
        self._original = dict(zip(self.headers, schema.names(), strict=True))
        if isinstance(data, pl.LazyFrame) and not is_ordered(data):
            ours = [h for group in layout.candidates(self.headers).values() for h in group]
            keys = (self._original[header] for header in dict.fromkeys(ours + self.headers))
            plain = [
                key for key in keys if not (schema[key].is_nested() or schema[key].is_object())
            ]
            self.name += ", once sorted"
            self._data = data.collect().sort(pl.selectors.by_name(plain))
        self._height = self._scan().select(pl.len()).collect().item()

    def __getstate__(self) -> dict[str, Any]:
        """Rows travel, but no query does: elsewhere it might read other files."""
        lazy = isinstance(self._data, pl.LazyFrame)
        return vars(self) | {"_data": self._scan().collect() if lazy else self._data}

    def _scan(self) -> pl.LazyFrame:
        if isinstance(self._data, Path):
            return pl.scan_parquet(self._data, glob=False, hive_partitioning=False)
        return self._data.lazy()

    def is_empty(self) -> bool:
        return self._height == 0

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        names = {self._original[header]: header for header in headers}
        query = self._scan().select(pl.selectors.by_name(list(names))).rename(names)
        start = 1
        for frame in _even(pieces(query, BATCH_ROWS)):
            yield numbered(frame, start)
            start += frame.height
        # When Polars panics on a damaged page, its stream just ends.
        if start - 1 != self._height:
            raise InputError(
                f"{self.name}: {start - 1:,} rows could be read, not {self._height:,}. It is "
                "damaged, or has changed since it was loaded. Export or load it again."
            )


def numbered(frame: pl.DataFrame, start: int) -> pl.DataFrame:
    return frame.with_columns(pl.int_range(start, start + frame.height).alias(ROW))


def _even(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Cut at fixed rows, since Polars does not promise where it cuts."""
    rest = pl.DataFrame()
    for frame in frames:
        rest = rest.vstack(frame) if rest.height else frame
        while rest.height >= BATCH_ROWS:
            yield rest.head(BATCH_ROWS)
            rest = rest.slice(BATCH_ROWS)
    if rest.height:
        yield rest


def from_pandas(frame: Any) -> pl.DataFrame:
    """Convert without pyarrow, which `pl.from_pandas` needs for text and nullable columns."""
    if levels := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)
    columns = []
    for position, name in enumerate(distinct([str(header) for header in frame.columns])):
        column = frame.iloc[:, position].infer_objects()
        missing = column.isna().to_numpy()
        if column.dtype.kind in "iufb":
            dtype = getattr(column.dtype, "numpy_dtype", None)
            filled = column.fillna(column.dtype.type(0)) if missing.any() else column
            series = pl.Series(name, filled.to_numpy(dtype))
        else:
            series = pl.Series(name, [str(cell) for cell in column.tolist()], pl.String)
        columns.append(series.scatter(missing.nonzero()[0], None) if missing.any() else series)
    return pl.DataFrame({column.name: column for column in columns})
