import json
import pickle
import subprocess
import sys

import h5py
import numpy as np
import polars as pl
import pytest
import rasterio
import shapely
from rasterio import warp

import jaxflood as jf
from tests.flood_maps import CRS, NORTH, WEST, centres, write_example, write_layer, write_raster

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CELLS = np.array([[1.0, 2.0], [0.0, 4.0]])
POINTS = centres((0, 0), (0, 1), (1, 0), (1, 1))
WET = [(0, 1.0), (1, 2.0), (3, 4.0)]


def maps_of(*files):
    return pl.DataFrame({"file": files, "return_period": [10**k for k in range(1, len(files) + 1)]})


def depths_in(table):
    return table.select("risk_id", pl.selectors.starts_with("depth")).rows()


@pytest.fixture
def maps(tmp_path):
    return maps_of(write_raster(tmp_path / "map.tif", CELLS))


@pytest.fixture
def points(tmp_path):
    return write_layer(tmp_path / "points.gpkg", POINTS)


def in_degrees():
    return warp.transform(CRS, "EPSG:4326", *shapely.get_coordinates(POINTS).T)


@pytest.mark.parametrize("form", ["gpkg", "shp", "geojson", "parquet", "csv", "oed"])
def test_every_form_of_buildings_serves_both_steps(tmp_path, maps, form):
    path = tmp_path / f"buildings.{form}"
    longitude, latitude = in_degrees()
    table = pl.DataFrame({"risk_id": range(4), "value": 100.0})
    if form == "parquet":
        shapes = pl.Series(shapely.to_wkb(shapely.points(longitude, latitude)).tolist())
        geo = {"primary_column": "geom", "columns": {"geom": {"encoding": "WKB"}}}
        table.with_columns(geom=shapes).write_parquet(path, metadata={"geo": json.dumps(geo)})
    elif form == "csv":
        table.with_columns(Lon=pl.Series(longitude), Lat=pl.Series(latitude)).write_csv(path)
    elif form == "oed":
        fields = {"PortNumber": 1, "AccNumber": "A", "LocNumber": range(4), "BuildingTIV": 100}
        pl.DataFrame(fields | {"Longitude": longitude, "Latitude": latitude}).write_csv(path)
    else:
        write_layer(path, POINTS)
    depths = jf.extract(maps, path)
    assert depths_in(depths) == WET
    curve = pl.DataFrame({"depth": [0, 10], "damage_mean": [0, 1]})
    (level,) = jf.return_levels(jf.load(depths, path, vulnerability=curve)).levels
    assert level["estimate"] == pytest.approx(70)


def test_footprints_take_their_exact_overlap_with_each_cell(tmp_path):
    rng = np.random.default_rng(0)
    cells = 1 + np.arange(32 * 32).reshape(32, 32) / 1000  # so that a depth names its cell
    transform = rasterio.Affine(10, 2, WEST, 1, -10, NORTH)
    raster = write_raster(
        tmp_path / "map.tif", cells, transform=transform, tiled=True, blockxsize=16, blockysize=16
    )
    blobs = [
        shapely.MultiPoint(centre + rng.normal(0, 1.5, (6, 2))).convex_hull
        for centre in rng.uniform(0, 32, (30, 2))
    ]
    in_cells = [
        *blobs,
        *map(shapely.reverse, blobs[:5]),
        shapely.box(2, 3, 5, 4),
        shapely.box(1.2, 1.2, 1.21, 1.21),
        shapely.box(10, 10, 19.5, 18).difference(shapely.Point(15, 14).buffer(2.3)),
        shapely.union(shapely.box(0.5, 20, 3, 22.5), shapely.Point(9, 25).buffer(1)),
    ]
    shapes = shapely.transform(in_cells, lambda xy: xy @ [[10, 1], [2, -10]] + [[WEST, NORTH]])
    depths = jf.extract(maps_of(raster), write_layer(tmp_path / "houses.gpkg", shapes))

    shares = np.zeros((len(shapes), cells.size))
    cell = ((depths["depth"] - 1) * 1000).round().cast(int)
    shares[depths["risk_id"], cell] = depths["probability"]
    row, column = np.indices(cells.shape).reshape(2, -1)
    boxes = shapely.box(column, row, column + 1, row + 1)
    expected = [shapely.area(shapely.intersection(shape, boxes)) / shape.area for shape in in_cells]
    np.testing.assert_allclose(shares, expected, atol=1e-8)


def test_maps_may_differ_in_grid_projection_scale_unit_and_no_data(tmp_path, points):
    stored = np.array([[45, 95], [-1, 195]], np.int16)
    in_cm = write_raster(tmp_path / "a.tif", stored, unit="cm", scale=2, offset=10, nodata=-1)
    in_feet = write_raster(
        tmp_path / "b.tif",
        np.full((10, 10), 20.0),
        crs="EPSG:4326",
        unit="ft",
        transform=rasterio.Affine(1, 0, 353, 0, -1, 55),
    )
    depths = jf.extract(maps_of(in_cm, in_feet), points)
    assert depths.columns == ["return_period", "risk_id", "depth_m"]
    assert depths_in(depths) == [*WET, *((risk, 6.096) for risk in range(4))]


def test_water_levels_lose_the_ground_of_a_raster_or_of_a_column(tmp_path, points):
    levels = maps_of(write_raster(tmp_path / "levels.tif", CELLS + 50))
    ground = write_raster(tmp_path / "ground.tif", [[50.0]], size=20)
    assert depths_in(jf.extract(levels, points, ground=ground)) == WET
    surveyed = write_layer(tmp_path / "surveyed.gpkg", POINTS, ground_elevation=[50.0] * 4)
    with pytest.warns(UserWarning, match="taken to hold water levels"):
        assert depths_in(jf.extract(levels, surveyed)) == WET
    with pytest.warns(UserWarning, match=r"levels.tif: half of its depths.*water levels"):
        jf.extract(levels, points)
    patchy = write_raster(tmp_path / "patchy.tif", [[50.0, -9999], [50, 50]])
    with pytest.raises(jf.InputError, match=r"patchy.tif has no ground elevation for 1 of the 4"):
        jf.extract(levels, points, ground=patchy)


def test_oeds_ground_needs_its_unit_unless_it_holds_only_defaults(maps):
    longitude, latitude = in_degrees()
    table = pl.DataFrame({"LocNumber": range(4), "Longitude": longitude, "Latitude": latitude})
    assert depths_in(jf.extract(maps, table.with_columns(GroundElevation=-999))) == WET
    with pytest.raises(jf.InputError, match="may be in feet or metres"):
        jf.extract(maps, table.with_columns(GroundElevation=10))
    with pytest.warns(UserWarning, match="taken to hold water levels"):
        depths = jf.extract(maps, table.with_columns(GroundElevation_ft=10), depth_unit="m")
    assert depths_in(depths) == [(3, 0.952)]


def test_bands_name_their_floods_or_are_listed(tmp_path, points):
    tags = [{"return_period": 100}, {"return_period": 10}]
    file = write_raster(tmp_path / "both.tif", [2 * CELLS, CELLS], tags=tags)
    tagged = jf.extract(file, points)
    assert tagged["return_period"].to_list() == [10, 10, 10, 100, 100, 100]
    (tmp_path / "maps.csv").write_text("File;Band;RP\nboth.tif;1;100\nboth.tif;2;10\n")
    assert jf.extract(tmp_path / "maps.csv", points).equals(tagged)
    with pytest.raises(jf.InputError, match="several bands"):
        jf.extract(maps_of(file), points)


def test_a_map_that_floods_nothing_keeps_its_place(tmp_path, points):
    dry = write_raster(tmp_path / "dry.tif", 0 * CELLS)
    depths = jf.extract(maps_of(dry, write_raster(tmp_path / "wet.tif", CELLS)), points)
    assert depths.row(0) == (10, 0, 0)


@pytest.mark.parametrize("layout", ["arrays", "frame", "pickled frame"])
def test_climada(tmp_path, points, layout):
    x, y = shapely.get_coordinates(POINTS).T
    with h5py.File(tmp_path / "hazard.h5", "w") as file:
        file["event_id"] = [7, 8]
        file["frequency"] = [0.1, 0.02]
        file["units"] = ["m"]
        file["fraction"] = [[1, 0.5, 0, 0], [0, 0, 0, 1]]
        intensity = file.create_group("intensity")
        intensity.update(data=[1.0, 2.0, 4.0], indices=[0, 1, 3], indptr=[0, 2, 3])
        intensity.attrs["shape"] = 2, 4
        centroids = file.create_group("centroids")
        if layout == "arrays":
            centroids.update(lon=x, lat=y, crs=[str({"init": CRS, "no_defs": True})])
        else:
            metadata = np.bytes_(pickle.dumps({"crs": CRS}, 0))
            centroids.attrs.update(pandas_type="frame", nblocks=1, metadata=metadata)
            centroids["axis1"] = range(4)
        if layout == "frame":
            centroids["block0_items"] = np.array([b"geometry.x", b"geometry.y"])
            centroids["block0_values"] = np.column_stack([x, y])
        if layout == "pickled frame":
            centroids["block0_items"] = np.array([b"geometry"])
            pickled = pickle.dumps(shapely.to_wkb(POINTS)[:, None], 5)
            centroids["block0_values"] = np.frombuffer(pickled, np.uint8)[None]
    assert jf.extract(tmp_path / "hazard.h5", points).to_dict(as_series=False) == {
        "event_id": [7, 7, 8],
        "rate": [0.1, 0.1, 0.02],
        "risk_id": [0, 1, 3],
        "depth_m": [1, 2, 4],
        "probability": [1, 0.5, 1],
    }


def test_buildings_outside_every_map(tmp_path, maps):
    few = write_layer(tmp_path / "few.gpkg", [*POINTS, *centres((5, 5))])
    with pytest.warns(UserWarning, match=r"few.gpkg: 1 of the 5 buildings \(4\) lie outside"):
        assert depths_in(jf.extract(maps, few)) == WET
    longitude, latitude = in_degrees()
    swapped = pl.DataFrame({"id": range(4), "longitude": latitude, "latitude": longitude})
    with pytest.raises(jf.InputError, match=r"4 of the 4 buildings.*swapped.*projection wrong"):
        jf.extract(maps, swapped)


def test_doubts_name_the_file(tmp_path, maps, points):
    bare = write_raster(tmp_path / "bare.tif", CELLS, crs=None)
    with pytest.warns(UserWarning, match="bare.tif states no projection"):
        assert depths_in(jf.extract(maps_of(bare), points)) == WET
    x, y = shapely.get_coordinates(POINTS).T
    with pytest.warns(UserWarning, match="frame states no projection.*map.tif"):
        assert depths_in(jf.extract(maps, pl.DataFrame({"id": range(4), "x": x, "y": y}))) == WET
    drier = write_raster(tmp_path / "drier.tif", CELLS.clip(max=3))
    with pytest.warns(UserWarning, match="drier.tif is drier than the more frequent.*1 of the 4"):
        jf.extract(maps_of(maps["file"][0], drier), points)
    low = write_raster(tmp_path / "low.tif", np.where(CELLS, CELLS, -9999))
    with pytest.warns(UserWarning, match="low.tif: the value -9999 looks like a mark"):
        assert depths_in(jf.extract(maps_of(low), points)) == WET
    high = write_raster(tmp_path / "high.tif", np.where(CELLS, CELLS, 255))
    with pytest.raises(jf.InputError, match=r"high.tif: 1 of the cells.*255.*marks no data"):
        jf.extract(maps_of(high), points)


def test_refusals(tmp_path, maps, points):
    def refused(match, maps=maps, buildings=points, **options):
        with pytest.raises(jf.InputError, match=match):
            jf.extract(maps, buildings, **options)

    (tmp_path / "mosaic.tif").write_text("<VRTDataset/>")
    refused("not a GeoTIFF or NetCDF", maps_of(str(tmp_path / "mosaic.tif")))
    refused("does not exist", maps_of(f"/vsizip/{tmp_path}/maps.zip/map.tif"))
    (tmp_path / "cut.tif").write_bytes((tmp_path / "map.tif").read_bytes()[:20])
    refused("cut.tif cannot be read", maps_of(str(tmp_path / "cut.tif")))
    refused("unit 'm/s'", maps_of(write_raster(tmp_path / "speed.tif", CELLS, unit="m/s")))
    refused("does not say how often", maps["file"][0])
    refused("must give each map its return_period", maps.drop("return_period"))
    refused("is repeated.*Merge any tiles", pl.concat([maps, maps]))
    refused("no table has a column 'name'", columns={"risk_id": "name"})
    refused("is CSV or Parquet", out=tmp_path / "depths.xlsx")
    refused("does not say where", buildings=pl.DataFrame({"risk_id": [1]}))
    refused("is repeated", buildings=write_layer(tmp_path / "b.gpkg", POINTS, risk_id=[1] * 4))
    road = write_layer(tmp_path / "road.gpkg", [shapely.LineString(POINTS)])
    refused("is a LineString", buildings=road)
    link = {"type": "link", "properties": {"href": "projection.txt"}}
    (tmp_path / "linked.geojson").write_text(json.dumps({"crs": link, "features": []}))
    refused("as a link", buildings=tmp_path / "linked.geojson")


def test_without_the_extra_the_error_gives_the_command(tmp_path):
    write_example(tmp_path)
    script = """
import sys
sys.modules.update(dict.fromkeys(["rasterio", "pyogrio", "shapely", "h5py"]))
import jaxflood as jf
for call in (jf.extract, jf.load):
    try:
        call(sys.argv[1], sys.argv[1])
    except jf.InputError as error:
        print(error)
"""
    words = [sys.executable, "-c", script, tmp_path / "buildings.gpkg"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.stdout.count("pip install 'jaxflood[maps]'") == 2, done.stderr
