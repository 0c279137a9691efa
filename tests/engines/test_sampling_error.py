"""Drawn ranges against exact laws. scripts/coverage.py is the long form of this."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxflood as jf
from jaxflood.engines.ranking.coverage import catalogue_coverage
from jaxflood.engines.sampling.strata import LOSSES, Strata
from jaxflood.numerics.settings import own_settings
from tests.engines.exact_laws import BOOKS, UNIT, YEARS, Book, misses

RUNS = 8


@cache
def truth(name):
    return BOOKS[name].truth()


@pytest.mark.parametrize("name", BOOKS)
def test_drawn_brackets_hold_the_exact_values(name):
    book = BOOKS[name]
    model = book.model()
    runs = [misses(book.run(model, seed=seed), truth(name)) for seed in range(RUNS)]
    # At 1 miss in 100, two of one kind in these runs have a chance under 0.3%.
    assert pl.DataFrame(runs).sum().max_horizontal().item() <= 1


def test_a_result_states_its_confidence_if_it_draws():
    summary = jf.summarise(BOOKS["remote layer"].model())
    drawn = jf.return_levels(summary, method="direct", return_periods=[5])
    assert drawn.to_dict()["confidence"] == 0.997
    assert "99.7%" in str(drawn)
    assert jf.return_levels(summary, return_periods=[5]).confidence is None


@pytest.mark.parametrize("method", ["direct", "standard"])
def test_a_layer_that_no_replicate_reaches_is_not_said_to_be_free(method):
    book = Book(200, (0.1, 0.3), layer=(100, 50), perspective="ceded", loss=5)
    result = book.run(book.model(), method=method, return_periods=[YEARS])
    exact = book.truth()
    (layer,) = result.layers
    assert layer["recovery"] == 0
    poisson_limit = 6.7 / (1000 * YEARS)  # on a chance, from no year in all the replicates
    assert 0 < exact["recovery"] < layer["recovery_upper"] < poisson_limit * 50 * UNIT
    assert 0 < exact["attach_chance"] < layer["attach_chance_upper"] < poisson_limit
    assert 0 < exact["chance"] < result.losses[0]["chance_upper"]
    assert result.levels[0]["sampling_error"] > 0


def test_a_layer_that_no_loss_can_reach_is_free():
    book = Book(200, (0.1, 0.3), layer=(200, 50), perspective="ceded")
    result = book.run(book.model(), return_periods=[YEARS])
    assert result.layers[0]["recovery_upper"] == result.levels[0]["mean_upper"] == 0


def test_a_rare_giant_is_drawn():
    book = BOOKS["rare giant"]
    result = book.run(book.model(), return_periods=[YEARS], replicates=8000)
    exact = truth("rare giant")
    (row,) = result.levels
    assert row["estimate_trusted"]
    assert row["estimate"] == pytest.approx(exact["mean"][-1], abs=3 * row["sampling_error"])
    assert row["sampling_error"] < 0.1 * exact["mean"][-1]
    assert result.layers[0]["recovery"] == pytest.approx(exact["recovery"], rel=0.2)


def test_the_analytic_method_draws_a_giant_for_the_chance_of_a_loss_and_stays_proved():
    book = BOOKS["rare giant"]._replace(layer=None, perspective="insured", loss=700)
    result = book.run(book.model(), method="analytic", return_periods=[YEARS])
    exact = book.truth()["chance"]
    assert result.guarantee == "proved"
    assert result.losses[0]["chance"] == pytest.approx(exact, abs=4 * np.sqrt(exact / 20_000))
    assert any("Method direct" in warning for warning in result.warnings)


def test_a_doubt_stands_where_nothing_can_be_drawn():
    book = BOOKS["rare giant"]
    result = book.run(jf.summarise(book.model()), return_periods=[YEARS])
    assert not result.levels[0]["estimate_trusted"]
    assert any("what the treaties recover" in warning for warning in result.warnings)


def test_an_allocation_warns_of_a_giant():
    allocation = jf.allocate(BOOKS["rare giant"].model(), return_period=YEARS)
    assert any("rare, large claim" in warning for warning in allocation.warnings)


@pytest.mark.parametrize("rho", [0.0, 0.3])
def test_the_few_narrow_the_brackets_of_a_heavy_tailed_book(rho):
    rng = np.random.default_rng(3)
    value = rng.lognormal(10, 2, 200)
    chance = rng.uniform(0.05, 0.5, (YEARS, 1)) * np.ones(200)
    year, risk = np.indices(chance.shape).reshape(2, -1)
    hazard = pl.DataFrame({"year": year, "risk_id": risk, "probability": chance.ravel()})
    hazard = hazard.with_columns(event_id="year", alpha=1.0, beta=3.0)
    portfolio = pl.DataFrame({"risk_id": range(200), "value": value, "deductible": 0.05 * value})
    model = jf.load(hazard, portfolio, years=YEARS, correlation=rho)
    (row,) = jf.return_levels(model, method="direct", return_periods=[5]).levels

    levels = []
    for _ in range(4000):
        score = rho**0.5 * rng.normal(size=(YEARS, 1)) + (1 - rho) ** 0.5 * rng.normal(
            size=chance.shape
        )
        ratio = 1 - np.minimum(stats.norm.sf(score) / chance, 1) ** (1 / 3)
        levels.append(np.sort(np.maximum(ratio - 0.05, 0) @ value)[-4])
    error = np.std(levels) / np.sqrt(len(levels))
    assert row["mean_lower"] - 3 * error < np.mean(levels) < row["mean_upper"] + 3 * error
    assert (
        row["mean_upper"] - row["mean_lower"] < 0.03 * row["estimate"] + 6 * row["sampling_error"]
    )
    width = np.ptp(np.quantile(levels, [0.025, 0.975]))
    assert 0.93 < (row["interval_upper"] - row["interval_lower"]) / width < 1.2


def test_stratifying_shrinks_the_error_where_one_year_decides():
    hazard = pl.DataFrame(
        {"year": [1], "risk_id": 0, "probability": 0.3, "alpha": 1.0, "beta": 3.0}
    )
    portfolio = pl.DataFrame({"risk_id": [0], "value": 1e9, "subrisks": 10**5})
    summary = jf.summarise(jf.load(hazard, portfolio, years=YEARS))
    (row,) = jf.return_levels(summary, method="direct", return_periods=[YEARS]).levels
    assert row["sampling_error"] < 0.6 * summary.to_frame()["sd"].item() / np.sqrt(1000)


def test_strata_are_even_within_a_group_and_independent_between_items():
    with own_settings():
        bits = Strata.of(5, 1024).bits(np.arange(1024, dtype=np.uint32), LOSSES, np.arange(400))
    u = np.asarray(bits) / 2**32
    cells = np.sort((u * 32).astype(int).reshape(32, 32, -1), axis=1)
    assert np.all(cells == np.arange(32)[:, None])
    assert stats.kstest(u[7], "uniform").pvalue > 1e-3
    correlations = np.corrcoef(u.T)[np.triu_indices(400, 1)]
    assert correlations.std() == pytest.approx(1 / np.sqrt(1024), rel=0.15)


def test_a_tvar_is_never_below_its_level_and_equals_it_for_the_largest_year():
    rng = np.random.default_rng(0)
    table = pl.DataFrame({"year": range(25), "mean": rng.uniform(1e4, 1e5, 25), "max": 4e5})
    table = table.rename({"mean": "loss", "max": "max_loss"}).with_columns(sd=0.6 * pl.col("loss"))
    for method in "analytic", "direct":
        options = {"method": method, "tvar": True, "return_periods": [5, 24, 25]}
        levels = jf.return_levels(jf.load(table, years=25), **options).to_frame()
        assert (levels["tvar_estimate"] >= levels["estimate"]).all()
        assert (levels["tvar_lower"] >= levels["mean_lower"]).all()
        assert levels["tvar_estimate"][-1] == levels["estimate"][-1]


@pytest.mark.parametrize("rank", [1, 4, 5, 6, 20])
def test_the_coverage_of_the_catalogue_interval_matches_resampling(rank):
    years = np.sort(np.random.default_rng(rank).random((20_000, 200)), axis=1)[:, ::-1]
    ends = np.ceil(200 * stats.beta.ppf([0.975, 0.025], rank, 201 - rank)).astype(int)
    lower, upper = years[:, ends - 1].T
    covered = np.mean((lower <= 1 - rank / 200) & (1 - rank / 200 <= upper))
    assert catalogue_coverage(200, 200 / rank, 0.95) == pytest.approx(covered, abs=4 * 0.5 / 141)


def test_the_table_says_where_the_catalogue_interval_is_too_narrow():
    table = pl.DataFrame({"year": range(1000), "loss": np.arange(1000.0)})
    text = str(jf.return_levels(jf.load(table, years=1000), return_periods=[200, 250]))
    assert "too narrow at 250 years" in " ".join(text.split())


def test_an_interval_from_too_few_replicates_still_reaches_a_rare_claim():
    book = Book(1, (0.0015, 0.0015))  # the worst year has a claim 3% of the time
    summary = jf.summarise(book.model())
    for seed in range(40):  # 1 run in 20 draws none
        (row,) = book.run(summary, return_periods=[YEARS], replicates=100, seed=seed).levels
        assert row["interval_upper"] == pytest.approx(UNIT)


def test_an_event_that_recurs_keeps_all_its_claims_once(monkeypatch):
    """Its years differ in size, and the budget is too small to draw every claim."""
    monkeypatch.setattr("jaxflood.engines.sampling.cuts.BUDGET", 1e6)
    rng = np.random.default_rng(0)
    event, risk = np.indices((10, 200)).reshape(2, -1)
    hazard = pl.DataFrame({"event_id": event, "risk_id": risk, "probability": 0.02 * (event + 1)})
    portfolio = pl.DataFrame({"risk_id": range(200), "value": rng.lognormal(10, 2, 200)})
    occurrence = pl.DataFrame(
        {"event_id": rng.integers(10, size=50), "year": rng.integers(20, size=50)}
    )
    hazard = hazard.with_columns(alpha=1.0, beta=3.0)
    model = jf.load(hazard, portfolio, occurrence=occurrence, years=YEARS)
    model = replace(model, event_set=replace(model.event_set, recurring=True))
    result = jf.return_levels(model, return_periods=[1], tvar=True)
    (row,) = result.levels  # the TVaR of every year is the average loss
    assert row["tvar_estimate"] == pytest.approx(result.aal, abs=3 * row["tvar_sampling_error"])


def test_a_giant_that_no_replicate_holds_does_not_distort_a_working_layer():
    giant = Book(200, (0.05, 0.2), factory=2_000_000, factory_chance=1e-7, layer=(25, 10))
    exact = giant._replace(factory=100).truth()["recovery"]  # either factory exhausts the layer
    (layer,) = giant.run(giant.model(), method="standard", return_periods=[5]).layers
    error = 10 * UNIT / 2 / np.sqrt(1000 * YEARS)  # at most
    assert layer["recovery"] == pytest.approx(exact, abs=error)


def test_a_loss_that_only_an_undrawn_claim_reaches_stays_in_doubt():
    book = Book(2000, (0.05, 0.2), factory=5000, factory_chance=1e-8, loss=1000)
    result = book.run(book.model(), method="analytic", return_periods=[YEARS])
    assert result.losses[0]["chance_upper"] >= 1e-8
    assert any("a given loss" in warning for warning in result.warnings)
