"""Reading a file of records into the same typed table, whether it is binary, CSV or Parquet."""

from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import binary, checks, files, layouts
from jaxflood.readers.oasis.formats.layouts import Layout


def read(path: Path, layout: Layout, header: Layout | None = None) -> pl.DataFrame:
    """All the records, checked and numbered in a column `row`. Only binary files have `header`."""
    rows = read_unchecked(path, layout, header)
    checks.require_field_ranges(path, rows)
    return rows


def read_unchecked(path: Path, layout: Layout, header: Layout | None = None) -> pl.DataFrame:
    """All the records, for a caller who checks the ranges of only the rows that matter."""
    if path.suffix == ".bin":
        return binary.to_frame(binary.read_array(path, layout, header))
    with files.reading(path):
        return _cast(path, scan(path, layout).collect(), layout)


def scan(path: Path, layout: Layout) -> pl.LazyFrame:
    """The rows of a CSV or Parquet file under the layout's names, not yet typed or checked."""
    if path.suffix != ".csv":
        rows = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        return rows.rename(_match_header(path, rows, layout)).with_row_index("row", 1)

    rows = pl.scan_csv(path, infer_schema=False, glob=False)
    renaming = _match_header(path, rows, layout)
    names = list(renaming.values())
    blank = pl.all_horizontal(pl.col(names).is_null())
    return (
        rows.rename(renaming)
        .select(pl.all().str.strip_chars().replace("", None))
        .with_row_index("row", 2)  # the header is line 1
        .filter(~blank)
        .with_columns(pl.lit(0).alias(name) for name in layout if name not in names)
    )


def typed(path: Path, rows: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """The rows, checked and in the binary form's types, so that every form gives one result."""
    rows = _cast(path, rows, layout)
    checks.require_field_ranges(path, rows)
    return rows


def _match_header(path: Path, rows: pl.LazyFrame, layout: Layout) -> dict[str, str]:
    """The name to use for each title in the file's header. Refuse a header that lacks a field."""
    header = rows.collect_schema().names()
    if any("\r" in title.strip() for title in header):
        raise InputError(f"{path} ends its lines with CR alone. Save it with LF or CRLF.")
    spellings = layouts.RENAMED | {name.lower(): name for name in layout}
    renaming = {}
    for title in header:
        plain = title.strip().lower()
        renaming[title] = spellings.get(plain, plain)

    names = set(renaming.values())
    missing = [name for name in layout if name not in names]
    # A column that we do not know may be a missing optional one, misspelt.
    can_default = layouts.OPTIONAL.issuperset(missing) and names <= set(layout)
    if missing and not can_default:
        raise InputError(
            f"{path} has no column {missing[0]}: its header is {','.join(header)[:200]!r}. "
            f"Save it as Oasis does, in UTF-8 with commas, under the header {','.join(layout)}."
        )
    return renaming


def _cast(path: Path, rows: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    schema = binary.to_frame(np.empty(0, layouts.dtype(layout))).schema
    for name in layout:
        dtype = schema[name]
        fits = pl.col(name).cast(dtype, strict=False).is_not_null()
        if dtype.is_integer() and rows[name].dtype.is_float():
            fits &= pl.col(name) == pl.col(name).floor()
        checks.require(path, rows, name, valid=fits, rule=_rule_of_type(dtype))
    return rows.select(schema.names()).cast(schema)


def _rule_of_type(dtype: pl.DataType) -> str:
    if dtype == pl.String:
        return "it must be given"
    if dtype.is_integer():
        return f"it must be a whole number that fits {dtype}"
    return "it must be a number like 1234.5"
