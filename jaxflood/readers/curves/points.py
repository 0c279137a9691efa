"""The checked points of the depth-damage curves in one table, whatever its form."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.curves.forms import (
    WIDE,
    DepthHeader,
    parse_depth_header,
    parse_moment_header,
)
from jaxflood.readers.formats import units
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.header import is_named
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

LABEL_SEPARATOR = "/"  # in the name of a curve that has several labels
_ORDER_REMEDY = "Give each curve's depths once, from the least to the greatest."
_FIAT_TITLE = r"(?i)\s*#\s*(unit|method)"
_PERCENT_TITLE = (
    r"(?i)(damage|unit|ratio)\w*\W+(are |is )?(in |as )?(%|per ?cent)|damage\w*\s*[(\[]%"
)


def read_points(table: Table, rows: Rows) -> pl.DataFrame:
    """The `name`, `depth`, `unit`, `mean` and `sd` of every point, in the table's order.

    `holds` says whether a curve's first point holds below it, as in Hazus and Delft-FIAT.
    """
    wide_columns = [name for name in rows.header_of if name.startswith(WIDE)]
    if "depth" in rows.header_of:
        points = _from_row_per_depth(table, rows, wide_columns)
        holds = bool(wide_columns) and any(
            re.match(_FIAT_TITLE, title) for title in table.source.titles
        )
    else:
        by_depth = _from_row_per_curve(table, rows, wide_columns)
        points = pl.concat(by_depth).sort("row", "depth").drop("row")
        holds = is_hazus(rows.header_of[column] for column in wide_columns)
    # A curve that starts with empty cells has no value at the table's first depth.
    return points.with_columns(holds=(pl.col("depth") == pl.col("depth").min()) & holds)


def is_hazus(headers: Iterable[str]) -> bool:
    """Whether these are the headers of Hazus's depths."""
    return any(header and header.is_hazus for header in map(parse_depth_header, headers))


def loose_name(name: str) -> str:
    """The name of a curve, without the differences that spelling makes."""
    name = unicodedata.normalize("NFKC", name)
    return re.sub(r"( - |[\s/_,:;|])+", " ", name).strip(" .").casefold()


def is_too_wide(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Where no damage ratio with this mean has so large a deviation, even allowing for rounding."""
    return sd * sd > mean * (1 - mean) * (1 + 1e-5) + 1e-12


def _title_says_percent(table: Table) -> bool:
    return any(re.search(_PERCENT_TITLE, title) for title in table.source.titles)


class _CurveColumns(NamedTuple):
    """The names of the columns that hold one curve. That of the deviation may be absent."""

    mean: str
    sd: str


def _from_row_per_depth(table: Table, rows: Rows, wide_columns: list[str]) -> pl.DataFrame:
    """The points of the long form, or of a table with a column for each curve."""
    depths = _labelled_depths(table, rows)
    curves = _columns_by_curve(table, rows, wide_columns)
    # None asks for percentages, but only if the numbers bear the title out.
    percent = None if _title_says_percent(table) else False
    frames = []
    for curve, columns in curves.items():
        mean = rows.numbers(columns.mean, percent=percent)
        sd = np.nan_to_num(rows.numbers(columns.sd, percent=percent))
        too_wide = is_too_wide(mean, sd)
        if wide_columns:
            # JRC's published curves have a spread at a mean of 0, which gets only a warning.
            too_wide &= mean * (1 - mean) != 0
        remedy = "It can be at most sqrt(mean * (1 - mean))."
        rows.refuse(columns.sd, too_wide, "is too large for its mean", remedy)

        labels = [pl.col("label")]
        if len(curves) > 1 or "curve" not in rows.header_of:
            labels.insert(0, pl.lit(curve))
        name = pl.concat_str(labels, separator=LABEL_SEPARATOR, ignore_nulls=True)
        frames.append(depths.select(name=name, depth="depth", unit="unit", mean=mean, sd=sd))
    return pl.concat(frames).filter(pl.col("mean").is_not_nan())


def _labelled_depths(table: Table, rows: Rows) -> pl.DataFrame:
    """Each row's `label`, `depth` and `unit`. The depths of one label must rise."""
    label = rows.text("curve")
    order_remedy = _ORDER_REMEDY
    if "curve" in rows.header_of:
        rows.refuse("curve", label.is_null(), "is missing a value", "Name the curve in every row.")
    else:
        order_remedy += " If it holds several curves, add --column curve=HEADER."
    stated_unit = units.stated_length(rows.header_of["depth"], table.source.titles, table.name)
    depth = rows.numbers("depth")
    unit = pl.Series(np.broadcast_to(rows.unit(stated_unit), len(label))).fill_nan(None)
    depths = pl.DataFrame({"label": _one_spelling(label, depth), "depth": depth, "unit": unit})

    step = (pl.col("depth") * pl.col("unit").fill_null(1)).diff().over("label")
    out_of_order = depths.select((step <= 0).fill_null(False)).to_series()
    rows.refuse("depth", out_of_order, "is out of order or repeated", order_remedy)
    return depths


def _one_spelling(label: pl.Series, depth: np.ndarray) -> pl.Series:
    """One name for a curve that is spelt in several ways. Two that share a depth are two curves."""
    loose_names = {name: loose_name(name) for name in label.drop_nulls().unique()}
    loose = label.replace_strict(loose_names, default=None, return_dtype=pl.String)
    is_one_curve = pl.col("depth").is_unique().all().over("loose")
    spelling = pl.when(is_one_curve).then(pl.col("label").first().over("loose")).otherwise("label")
    points = pl.DataFrame({"label": label, "loose": loose, "depth": depth})
    return points.select(spelling).to_series()


def _columns_by_curve(
    table: Table, rows: Rows, wide_columns: list[str]
) -> dict[str, _CurveColumns]:
    """The long form has one pair of columns, under the empty name."""
    if not wide_columns:
        return {"": _CurveColumns(mean="damage_mean", sd="damage_sd")}
    means: dict[str, str] = {}
    sds: dict[str, str] = {}
    for column in wide_columns:
        header = parse_moment_header(rows.header_of[column])
        by_curve = sds if header.is_sd else means
        if header.curve in by_curve:
            raise InputError(f"{table.name}: the curve {header.curve!r} has two columns. Keep one.")
        by_curve[header.curve] = column
    for curve, column in sds.items():
        if curve not in means:
            raise InputError(
                f"{table.name}: column {rows.header_of[column]!r} has no mean beside it."
            )
    return {
        curve: _CurveColumns(mean=column, sd=sds.get(curve, "damage_sd"))
        for curve, column in means.items()
    }


def _from_row_per_curve(
    table: Table, rows: Rows, wide_columns: list[str]
) -> Iterator[pl.DataFrame]:
    """The points of a table with a row for each curve, a depth at a time, with their `row`."""
    names, name_column = _names_of_rows(table, rows, wide_columns[0])
    parsed = (parse_depth_header(rows.header_of[column]) for column in wide_columns)
    headers = [header for header in parsed if header]
    unit = np.broadcast_to(rows.unit(_unit_of_headers(table, headers)), len(names))

    percent = any(header.is_hazus for header in headers) or _title_says_percent(table)
    means = [rows.numbers(column, percent=percent) for column in wide_columns]
    if percent and 0 < np.nanmax(means, initial=0) <= 0.01:
        raise InputError(
            f"{table.name}: curves in this form are in percent, but no number is above 1. "
            "Multiply them by 100, or head the columns as -1ft, 0ft, 1ft and give fractions."
        )

    # Hazus gives a curve a row for each occupancy that uses it.
    cells = pl.DataFrame(
        [names, *(pl.Series(*pair) for pair in zip(wide_columns, means, strict=True))]
    )
    is_copy = ~cells.select(pl.struct(pl.all()).is_first_distinct()).to_series()
    rows.refuse(
        name_column,
        ~names.is_first_distinct() & ~is_copy,
        "repeats a curve",
        "The rows differ. Give each its own name, or add --column curve=HEADER.",
    )

    columns = list(zip(wide_columns, headers, means, strict=True))
    if all(header.is_hazus for header in headers):  # whose half feet follow the whole ones
        columns.sort(key=lambda column: column[1].depth)
    previous_depth = -np.inf
    for column, header, mean in columns:
        if header.depth <= previous_depth:
            raise InputError(
                f"{table.name}: the header {rows.header_of[column]!r} is out of order or repeated. "
                + _ORDER_REMEDY
            )
        previous_depth = header.depth
        points = pl.DataFrame(
            {"name": names, "depth": header.depth, "unit": unit, "mean": mean, "sd": 0.0}
        )
        yield points.with_row_index("row").filter(~is_copy).fill_nan(None).drop_nulls("mean")


def _names_of_rows(table: Table, rows: Rows, first_depth: str) -> tuple[pl.Series, str]:
    """The name of each row's curve, and the column against which a fault in it is reported."""
    headers = _label_headers(table, rows, first_depth)
    label_columns = {f"label {header}": header for header in headers}
    rows.header_of = {
        **rows.header_of,
        **label_columns,
    }  # so that they can be read, and faults placed
    labels = [rows.text(column) for column in label_columns or ["curve"]]
    joined = pl.concat_str(labels, separator=LABEL_SEPARATOR, ignore_nulls=True)
    return pl.select(name=joined).to_series(), next(iter(label_columns), first_depth)


def _label_headers(table: Table, rows: Rows, first_depth: str) -> list[str]:
    """The headers of the columns that name a row's curve, by the first rule that gives any."""
    if "curve" in rows.header_of:
        return [rows.header_of["curve"]]
    ids = [header for header in table.others if key(header).endswith("id")]
    if len(ids) == 1:
        return ids
    headers = table.source.headers
    before_depths = list(filter(is_named, headers[: headers.index(rows.header_of[first_depth])]))
    if before_depths:
        return before_depths
    return table.others if headers[0] in rows.header_of.values() else headers[:1]


def _unit_of_headers(table: Table, headers: list[DepthHeader]) -> float | None:
    """The one unit that the headers of the depths and the titles state, if any."""
    stated = {header.unit for header in headers}
    stated.add(units.stated_length("", table.source.titles, table.name))
    stated.discard(None)
    if len(stated) > 1:
        raise InputError(f"{table.name}: its depths are in more than one unit. Keep one.")
    return next(iter(stated), None)
