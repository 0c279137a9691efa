import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.engines.analytic import order_statistics, staircases
from jaxflood.laws import BOUNDS
from tests.portfolios import AWKWARD, ERROR_FACTOR, columns, standard_error, synthetic, table

PERIODS = [2, 5, 20, 50, 200]
BRACKETS = [f"{name}_{side}" for name in ERROR_FACTOR for side in ("lower", "upper")]


def enumerated(year, value, probability, years, curve):
    """Every outcome of fixed losses that each happen or not: its ranked years, and its chance."""
    happens = np.array(list(itertools.product([0, 1], repeat=len(year))))
    losses = (happens * value)[:, :, None] * (np.array(year)[:, None] == np.arange(years))
    yearly = losses.sum(1) if curve == "aep" else losses.max(1)
    return -np.sort(-yearly), np.where(happens, probability, 1 - probability).prod(1)


@pytest.mark.parametrize(
    ("curve", "year"), [("aep", [0, 1, 2, 3, 4, 5, 6, 7]), ("oep", [0, 0, 0, 1, 1, 2, 3, 3])]
)
def test_tiny_cases_equal_exact_enumeration(curve, year):
    value = np.array([5.0, 3, 8, 3, 13, 1, 21, 2.5])
    probability = np.array([0.3, 0.9, 0.45, 1.0, 0.2, 0.7, 0.02, 0.6])
    model = table(
        12, year=year, event_id=np.arange(8), value=value, probability=probability,
        damage_mean=1.0, damage_sd=0.0,
    )  # fmt: skip
    ranked, chance = enumerated(year, value, probability, 12, curve)
    ranks = np.array([1, 2, 3, 4, 6, 12])
    found = columns(jf.return_levels(model, curve=curve, return_periods=12 / ranks, tvar=True))
    levels, tvars = ranked[:, ranks - 1], ranked.cumsum(1)[:, ranks - 1] / ranks
    low, median, high = np.quantile(
        levels, [0.025, 0.5, 0.975], axis=0, weights=chance, method="inverted_cdf"
    )
    assert_allclose(found["estimate"], chance @ levels, atol=1e-12)
    assert_allclose(found["tvar_estimate"], chance @ tvars, atol=1e-12)
    assert_allclose([found["estimate_lower"], found["estimate_upper"]], [low, high], atol=1e-12)
    for name, lower, upper in (("median", median, median), ("interval", low, high)):
        assert np.all((found[f"{name}_lower"] <= lower) & (upper <= found[f"{name}_upper"]))


def test_brackets_equal_the_order_statistics_of_the_public_bound():
    """An independent route: a fine grid, the paper's B1, and every subset of the years."""
    value, p, n = np.array([900.0, 1000, 1100, 1300]), 0.3, 50
    model = table(4, year=np.arange(4), value=value, subrisks=n, damage_mean=1.0, damage_sd=0.0)
    found = columns(jf.return_levels(model, bound="b1", return_periods=[4, 2]))
    s = np.arange(0.01, 1300, 0.02)
    for side, sign in (("lower", -1), ("upper", 1)):
        tails = []
        for b in value / n:
            stats = jf.bounds.statistics([b * b * p * (1 - p)], [b * (1 - p)], [-b * p], tail=side)
            bound = np.exp(n * np.asarray(jf.bounds.b1(sign * (s / n - b * p), stats), float))
            tails.append((bound if sign > 0 else 1 - bound) * (s < b * n))
        subsets = np.array(list(itertools.product([0, 1], repeat=4)))[..., None]
        chances = np.where(subsets, tails, 1 - np.array(tails)).prod(1)
        exact = [0.02 * chances[subsets.sum((1, 2)) >= rank].sum() for rank in (1, 2)]
        assert_allclose(found[f"mean_{side}"], exact, rtol=1e-4)


# Each pair compiles kernels of its own, and no bound knows which curve it serves.
@pytest.mark.parametrize(
    ("bound", "curve"), [*((bound, "aep") for bound in BOUNDS), ("sharp", "oep"), ("b1", "oep")]
)
def test_analytic_equals_direct_with_many_replicates(bound, curve):
    options = {"bound": bound, "curve": curve, "return_periods": PERIODS, "tvar": True}
    summary = jf.summarise(synthetic())  # with no rows, no estimate is drawn
    exact = columns(jf.return_levels(summary, **options))
    drawn = columns(jf.return_levels(summary, method="direct", replicates=8000, **options))
    # Draws err outwards by up to 0.002 of a year's standard deviation.
    sd = summary.to_frame()["sd"].max() * (10 if bound == "hoeffding" else 1)
    for name in BRACKETS:
        error = ERROR_FACTOR[name.split("_")[0]] * standard_error(exact, 8000)
        error = error.max() if name.startswith("tvar") else error
        # A drawn end has been moved outwards by up to three of its errors.
        outwards = (drawn[name] - exact[name]) * (1 if name.endswith("upper") else -1)
        assert np.all(np.abs(outwards - 3 * error) <= 4 * error + 0.002 * sd), name


# An awkward year has one event, so there the curves differ only in how chances are combined.
@pytest.mark.parametrize(
    ("case", "curve"),
    [
        *((case, "aep") for case in ("synthetic", "sparse", *AWKWARD)),
        *((case, "oep") for case in ("synthetic", "sparse", "a rare giant", "remote years")),
    ],
)
def test_refining_the_grid_moves_the_brackets_only_inwards_and_not_far(case, curve, monkeypatch):
    model = table(200, **AWKWARD[case]) if case in AWKWARD else None
    summary = jf.summarise(model or synthetic(3000 if case == "synthetic" else 100))
    options = {"return_periods": PERIODS, "tvar": True, "curve": curve}
    usual = columns(jf.return_levels(summary, **options))
    monkeypatch.setattr(order_statistics, "TOLERANCE", order_statistics.TOLERANCE / 100)
    monkeypatch.setattr(staircases, "GAP", staircases.GAP / 8)
    fine = columns(jf.return_levels(summary, **options))
    width = fine["interval_upper"] - fine["interval_lower"]
    for name in (name for name in usual if usual[name].dtype == float):
        # A level that is almost surely fixed has no width: there, allow a millionth of the value.
        scale = np.maximum(width, fine["tvar_upper"] / 1000)
        if name.startswith("catalogue"):
            scale = np.maximum(scale, fine["catalogue_upper"] - fine["catalogue_lower"])
        allowed = scale / 1000
        if name in BRACKETS:
            outwards = (usual[name] - fine[name]) * (1 if name.endswith("upper") else -1)
            assert np.all(outwards >= -scale / 1e5), name
            if name.startswith(("mean", "tvar")):  # the gap between two staircases
                allowed = allowed + fine[name] / 1000
        assert np.all(np.abs(usual[name] - fine[name]) <= allowed), name


def test_fixed_losses_are_exact_and_interpolate_in_return_period():
    model = table(
        10, year=np.arange(6), value=[60.0, 50, 30, 20, 20, 5], probability=1.0,
        damage_mean=1.0, damage_sd=0.0,
    )  # fmt: skip
    found = columns(jf.return_levels(model, return_periods=[10, 7.5, 5, 4, 2, 1], tvar=True))
    for name in ("estimate", "mean_lower", "mean_upper"):
        assert_allclose(found[name], [60, 55, 50, 38, 20, 0], rtol=1e-13)
    assert found["interval_lower"].tolist() == [60, 50, 50, 30, 20, 0]  # the outer ranks
    assert found["interval_upper"].tolist() == [60, 60, 50, 50, 20, 0]
    for name in ("tvar_lower", "tvar_estimate", "tvar_upper"):
        assert_allclose(found[name], [60, 57.5, 55, 148 / 3, 36, 18.5], rtol=1e-13)


def test_the_catalogue_interval_matches_resampling_the_years():
    loss = np.random.default_rng(0).lognormal(10, 1, 200)
    model = table(
        200, year=np.arange(200), value=loss, probability=1.0, damage_mean=1.0, damage_sd=0.0
    )
    found = columns(jf.return_levels(model, return_periods=[2, 10, 40], level=0.9))
    resampled = -np.sort(-np.random.default_rng(1).choice(loss, (20_000, 200)))[:, [99, 19, 4]]
    error = 4 * np.sqrt(0.05 * 0.95 / 20_000)
    for end, chance in ((found["catalogue_lower"], 0.05), (found["catalogue_upper"], 0.95)):
        assert np.all((resampled < end).mean(0) <= chance + error)
        assert np.all((resampled <= end).mean(0) >= chance - error)
