"""Reads where each building is, from a table with coordinates or from a layer of features."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import shapely
from rasterio.crs import CRS

from jaxflood.errors import InputError
from jaxflood.model.source import InputTable
from jaxflood.numerics import ragged
from jaxflood.readers.base import Sources
from jaxflood.readers.formats import columns, units
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.columns import Column, key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.hazard.risks import refuse_oed_ground
from jaxflood.readers.maps.footprints import Outlines
from jaxflood.readers.maps.layers import LONGITUDE_LATITUDE
from jaxflood.readers.maps.projections import reprojected

_DEGREES = "Give decimal degrees. Are longitude and latitude swapped? Others go in x and y."
_LONGITUDE = Column("longitude", "number", "lon long lng", _DEGREES, -180, 360, empty=np.nan)
_LATITUDE = Column("latitude", "number", "lat", _DEGREES, -90, 90, empty=np.nan)
_X = Column("x", "number", "x_coordinate x_coord easting", low=-1e30, empty=np.nan)
_Y = Column("y", "number", "y_coordinate y_coord northing", low=-1e30, empty=np.nan)
COLUMNS = (columns.RISK, *columns.ACCOUNT, _LONGITUDE, _LATITUDE, _X, _Y, columns.GROUND)
LOWEST_GROUND = -500  # anything lower marks a missing elevation
_AREAS = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
_SHAPE = "shape"
_SHAPES_AT_A_TIME = 1 << 16


class Places(NamedTuple):
    """A point for every building, which is NaN if it is not known, and any footprints."""

    x: np.ndarray
    y: np.ndarray
    outlines: Outlines
    crs: CRS | None

    def in_projection(self, crs: CRS | None) -> "Places":
        """Where either projection is not known, the two are taken to be the same."""
        if not crs or not self.crs or crs == self.crs:
            return self
        x, y = reprojected(self.x, self.y, self.crs, crs)
        corner_x, corner_y = reprojected(self.outlines.x, self.outlines.y, self.crs, crs)
        return Places(x, y, self.outlines._replace(x=corner_x, y=corner_y), crs)


@dataclass(frozen=True, eq=False)
class Buildings:
    table: Table
    ids: pl.DataFrame
    """The columns that name a building in the table of depths."""
    places: Places
    ground: np.ndarray | None
    """The elevation of the ground, in the unit of its column."""
    used: Mapping[str, str]
    warnings: list[str]

    @property
    def count(self) -> int:
        return self.ids.height

    @property
    def ground_unit(self) -> float | None:
        return units.split_length(self.used["ground_elevation"]).metres

    def account(self, ground_unit: float | None) -> InputTable:
        lengths = {"ground_elevation": ground_unit}
        return account_for(self.table, "buildings", used=self.used, lengths=lengths)

    def named(self, chosen: np.ndarray) -> str:
        """Such as "2 of the 40 buildings (7, 12)"."""
        ids = self.ids["risk_id"].filter(chosen)
        examples = ", ".join(map(str, ids[:3]))
        if len(ids) > 3:
            examples += ", ..."
        return f"{len(ids):,} of the {self.count:,} buildings ({examples})"


def read_buildings(
    source: Any, chosen: Mapping[str, str], decimal: str | None, *, with_ground: bool
) -> Buildings:
    """Any column of ground elevations is read only `with_ground`."""
    layout = Layout(role="portfolio", columns=COLUMNS, required=("risk_id",), chosen=chosen)
    tables, warnings = open_tables(Sources(source), layout, decimal)
    if len(tables) > 1:
        raise InputError(f"--portfolio {source} is several files. Give one, or extract for each.")
    (table,) = tables
    is_oed = key(table.header_of["risk_id"]) == "locnumber"
    accounts = [column.name for column in columns.ACCOUNT if column.name in table.header_of]
    id_names = [*accounts, "risk_id"] if is_oed else ["risk_id"]
    coordinates = _coordinate_names(table)
    figures = list(coordinates)
    if with_ground and "ground_elevation" in table.header_of:
        figures.append("ground_elevation")

    geometry = None if coordinates else table.source.geometry
    shape_headers = [geometry.header] if geometry else []
    convert = partial(_convert, id_names, figures, shape_headers)
    pieces = list(table.read(convert, only=[*id_names, *figures], others=shape_headers))
    if not pieces:
        raise InputError(f"{table.name} has no buildings. Is it cut off?")
    frame = pl.concat(pieces, how="vertical_relaxed")
    if is_oed:  # which may give a location one row for each peril
        frame = frame.unique(maintain_order=True)
    _refuse_repeats(table, frame.select(id_names))

    ground = None
    if "ground_elevation" in figures:
        ground = frame["ground_elevation"].to_numpy()
        if ((ground > LOWEST_GROUND) & (ground != 0)).any():
            refuse_oed_ground(table.header_of, table.name)
        elif is_oed:  # its files often carry the column with only defaults
            ground = None
            figures.remove("ground_elevation")

    used = {name: table.header_of[name] for name in (*id_names, *figures)}
    if geometry:
        used["geometry"] = geometry.header
        crs = CRS.from_user_input(geometry.crs) if geometry.crs else None
        places = _places_of_shapes(table, frame, crs)
    else:
        crs = CRS.from_user_input(LONGITUDE_LATITUDE) if "latitude" in coordinates else None
        x, y = (frame[name].to_numpy() for name in coordinates)
        places = Places(x, y, Outlines.of(np.zeros(0, object), np.zeros(0, np.intp)), crs)
    return Buildings(
        table=table,
        ids=frame.select(id_names),
        places=places,
        ground=ground,
        used=used,
        warnings=[*warnings, *table.source.warnings],
    )


def _coordinate_names(table: Table) -> tuple[str, ...]:
    """The columns that the user chose, or else none for a layer, or else degrees, or x and y."""
    pairs = [("longitude", "latitude"), ("x", "y")]
    present = [pair for pair in pairs if set(pair) <= table.header_of.keys()]
    for pair in present:
        if any(table.layout.chosen.get(name) for name in pair):
            return pair
    if table.source.geometry:
        return ()
    if not present:
        raise InputError(
            f"{table.name} does not say where its buildings are. Give a layer with geometry, or "
            "columns longitude and latitude, or x and y. Name one with --column longitude=HEADER."
        )
    return present[0]


def _convert(
    id_names: list[str], figures: list[str], shape_headers: list[str], rows: Rows
) -> pl.DataFrame:
    ids = [rows.labels(name) if name == "risk_id" else rows.text(name) for name in id_names]
    numbers = [pl.Series(name, rows.numbers(name)) for name in figures]
    shapes = [rows.frame[header].alias(_SHAPE) for header in shape_headers]
    return pl.DataFrame([*ids, *numbers, *shapes])


def _refuse_repeats(table: Table, ids: pl.DataFrame) -> None:
    if ids.n_unique() < ids.height:
        repeated = ids.filter(ids.is_duplicated())["risk_id"]
        raise InputError(
            f"{table.name}: column {table.header_of['risk_id']!r} is repeated, as with "
            f"{repeated[0]!r}. Give each building one row and its own id."
        )


def _places_of_shapes(table: Table, frame: pl.DataFrame, crs: CRS | None) -> Places:
    """Shapely's objects are large, so only some are made at a time."""
    centres = []
    outlines = []
    for chunk in ragged.slices(frame.height, _SHAPES_AT_A_TIME):
        shapes = _checked_shapes(table, frame[chunk])
        west, south, east, north = shapely.bounds(shapes).T
        centres.append(np.stack([west + east, south + north]) / 2)
        has_area = np.flatnonzero(shapely.area(shapes) > 0)
        outlines.append(Outlines.of(shapes[has_area], chunk.start + has_area))
    x, y = np.hstack(centres)
    return Places(x, y, Outlines._make(map(np.concatenate, zip(*outlines, strict=True))), crs)


def _checked_shapes(table: Table, frame: pl.DataFrame) -> np.ndarray:
    try:
        shapes = shapely.from_wkb(frame[_SHAPE].to_numpy())
    except (shapely.errors.ShapelyError, TypeError, NotImplementedError) as error:
        raise InputError(f"{table.name}: its geometry cannot be read ({error}).") from None
    is_area = np.isin(shapely.get_type_id(shapes), _AREAS)
    is_odd = ~is_area & (shapely.get_num_coordinates(shapes) > 1)
    if is_odd.any():
        first = int(is_odd.argmax())
        raise InputError(
            f"{table.name}: building {frame['risk_id'][first]!r} is a {shapes[first].geom_type}. "
            "Give each building one point, or a polygon."
        )
    return shapes
