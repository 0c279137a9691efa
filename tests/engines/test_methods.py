"""What every method must get right."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.engines import monte_carlo
from tests.portfolios import (
    AWKWARD,
    ERROR_FACTOR,
    columns,
    frames,
    standard_error,
    synthetic,
    table,
)

METHODS = ["analytic", "direct", "sir", "standard"]
OPTIONS = {"return_periods": [2, 5, 20, 50, 200], "tvar": True}
REPLICATES = 1000


def run(model, method, **options):
    return columns(jf.return_levels(model, method=method, **OPTIONS | options))


@cache
def simulated(curve):
    return run(synthetic(), "standard", curve=curve, seed=5)


def level_error(truth):
    error = standard_error(truth, REPLICATES)
    # A level that is rarely above 0 has no interval. Its variance is under mean times top.
    rare = np.sqrt(truth["estimate"] * truth["interval_upper"].max() / REPLICATES)
    return np.where(truth["interval_upper"] == 0, rare, error)


def assert_holds(found, truth):
    error = level_error(truth)
    for name, factor in ERROR_FACTOR.items():
        slack = 4 * factor * (error.max() if name == "tvar" else error) + 1e-9 * truth["tvar_upper"]
        assert np.all(found[f"{name}_lower"] <= truth[f"{name}_lower"] + slack), name
        assert np.all(found[f"{name}_upper"] >= truth[f"{name}_upper"] - slack), name


@pytest.mark.parametrize("curve", ["aep", "oep"])
@pytest.mark.parametrize("method", METHODS[:3])
def test_brackets_hold_the_standard_method(method, curve):
    assert_holds(run(synthetic(), method, curve=curve), simulated(curve))


@pytest.mark.parametrize("curve", ["aep", "oep"])
def test_direct_and_sir_agree(curve):
    direct, sir = (run(synthetic(), m, bound="b2", curve=curve) for m in ("direct", "sir"))
    # Resampling halves the effective size at worst, so the difference has three variances.
    error = np.sqrt(3) * standard_error(direct, REPLICATES)
    for name, factor in ERROR_FACTOR.items():
        for field in (f"{name}_lower", f"{name}_upper"):
            allowed = 4 * factor * (error.max() if name == "tvar" else error)
            assert np.all(np.abs(direct[field] - sir[field]) <= allowed), field


def test_the_standard_method_closes_each_bracket_and_has_the_exact_mean():
    found = run(synthetic(), "standard", return_periods=[1, 200])
    for name in ("mean", "median", "tvar"):
        assert np.array_equal(found[f"{name}_lower"], found[f"{name}_upper"])
    summary = jf.summarise(synthetic())
    error = np.sqrt((summary.to_frame()["sd"] ** 2).sum() / REPLICATES) / 200
    assert found["tvar_estimate"][0] == pytest.approx(summary.aal, abs=4 * error)


def test_the_standard_method_takes_several_passes_when_memory_is_short(monkeypatch):
    whole = simulated("aep")
    monkeypatch.setattr(monte_carlo, "TOTALS", 200 * 300)
    split = run(synthetic(), "standard", seed=6)
    error = np.sqrt(2) * standard_error(whole, REPLICATES)
    assert np.all(np.abs(split["estimate"] - whole["estimate"]) <= 4 * error)


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_portfolios(case):
    model = table(200, **AWKWARD[case])
    truth = run(model, "standard")
    for method in METHODS[:3]:
        found = run(model, method)
        assert all(np.all(x >= 0) for x in found.values())  # which NaN fails too
        assert_holds(found, truth)
        # With the rows at hand every estimate is trusted, so it must be near the simulated one.
        error = np.sqrt(2) * level_error(truth)
        for name, scale in ("estimate", error), ("tvar_estimate", error.max()):
            allowed = 0.01 * truth[name] + 4 * scale + 1e-9 * truth["tvar_upper"]
            assert np.all(np.abs(found[name] - truth[name]) <= allowed), (method, name)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_remote_giant_does_not_drown_ordinary_losses(precision):
    rows = {"year": [1, 2, 3, 3], "value": [1, 1, 1, 1e30], "probability": [0.5, 0.5, 0.5, 1e-70]}
    found = run(table(200, **rows), "analytic", precision=precision)
    assert_holds(found, run(table(200, year=[1, 2, 3], value=1.0, probability=0.5), "standard"))


def test_chances_too_small_to_count_stay_inside_the_bracket():
    rows = {"probability": 1e-13, "value": 1e12, "damage_mean": 1.0, "damage_sd": 0.0}
    found = run(table(200, year=np.arange(200), **rows), "analytic")
    assert found["mean_lower"][-1] <= -1e12 * np.expm1(-200e-13) <= found["mean_upper"][-1]


@pytest.mark.parametrize("method", METHODS)
def test_no_loss_gives_zeros(method):
    hazard, portfolio = frames()
    models = [
        jf.load(hazard.clear(), portfolio, years=200),
        jf.load(hazard.clear(), portfolio.clear(), years=200),
        table(200, year=[1, 2], probability=0.0),
        table(200, year=[1, 2], value=0.0),
        table(200, year=[1, 2], deductible=1e6),
    ]
    for model in models:
        result = jf.return_levels(model, method=method, **OPTIONS)
        assert result.aal == 0
        assert not any(x.any() for name, x in columns(result).items() if name != "return_period")
        assert all(row["estimate_trusted"] for row in result.levels)
    assert "has no rows" in models[0].warnings[0]


def test_brackets_net_of_policy_terms_hold_the_standard_method():
    hazard, portfolio = frames()
    portfolio = portfolio.with_columns(deductible=2000.0, limit=30_000.0)
    model = jf.load(hazard, portfolio, years=200)
    truth = run(model, "standard")
    for method in METHODS[:3]:
        assert_holds(run(model, method), truth)
    assert jf.return_levels(model).net
    assert np.all(truth["estimate"] < 0.9 * simulated("aep")["estimate"])


@pytest.mark.parametrize("method", METHODS[:3])
def test_results_ignore_the_currency_unit_and_the_row_order(method):
    hazard, portfolio = frames()
    shuffled = hazard.sample(fraction=1, shuffle=True, seed=0)
    model = jf.load(shuffled, portfolio.with_columns(pl.col("value") * 1024).reverse(), years=200)
    # Summaries, since claims that are drawn follow the order of the rows.
    usual, changed = (run(jf.summarise(x), method) for x in (synthetic(), model))
    for name in list(usual)[1:]:
        assert_allclose(changed[name] / 1024, usual[name], rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_seed_decides_the_draws(method):
    model = synthetic(100)
    first, again, other = (
        run(model, method, seed=seed)["mean_upper"] for seed in (1, 1, 2**40 + 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("method", ["analytic", "standard"])
@pytest.mark.parametrize("periods", [[200, 201, 500], [500]])
def test_a_period_past_the_catalogue_is_null(method, periods):
    result = jf.return_levels(synthetic(100), method=method, return_periods=periods)
    for row in result.levels:
        nulls = {value is None for name, value in row.items() if name != "return_period"}
        assert nulls == {row["return_period"] > 200}
    assert "500-year" in result.warnings[0]


def test_years_with_no_loss_count():
    rows = {"year": [1, 2, 3, 4], "value": [4.0, 3, 2, 1], "probability": 1.0, "damage_sd": 0.0}
    for years, level in ((4, 0.2), (8, 0), (2 * 4 * 25, 0)):
        result = jf.return_levels(table(years, **rows), return_periods=[1])
        assert result.aal == pytest.approx(2 / years)
        assert result.levels[0]["estimate"] == pytest.approx(level)


def test_an_estimate_from_few_claims_is_marked_where_there_are_no_rows():
    result = jf.return_levels(jf.summarise(synthetic(500, 1000)))
    assert not result.levels[0]["estimate_trusted"]
    assert "run the input that made it" in result.warnings[-1]
    assert "the 2-, " in result.warnings[-1]


def test_sir_warns_of_a_poor_effective_size_only_in_a_year_that_matters():
    giant = AWKWARD["a rare giant"]
    poor = jf.return_levels(table(200, **giant), method="sir", **OPTIONS)
    assert poor.effective_sample_size < 200
    assert "in year '0'" in poor.warnings[-1]
    good = jf.return_levels(synthetic(), method="sir", **OPTIONS)
    assert 200 <= good.effective_sample_size <= 1000
    assert not any("effective" in warning for warning in good.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "method must be one of"),
        ({"method": "sir", "bound": "sharp"}, "With method sir, bound must be one of"),
        ({"level": 95}, "such as 0.95"),
        ({"level": float("nan")}, "such as 0.95"),
        ({"return_periods": [0.5]}, "at least 1"),
        ({"return_periods": "200"}, "a number of years"),
        ({"return_periods": []}, "Give 1 to 100"),
        ({"replicates": 10**7}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"method": "direct", "replicates": 10**6}, "past the limit"),
        ({"curve": "oep"}, "no event_id column"),
    ],
)
def test_bad_options_are_refused(options, message):
    model = jf.load(frames()[0].drop("event_id"), frames()[1], years=10**6)
    with pytest.raises(jf.InputError, match=message):
        jf.return_levels(model, **options)


def test_the_standard_method_refuses_a_summary():
    with pytest.raises(jf.InputError, match="needs every row"):
        jf.return_levels(jf.summarise(synthetic()), method="standard")
