"""Reading Oasis's binary files: their records, their headers and their indexes."""

from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import checks, files, layouts
from jaxflood.readers.oasis.formats.layouts import AREA, REAL, Layout


def unpack(path: Path, data: bytes, layout: Layout) -> np.ndarray:
    """Some bytes of the file at `path`, as an array of records."""
    record = layouts.dtype(layout)
    if len(data) % record.itemsize:
        raise InputError(
            f"{path}: {len(data):,} bytes is not a whole number of {record.itemsize}-byte records. "
            f"Copy the file again, or set {AREA} and {REAL} as they were when it was written."
        )
    return np.frombuffer(data, record)


def to_frame(records: np.ndarray) -> pl.DataFrame:
    """The records, numbered from 1 in a column `row`."""
    columns = {name: records[name].copy() for name in records.dtype.names or ()}
    return pl.DataFrame(columns).with_row_index("row", 1)


def read_array(path: Path, layout: Layout, header: Layout | None = None) -> np.ndarray:
    """The records after the header, with their ranges not yet checked."""
    with files.reading(path), path.open("rb") as file:
        file.seek(layouts.record_bytes(header or {}))
        return unpack(path, file.read(), layout)


def read_header(path: Path, layout: Layout) -> dict[str, int]:
    """The checked fields of the header, by name."""
    size = layouts.record_bytes(layout)
    with files.reading(path), path.open("rb") as file:
        data = file.read(size)
    if len(data) < size:
        raise InputError(f"{path} is cut off within its {size}-byte header. {files.REMAKE}")
    header = to_frame(unpack(path, data, layout)).drop("row")
    checks.require_field_ranges(path, header)
    return header.row(0, named=True)


def read_index(path: Path, layout: Layout, *, target: Path, target_header: Layout) -> pl.DataFrame:
    """An index, in the order of its blocks. These must cover `target`, so that none is lost."""
    index = to_frame(read_array(path, layout)).sort("offset", "size")
    start = layouts.record_bytes(target_header)
    end = target.stat().st_size
    checks.require_unique(path, index, ["id"])
    checks.require_range(path, index, "size", low=0, high=end - start)

    size = pl.col("size")
    blocks = index.filter(size > 0)
    adjacent = pl.col("offset") == start + size.cum_sum() - size
    rule = f"the blocks of {target.name} must lie end to end"
    checks.require(path, blocks, "offset", valid=adjacent, rule=rule)
    covered = start + int(blocks["size"].sum())
    if covered != end:
        raise InputError(
            f"{path} covers {covered:,} bytes, but {target.name} has {end:,}. "
            "One of them is cut off or stale: copy both again."
        )
    return index


def require_whole_records(path: Path, index: pl.DataFrame, column: str, layout: Layout) -> None:
    """Refuse an index unless every size in `column` is that of a whole number of records."""
    width = layouts.record_bytes(layout)
    whole = pl.col(column) % width == 0
    checks.require(path, index, column, valid=whole, rule=f"records have {width} bytes")
