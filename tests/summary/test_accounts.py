"""What a summary, and the methods that pay no accounts, give for a model that has accounts."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.stats import beta
from typer.testing import CliRunner

import jaxflood as jf
from jaxflood.cli.commands import app

YEARS = 4
VALUE = np.array([100.0, 200, 300])
DEDUCTIBLE = np.array([10.0, 0, 30])
LIMIT = np.array([50.0, 80, 500])
SHARE = np.array([0.1, 0.5, 1])
HAZARD = pl.DataFrame(
    {"year": [1, 1, 1, 3, 3, 3], "event_id": [1, 1, 1, 2, 2, 2], "LocNumber": [0, 1, 2] * 2}
).with_columns(probability=0.5, alpha=2.0, beta=5.0)
LOCATIONS = pl.DataFrame(
    {
        "PortNumber": "P",
        "AccNumber": ["A", "B", "C"],
        "LocNumber": [0, 1, 2],
        "BuildingTIV": VALUE,
        "LocDed6All": DEDUCTIBLE,
        "LocPerilsCovered": "OO1",
        "Region": ["N", "N", "S"],
    }
)
ACCOUNTS = LOCATIONS.select("PortNumber", "AccNumber").with_columns(
    PolNumber=pl.lit("1"), PolLimit6All=LIMIT, LayerParticipation=SHARE
)
GROUND_UP = VALUE.sum() * 2 / 7 / YEARS


def load(locations=LOCATIONS, accounts=ACCOUNTS):
    return jf.load(HAZARD, locations, accounts=accounts, years=YEARS, peril="ORF")


def one_account():
    return load(LOCATIONS.with_columns(AccNumber=pl.lit("A")), ACCOUNTS[0])


@pytest.fixture(scope="module")
def insured():
    """Each house's average annual loss, by the midpoint rule."""
    ratio = beta.ppf((np.arange(20_000) + 0.5) / 20_000, 2, 5)[:, None]
    return (SHARE * (ratio * VALUE - DEDUCTIBLE).clip(0, LIMIT)).mean(axis=0) / YEARS


def test_a_book_of_houses_is_summarised_as_insured(insured, tmp_path):
    jf.summarise(load(), by="Region").save(tmp_path / "houses.parquet")
    result = jf.return_levels(jf.load(tmp_path / "houses.parquet"), return_periods=[2], by="Region")
    assert (result.perspective, result.guarantee, result.aal_exact) == ("insured", "proved", True)
    assert not any("ground-up" in warning for warning in result.warnings)
    averages = [segment["aal"] for segment in result.segments]
    assert averages == pytest.approx([insured[:2].sum(), insured[2]], rel=1e-4)


def test_a_house_that_is_not_covered_adds_nothing(insured):
    locations = LOCATIONS.with_columns(LocPerilsCovered=pl.Series(["OO1", "WW1", "OO1"]))
    summary = jf.summarise(load(locations))
    assert (summary.net, summary.aal) == (True, pytest.approx(insured[[0, 2]].sum(), rel=1e-4))


def test_the_analytic_method_takes_a_book_of_houses(insured):
    result = jf.return_levels(load(), method="analytic", return_periods=[2])
    assert (result.perspective, result.guarantee) == ("insured", "proved")
    assert result.aal == pytest.approx(insured.sum(), rel=1e-4)


def test_a_limit_on_several_sites_leaves_a_summary_of_the_ground_up_loss(tmp_path):
    jf.summarise(one_account()).save(tmp_path / "book.parquet")
    summary = jf.load(tmp_path / "book.parquet")
    result = jf.return_levels(summary, return_periods=[2])
    assert (result.perspective, result.aal) == ("ground-up", pytest.approx(GROUND_UP))
    assert "summary is of the ground-up loss" in result.warnings[0]
    with pytest.raises(jf.InputError, match="give the input itself to run"):
        jf.return_levels(summary, perspective="insured")


def test_two_layers_on_one_house_are_not_taken_for_one():
    layers = pl.concat([ACCOUNTS, ACCOUNTS[0].with_columns(PolNumber=pl.lit("2"))])
    summary = jf.summarise(load(accounts=layers))
    assert (summary.net, summary.aal) == (False, pytest.approx(GROUND_UP))


def test_accounts_that_were_given_are_never_left_out_by_a_method():
    with pytest.raises(jf.InputError, match="cannot follow account terms"):
        jf.return_levels(one_account(), method="analytic")


def test_an_oasis_run_with_terms_is_summarised_as_ground_up(shared, tmp_path):
    run = shared / "oasis" / "piwind-10-insured"
    path = tmp_path / "run.parquet"
    made = CliRunner().invoke(app, ["summarise", str(run), "--out", str(path)])
    assert "ground-up" in made.stderr
    result = json.loads(CliRunner().invoke(app, ["run", str(path), "--format", "json"]).stdout)
    assert (result["perspective"], result["net"]) == ("ground-up", False)
    assert result["aal"] == pytest.approx(233_047, abs=1)


def test_the_analytic_method_gives_an_oasis_run_as_ground_up_unless_asked_otherwise(shared):
    model = jf.load(shared / "oasis" / "piwind-10-insured", ignore_correlation=True)
    result = jf.return_levels(model, method="analytic", return_periods=[100])
    assert (result.perspective, result.aal) == ("ground-up", pytest.approx(233_047, abs=1))
    assert any("leave the method out" in warning for warning in result.warnings)
    with pytest.raises(jf.InputError, match="cannot follow account terms"):
        jf.return_levels(model, method="analytic", perspective="insured")
