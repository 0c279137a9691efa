from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.engines.analytic import order_statistics
from jaxflood.engines.analytic.estimate import estimate_in_closed_form
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.numerics.settings import own_settings
from tests.portfolios import AWKWARD, frames, synthetic, table
from tests.versions import enable_x64

STEP = 0.002


@pytest.fixture
def estimate(monkeypatch):
    """The estimate behind `return_levels`, on a grid fine enough to difference."""

    def level(hazard, portfolio, period=50, tvar=False, curve="aep"):
        with monkeypatch.context() as patch:
            patch.setattr(order_statistics, "TOLERANCE", 1e-6)
            summary = jf.summarise(jf.load(hazard, portfolio, years=200))
            request = Request(tvar=tvar, curve=curve)
            with own_settings():
                problem = Problem(summary=summary, model=None, request=request, periods=[period])
                estimates = estimate_in_closed_form(problem)
        return (estimates.tvar if tvar else estimates.level).value.item()

    return level


def slope(f):
    return (f(1 + STEP) - f(1 - STEP)) / (2 * STEP)


@pytest.mark.parametrize(
    ("period", "tvar", "curve"),
    [(50, False, "aep"), (5, True, "aep"), (30, False, "aep"), (50, False, "oep")],
)
def test_contributions_match_finite_differences_and_add_up(estimate, period, tvar, curve):
    hazard, portfolio = frames()
    found = jf.allocate(synthetic(), return_period=period, tvar=tvar, curve=curve, by="Region")
    assert found.estimate == pytest.approx(estimate(*frames(), period, tvar, curve), rel=1e-6)
    assert found.to_frame()["contribution"].sum() == pytest.approx(found.estimate, rel=1e-9)
    for region, contribution in found.to_frame().select("region", "contribution").head(2).rows():

        def scaled(factor, region=region):
            value = pl.col("value") * pl.when(region=region).then(factor).otherwise(1)
            return estimate(hazard, portfolio.with_columns(value), period, tvar, curve)

        assert contribution == pytest.approx(slope(scaled), rel=1e-3)


def test_elasticities_match_finite_differences(estimate):
    hazard, portfolio = frames()
    found, alpha = jf.allocate(synthetic(), return_period=50), pl.col("alpha")

    def damage(factor):
        shapes = {"alpha": alpha * factor, "beta": pl.col("beta") + alpha * (1 - factor)}
        return estimate(hazard.with_columns(**shapes), portfolio)

    def probability(factor):
        return estimate(hazard.with_columns(pl.col("probability") * factor), portfolio)

    assert found.elasticity_damage == pytest.approx(slope(damage) / found.estimate, rel=1e-4)
    assert found.elasticity_probability == pytest.approx(
        slope(probability) / found.estimate, rel=1e-4
    )


def test_with_policy_terms_a_contribution_scales_the_whole_policy(estimate):
    hazard, portfolio = frames()
    portfolio = portfolio.with_columns(deductible=2000.0, limit=30_000.0)
    found = jf.allocate(jf.load(hazard, portfolio, years=200), return_period=50)
    risk, contribution, gradient = (
        found.to_frame().select("risk_id", "contribution", "gradient").row(0)
    )

    def scaled(factor):
        by = pl.when(risk_id=int(risk)).then(factor).otherwise(1)
        return estimate(hazard, portfolio.with_columns(pl.col("value", "deductible", "limit") * by))

    assert contribution == pytest.approx(slope(scaled), rel=1e-3)
    assert gradient is None
    assert "deductible and limit together" in found.warnings[-1]


def test_a_net_model_need_not_list_its_terms():
    model = table(200, year=[1, 2], deductible=2000.0)
    bare = replace(model, portfolio=model.portfolio.select("risk_id", "value"))
    usual, found = (jf.allocate(x, return_period=200).to_frame() for x in (model, bare))
    assert found.equals(usual)


@pytest.mark.parametrize("case", AWKWARD)
def test_contributions_add_up_on_awkward_portfolios(case):
    found = jf.allocate(table(200, **AWKWARD[case]), return_period=200)
    assert found.to_frame()["contribution"].sum() == pytest.approx(found.estimate, rel=1e-6)
    assert np.isfinite([found.elasticity_damage, found.elasticity_probability]).all()


def test_a_fixed_loss_contributes_as_often_as_it_is_the_level():
    value, p = np.array([30.0, 20, 10]), np.array([0.5, 0.4, 1])
    model = table(200, year=[1, 2, 3], value=value, probability=p, damage_mean=1.0, damage_sd=0.0)
    found = jf.allocate(model).to_frame().sort("risk_id")
    assert_allclose(found["gradient"], [0.5, 0.5 * 0.4, 0.5 * 0.6], rtol=1e-9)


@pytest.mark.parametrize("mean", [0.95, 1.0])
def test_the_cap_of_the_sensitivity_study_leaves_the_elasticity_alone(mean):
    found = jf.allocate(table(200, year=[1], damage_mean=mean, damage_sd=0.0))
    assert found.elasticity_damage == pytest.approx(1)


def test_a_level_of_zero_has_no_shares():
    found = jf.allocate(table(200, year=[1]), return_period=2)
    assert (found.estimate, found.elasticity_damage) == (0, None)
    assert found.to_frame().select("contribution", "share").row(0) == (0, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"by": "county"}, "can be grouped by risk_id"), ({"return_period": 500}, "200 years")],
)
def test_refusals(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.allocate(synthetic(), **options)


@pytest.mark.parametrize(("x64", "close"), [(True, 1e-5), (False, 2e-3)])
def test_grad_passes_from_values_to_the_level(x64, close):
    hazard, portfolio = frames()
    year, risk, p, a, b = hazard.drop("event_id").to_numpy().T
    year, risk = year.astype(int) - 1, risk.astype(int) - 1
    subrisks = portfolio["subrisks"].to_numpy()[risk]

    def level(value):
        terms = jf.beta_terms(p, value[risk], subrisks, a / (a + b), 1 / (a + b + 1))
        return jf.estimate_level(terms, year, years=200, return_period=50)

    with enable_x64(x64):
        estimate, gradient = jax.jit(jax.value_and_grad(level))(portfolio["value"].to_numpy())
    expected = jf.allocate(synthetic(), return_period=50)
    slopes = expected.to_frame().sort(pl.col("risk_id").cast(int))["gradient"].to_numpy()
    assert float(estimate) == pytest.approx(expected.estimate, rel=close)
    assert_allclose(gradient, slopes, atol=close * slopes.max())
