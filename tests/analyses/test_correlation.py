"""Common factors and dominant claims, against a separate simulator and against Oasis."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

import jaxflood as jf
from tests import simulator
from tests.portfolios import columns, table
from tests.simulator import PERIODS, REPLICATES, YEARS, assert_levels

RHO = 0.3
OPTIONS = {"return_periods": PERIODS, "tvar": True}


@pytest.mark.parametrize("terms", [False, True])
def test_a_correlated_table_matches_the_simulator(terms):
    result = jf.return_levels(simulator.model(RHO, terms), curve="both", **OPTIONS)
    events = simulator.events(RHO, terms)
    assert_levels(result.curves["aep"], events.sum(axis=2))
    assert_levels(result.curves["oep"], events.max(axis=2))
    assert (result.method, result.guarantee) == ("direct", "sampled")
    assert all(row["sampling_error"] > 0 for row in result.levels)
    assert result.aal == pytest.approx(simulator.summary(0.0, terms).aal, rel=1e-12)
    assert "Guaranteed" not in repr(result)


def test_the_standard_method_simulates_the_same_copula():
    model = simulator.model(RHO, True)
    result = jf.return_levels(model, method="standard", replicates=1000, **OPTIONS)
    assert_levels(result.levels, simulator.events(RHO, True).sum(axis=2))


def test_a_years_spread_allows_for_the_factor():
    squares = (years := simulator.events(RHO).sum(axis=2)) - years.mean(axis=0)
    squares = (squares**2).sum(axis=1)
    found = (simulator.summary(RHO).to_frame()["sd"] ** 2).sum()
    assert found == pytest.approx(squares.mean(), abs=4 * squares.std() / np.sqrt(REPLICATES))


def test_saved_parts_merge_to_the_correlated_whole(tmp_path):
    hazard, portfolio = simulator.frames()
    for side in (0, 1):
        part = hazard.filter(pl.col("risk_id") % 2 == side)
        model = jf.load(part, portfolio, years=YEARS, correlation=RHO)
        jf.summarise(model).save(tmp_path / f"{side}.parquet")
    whole, merged = (jf.return_levels(x) for x in (simulator.summary(RHO), jf.load(tmp_path)))
    assert merged.levels[:6] == [pytest.approx(row, rel=1e-4) for row in whole.levels[:6]]

    ignored = jf.return_levels(jf.load(tmp_path, ignore_correlation=True))
    independent = jf.return_levels(simulator.summary())
    assert ignored.levels[:6] == [pytest.approx(row, rel=1e-6) for row in independent.levels[:6]]
    assert (ignored.guarantee, independent.guarantee) == ("none", "proved")
    assert "guaranteed" not in repr(ignored).lower()


def test_what_cannot_follow_a_factor_is_refused():
    for method in ("analytic", "sir"):
        with pytest.raises(jf.InputError, match="cannot follow correlated losses"):
            jf.return_levels(simulator.model(RHO), method=method)
    hazard, portfolio = simulator.frames()
    for rho in (-0.1, 1, float("nan"), "0.2"):
        with pytest.raises(jf.InputError, match="correlation must be from 0"):
            jf.load(hazard, portfolio, years=YEARS, correlation=rho)
    with pytest.raises(jf.InputError, match="no event_id column"):
        jf.load(hazard.drop("event_id"), portfolio, years=YEARS, correlation=RHO)


def test_a_study_takes_correlations_and_shifts_a_correlated_model():
    options = {"return_periods": [20], "scenarios": ["P0", "P1"]}
    study = jf.sensitivity(simulator.model(RHO), correlations=[0.0], **options).to_frame()
    for scenario, years in {
        "P0": simulator.events(RHO).sum(axis=2),
        "P1": 1.05 * simulator.events(RHO).sum(axis=2),
        "rho 0": simulator.events().sum(axis=2),
    }.items():
        (row,), level = study.filter(scenario=scenario).to_dicts(), np.sort(years)[:, -5]
        noise = 4 * 1.26 * level.std() * np.sqrt(1 / REPLICATES + 1 / 1000)
        assert row["median_lower"] - noise <= np.median(level) <= row["median_upper"] + noise


def test_a_correlated_allocation_adds_up_and_matches_a_difference():
    found = jf.allocate(simulator.model(RHO), return_period=20, by="region", tvar=True)
    shares = dict(found.to_frame().select("region", "contribution").rows())
    assert sum(shares.values()) == pytest.approx(found.estimate, rel=1e-4)
    hazard, portfolio = simulator.frames()

    def tvar(scale):
        value = pl.col("value") * pl.when(region="north").then(scale).otherwise(1)
        model = jf.load(hazard, portfolio.with_columns(value), years=YEARS, correlation=RHO)
        result = jf.return_levels(jf.summarise(model), return_periods=[20], tvar=True)
        return result.levels[0]["tvar_estimate"]

    assert shares["north"] == pytest.approx((tvar(1.02) - tvar(0.98)) / 0.04, rel=2e-3)


@pytest.mark.parametrize("curve", ["aep", "oep"])
def test_piwind_as_it_ships(shared, curve):
    folder = shared / "oasis" / "piwind-10"
    oasis = pl.read_csv(folder / "reference" / f"{curve}_shipped.csv")
    model = jf.load(folder, allocation_rule=1)
    found = columns(jf.return_levels(model, curve=curve, return_periods=oasis["return_period"]))
    mean, noise = (
        oasis["mean"].to_numpy(),
        4 * oasis["sd"].to_numpy() * np.sqrt(1 / 4000 + 1 / 1000),
    )
    noise += 1e-4 * mean  # Oasis sums in float32
    assert np.all((found["mean_lower"] <= mean + noise) & (mean - noise <= found["mean_upper"]))
    assert np.all(np.abs(found["estimate"] - mean) <= 0.01 * mean + noise)


def test_the_few_claims_that_decide_a_level_are_drawn():
    """Each year has one all-or-nothing giant, and a second of a tenth its size."""
    rows = {"year": np.arange(YEARS).repeat(2), "value": [1e6, 1e5] * YEARS}
    model = table(YEARS, **rows, probability=[0.03, 0.3] * YEARS, damage_mean=1.0, damage_sd=0.0)
    years = np.random.default_rng(0).random((20_000, YEARS, 2)) < [0.03, 0.3]
    result = jf.return_levels(model, **OPTIONS, losses=[1e6])
    assert_levels(result.levels, years @ [1e6, 1e5])
    assert all(row["estimate_trusted"] and row["tvar_trusted"] for row in result.levels)
    (advice,) = result.warnings
    assert (result.guarantee, "Method direct" in advice) == ("proved", True)
    assert result.losses[0]["chance"] == pytest.approx(0.03, abs=4 * np.sqrt(0.03 / YEARS / 1000))

    marked = jf.return_levels(jf.summarise(model), **OPTIONS)
    assert not all(row["tvar_trusted"] for row in marked.levels)
    assert "TVaR" in marked.warnings[-1]


def test_the_chance_of_a_given_loss_is_drawn_from_few_claims_when_years_are_too():
    rows = {"year": np.arange(YEARS).repeat(2), "value": [1e6, 1e5] * YEARS}
    model = table(YEARS, **rows, probability=0.3, damage_mean=1.0, damage_sd=0.0)
    weights = dict.fromkeys(map(str, range(YEARS)), 1 / YEARS)
    model = replace(model, event_set=replace(model.event_set, weights=weights))
    options = {"return_periods": [1], "losses": [1.1e6]}  # a level that is not in doubt
    (found,) = jf.return_levels(model, **options).losses
    assert found["chance"] == pytest.approx(0.09, abs=0.004)
    assert "a given loss" in jf.return_levels(jf.summarise(model), **options).warnings[-1]


def test_one_large_risk_on_a_steady_loss_is_drawn():
    """The level is over 25 claims, and a gamma law puts it 5% too high."""
    rows = {"year": np.arange(YEARS).repeat(2), "value": [25.0, 2.0] * YEARS, "damage_mean": 0.5}
    rows |= {"probability": [1.0, 0.5] * YEARS, "damage_sd": [0.001, 0.0] * YEARS}
    model, rng = table(YEARS, **rows), np.random.default_rng(0)
    years = rng.normal(12.5, 0.025, (4000, YEARS)) + (rng.random((4000, YEARS)) < 0.5)
    assert_levels(jf.return_levels(model, **OPTIONS).levels, years)
    assert not jf.return_levels(jf.summarise(model), **OPTIONS).levels[-1]["estimate_trusted"]


def test_an_allocation_that_few_years_decide_says_so():
    rows = {"year": np.arange(20), "value": 1e9 * 2.0 ** np.arange(20), "subrisks": 10_000}
    level, tvar = (jf.allocate(table(YEARS, **rows), return_period=20, tvar=x) for x in (0, 1))
    assert level.deciding_years == pytest.approx(1)
    assert "--tvar" in level.warnings[-1]
    assert tvar.deciding_years == pytest.approx(31**2 / 341, rel=1e-3)  # shares 16:8:4:2:1


def test_a_correlation_near_1_makes_a_flood_all_or_nothing():
    rows = {"year": np.arange(YEARS), "subrisks": 1000, "value": np.linspace(1e6, 2e6, YEARS)}
    frame = pl.DataFrame(rows).with_columns(
        event_id="year", risk_id="year", probability=0.3, damage_mean=1.0, damage_sd=0.0
    )
    rng, rho = np.random.default_rng(3), 0.999
    chance = ndtr((ndtri(0.3) + np.sqrt(rho) * rng.normal(size=(4000, YEARS))) / np.sqrt(1 - rho))
    result = jf.return_levels(jf.load(frame, years=YEARS, correlation=rho), **OPTIONS)
    assert_levels(result.levels[1:], rng.binomial(1000, chance) * rows["value"] / 1000)
