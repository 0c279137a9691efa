"""Segments and allocation under accounts and treaties, against a simulator that shares no code."""

import json
import shutil
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy.stats import beta
from typer.testing import CliRunner

import jaxflood as jf
from jaxflood.cli.commands import app
from tests import simulator
from tests.analyses import test_segments
from tests.analyses.test_reinsurance import PROGRAMME, layer, treaties
from tests.analyses.test_segments import assert_estimate, assert_figures

YEARS = 10
EVENTS = 20  # two in each year
SITES = 12
RNG = np.random.default_rng(3)
VALUE = RNG.uniform(50, 150, SITES).round()
CHANCE = RNG.uniform(0.1, 0.9, (EVENTS, SITES))
IN_B = np.arange(SITES) >= 7
IS_SOUTH = np.arange(SITES) % 3 == 0
LOCATIONS = pl.DataFrame(
    {
        "AccNumber": np.where(IN_B, "B", "A"),
        "LocNumber": np.arange(SITES),
        "BuildingTIV": VALUE,
        "LocDed1Building": 5.0,
        "Region": np.where(IS_SOUTH, "South", "North"),
    }
)
ACCOUNTS = pl.DataFrame(
    {
        "AccNumber": ["A", "A", "B"],
        "PolNumber": ["low", "high", "all"],
        "LayerNumber": [1, 2, 1],
        "LayerAttachment": [20.0, 100, 0],
        "LayerLimit": [80.0, 200, 120],
        "LayerParticipation": [0.5, 0.8, 1],
        "Underwriter": ["Ann", "Bo", "Ann"],
    }
)
# The cat layer covers only account A, so only A may get back what its aggregate limit withholds.
TREATIES = pl.DataFrame(
    {
        "ReinsNumber": [1, 2],
        "ReinsType": ["PR", "CXL"],
        "RiskLevel": ["LOC", ""],
        "RiskAttachment": [15.0, 0],
        "RiskLimit": [30.0, 0],
        "OccAttachment": [0.0, 10],
        "OccLimit": [0.0, 50],
        "AggLimit": [0.0, 45],
        "PlacedPercent": [1.0, 0.9],
        "InuringPriority": [1, 2],
    }
)
SCOPE = pl.DataFrame({"ReinsNumber": [1, 2], "AccNumber": ["B", "A"]})
REINSURED = {"reinsurance": TREATIES, "scope": SCOPE}


def hazard():
    event, site = np.divmod(np.arange(EVENTS * SITES), SITES)
    rows = {"year": event // 2 + 1, "event_id": event, "LocNumber": site}
    return pl.DataFrame(rows | {"probability": CHANCE.ravel(), "alpha": 1.0, "beta": 2.0})


def load(**options):
    return jf.load(hazard(), LOCATIONS, accounts=ACCOUNTS, years=YEARS, **options)


@cache
def simulate(replicates=4000):
    """Each perspective by replicate, year, event, site and policy (low, high, all)."""
    rng = np.random.default_rng(4)
    shape = replicates, EVENTS, SITES
    ratio = beta.rvs(1, 2, size=shape, random_state=rng) * (rng.random(shape) < CHANCE)
    site = (ratio * VALUE - 5).clip(0).reshape(replicates, YEARS, 2, SITES)

    def shared_back(losses, attachment, limit, axis=-1):
        total = losses.sum(axis=axis, keepdims=True)
        return losses * (total - attachment).clip(0, limit) / (total + 1e-12)

    low = 0.5 * shared_back(site * ~IN_B, 20, 80)
    high = 0.8 * shared_back(site * ~IN_B, 100, 200)
    whole_b = shared_back(site * IN_B, 0, 120)
    insured = np.stack([low, high, whole_b], axis=-1)
    due = shared_back(insured * [1, 1, 0], 10, 50, axis=(3, 4))
    ceded = 0.9 * shared_back(due, 0, 45, axis=(2, 3, 4))
    ceded[..., 2] = (whole_b - 15).clip(0, 30)
    return {"insured": insured, "ceded": ceded, "net": insured - ceded}


def in_deciding_years(parts, rank, tvar):
    """From parts by replicate, year and group, to their means in the years of this rank."""
    order = np.argsort(-parts.sum(axis=-1), axis=1)
    ranked = np.take_along_axis(parts, order[..., None], axis=1)
    return ranked[:, :rank].mean(axis=1) if tvar else ranked[:, rank - 1]


def assert_allocation(allocation, column, labels, expected, allowance=0.0):
    table = allocation.to_frame()
    assert table["contribution"].sum() == pytest.approx(allocation.estimate, rel=1e-6)
    assert_estimate(allocation.estimate, expected.sum(axis=1), allowance)
    for label, draws in zip(labels, expected.T, strict=True):
        contribution = table.filter(pl.col(column) == str(label))["contribution"].item()
        assert_estimate(contribution, draws, allowance)


def test_segments_by_columns_of_both_tables_have_their_insured_and_net_losses():
    options = {"return_periods": [2, 5], "tvar": True, **REINSURED}
    result = jf.return_levels(load(), by=["underwriter", "region"], **options)
    assert len(result.segments) == 4
    for segment in result.segments:
        sites = (segment["keys"]["Region"] == "South") == IS_SOUTH
        policies = ACCOUNTS["Underwriter"].to_numpy() == segment["keys"]["Underwriter"]
        for figures, name in (segment, "insured"), (segment["net"], "net"):
            years = (simulate()[name] * np.outer(sites, policies)).sum(axis=(2, 3, 4))
            assert_figures(figures["levels"], years)
            assert_estimate(figures["aal"], years.mean(axis=1), 0)
    assert sum(segment["net"]["aal"] for segment in result.segments) == pytest.approx(result.aal)


@pytest.mark.parametrize(("perspective", "tvar"), [("insured", False), ("net", True)])
def test_allocation_by_risk_under_accounts(perspective, tvar):
    options = REINSURED if perspective == "net" else {}
    allocation = jf.allocate(load(), return_period=5, tvar=tvar, **options)
    assert allocation.to_dict()["perspective"] == perspective
    (whole,) = jf.return_levels(load(), return_periods=[5], tvar=tvar, **options).levels
    assert allocation.estimate == pytest.approx(whole["tvar_estimate" if tvar else "estimate"])
    expected = in_deciding_years(simulate()[perspective].sum(axis=(2, 4)), 2, tvar)
    assert_allocation(allocation, "risk_id", range(SITES), expected)


def test_allocation_of_the_ceded_loss_by_policy_from_the_command_line(tmp_path):
    tables = {"portfolio": LOCATIONS, "accounts": ACCOUNTS, "hazard": hazard(), **REINSURED}
    words = ["allocate", str(tmp_path / "hazard.csv"), "--years", str(YEARS), "--format", "json"]
    for name, table in tables.items():
        table.write_csv(tmp_path / f"{name}.csv")
        if name != "hazard":
            words += [f"--{name}", str(tmp_path / f"{name}.csv")]
    options = "--perspective ceded --return-period 2 --tvar --by AccNumber --by polnumber"
    result = json.loads(CliRunner().invoke(app, words + options.split()).stdout)
    assert result["by"] == ["AccNumber", "PolNumber"]
    rows = {row["PolNumber"]: row for row in result["contributions"]}
    expected = in_deciding_years(simulate()["ceded"].sum(axis=(2, 3)), 5, tvar=True)
    for policy, draws in zip(ACCOUNTS["PolNumber"], expected.T, strict=True):
        assert_estimate(rows[policy]["contribution"], draws, 0)
    assert rows["low"]["value"] == rows["high"]["value"] == VALUE[~IN_B].sum()


def test_allocation_of_a_net_loss_with_no_accounts():
    options = {"return_period": 20, "tvar": True, "by": "region", "reinsurance": PROGRAMME}
    allocation = jf.allocate(simulator.model(), replicates=test_segments.REPLICATES, **options)
    net = test_segments.net_by_region(test_segments.gross_by_region())
    expected = in_deciding_years(net.sum(axis=2), 5, tvar=True)
    assert_allocation(allocation, "region", test_segments.REGIONS, expected, allowance=0.01)


def test_events_that_are_held_at_one_retention_share_the_level():
    losses = pl.DataFrame(
        {"year": [1, 2, 2, 3], "event_id": [1, 2, 3, 4], "loss": [30.0, 40, 50, 5]}
    )
    model = jf.load(losses, years=4)
    cover = treaties(layer(20.0, 100.0))
    allocation = jf.allocate(model, return_period=4, curve="oep", reinsurance=cover, replicates=1)
    table = allocation.to_frame().sort("risk_id")
    assert table["contribution"].to_list() == pytest.approx([10, 5, 5, 0])


@pytest.fixture
def run(shared, tmp_path):
    return shutil.copytree(shared / "oasis" / "piwind-10-insured", tmp_path / "run")


def test_an_oasis_run_is_grouped_by_its_own_files(run):
    path = run / "input" / "location.csv"
    locations = pl.read_csv(path).with_columns(Side=pl.col("LocNumber") % 2)
    path.unlink()
    locations.reverse().write_csv(path, separator=";")
    options = {"perspective": "net", "replicates": 100}
    model = jf.load(run)
    allocation = jf.allocate(model, by=["side", "LOCNUMBER"], return_period=1, tvar=True, **options)
    table = allocation.to_frame().cast({"Side": int, "LocNumber": int}).sort("LocNumber")
    assert table.select("Side", "value").rows() == locations.select("Side", "BuildingTIV").rows()
    # The TVaR at one year is the average loss.
    whole = jf.return_levels(model, by="PolNumber", return_periods=[10], **options)
    assert whole.aal_lower < table["contribution"].sum() < whole.aal_upper
    assert [segment["segment"] for segment in whole.segments] == ["Layer1", "Layer2"]

    locations.slice(1).write_csv(path)
    with pytest.raises(jf.InputError, match=r"location\.csv has no row with .* 10002082046"):
        jf.allocate(jf.load(run), by="side")


def test_the_ground_up_loss_of_a_site_can_be_parted_by_peril(run):
    model = jf.load(run, ground_up=True)
    result = jf.return_levels(model, by="peril_id", return_periods=[10], replicates=100)
    assert [segment["segment"] for segment in result.segments] == ["WSS", "WTC"]
    assert sum(segment["aal"] for segment in result.segments) == pytest.approx(result.aal)
    assert result.aal_lower < jf.summarise(model).aal < result.aal_upper
    with pytest.raises(jf.InputError, match="parts of one risk in different segments"):
        jf.summarise(model, by="peril_id")
