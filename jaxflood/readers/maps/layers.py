"""Reads a GeoPackage, GeoJSON file or shapefile as a table, and writes a GeoPackage."""

import re
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.source import Geometry
from jaxflood.readers.formats.header import distinct
from jaxflood.readers.maps.extra import require_extra

LONGITUDE_LATITUDE = "EPSG:4326"
_GEOPACKAGE = b"GPKG", b"GP10", b"GP11"  # SQLite's application id, at byte 68
_SHAPEFILE = b"\0\0\x27\x0a"
# GDAL would fetch a projection that a GeoJSON file gives as a link.
_LINKED_PROJECTION = re.compile(rb'(?i)"crs"\s*:\s*\{[^}]*"(href|url)"')


class Layer(NamedTuple):
    frame: pl.DataFrame
    geometry: Geometry | None


def is_layer(path: Path) -> bool:
    """Whether the file is a GeoPackage, a shapefile or GeoJSON."""
    with path.open("rb") as file:
        start = file.read(72)
    if start.startswith(b"SQLite"):
        return start[68:] in _GEOPACKAGE
    return _is_geojson(path) or (start.startswith(_SHAPEFILE) and path.suffix.lower() == ".shp")


def _is_geojson(path: Path) -> bool:
    return path.suffix.lower() in (".geojson", ".json")


def read_layer(path: Path) -> Layer:
    """The file's one layer of features, with its geometry as a column of WKB."""
    require_extra(f"{path} is a layer of features, and reading it")
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    address = str(path.absolute())
    if _is_geojson(path):
        if _LINKED_PROJECTION.search(path.read_bytes()):
            raise InputError(f"{path} gives its projection as a link. Give it by name instead.")
        address = f"GeoJSON:{address}"  # so that no other driver tries it
    try:
        layer = _only_layer(path, pyogrio.list_layers(address))
        id_header = pyogrio.read_info(address, layer=layer)["fid_column"]
        about, ids, shapes, fields = pyogrio.raw.read(
            address, layer=layer, force_2d=True, return_fids=True, datetime_as_string=True
        )
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path} cannot be read as a layer ({error}). Export it again.") from None

    headers = list(about["fields"])
    columns = [_column(field) for field in fields]
    if id_header and id_header not in headers:
        headers.append(id_header)
        columns.append(pl.Series(ids))
    if shapes is not None:
        headers.append("geometry")
        columns.append(pl.Series(shapes.tolist(), dtype=pl.Binary))
    frame = pl.DataFrame(dict(zip(distinct(headers), columns, strict=True)))
    return Layer(frame, None if shapes is None else Geometry(frame.columns[-1], about["crs"]))


def _only_layer(path: Path, layers: np.ndarray) -> str:
    """A table with no geometry, such as QGIS's styles, does not count beside one that has."""
    names = [name for name, kind in layers if kind] or [name for name, _ in layers]
    if len(names) != 1:
        raise InputError(
            f"{path} has {len(names)} layers ({', '.join(names)}). "
            "Export the buildings to a file of their own."
        )
    return names[0]


def _column(field: np.ndarray) -> pl.Series:
    if field.dtype != object:
        return pl.Series(field, nan_to_null=True)
    return pl.Series([None if cell is None else str(cell) for cell in field], dtype=pl.String)


def points(longitude: np.ndarray, latitude: np.ndarray) -> pl.Series:
    """Points as WKB, which is null where a coordinate is missing."""
    import shapely

    is_known = np.isfinite(longitude) & np.isfinite(latitude)
    shapes = np.where(is_known, shapely.points(longitude, latitude), None)
    return pl.Series(shapely.to_wkb(shapes).tolist(), dtype=pl.Binary)


def geopackage(name: str, table: pl.DataFrame, shapes: pl.Series, crs: str | None) -> bytes:
    """A GeoPackage of one layer, with a row of `table` for each of the `shapes`, which are WKB."""
    import pyogrio
    import shapely

    wkb = shapes.to_numpy()
    kinds = set(shapely.get_type_id(shapely.from_wkb(wkb)).tolist()) - {-1}
    kind = "Unknown"
    if kinds == {shapely.GeometryType.POINT}:
        kind = "Point"
    elif kinds <= {shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON}:
        kind = "MultiPolygon"
    file = BytesIO()
    pyogrio.raw.write(
        file,
        geometry=wkb,
        field_data=[column.to_numpy() for column in table],
        fields=table.columns,
        layer=name,
        driver="GPKG",
        geometry_type=kind,
        promote_to_multi=kind == "MultiPolygon",
        crs=crs,
    )
    return file.getvalue()
