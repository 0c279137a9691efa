"""Accounts on a hazard table by rate or by return period, against sums by hand and a simulator."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxflood as jf

LOCATIONS = pl.DataFrame({"AccNumber": list("AAB"), "LocNumber": ["1", "2", "3"]}).with_columns(
    PortNumber=pl.lit("P"), LocPerilsCovered=pl.lit("AA1"), BuildingTIV=1000.0
)
HOUSES = LOCATIONS.with_columns(AccNumber=pl.Series(list("ACB")))  # whose terms all fold
ACCOUNTS = pl.DataFrame(
    {"AccNumber": list("ABC"), "LayerParticipation": [0.5, 1, 0.1], "LayerLimit": [800, 0, 0]}
).with_columns(PortNumber=pl.lit("P"), PolNumber="AccNumber", PolPerilsCovered=pl.lit("AA1"))
# The first flood strikes one location, and the second all three.
ROWS = pl.DataFrame({"LocNumber": list("1123")}).with_columns(
    probability=1.0, damage_mean=0.5, damage_sd=0.0
)
RATES = ROWS.with_columns(event_id=pl.Series([1, 2, 2, 2]), rate=pl.Series([0.3, 0.1, 0.1, 0.1]))
MAPS = ROWS.with_columns(return_period=pl.Series([10, 100, 100, 100]))
TREATY = pl.DataFrame(
    {"ReinsNumber": [1], "ReinsType": "QS", "CededPercent": 0.2, "InuringPriority": 1}
).with_columns(PlacedPercent=1.0)
SCOPE = pl.DataFrame({"ReinsNumber": [1], "PortNumber": "P", "AccNumber": "B"})
FEW = {"replicates": 64, "return_periods": [10, 100]}


def load(hazard, locations=LOCATIONS, **options):
    accounts = ACCOUNTS.join(locations, on="AccNumber", how="semi")
    return jf.load(hazard, locations, accounts=accounts, **options)


def estimates(levels):
    return [row["estimate"] for row in levels]


def simulated_floods(count=400_000):
    """The insured loss of each flood, with damage that is Beta(2, 2)."""
    loss = 1000 * np.random.default_rng(0).beta(2, 2, (3, count))
    first = 0.5 * np.minimum(loss[0], 800)
    second = 0.5 * np.minimum(loss[0] + loss[1], 800) + loss[2]
    return first, second


def uncertain(hazard):
    return hazard.with_columns(damage_sd=0.05**0.5)


def test_rates_keep_their_exact_law_if_the_terms_fold():
    result = jf.return_levels(load(RATES, HOUSES), return_periods=[20], by="AccNumber")
    assert result.guarantee == "proved"
    assert result.aal == pytest.approx(0.3 * 250 + 0.1 * 800)
    assert [row["aal"] for row in result.segments] == pytest.approx([100, 50, 5])
    first, second = np.indices((12, 12)).reshape(2, -1)
    loss = 250 * first + 800 * second
    chance = stats.poisson.pmf(first, 0.3) * stats.poisson.pmf(second, 0.1)
    level = min(amount for amount in loss if chance[loss > amount].sum() <= 1 / 20)
    assert estimates(result.levels) == pytest.approx([level], rel=1e-3)


def test_rates_draw_years_for_a_policy_on_two_locations():
    result = jf.return_levels(load(RATES, years=1000), by="AccNumber", curve="oep", **FEW)
    assert result.guarantee == "simulated"
    assert any("A book of accounts needs years" in warning for warning in result.warnings)
    assert result.aal == pytest.approx(0.3 * 250 + 0.1 * 900)
    assert [row["aal"] for row in result.segments] == pytest.approx([115, 50])
    assert estimates(result.levels)[1] == pytest.approx(900)


def test_a_scope_draws_years_even_if_the_terms_fold():
    model = load(RATES, HOUSES, years=1000)
    result = jf.return_levels(model, reinsurance=TREATY, scope=SCOPE, **FEW)
    assert result.guarantee == "simulated"
    assert result.aal == pytest.approx(155 - 0.2 * 50)


def test_uncertain_damage_at_rates_matches_a_simulator():
    first, second = simulated_floods()
    result = jf.return_levels(load(uncertain(RATES), years=1000), **FEW)
    aal = 0.3 * first + 0.1 * second
    margin = 4 * stats.sem(aal)
    assert result.aal_lower - margin < aal.mean() < result.aal_upper + margin
    error = np.sqrt((300 * first.var() + 100 * second.var()) / FEW["replicates"]) / 1000
    assert result.aal == pytest.approx(aal.mean(), abs=4 * error + margin)


def test_a_summary_of_rates_says_that_it_is_ground_up():
    summary = jf.summarise(load(RATES, years=1000))
    assert summary.aal == pytest.approx(0.3 * 500 + 0.1 * 1500)
    assert "ground-up loss" in summary.warnings[0]


def test_a_correlation_draws_years_from_rates():
    model = jf.load(uncertain(RATES), LOCATIONS, years=1000, correlation=0.5)
    result = jf.return_levels(model, curve="oep", return_periods=[1000], replicates=64)
    assert result.guarantee == "simulated"
    assert result.aal == pytest.approx(300)
    assert any("A correlation needs years" in warning for warning in result.warnings)
    # The largest of about 100 floods of all three locations, by a Gaussian copula.
    rng = np.random.default_rng(0)
    latent = (rng.normal(size=(400, 100, 1)) + rng.normal(size=(400, 100, 3))) / np.sqrt(2)
    largest = 1000 * stats.beta.ppf(stats.norm.cdf(latent), 2, 2).sum(axis=2).max(axis=1)
    error = largest.std() * np.sqrt(1 / 400 + 1 / 64)
    assert estimates(result.levels) == pytest.approx([largest.mean()], abs=4 * error)


@pytest.mark.parametrize(
    ("locations", "whole", "of_a"),
    [(HOUSES, [250, 800], [250, 250]), (LOCATIONS, [250, 900], [250, 400])],
)
def test_maps_with_sure_damage_are_exact(locations, whole, of_a):
    result = jf.return_levels(load(MAPS, locations), by="AccNumber", **FEW)
    for key in ("interval_lower", "estimate", "interval_upper"):
        assert [row[key] for row in result.levels] == pytest.approx(whole, rel=1e-12)
    assert estimates(result.segments[0]["levels"]) == pytest.approx(of_a, rel=1e-12)
    assert result.aal_lower == pytest.approx(0.09 * whole[0] + 0.01 * whole[1])


@pytest.mark.parametrize(("protection", "losses"), [([10, 100, 0], [0, 750]), ([100] * 3, [0, 0])])
def test_protection_comes_before_the_policy(protection, losses):
    locations = LOCATIONS.with_columns(protection=pl.Series(protection).replace(0, None))
    assert estimates(jf.return_levels(load(MAPS, locations), **FEW).levels) == pytest.approx(losses)


def test_uncertain_damage_under_maps_matches_a_simulator():
    result = jf.return_levels(load(uncertain(MAPS)), return_periods=[10, 100])
    for row, paid in zip(result.levels, simulated_floods(), strict=True):
        margin = 4 * stats.sem(paid)
        assert row["interval_lower"] - margin < paid.mean() < row["interval_upper"] + margin
        assert row["interval_lower"] < row["estimate"] < row["interval_upper"]
        error = paid.std() / np.sqrt(1000)
        assert row["estimate"] == pytest.approx(paid.mean(), abs=4 * error + margin)


@pytest.mark.parametrize(
    ("hazard", "options", "message"),
    [
        (MAPS, {"reinsurance": TREATY}, "A treaty needs events"),
        (MAPS, {"reinsurance": TREATY, "scope": SCOPE}, "A treaty needs events"),
        (MAPS, {"method": "analytic"}, "cannot follow account terms"),
        (RATES, {"method": "analytic"}, "cannot follow account terms"),
    ],
)
def test_refusals(hazard, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.return_levels(load(hazard), **options)


@pytest.mark.parametrize("hazard", [RATES, MAPS])
def test_the_model_does_not_pass_off_its_ground_up_average(hazard):
    with pytest.raises(jf.InputError, match="accounts"):
        _ = load(hazard).aal
