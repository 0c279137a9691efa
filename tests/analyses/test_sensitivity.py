from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.analyses.sensitivity.perturbations import perturbed_losses
from jaxflood.analyses.sensitivity.pooling import variance_ratio
from jaxflood.analyses.sensitivity.scenarios import PAPER
from jaxflood.engines.bounded import LevelLaw
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import own_settings
from tests.portfolios import frames, synthetic, table

FIELDS = ["interval_lower", "median_lower", "median_upper", "interval_upper"]


def by_scenario(study):
    return {row["scenario"]: row for row in study.levels}


@pytest.mark.parametrize("options", [{}, {"method": "sir"}])
def test_a_bias_moves_the_level_as_its_elasticity_predicts_and_noise_hardly_does(options):
    model = synthetic(100_000, 1000)
    rows = by_scenario(jf.sensitivity(model, return_periods=[200], perturbations=12, **options))
    median = {name: row["median_lower"] + row["median_upper"] for name, row in rows.items()}
    change = {name: x / median["P0"] - 1 for name, x in median.items()}
    predicted = 0.05 * jf.allocate(model).elasticity_damage
    assert predicted == pytest.approx(0.05, abs=0.002)
    assert [change["P1"], change["P2"]] == pytest.approx([predicted, -predicted], abs=0.002)
    # Four standard errors of the mean of the perturbations.
    sd = (rows["P0"]["interval_upper"] - rows["P0"]["interval_lower"]) / 3.92 / (median["P0"] / 2)
    for name in ("P3", "P4"):
        assert abs(change[name]) < 4 * sd * np.sqrt(rows[name]["variance_ratio_upper"] / 12) + 1e-3
    assert rows["P0"]["variance_ratio_upper"] is None
    assert 0 < rows["P3"]["variance_ratio_upper"] < rows["P4"]["variance_ratio_upper"] / 5


@pytest.mark.parametrize("net", [False, True])
@pytest.mark.parametrize("method", ["analytic", "direct"])
def test_a_shift_equals_a_run_on_shifted_tables(method, net):
    hazard, portfolio = frames()
    portfolio = portfolio.with_columns(deductible=2000.0 * net)
    options = {"method": method, "return_periods": [5, 30, 200]}
    model = jf.load(hazard, portfolio, years=200)
    study = jf.sensitivity(model, scenarios=[], shifts=[-0.2], **options).to_frame()
    alpha = pl.col("alpha")
    shifted = hazard.with_columns(alpha=alpha * 0.8, beta=pl.col("beta") + alpha * 0.2)
    # From a summary, since a study bounds all the claims and draws none apart.
    summary = jf.summarise(jf.load(shifted, portfolio, years=200))
    run = jf.return_levels(summary, **options).to_frame()
    width = run["interval_upper"] - run["interval_lower"]
    for name in FIELDS:
        outwards = (study[name] - run[name]) / width * (1 if name.endswith("upper") else -1)
        assert outwards.abs().max() < 0.02
        assert method != "analytic" or outwards.min() > -0.001


@pytest.mark.parametrize("method", ["analytic", "direct", "sir"])
def test_a_sampled_study_is_never_called_guaranteed(method):
    study = jf.sensitivity(synthetic(), scenarios=["P0"], method=method, return_periods=[5])
    for shown in (str(study), study._repr_html_()):
        assert ("guaranteed" in shown.lower()) == (method == "analytic")


def test_one_coin_serves_all_of_a_risks_events_whatever_the_memory():
    hazard = pl.DataFrame({"year": [1, 2, 3], "risk_id": [1, 1, 2], "damage_mean": [0.4, 0.9, 0.4]})
    hazard = hazard.with_columns(probability=1.0, damage_sd=0.0, value=100.0)
    model = jf.load(hazard, years=3)

    def means(hardware):
        problem = Problem(
            summary=jf.summarise(model),
            model=model,
            request=Request(),
            periods=[2],
            hardware=hardware,
        )
        with own_settings():
            every = perturbed_losses(model, problem, PAPER["P4"], 200)
            return np.array([losses.moments.mean[:3] for losses in every])

    found = means(Hardware.current())
    outcomes, counts = np.unique(found.round(9), axis=0, return_counts=True)
    assert outcomes.tolist() == [[30, 85, 30], [30, 85, 50], [50, 95, 30], [50, 95, 50]]
    assert np.all(np.abs(counts - 50) < 4 * np.sqrt(200 * 0.25 * 0.75))
    assert_allclose(means(replace(Hardware.current(), memory=2**26)), found, rtol=1e-14)


def test_the_variance_ratio_of_known_laws():
    rng = np.random.default_rng(0)
    values = rng.normal(rng.normal(0, 0.1, (4000, 1)), 1, (4000, 50))
    ratio = variance_ratio(LevelLaw(values, np.full_like(values, 1 / 50)), 1 / 50)
    assert ratio == pytest.approx(0.01, abs=4 * 0.03 * np.sqrt(2 / 4000))


def test_fixed_losses_and_periods_past_the_catalogue():
    model = table(200, year=[1], probability=1.0, damage_sd=0.0)
    study = jf.sensitivity(model, flips=[0.5], return_periods=[200, 500])
    assert [row["scenario"] for row in study.levels] == ["P0", "flip 50%"] * 2
    flipped, beyond = study.levels[1], study.levels[3]
    assert (flipped["interval_lower"], flipped["interval_upper"]) == pytest.approx((1e4, 3e4))
    assert flipped["variance_ratio_upper"] is None
    assert all(beyond[name] is None for name in FIELDS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": ["P5"]}, "one of P0"),
        ({"scenarios": []}, "at least one"),
        ({"shifts": [-5]}, "from -1"),
        ({"flips": [float("nan")]}, "above 0"),
        ({"method": "standard"}, "one of auto, analytic"),
        ({"perturbations": 10_000, "method": "direct", "replicates": 10**5}, "past the limit"),
        ({"return_periods": [500]}, "at most the catalogue"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.sensitivity(synthetic(), **options)
