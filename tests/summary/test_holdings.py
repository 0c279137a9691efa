"""The insured value of merged summaries: each risk counts once, however many perils strike it."""

import json

import polars as pl
import pytest

import jaxflood as jf
from tests.summary.test_stored import VERSION_2

PORTFOLIO = pl.DataFrame({"risk_id": ["a", "b", "café"], "value": [100.0, 200.0, 400.0]})
NORTH = PORTFOLIO[:2]
SOUTH = PORTFOLIO[2:]
DAMAGE = {"ORF": 0.5, "OSF": 0.25, None: 0.125}


@pytest.fixture
def saved(tmp_path):
    def summarise(portfolio, peril):
        hazard = portfolio.select("risk_id").with_columns(
            year=1, event_id=1, probability=0.5, damage_mean=DAMAGE[peril], damage_sd=0.0
        )
        jf.summarise(jf.load(hazard, portfolio, years=4, peril=peril)).save(tmp_path / "s.parquet")
        return jf.load(tmp_path / "s.parquet")

    return summarise


@pytest.mark.parametrize(
    ("parts", "value"),
    [
        ([(PORTFOLIO, "ORF"), (PORTFOLIO.reverse(), "OSF")], 700),
        ([(PORTFOLIO, "ORF"), (PORTFOLIO, None)], 700),
        ([(NORTH, "ORF"), (SOUTH, "ORF")], 700),
        ([(NORTH, "ORF"), (SOUTH, "OSF")], 700),
        ([(NORTH, "ORF"), (SOUTH, "ORF"), (PORTFOLIO, "OSF")], 700),
        ([(NORTH, "ORF"), (SOUTH, "ORF"), (SOUTH, "OSF")], 700),
        ([(NORTH, "ORF"), (NORTH.with_columns(pl.col("risk_id") + "2"), "OSF")], 600),
        ([(NORTH, "ORF"), (NORTH.with_columns(pl.col("value") * 3), "OSF")], 1200),
    ],
)
def test_each_risk_counts_once(saved, tmp_path, parts, value):
    whole, *others = (saved(portfolio, peril) for portfolio, peril in parts)
    for step, other in enumerate(others):  # one at a time, through a file
        whole.merge(other).save(tmp_path / f"{step}.parquet")
        whole = jf.load(tmp_path / f"{step}.parquet")
    assert whole.value == value
    assert not any("value" in warning for warning in whole.warnings)


def test_portfolios_that_share_some_risks_have_no_stated_value_until_they_match(saved):
    partial = saved(NORTH, "ORF").merge(saved(PORTFOLIO, "OSF"))
    assert partial.value is None
    assert "share some risks" in partial.warnings[-1]
    whole = partial.merge(saved(SOUTH, "ORF"))
    assert whole.value == 700
    assert partial.warnings[-1] not in whole.warnings


def test_a_summary_of_an_earlier_release_is_matched_by_its_value(saved):
    assert jf.load(VERSION_2).merge(saved(NORTH, "OSF")).value == 300
    assert jf.load(VERSION_2).merge(saved(NORTH, "ORF")).value == 600


def test_edited_holdings_are_refused(saved, tmp_path):
    (path,) = saved(NORTH, "ORF").sources
    record = json.loads(pl.read_parquet_metadata(path)["jaxflood"])
    assert record["format_version"] == 2
    record["holdings"][0]["value"] = 1.0
    edited = tmp_path / "edited.parquet"
    pl.read_parquet(path).write_parquet(edited, metadata={"jaxflood": json.dumps(record)})
    with pytest.raises(jf.InputError, match="damaged"):
        jf.load(edited)
