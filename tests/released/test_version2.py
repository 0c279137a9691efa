"""A summary saved by release 383eb5b keeps opening, and means what it meant."""

import hashlib
import json
from pathlib import Path

import polars as pl
import pytest

import jaxflood as jf

# Four years, at correlation 0.3, split by region. In year 1, risk a (N, value 100) loses 10 on
# average and risk b (S, value 200) loses 20. In year 2, risk a loses 50, with a deviation of 20.
VERSION_2 = Path(__file__).parents[1] / "summary" / "data" / "version2.parquet"


def test_the_file_is_the_one_that_was_released():
    digest = "2d6c4347e5ecc673580c87ab5c15dd56ced3ae95bd17293ee6bf4216e7aa4a64"
    assert hashlib.sha256(VERSION_2.read_bytes()).hexdigest() == digest


def test_it_opens():
    summary = jf.load(VERSION_2)
    assert (summary.years, summary.value, summary.currency) == (4, 300, None)
    assert (summary.aal, tuple(summary.segments)) == (pytest.approx(80 / 4), ("N", "S"))
    assert "LocPerilsCovered" in summary.warnings[0]
    years = summary.to_frame()
    assert years["mean"].to_list() == pytest.approx([30, 50])
    assert years["maximum"].to_list() == pytest.approx([300, 100])
    assert years["sd"].to_list() == pytest.approx([40.58377, 20], rel=1e-5)


def test_it_opens_without_its_correlation():
    years = jf.load(VERSION_2, ignore_correlation=True).to_frame()
    variance_a = 0.5 * (20**2 + 10**2) - 10**2
    variance_b = 0.25 * (80**2 + 20**2) - 20**2
    assert years["sd"][0] == pytest.approx((variance_a + variance_b) ** 0.5, rel=1e-5)


def test_it_merges_with_a_new_summary_and_saves_again(tmp_path):
    table = pl.DataFrame(
        {
            "year": 1,
            "event_id": 1,
            "risk_id": "c",
            "probability": 0.5,
            "value": 8,
            "damage_mean": 0.5,
            "damage_sd": 0,
            "region": "W",
        }
    )
    new = jf.summarise(jf.load(table, years=4, correlation=0.3, peril="ORF"), by="region")
    jf.load(VERSION_2).merge(new).save(tmp_path / "both.parquet")
    both = jf.load(tmp_path / "both.parquet")
    assert both.to_frame()["mean"].to_list() == pytest.approx([32, 50])
    assert (both.value, tuple(both.segments)) == (308, ("N", "S", "W"))


def test_it_runs(command):
    line = f"run {VERSION_2} --by region --return-periods 4 --format json"
    data = json.loads(command(line).out)
    assert (data["years"], data["method"], data["guarantee"]) == (4, "direct", "sampled")
    averages = {segment["segment"]: segment["aal"] for segment in data["segments"]}
    assert averages == pytest.approx({"N": 60 / 4, "S": 20 / 4})
    # The worst year's mean is at least year 2's, and at most that of both years together.
    (worst,) = data["levels"]
    assert worst["mean_lower"] < 80
    assert worst["mean_upper"] > 50
