"""Treaties that depend on the order or the dates of events, on a book of accounts."""

import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from jaxflood.engines.accounts import pools
from tests.analyses import test_accounts as book
from tests.treaty_years import pay, reins_info

YEARS = 10
EVENTS = 4
ON_A = {
    "ReinsNumber": 1,
    "OccAttachment": 10.0,
    "OccLimit": 50.0,
    "AggAttachment": 5.0,
    "Reinstatement": 0,
    "PlacedPercent": 0.8,
    "UseReinsDates": "Y",
    "ReinsInceptionDate": "2025-02-01",
    "ReinsExpiryDate": "2025-10-31",
}
ON_ALL = {"ReinsNumber": 2, "InuringPriority": 2, "OccAttachment": 60.0, "OccLimit": 40.0}
ON_ALL |= {"Reinstatement": 1}
ON_B = {"ReinsNumber": 3, "InuringPriority": 3, "ReinsType": "QS", "AggLimit": 90.0}


@pytest.mark.parametrize("perspective", ["net", "ceded"])
def test_yearly_terms_of_treaties_with_a_scope_inure_in_order(perspective):
    rng = np.random.default_rng(2)
    losses = rng.uniform(1, 100, (2, YEARS, EVENTS))
    month = np.sort([1 + rng.permutation(12)[:EVENTS] for _ in range(YEARS)])
    site, year, event = np.indices(losses.shape).reshape(3, -1)
    hazard = {"year": year, "event_id": EVENTS - event, "LocNumber": site, "probability": 1.0}
    hazard |= {"month": month[year, event], "day": 15}
    hazard |= {"damage_mean": losses.ravel() / 100, "damage_sd": 0.0}
    names = {"PortNumber": "P", "AccNumber": ["A", "B"]}
    model = jf.load(
        pl.DataFrame(hazard),
        pl.DataFrame(names | {"LocNumber": [0, 1], "BuildingTIV": 100.0}),
        accounts=pl.DataFrame(names | {"PolNumber": "1"}),
        years=YEARS,
    )
    result = jf.return_levels(
        model,
        reinsurance=reins_info([ON_A, ON_ALL, ON_B]),
        scope=pl.DataFrame({"ReinsNumber": [1, 2, 3], "AccNumber": ["A", None, "B"]}),
        perspective=perspective,
        curve="both",
        return_periods=[1, 2, 5, 10],
        replicates=4,
        by="AccNumber" if perspective == "net" else None,
    )

    a, b = losses
    a, (first,) = pay([ON_A], a, 100 * month + 15)
    left, (second,) = pay([ON_ALL], a + b)
    _, (third,) = pay([ON_B], left * b / (a + b))
    events = left - third if perspective == "net" else first + second + third
    for curve, years in {"aep": events.sum(axis=1), "oep": events.max(axis=1)}.items():
        levels = [row["estimate"] for row in result.curves[curve]]
        assert levels == pytest.approx(np.sort(years)[[0, -5, -2, -1]], rel=1e-9)
    kept = [(left * a / (a + b)).sum(), (left * b / (a + b) - third).sum()]
    if perspective == "net":
        net_averages = [segment["net"]["aal"] for segment in result.segments]
        assert net_averages == pytest.approx(np.divide(kept, YEARS), rel=1e-9)
    recoveries = [paid.sum() / YEARS for paid in (first, second, third)]
    assert [row["recovery"] for row in result.layers] == pytest.approx(recoveries, rel=1e-9)


FIRST = {"ReinsNumber": 1, "OccAttachment": 700.0, "OccLimit": 400.0}
FIRST |= {"AggAttachment": 50.0, "Reinstatement": 0}
SECOND = {"ReinsNumber": 2, "InuringPriority": 2, "OccAttachment": 900.0, "OccLimit": 200.0}


@pytest.fixture(scope="module")
def shuffled_events():
    """Each year of that book has two events."""
    years = book.simulate(replicates=500)
    events = np.stack([years["largest"], years["insured"] - years["largest"]], axis=-1)
    return np.random.default_rng(1).permuted(events, axis=2)


@pytest.mark.parametrize(
    ("rows", "has_scope"), [([FIRST, SECOND], False), ([FIRST], True), ([FIRST, SECOND], True)]
)
def test_uncertain_losses_take_a_drawn_order(shuffled_events, rows, has_scope, monkeypatch):
    monkeypatch.setattr(pools, "CHEAP", 0)  # so that a pool is bounded, wherever one may be
    treaties = reins_info(rows)
    result = jf.return_levels(
        book.load(),
        reinsurance=treaties,
        scope=treaties.select("ReinsNumber") if has_scope else None,
        curve="oep",
        return_periods=book.PERIODS,
    )
    net, _ = pay(rows, shuffled_events)
    book.assert_levels(result.levels, net.max(axis=2), is_bracketed=True)
    assert any("drawn at random" in warning for warning in result.warnings)
