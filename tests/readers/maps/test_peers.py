"""Real maps, beside what Delft-FIAT and DamageScanner made of them."""

import numpy as np
import polars as pl
import pytest
from scipy.io import netcdf_file

import jaxflood as jf

FIAT_COLUMNS = {"risk_id": "object_id", "value": "max_damage_structure"}


def losses_at(result, periods):
    by_period = {row["return_period"]: row["estimate"] for row in result.levels}
    return [by_period[period] for period in periods]


def test_canflood_gives_delft_fiats_totals_and_average(shared):
    folder = shared / "maps/canflood"
    periods = [50, 100, 200, 1000]
    files = [str(folder / f"haz_{period:04}.tif") for period in periods]
    depths = jf.extract(
        pl.DataFrame({"file": files, "return_period": periods}),
        folder / "fiat/exposure.gpkg",
        ground=folder / "dtm_ct2.tif",
        columns={"risk_id": "object_id"},
    )
    model = jf.load(
        depths,
        folder / "fiat/exposure.csv",
        vulnerability=folder / "fiat/curves.csv",
        columns=FIAT_COLUMNS | {"curve": "fn_damage_structure"},
    )
    result = jf.return_levels(model)
    outputs = [pl.read_csv(folder / f"fiat/out/rp{period:04}/output.csv") for period in periods]
    totals = [output["total_damage"].sum() for output in outputs]
    np.testing.assert_allclose(losses_at(result, periods), totals, rtol=1e-3)
    assert result.aal == pytest.approx(41_063.63, rel=1e-3)


def test_kampens_footprints_give_damagescanners_total(shared):
    folder = shared / "maps/kampen"
    maps = pl.DataFrame({"file": [str(folder / "1in100_inundation_map.tif")], "rp": [100]})
    depths = jf.extract(maps, folder / "houses.gpkg", columns={"risk_id": "osm_id"})
    houses = pl.read_csv(folder / "results.csv")
    model = jf.load(
        depths,
        houses.select("value", risk_id="osm_id"),
        vulnerability=pl.read_csv(folder / "curves_osm.csv").select("depth", "house"),
    )
    (total,) = losses_at(jf.return_levels(model), [100])
    assert total == pytest.approx(houses["damagescanner_damage"].sum(), rel=5e-3)


def test_a_netcdf_file_names_its_own_periods(shared):
    path = shared / "maps/fiat-synthetic/hazard/risk_map.nc"
    with netcdf_file(path, mmap=False) as file:
        longitude = file.variables["lon"][2]
        latitude = file.variables["lat"][7]
        expected = [file.variables[f"Band{band}"][7, 2] for band in range(1, 5)]
    depths = jf.extract(path, pl.DataFrame({"id": 1, "lon": longitude, "lat": latitude}))
    assert depths["return_period"].to_list() == [2, 5, 10, 25]
    np.testing.assert_allclose(depths["depth"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("file", "average"),
    [
        ("real/fiat-toolbox/aggregated_damage_fiat.csv", "ExpectedAnnualDamages"),
        ("maps/fiat-synthetic/output/geom_risk/output.csv", "ead_damage"),
    ],
)
def test_fiats_damage_by_return_period_gives_its_average(shared, file, average):
    averages = pl.read_csv(shared / file, infer_schema=False)[average].cast(float, strict=False)
    result = jf.return_levels(jf.load(shared / file))
    assert result.aal == pytest.approx(averages.sum(), rel=1e-5)
    assert result.warnings == []


def test_an_average_that_its_own_losses_rule_out_is_warned_of(shared):
    path = shared / "real/fiat-toolbox/output_risk.csv"
    table = pl.read_csv(path, infer_schema=False)
    periods = [1, 2, 5, 10, 25, 50, 100]
    totals = [table[f"Total Damage ({period}Y)"].cast(float).sum() for period in periods]
    result = jf.return_levels(jf.load(path))
    np.testing.assert_allclose(losses_at(result, periods), totals)
    assert result.aal_upper < table["Risk (EAD)"].cast(float).sum()
    assert "'Risk (EAD)' is not used. It sums to 2,233,058" in result.warnings[0]
