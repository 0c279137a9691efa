"""Reads Parquet files, and Polars and pandas frames."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.source import Geometry
from jaxflood.readers.formats import source
from jaxflood.readers.formats.header import Layout, distinct
from jaxflood.readers.formats.polars_streaming import is_ordered, parquet_metadata, stream_rows


class Frame(source.Source):
    """A Parquet file or a Polars frame.

    A query that may give its rows in any order is run once, and its rows are sorted.
    """

    def __init__(self, name: str, data: Path | pl.DataFrame | pl.LazyFrame, layout: Layout) -> None:
        self.name = name
        self.warnings = []
        self._data = data
        stored_names = self._scan().collect_schema().names()
        self.headers = distinct(stored_names)
        self._stored_name = dict(zip(self.headers, stored_names, strict=True))
        if isinstance(data, Path):
            self.geometry = _geometry_of_parquet(data, self.headers)
        if isinstance(data, pl.LazyFrame) and not is_ordered(data):
            self.name += ", once sorted"
            self._data = self._sorted(data.collect(), layout)
        self._height = self._scan().select(pl.len()).collect().item()

    def _sorted(self, frame: pl.DataFrame, layout: Layout) -> pl.DataFrame:
        """The rows in order of every column that can be sorted, those that we know first."""
        known = [header for group in layout.candidates(self.headers).values() for header in group]
        names = [self._stored_name[header] for header in dict.fromkeys(known + self.headers)]
        types = frame.schema
        keys = [name for name in names if not (types[name].is_nested() or types[name].is_object())]
        return frame.sort(pl.selectors.by_name(keys))

    def __getstate__(self) -> dict[str, object]:
        """Pickle a query's rows and not the query, which elsewhere might read other files."""
        state = dict(vars(self))
        if isinstance(self._data, pl.LazyFrame):
            state["_data"] = self._data.collect()
        return state

    def _scan(self) -> pl.LazyFrame:
        if isinstance(self._data, Path):
            return pl.scan_parquet(self._data, glob=False, hive_partitioning=False)
        return self._data.lazy()

    def is_empty(self) -> bool:
        return self._height == 0

    def count_rows(self) -> int:
        return self._height

    def frames(self, headers: Sequence[str]) -> Iterator[pl.DataFrame]:
        renaming = {self._stored_name[header]: header for header in headers}
        query = self._scan().select(pl.selectors.by_name(list(renaming))).rename(renaming)
        rows_read = 0
        for frame in _even_batches(query, source.BATCH_ROWS):
            yield source.numbered(frame, rows_read + 1)
            rows_read += frame.height
        # When Polars panics on a damaged page, its stream just ends.
        if rows_read != self._height:
            raise InputError(
                f"{self.name}: {rows_read:,} rows could be read, not {self._height:,}. It is "
                "damaged, or has changed since it was loaded. Export or load it again."
            )


def _geometry_of_parquet(path: Path, headers: Sequence[str]) -> Geometry | None:
    """GeoParquet's column of WKB. Unless it names a projection, it is in degrees."""
    try:
        description = json.loads(parquet_metadata(path)["geo"])
        header = description["primary_column"]
        column = description["columns"][header]
        if column["encoding"] != "WKB" or header not in headers:
            return None
    except (LookupError, TypeError, ValueError):
        return None
    crs = column.get("crs", "EPSG:4326")
    return Geometry(header, json.dumps(crs) if isinstance(crs, dict) else crs)


def _even_batches(query: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    """Batches of exactly `rows`, but for the last, since Polars does not promise where it cuts."""
    pending = pl.DataFrame()
    for frame in stream_rows(query, rows):
        pending = pending.vstack(frame) if pending.height else frame
        while pending.height >= rows:
            yield pending.head(rows)
            pending = pending.slice(rows)
    if pending.height:
        yield pending


def from_pandas(frame: Any) -> pl.DataFrame:
    """Convert without pyarrow, which `pl.from_pandas` needs for text and nullable columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    headers = distinct([str(header) for header in frame.columns])
    return pl.DataFrame(
        {header: _from_pandas_column(frame.iloc[:, i]) for i, header in enumerate(headers)}
    )


def _from_pandas_column(column: Any) -> pl.Series:
    column = column.infer_objects()
    missing = column.isna().to_numpy().nonzero()[0]
    if column.dtype.kind in "iufb":
        dtype = getattr(column.dtype, "numpy_dtype", None)
        if missing.size:
            column = column.fillna(column.dtype.type(0))
        series = pl.Series(column.to_numpy(dtype))
    else:
        series = pl.Series([str(cell) for cell in column.tolist()], dtype=pl.String)
    return series.scatter(missing, None) if missing.size else series
