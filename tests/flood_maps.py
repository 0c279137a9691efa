"""Small rasters and layers for tests. Cells are 10 m wide, and rows run south from y = 200,000."""

import numpy as np
import polars as pl
import pyogrio
import rasterio
import shapely

CRS = "EPSG:27700"
WEST = 400_000
NORTH = 200_000
CURVE = pl.DataFrame({"depth": [0.0, 10.0], "damage_mean": [0.0, 1.0]})  # a tenth for each metre


def write_raster(path, cells, *, crs=CRS, size=10, unit=None, tags=(), scale=1, offset=0, **more):
    cells = np.asarray(cells)
    bands = cells.reshape(-1, *cells.shape[-2:])
    count, height, width = bands.shape
    profile = {"transform": rasterio.Affine(size, 0, WEST, 0, -size, NORTH)} | more
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs=crs, dtype=cells.dtype, **profile
    ) as file:
        file.write(bands)
        file.scales = [scale] * count
        file.offsets = [offset] * count
        if unit:
            file.units = [unit] * count
        for number, band_tags in enumerate(tags, 1):
            file.update_tags(number, **band_tags)
    return str(path)


def write_layer(path, shapes, crs=CRS, **fields):
    fields = {"risk_id": np.arange(len(shapes)), "value": np.full(len(shapes), 100.0)} | fields
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(shapes),
        [np.asarray(field) for field in fields.values()],
        list(fields),
        crs=crs,
        geometry_type=shapes[0].geom_type if path.suffix == ".shp" else "Unknown",
    )
    return str(path)


def centres(*cells):
    """The point at the middle of each (row, column)."""
    return [shapely.Point(WEST + 10 * column + 5, NORTH - 10 * row - 5) for row, column in cells]


def write_example(folder):
    """The files that the help of `extract` names."""
    write_raster(folder / "rp10.tif", [[1.0, 0.0]])
    write_raster(folder / "rp100.tif", [[2.0, 1.0]])
    (folder / "maps.csv").write_text("file,return_period\nrp10.tif,10\nrp100.tif,100\n")
    write_layer(folder / "buildings.gpkg", centres((0, 0), (0, 1)))
    CURVE.write_csv(folder / "curves.csv")
