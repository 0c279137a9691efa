"""Look up any column of a table, such as a location file, for the pieces of a portfolio."""

from collections.abc import Callable, Sequence
from functools import partial

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.labels import LabelTable
from jaxflood.readers.formats.header import is_named
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

_LABEL = "label"
_IF_EMPTY = {"LayerNumber": "1"}


def label_table(tables: Sequence[Table], keys: Callable[[], pl.DataFrame]) -> LabelTable:
    """`keys` gives a row for each piece, with the layout's columns that find it in the table."""
    first = tables[0]
    matched = first.header_of.values()
    headers = dict.fromkeys([*filter(is_named, first.source.headers), *matched, *first.others])
    return LabelTable(
        headers=list(headers),
        read=lambda header: look_up(tables, keys(), header),
        files=[table.path for table in tables if table.path],
    )


def look_up(tables: Sequence[Table], keys: pl.DataFrame, header: str) -> pl.Series:
    """The text under `header` for each row of `keys`, by those of its columns that the table has.

    Where several rows have one key and differ, the label lists their values, as in "A; B".
    """
    key = [name for name in keys.columns if name in tables[0].header_of]
    keys = keys.select(pl.col(name).cast(pl.String).fill_null("") for name in key)
    frames = [keys.clear().with_columns(pl.lit(None, pl.String).alias(_LABEL))]
    for table in tables:
        name = _header_in(table, tables[0], header)
        frames += table.read(partial(_labels, key, name), only=key, others=[name], whole=True)

    distinct = pl.concat(frames).unique()
    labels = distinct.group_by(key).agg(pl.col(_LABEL).drop_nulls().sort().str.join("; "))
    matched = keys.join(labels, key, "left", maintain_order="left")
    lacking = matched.filter(pl.col(_LABEL).is_null())
    if len(lacking):
        row = ", ".join(f"{name} {lacking[name][0]}" for name in key)
        raise InputError(
            f"--by {header}: {tables[0].name} has no row with {row}. "
            "It must be the file from which the model was made."
        )
    return matched[_LABEL].replace("", None)


def _header_in(table: Table, first: Table, header: str) -> str:
    """The files of one table may spell a header in different ways."""
    for name, spelling in first.header_of.items():
        if spelling == header:
            return table.header_of[name]
    for other in sorted(table.others, key=lambda other: other != header):
        if other.casefold() == header.casefold():
            return other
    raise InputError(f"--by {header}: {table.name} has no such column, though {first.name} has.")


def _labels(key: Sequence[str], header: str, rows: Rows) -> pl.DataFrame:
    cells = rows.frame[header]
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object):
        raise InputError(f"--by {header}: that column holds neither numbers nor text.")
    if cells.dtype.is_float():
        cells = cells.fill_nan(None)
    text = cells.cast(pl.String).str.strip_chars().str.replace(r"^(-?\d+)\.0+$", "${1}")  # 7.0 is 7
    columns = [rows.text(name).fill_null(_IF_EMPTY.get(name, "")) for name in key]
    return pl.DataFrame([*columns, text.replace("", None).alias(_LABEL)])
