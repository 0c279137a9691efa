"""Accounts whose coverages have both their own curves and their own terms."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr
from scipy.stats import beta

import jaxflood as jf

YEARS = 4
DEPTH = np.array([0.5, 1.0, 1.5, 2.0])  # of each year's flood
SLOPE = np.array([0.2, 0.4, 0.3])  # of the curves of building, contents and interruption
VALUES = np.array([[100.0, 50, 365], [200, 80, 0], [300, 0, 0], [150, 60, 0], [120, 40, 0]])
# The first has terms across its curves, the third has one curve, and the last is not covered.
LOCATIONS = pl.DataFrame(
    {
        "AccNumber": list("AAABB"),
        "LocNumber": list("edcba"),
        "BuildingTIV": VALUES[:, 0],
        "ContentsTIV": VALUES[:, 1],
        "BITIV": VALUES[:, 2],
        "LocDed1Building": 15.0,
        "LocLimit3Contents": 30.0,
        "BIWaitingPeriod": [60.0, 0, 0, 0, 0],
        "LocDed6All": [40.0, 0, 0, 0, 0],
        "LocPerilsCovered": ["ORF", "ORF", "ORF", "ORF", "WTC"],
        "PayoutBasis": 2,  # replacement cost
        "curve_building": "building",
        "curve_contents": "contents",
        "curve_bi": "interruption",
    }
)
ACCOUNTS = pl.DataFrame(
    {
        "AccNumber": ["A", "B"],
        "PolNumber": "1",
        "PolDed3Contents": [0.0, 5],
        "LayerAttachment": [50.0, 0],
        "LayerLimit": [300.0, 0],
        "LayerParticipation": [0.5, 1],
    }
)


def curves(sd=0.0):
    points = {
        "curve": np.repeat(["building", "contents", "interruption"], 2),
        "depth": np.tile([0.5, 2], 3),
        "damage_mean": np.outer(SLOPE, [0.5, 2]).ravel(),
        "damage_sd": sd,
    }
    return pl.DataFrame(points)


def load(locations=LOCATIONS, accounts=ACCOUNTS, sd=0.0, chance=None, **options):
    events = pl.DataFrame({"event_id": range(YEARS), "depth": DEPTH})
    depths = events.join(locations.select("LocNumber"), how="cross")
    if chance:
        depths = depths.with_columns(probability=chance)
    if "occurrence" not in options:
        depths = depths.with_columns(year=pl.col("event_id") + 1)
    return jf.load(
        depths.sample(fraction=1, shuffle=True, seed=1),
        locations,
        accounts=accounts,
        vulnerability=curves(sd),
        years=YEARS,
        peril="ORF",
        **options,
    )


def paid_by_account(ratio):
    """From damage ratios whose last axes are the locations and the coverages."""
    building, contents, interruption = np.moveaxis(ratio * VALUES, -1, 0)
    building = (building - 15).clip(0)
    contents = contents.clip(0, 30)
    site = building + contents + (interruption - 60).clip(0)
    under_a = (site[..., 0] - 40).clip(0) + site[..., 1] + site[..., 2]
    return {
        "A": 0.5 * (under_a - 50).clip(0, 300),
        "B": building[..., 3] + (contents[..., 3] - 5).clip(0),
    }


def test_sure_damage_is_paid_as_by_hand():
    # At 2 m, A's sites pay 25 + 30 + 159 - 40, 65 + 30 and 105, and B is paid 45 + 25.
    worst = 0.5 * min(174 + 95 + 105 - 50, 300) + 70
    paid = paid_by_account(DEPTH[:, None, None] * SLOPE)
    assert paid["A"][-1] + paid["B"][-1] == pytest.approx(worst)

    occurrence = pl.DataFrame({"event_id": range(YEARS), "year": range(1, YEARS + 1)})
    model = load(occurrence=occurrence)
    result = jf.return_levels(model, return_periods=[YEARS], replicates=20, by="AccNumber")
    assert result.aal == pytest.approx(np.mean(paid["A"] + paid["B"]))
    record = result.to_dict()
    assert record["levels"][0]["estimate"] == pytest.approx(worst)
    for segment in record["segments"]:
        assert segment["aal"] == pytest.approx(paid[segment["segment"]].mean())
    assert not any("independent" in warning for warning in model.warnings)


@pytest.mark.parametrize(("rho", "method"), [(0.0, "standard"), (0.6, "direct")])
def test_uncertain_damage_agrees_with_a_simulator(rho, method):
    replicates = 10_000
    rng = np.random.default_rng(1)
    latent = np.sqrt(1 - rho) * rng.standard_normal((replicates, YEARS, *VALUES.shape))
    latent += np.sqrt(rho) * rng.standard_normal((replicates, YEARS, 1, 1))
    mean = DEPTH[:, None, None] * SLOPE
    size = mean * (1 - mean) / 0.15**2 - 1
    ratio = beta.ppf((1 - ndtr(-latent) / 0.7).clip(0), mean * size, (1 - mean) * size)
    years = sum(paid_by_account(ratio).values())

    model = load(sd=0.15, chance=0.7, correlation=rho)
    result = jf.return_levels(model, return_periods=[YEARS], replicates=replicates, method=method)
    error = np.sqrt(2 / replicates)  # of a difference, in standard deviations
    assert abs(result.aal - years.mean()) < 4 * error * years.mean(axis=1).std()
    worst = years.max(axis=1)
    estimate = result.to_dict()["levels"][0]["estimate"]
    assert abs(estimate - worst.mean()) < 4 * error * worst.std()
    assert any("taken to be independent" in warning for warning in result.warnings)


def test_an_account_with_no_terms_changes_nothing():
    locations = LOCATIONS.drop("BIWaitingPeriod", "LocDed6All")
    locations = locations.with_columns(NumberOfBuildings=3, IsAggregate=1)
    plain = ACCOUNTS.select("AccNumber", "PolNumber")
    with_accounts = jf.summarise(load(locations, plain, sd=0.15))
    assert with_accounts.aal == pytest.approx(jf.summarise(load(locations, None, sd=0.15)).aal)


def test_floods_by_return_period_keep_their_coverages_apart():
    maps = pl.DataFrame({"return_period": [10, 100], "depth": DEPTH[[1, 3]]})
    depths = maps.join(LOCATIONS.select("LocNumber"), how="cross")
    model = jf.load(depths, LOCATIONS, accounts=ACCOUNTS, vulnerability=curves(), peril="ORF")
    levels = jf.return_levels(model, return_periods=[10, 100], replicates=20).to_dict()["levels"]
    paid = sum(paid_by_account(DEPTH[[1, 3], None, None] * SLOPE).values())
    assert [level["estimate"] for level in levels] == pytest.approx(paid)
