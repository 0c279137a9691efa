"""Opens GeoTIFF and NetCDF rasters, and reads only the blocks that hold buildings."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from jaxflood.errors import InputError
from jaxflood.numerics import ragged
from jaxflood.readers.formats import units
from jaxflood.readers.maps.buildings import Buildings
from jaxflood.readers.maps.footprints import Boxes, Cells, covered_cells
from jaxflood.readers.maps.layers import LONGITUDE_LATITUDE

# By a file's first bytes. Other formats, such as VRT, can make GDAL open further addresses.
_DRIVERS = {rb"II[*+]\0|MM\0[*+]": "GTiff", rb"\x89HDF|CDF[\x01\x02\x05]": "netCDF"}
_CACHE_BYTES = 32 << 20  # each block is read once, so GDAL need not keep it
_MOST_CELLS = 1 << 25  # round one footprint


def is_url(file: object) -> bool:
    return isinstance(file, str) and re.match(r"(https?|s3|gs)://", file) is not None


def driver_of(file: str) -> str | None:
    """GDAL's name for the file's format, if it is a raster that we read."""
    if is_url(file):
        return "netCDF" if file.endswith(".nc") else "GTiff"
    if not Path(file).is_file():
        return None
    try:
        with open(file, "rb") as stream:
            start = stream.read(4)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    return next((name for pattern, name in _DRIVERS.items() if re.match(pattern, start)), None)


@contextmanager
def opened(file: str, variable: str | None = None) -> Iterator[Any]:
    """Rasterio's dataset of a file, or of one variable of a NetCDF file."""
    if not is_url(file) and not Path(file).exists():
        raise InputError(f"{file} does not exist. Check its spelling, and its folder.")
    driver = driver_of(file)
    if driver is None:
        raise InputError(f"{file} is not a GeoTIFF or NetCDF file. Convert it with gdal_translate.")
    address = file if is_url(file) else str(Path(file).absolute())
    if variable:
        address = f'NETCDF:"{address}":{variable}'
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                dataset = rasterio.open(address, driver=driver)
            with dataset:
                yield dataset
    except RasterioError as error:
        raise InputError(
            f"{file} cannot be read as a raster ({error.__cause__ or error}). "
            "If it is damaged or cut off, export or copy it again."
        ) from None


class Grid(NamedTuple):
    crs: CRS | None
    transform: Any
    """The affine map from a column and a row to x and y."""
    height: int
    width: int
    block: tuple[int, int]
    """The height and width of the blocks in which the file is stored."""

    def columns_and_rows(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = self.transform
        if self.crs and self.crs.is_geographic:  # longitudes may start from -180 or from 0
            middle = t.c + t.a * self.width / 2
            x = x - 360 * np.round((x - middle) / 360)
        dx = x - t.c
        dy = y - t.f
        return (t.e * dx - t.b * dy) / t.determinant, (t.a * dy - t.d * dx) / t.determinant

    def holds(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        return (column >= 0) & (column < self.width) & (row >= 0) & (row < self.height)


class Band(NamedTuple):
    """One map in a file."""

    file: str
    variable: str | None
    number: int
    tags: dict[str, str]


def bands_of(file: str) -> list[Band]:
    """Every band of every variable."""
    with opened(file) as dataset:
        if dataset.count:
            return [Band(file, None, number, dataset.tags(number)) for number in dataset.indexes]
        variables = [address.rpartition(":")[2] for address in dataset.subdatasets]
    bands = []
    for variable in variables:
        with opened(file, variable) as dataset:
            bands += [Band(file, variable, n, dataset.tags(n)) for n in dataset.indexes]
    return bands


@dataclass(frozen=True, eq=False)
class Raster:
    """A band, of which only the description has been read."""

    band: Band
    name: str
    grid: Grid
    unit_name: str | None

    @classmethod
    def of(cls, band: Band, *, is_alone: bool) -> "Raster":
        name = band.file if is_alone else f"{band.file}, band {band.variable or band.number}"
        with opened(band.file, band.variable) as dataset:
            if dataset.transform.is_identity or dataset.transform.is_degenerate:
                raise InputError(f"{name} does not say where its cells are. Georeference it.")
            crs = dataset.crs or None
            if not crs and "degrees_east" in dataset.tags().values():
                crs = CRS.from_user_input(LONGITUDE_LATITUDE)
            block = dataset.block_shapes[band.number - 1]
            grid = Grid(crs, dataset.transform, dataset.height, dataset.width, block)
            return cls(band, name, grid, dataset.units[band.number - 1] or band.tags.get("units"))

    @property
    def unit(self) -> float | None:
        """In metres, if the file states one."""
        return metres_in(self.unit_name, self.name)

    def read(self, cells: "CellsByBlock") -> np.ndarray:
        """The value in each cell, after the band's scale and offset. No data is NaN."""
        number = self.band.number
        values = np.empty(len(cells.row))
        with opened(self.band.file, self.band.variable) as dataset:
            has_mask = MaskFlags.per_dataset in dataset.mask_flag_enums[number - 1]
            for positions in cells.blocks:
                row = cells.row[positions]
                column = cells.column[positions]
                top = int(row.min())
                left = int(column.min())
                window = Window(left, top, int(column.max()) - left + 1, int(row.max()) - top + 1)
                inside = row - top, column - left
                values[positions] = dataset.read(number, window=window)[inside]
                if has_mask:
                    is_masked = dataset.read_masks(number, window=window)[inside] == 0
                    values[positions[is_masked]] = np.nan
            no_data = dataset.nodatavals[number - 1]
            if no_data is not None:  # which may be written with fewer digits than the cells
                is_float = dataset.dtypes[number - 1].startswith("float")
                values[np.isclose(values, no_data, rtol=1e-6 if is_float else 0, atol=0)] = np.nan
            return values * dataset.scales[number - 1] + dataset.offsets[number - 1]


def metres_in(unit_name: str | None, source: str) -> float | None:
    """The length of a unit, which may come with its datum, as in "m above sea level"."""
    words = re.findall(r"[^\s(+]+", (unit_name or "").lower())
    if not words or words[0] in ("-", "1", "unknown", "none"):
        return None
    is_speed = len(words) > 1 and re.match(r"/|s\b|per\b", words[1])
    if words[0] not in units.METRES or is_speed:
        raise InputError(
            f"{source}: its unit {unit_name!r} is not one of {units.KNOWN}. Is it a map of floods?"
        )
    return units.METRES[words[0]]


class CellsByBlock(NamedTuple):
    """The cells of a grid that hold buildings. Those of one building are together."""

    building: np.ndarray
    row: np.ndarray
    column: np.ndarray
    share: np.ndarray
    blocks: list[np.ndarray]
    """The positions of the cells in each block of the file."""

    @classmethod
    def of(cls, raster: Raster, buildings: Buildings) -> "CellsByBlock":
        grid = raster.grid
        pieces = [
            cells.take(grid.holds(cells.column, cells.row)) for cells in _cells(raster, buildings)
        ]
        cells = Cells._make(map(np.concatenate, zip(*pieces, strict=True)))
        del pieces
        block_height, block_width = grid.block
        block_row = (cells.row // block_height).astype(np.int64)
        block = block_row * grid.width + cells.column // block_width
        return cls(*cells, blocks=ragged.partition(block) if len(block) else [])


def _cells(raster: Raster, buildings: Buildings) -> Iterator[Cells]:
    """A point takes its cell, and a footprint all those that it covers."""
    grid = raster.grid
    places = buildings.places.in_projection(grid.crs)
    column, row = grid.columns_and_rows(places.x, places.y)
    is_point = grid.holds(column, row)
    is_point[places.outlines.building] = False
    points = np.flatnonzero(is_point)
    yield Cells(
        building=points,
        row=row[points].astype(np.intp),
        column=column[points].astype(np.intp),
        share=np.ones(len(points)),
    )
    if not len(places.outlines.building):
        return

    column, row = grid.columns_and_rows(places.outlines.x, places.outlines.y)
    outlines = places.outlines._replace(x=column, y=row)
    boxes = Boxes.round(outlines)
    overlaps = (boxes.left < grid.width) & (boxes.left + boxes.width > 0)
    overlaps &= (boxes.top < grid.height) & (boxes.top + boxes.height > 0)
    is_vast = overlaps & (boxes.width * boxes.height > _MOST_CELLS)
    if is_vast.any():
        vast = np.isin(np.arange(buildings.count), outlines.building[is_vast])
        raise InputError(
            f"{buildings.table.name}: {buildings.named(vast)} span over {_MOST_CELLS:,} cells of "
            f"{raster.name}. Split them, or mend their corners."
        )
    yield from covered_cells(outlines, boxes, np.flatnonzero(overlaps))


def geotiff(depths: np.ndarray, *, west: float, north: float, step: float) -> bytes:
    """A GeoTIFF of depths in metres, on a grid of square cells in degrees."""
    height, width = depths.shape
    with rasterio.MemoryFile() as file:
        with file.open(
            driver="GTiff",
            height=height,
            width=width,
            count=1,
            dtype="float32",
            crs=LONGITUDE_LATITUDE,
            transform=rasterio.Affine(step, 0, west, 0, -step, north),
        ) as raster:
            raster.write(depths.astype(np.float32), 1)
            raster.units = ["m"]
        return file.read()
