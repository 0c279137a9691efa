"""The CPU time and memory of going from flood maps to losses.

    python scripts/benchmark_maps.py peer --python OTHER/bin/python   # beside DamageScanner 1.0.1
    python scripts/benchmark_maps.py memory                           # a million buildings
    python scripts/benchmark_maps.py maps                             # ten times the maps

Each figure is of a whole new process, with its imports. It needs the extra `maps`, and Linux.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
import pyogrio
import rasterio
import shapely
from rasterio.windows import Window

CRS = "EPSG:28992"
CELL = 5  # metres
TILE = 256  # cells
WEST = 10_000
NORTH = 600_000
PERIODS = 10, 50, 100, 1000
PRICE = 300  # of a square metre
CURVE = pl.DataFrame(
    {"depth": [0, 0.5, 1, 2, 4, 8], "house": [0, 0.2, 0.4, 0.6, 0.9, 1]}, strict=False
)

OURS = """
import jaxflood as jf
depths = jf.extract("maps.csv", "buildings.gpkg")
model = jf.load(depths, "buildings.gpkg", vulnerability="curves.csv")
result = jf.return_levels(model, return_periods=[10, 50, 100, 1000])
print([round(row["estimate"]) for row in result.levels])
"""
DAMAGESCANNER = """
import geopandas as gpd, pandas as pd
from damagescanner import DamageScanner
buildings = gpd.read_file("buildings.gpkg")
totals = []
for file in pd.read_csv("maps.csv")["file"]:
    scanner = DamageScanner(file, buildings.copy(), "curves.csv", "prices.csv")
    totals.append(round(scanner.calculate(disable_progress=True)["damage"].sum()))
print(totals)
"""
EXTRACT = "import jaxflood as jf; jf.extract('maps.csv', 'buildings.gpkg', out='depths.parquet')"


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} CPU s, {self.gigabytes:.2f} GB  {self.output}"


def measure(python: str, code: str, folder: Path) -> Cost:
    with subprocess.Popen([python, "-c", code], cwd=folder, stdout=subprocess.PIPE) as process:
        output = process.stdout.read().decode().strip()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{python} failed.")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9, output)


def write_map(path: Path, side: int, period: float, every: int = 1) -> None:
    """A valley in each tile. Only one tile in `every` is stored, and the others have no data."""
    row, column = np.indices((TILE, TILE)) * 2 * np.pi / TILE
    depth = (np.sin(row) + np.cos(column) + np.log10(period) - 1.5).clip(0).astype(np.float32)
    profile = {
        "crs": CRS,
        "transform": rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH),
        "dtype": "float32",
        "nodata": -9999,
        "tiled": True,
        "sparse_ok": True,
        "compress": "deflate",
    }
    with rasterio.open(path, "w", "GTiff", side, side, 1, **profile) as file:
        for top, left in list(np.ndindex(side // TILE, side // TILE))[::every]:
            file.write(depth, 1, window=Window(left * TILE, top * TILE, TILE, TILE))


def write_buildings(folder: Path, count: int, side: int, *, footprints: bool) -> None:
    """Scattered evenly, so that every block of the raster holds some."""
    rng = np.random.default_rng(0)
    x = WEST + rng.uniform(20, side * CELL - 20, count)
    y = NORTH - rng.uniform(20, side * CELL - 20, count)
    half_width, half_length = rng.uniform(3, 8, (2, count))
    shapes = shapely.points(x, y)
    if footprints:
        corners = (half_width + 1j * half_length)[:, None]
        corners = np.hstack([corners, -corners.conj(), -corners, corners.conj()])
        corners = corners * np.exp(1j * rng.uniform(0, np.pi, (count, 1))) + (x + 1j * y)[:, None]
        shapes = shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))
    fields = {
        "risk_id": np.arange(count),
        "object_type": np.full(count, "house", object),
        "value": PRICE * 4 * half_width * half_length,
    }
    pyogrio.raw.write(
        folder / "buildings.gpkg",
        shapely.to_wkb(shapes),
        list(fields.values()),
        list(fields),
        crs=CRS,
        geometry_type=shapes[0].geom_type,
        SPATIAL_INDEX="NO",
    )
    CURVE.write_csv(folder / "curves.csv")
    (folder / "prices.csv").write_text(f"object_type,damage\nhouse,{PRICE}\n")


def write_maps(folder: Path, side: int, every: int = 1) -> list[str]:
    files = [f"{period}.tif" for period in PERIODS]
    for file, period in zip(files, PERIODS, strict=True):
        write_map(folder / file, side, period, every)
    pl.DataFrame({"file": files, "return_period": PERIODS}).write_csv(folder / "maps.csv")
    return files


def beside_peer(folder: Path, arguments: argparse.Namespace) -> None:
    side = 16 * TILE
    write_maps(folder, side)
    write_buildings(folder, arguments.buildings or 100_000, side, footprints=True)
    print("jaxflood:", measure(sys.executable, OURS, folder), flush=True)
    if arguments.python:
        print("DamageScanner:", measure(arguments.python, DAMAGESCANNER, folder))


def memory(folder: Path, arguments: argparse.Namespace) -> None:
    side = 50_000
    write_map(folder / "100.tif", side, period=100, every=50)
    (folder / "maps.csv").write_text("file,return_period\n100.tif,100\n")
    write_buildings(folder, arguments.buildings or 10**6, side, footprints=not arguments.points)
    print("extract:", measure(sys.executable, EXTRACT, folder))


def more_maps(folder: Path, arguments: argparse.Namespace) -> None:
    side = 8 * TILE
    files = write_maps(folder, side)
    write_buildings(folder, arguments.buildings or 100_000, side, footprints=not arguments.points)
    for repeats in (1, 10):
        maps = pl.DataFrame({"file": files * repeats, "rate": 0.01}).with_row_index("event_id")
        maps.write_csv(folder / "maps.csv")
        print(f"{maps.height} maps:", measure(sys.executable, EXTRACT, folder), flush=True)


def main() -> None:
    studies = {"peer": beside_peer, "memory": memory, "maps": more_maps}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--python", help="that of an environment with DamageScanner")
    parser.add_argument("--buildings", type=int)
    parser.add_argument("--points", action="store_true", help="in place of footprints")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        studies[arguments.study](Path(folder), arguments)


if __name__ == "__main__":
    main()
