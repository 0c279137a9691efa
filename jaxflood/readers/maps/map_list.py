"""Reads which flood each map shows: from a table of maps, or from the tags of a file's bands."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.source import InputTable
from jaxflood.readers.base import Sources, is_path
from jaxflood.readers.formats import columns, unused_columns
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.columns import Column
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.maps.rasters import Band, Raster, bands_of, driver_of, is_url

_FILE = Column("file", "label", "path filename file_name filepath raster map")
_BAND = Column("band", "label", "variable")
_FLOODS = (columns.RETURN_PERIOD, columns.YEAR, columns.EVENT, *columns.FREQUENCIES)
COLUMNS = (_FILE, _BAND, columns.UNIT, *_FLOODS)
# The sets of columns that say how often a map's flood comes.
_FORMS = (
    {"return_period"},
    {"event_id", "rate"},
    {"event_id", "year"},
    {"event_id", "year", "weight"},
    {"event_id"},  # whose years come later, from --occurrence
)
_FORMS_IN_WORDS = "return_period, or event_id with year or rate"


class MapList(NamedTuple):
    rasters: list[Raster]
    floods: pl.DataFrame
    """For each raster, its columns in the table of depths. Return periods are in order."""
    headers: list[str]
    """Those of the table, or the tags that stand for them."""
    account: InputTable | None
    warnings: list[str]


def read_map_list(source: Any, chosen: Mapping[str, str], decimal: str | None) -> MapList:
    layout = Layout(role="map", columns=COLUMNS, required=("file",), chosen=chosen)
    if is_path(source):
        file = os.path.expanduser(source)
        if driver_of(file):
            return _from_tags(file, layout)
    tables, warnings = open_tables(Sources(source), layout, decimal)
    if len(tables) > 1:
        raise InputError(f"{source} is several tables. Give one table of maps.")
    (table,) = tables
    frame = _read(table)
    bands_in = cache(bands_of)
    rasters = []
    for row in frame.iter_rows(named=True):
        bands = bands_in(_located(row["file"], table))
        raster = Raster.of(_chosen_band(bands, row["band"], table), is_alone=len(bands) == 1)
        rasters.append(replace(raster, unit_name=row["unit"] or raster.unit_name))
    cells = table.first_cells(table.others) if table.others else pl.DataFrame()
    warnings += table.source.warnings
    warnings += unused_columns.unused(table, ["hazard"], absent=(), cells=cells)
    warnings += unused_columns.measurements(table, ["hazard"], absent=(), cells=cells)
    floods = frame.drop("file", "band", "unit")
    account = account_for(table, "table of maps")
    return MapList(rasters, floods, table.source.headers, account, warnings)


def _from_tags(file: str, layout: Layout) -> MapList:
    """A band's flood is in its attributes, or in its place along a NetCDF dimension."""
    bands = bands_of(file)
    rows = []
    headers: list[str] = []
    for position, band in enumerate(bands):
        tags = {name.removeprefix("NETCDF_DIM_"): value for name, value in band.tags.items()}
        matched = replace(layout, columns=_FLOODS, required=()).match(list(tags), file)
        if matched:
            headers += matched.values()
            rows.append(
                {"file": str(position)} | {name: tags[tag] for name, tag in matched.items()}
            )
    if not rows:
        raise InputError(
            f"{file} does not say how often its floods come. List it in a table of maps, with "
            f"the columns file and {_FORMS_IN_WORDS}."
        )
    table = Table(pl.from_dicts(rows), replace(layout, chosen={}), decimal=".", partition={})
    table.name = file
    frame = _read(table)
    rasters = [Raster.of(bands[int(n)], is_alone=len(bands) == 1) for n in frame["file"]]
    warnings = []
    if len(rows) < len(bands):
        warnings.append(
            f"{file}: {len(bands) - len(rows):,} of its bands name no flood, and are not read."
        )
    floods = frame.drop("file", "band", "unit")
    return MapList(rasters, floods, headers, account=None, warnings=warnings)


def _read(table: Table) -> pl.DataFrame:
    names = [column.name for column in _FLOODS if column.name in table.header_of]
    if set(names) not in _FORMS:
        raise InputError(
            f"{table.name} must give each map its {_FORMS_IN_WORDS}, but it has "
            f"{' and '.join(names) or 'none of them'}. Name a column with --column "
            "return_period=HEADER, or leave one out with --column event_id=none."
        )
    frame = next(table.read(partial(_convert, names), whole=True), None)
    if frame is None:
        raise InputError(f"{table.name} lists no map. Is it cut off?")
    return frame.sort("return_period") if "return_period" in frame else frame


def _convert(names: list[str], rows: Rows) -> pl.DataFrame:
    frame = pl.DataFrame([rows.text(name) for name in ("file", "band", "unit")])
    rows.refuse("file", frame["file"].is_null(), "is missing a value", "Name each map's file.")
    for name in names:
        is_label = rows.layout.column(name).kind == "label"
        frame = frame.with_columns(
            rows.labels(name) if is_label else pl.Series(name, rows.numbers(name))
        )
    flood = [name for name in names if name not in ("rate", "weight")]
    remedy = "Give each flood one map. Merge any tiles first, as gdal_merge does."
    rows.refuse(flood[-1], frame.select(flood).is_duplicated(), "is repeated", remedy)
    return frame


def _located(file: str, table: Table) -> str:
    """A path is relative to the table, and may have been written on Windows."""
    if is_url(file):
        return file
    folder = table.path.parent if table.path else Path()
    path = folder / os.path.expanduser(file)
    return str(path if path.exists() else folder / file.replace("\\", "/"))


def only_band(file: str) -> Band:
    bands = bands_of(file)
    if len(bands) != 1:
        raise InputError(f"{file} has {len(bands):,} bands. Give a raster that has one.")
    return bands[0]


def _chosen_band(bands: list[Band], wanted: str | None, table: Table) -> Band:
    """By its position in the file, from 1, or by the name of its NetCDF variable."""
    if not bands:
        raise InputError(f"{table.name} lists a file that holds no raster.")
    matches = bands
    if wanted:
        matches = [
            band
            for position, band in enumerate(bands, 1)
            if wanted in (str(position), band.tags.get("NETCDF_VARNAME"))
        ]
    if len(matches) != 1:
        asked = f"no one band {wanted!r}" if wanted else "several bands"
        raise InputError(
            f"{bands[0].file} has {asked}. In the column band of {table.name}, give a number from "
            f"1 to {len(bands):,}, or the name of a NetCDF variable."
        )
    return matches[0]
