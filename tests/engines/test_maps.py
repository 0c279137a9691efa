"""Hazard tables by return period, by rate and by weight; water levels and defences."""

import numpy as np
import polars as pl
import pyogrio
import pytest
import shapely
from scipy import integrate, stats

import jaxflood as jf
from tests.flood_maps import CRS, CURVE, centres, write_example

PORTFOLIO = pl.DataFrame({"risk_id": ["a", "b"], "value": [100.0, 1000.0], "town": ["x", "y"]})
# The losses are 10, 20 + 100 and 30 + 200.
DEPTHS = pl.DataFrame(
    {"return_period": [10, 50, 50, 200, 200], "risk_id": list("aabab"), "depth": [1, 2, 1, 3, 2]}
)
EVENTS = DEPTHS.select(
    "risk_id", "depth", event_id="return_period", rate=1 / pl.col("return_period")
)


def load(depths=DEPTHS, portfolio=PORTFOLIO, vulnerability=CURVE, **options):
    return jf.load(depths, portfolio, vulnerability=vulnerability, **options)


def under_maps(model):
    result = jf.return_levels(model, return_periods=[10, 50, 200])
    return [row["estimate"] for row in result.levels]


def test_the_curve_its_area_and_the_staircases():
    result = jf.return_levels(load(), by="town")
    rows = {row["return_period"]: row for row in result.levels}
    assert list(rows) == [10, 20, 50, 100, 200]
    assert [rows[k]["estimate"] for k in (10, 50, 100, 200)] == pytest.approx([10, 120, 175, 230])
    assert (rows[100]["interval_lower"], rows[100]["interval_upper"]) == pytest.approx((120, 230))

    def loss(chance):
        return np.interp(-np.log(chance), np.log([10, 50, 200]), [10, 120, 230])

    assert result.aal == pytest.approx(integrate.quad(loss, 0, 0.1, points=[0.005, 0.02])[0])
    assert result.aal_lower == pytest.approx(0.08 * 10 + 0.015 * 120 + 0.005 * 230)
    assert result.aal_upper == pytest.approx(0.08 * 120 + 0.02 * 230)
    assert sum(segment["aal"] for segment in result.segments) == pytest.approx(result.aal)
    assert (result.guarantee, result.method, result.aal_exact) == ("none", "maps", False)
    assert "Guaranteed" not in repr(result)
    assert "flood together" in " ".join(repr(result).split())
    assert result.warnings == []


def test_nothing_is_extrapolated():
    result = jf.return_levels(load(), return_periods=[5, 10, 500])
    assert [row["estimate"] for row in result.levels] == [None, pytest.approx(10), None]
    assert result.warnings == [
        "The maps cannot give the 5- and 500-year levels. Nothing is extrapolated."
    ]


def test_a_falling_curve_is_warned_of_and_stays_in_its_range():
    result = jf.return_levels(load(DEPTHS.head(4)))
    assert "less than under a more frequent map" in result.warnings[0]
    assert result.aal_lower < result.aal < result.aal_upper


@pytest.mark.parametrize(
    ("column", "cells", "losses"),
    [
        ("protection", [50, None], [0, 100, 230]),
        ("defence_height", [2, 1.5], [0, 20, 230]),
        ("defence_height_cm", [200, 150], [0, 20, 230]),
        ("deductible", [15, 0], [0, 105, 215]),
    ],
)
def test_defences_and_terms(column, cells, losses):
    portfolio = PORTFOLIO.with_columns(pl.Series(column, cells, pl.Float64))
    model = load(portfolio=portfolio, depth_unit="m")
    assert under_maps(model) == pytest.approx(losses)
    assert column not in jf.return_levels(model).inputs[1]["unused"]


def test_water_levels_lose_the_ground():
    ground = pl.col("risk_id").replace_strict({"a": 30.48, "b": -3.048})
    levels = DEPTHS.with_columns(water_level_m=pl.col("depth") + ground).drop("depth")
    model = load(
        levels,
        PORTFOLIO.with_columns(ground_ft=pl.Series([100, -10])),
        depth_unit="m",
        columns={"ground_elevation": "ground_ft"},
    )
    assert under_maps(model) == pytest.approx([10, 120, 230])
    hazard, portfolio, _ = jf.return_levels(model).inputs
    assert hazard["used"]["water_level"] == "water_level_m, in m"
    assert portfolio["used"]["ground_elevation"] == "ground_ft, in ft"
    with pytest.raises(jf.InputError, match="need each risk's ground_elevation"):
        load(levels)
    unsurveyed = PORTFOLIO.with_columns(ground_elevation=pl.Series([30.48, None]))
    with pytest.raises(jf.InputError, match="has no ground under it in 2 rows"):
        under_maps(load(levels, unsurveyed))


def test_protection_is_not_passed_over_beside_events():
    model = load(EVENTS, PORTFOLIO.with_columns(protection=100))
    assert any("'protection' is not used" in warning for warning in model.warnings)


def test_damage_by_return_period_in_rows_or_columns():
    long = pl.DataFrame({"RP": [200, 10, 50], "Damage": [230, 10, 120]})
    wide = pl.DataFrame({"loss_rp10": [10, 0], "loss_rp50": [20, 100], "loss_rp200": [30, 200]})
    assert under_maps(jf.load(long)) == under_maps(jf.load(wide)) == [10, 120, 230]
    with pytest.raises(jf.InputError, match="is repeated"):
        jf.load(pl.concat([long, long]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jf.summarise(load()), "A summary needs events"),
        (lambda: jf.allocate(load()), "needs events"),
        (lambda: jf.sensitivity(load()), "needs events"),
        (lambda: jf.return_levels(load(), method="direct"), "direct method needs events"),
        (lambda: jf.return_levels(load(), tvar=True), "not extrapolated"),
        (lambda: jf.return_levels(load(), losses=[50]), "does not apply to maps"),
        (lambda: load(years=100), "does not apply to maps"),
        (lambda: load(correlation=0.2), "needs floods with their years"),
        (lambda: load(DEPTHS.with_columns(rate=0.1)), "each say how often"),
        (lambda: load(DEPTHS.with_row_index("event_id")), "that of another event too"),
        (lambda: load(EVENTS.with_columns(rate="depth")), "changes within an event"),
        (lambda: load(EVENTS.drop("event_id")), "no column for event_id"),
        (lambda: under_maps(load(pl.concat([DEPTHS, DEPTHS]))), "sum to 2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jf.InputError, match=message):
        call()


def test_events_with_rates_have_the_compound_poisson_law():
    result = jf.return_levels(load(EVENTS), return_periods=[20, 100, 300], by="town")
    counts = np.indices((12, 8, 6)).reshape(3, -1)
    chance = stats.poisson.pmf(counts, [[0.1], [0.02], [0.005]]).prod(0)
    total = np.array([10, 120, 230]) @ counts
    for row in result.levels:
        exact = np.quantile(
            total, 1 - 1 / row["return_period"], weights=chance, method="inverted_cdf"
        )
        assert row["interval_lower"] <= exact + 1e-9
        assert exact - 1e-9 <= row["interval_upper"] < 1.01 * exact
    assert (result.aal, result.guarantee) == (pytest.approx(4.55), "proved")
    assert [segment["aal"] for segment in result.segments] == pytest.approx([1.55, 3])


def test_uncertain_damage_with_rates_is_not_called_proved():
    model = load(EVENTS.with_columns(probability=0.5), years=1000)
    result = jf.return_levels(model, return_periods=[100])
    assert (result.aal, result.guarantee) == (pytest.approx(4.55 / 2), "none")
    assert jf.summarise(model).aal == pytest.approx(4.55 / 2)  # 1000 years hold whole counts


def test_years_of_unequal_weight():
    table = EVENTS.rename({"event_id": "year", "rate": "weight"})
    summary = jf.summarise(load(table, years=4))
    assert summary.aal == pytest.approx(4.55)
    assert summary.event_set.weights == {"10": 0.1, "50": 0.02, "200": 0.005}


def test_each_buildings_average_goes_back_on_the_map(tmp_path):
    write_example(tmp_path)
    buildings = tmp_path / "buildings.gpkg"
    jf.extract(tmp_path / "maps.csv", buildings, out=tmp_path / "depths.csv")
    result = jf.return_levels(load(tmp_path / "depths.csv", buildings))
    result.save(tmp_path / "out")
    table = pl.read_csv(tmp_path / "out/risk_aal.csv")
    step = 0.09 / np.log(10)
    assert table["aal"].to_list() == pytest.approx([10 * (0.1 + step), 10 * step])
    about, _, shapes, fields = pyogrio.raw.read(tmp_path / "out/risk_aal.gpkg")
    assert (about["crs"], list(about["fields"])) == (CRS, ["risk_id", "value", "aal"])
    assert list(shapely.from_wkb(shapes)) == centres((0, 0), (0, 1))
    assert fields[2].sum() == pytest.approx(result.aal)
    with pytest.raises(jf.InputError, match="can be grouped by"):
        jf.return_levels(load(tmp_path / "depths.csv", buildings), by="geometry")
    assert "Guaranteed" not in (tmp_path / "out/report.html").read_text()
