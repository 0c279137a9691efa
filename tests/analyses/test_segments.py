"""Segments by several columns, and their net losses, against a simulator that shares no code."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr

import jaxflood as jf
from tests import simulator
from tests.analyses.test_reinsurance import PROGRAMME, M, layer, treaties
from tests.simulator import EVENTS, STRUCK, SUBRISKS, YEARS

PERIODS = [5, 20]
REPLICATES = 250
REGIONS = ["north", "south", "west"]


@cache
def gross_by_region(rho=0.0, replicates=REPLICATES):
    """By replicate, year, event and region."""
    hazard, portfolio = simulator.frames()
    rng = np.random.default_rng(12)
    columns = hazard.select("probability", "beta", "risk_id")
    chance, beta, risk = (column.to_numpy().reshape(YEARS, EVENTS, STRUCK, 1) for column in columns)
    latent = np.sqrt(1 - rho) * rng.standard_normal((replicates, YEARS, EVENTS, STRUCK, SUBRISKS))
    latent += np.sqrt(rho) * rng.standard_normal((replicates, YEARS, EVENTS, 1, 1))
    ratio = 1 - np.minimum(ndtr(-latent) / chance, 1) ** (1 / beta)
    by_risk = ratio.mean(axis=-1, keepdims=True) * portfolio["value"].to_numpy()[risk]
    return (by_risk * (risk % 3 == np.arange(3))).sum(axis=-2)


def net_by_region(gross):
    """Under `PROGRAMME`, with each year's recovery shared among its events by their dues."""

    def pro_rata(due, attachment, limit):
        total = due.sum(axis=2, keepdims=True)
        return due * (total - attachment).clip(0, limit) / (total + 1e-9)

    event = gross.sum(axis=-1, keepdims=True)
    kept = 0.8 * event
    first = 0.9 * pro_rata((kept - M).clip(0, 0.4 * M), 0, 0.8 * M)
    kept = kept - first - (kept - 1.4 * M).clip(0, M)
    kept -= 0.5 * pro_rata(kept, 2.2 * M, 0.6 * M)
    return gross * kept / (event + 1e-9)


def assert_estimate(estimate, draws, allowance):
    """The estimate has as many replicates as the `draws`, or else the default 1000."""
    error = draws.std() * np.sqrt(1 / len(draws) + 1 / min(len(draws), 1000))
    assert abs(estimate - draws.mean()) <= 4 * error + allowance * draws.mean()


def assert_figures(figures, years, allowance=0.0):
    """`years` are by replicate and year."""
    ordered = -np.sort(-years)
    for row in figures:
        rank = years.shape[1] // row["return_period"]
        assert_estimate(row["estimate"], ordered[:, rank - 1], allowance)
        if "tvar_estimate" in row:
            assert_estimate(row["tvar_estimate"], ordered[:, :rank].mean(axis=1), allowance)


@pytest.mark.parametrize(
    ("rho", "source", "method"),
    [(0.3, "rows", "direct"), (0.3, "summary", "direct"), (0.0, "rows", "standard")],
)
def test_net_segments_match_the_simulator(rho, source, method):
    result = jf.return_levels(
        simulator.model(rho) if source == "rows" else simulator.summary(rho),
        by="region",
        reinsurance=PROGRAMME,
        method=method,
        replicates=REPLICATES,
        return_periods=PERIODS,
        tvar=True,
    )
    # A summary has no claims to draw, so its segments have only the gamma law.
    allowance = 0.01 if source == "summary" else 0.002
    net = net_by_region(gross_by_region(rho)).sum(axis=2)
    for region, segment in enumerate(result.segments):
        assert_figures(segment["net"]["levels"], net[..., region], allowance)
        assert_estimate(segment["net"]["aal"], net[..., region].mean(axis=1), allowance)
    assert sum(segment["net"]["aal"] for segment in result.segments) == pytest.approx(result.aal)


def test_both_curves_and_the_ceded_loss_of_each_segment():
    result = jf.return_levels(
        simulator.model(),
        by="region",
        reinsurance=treaties(layer(M, M)),
        perspective="ceded",
        curve="both",
        replicates=REPLICATES,
        return_periods=[*PERIODS, 500],
    )
    gross = gross_by_region()
    event = gross.sum(axis=-1, keepdims=True)
    ceded = gross * (event - M).clip(0, M) / (event + 1e-9)
    for region, segment in enumerate(result.segments):
        for name, losses in {"ceded": ceded, "net": gross - ceded}.items():
            *aep, too_long = segment[name]["levels"]
            assert too_long == {"return_period": 500, "estimate": None}
            assert_figures(aep, losses[..., region].sum(axis=2), 0.002)
            assert_figures(
                segment[name]["curves"]["oep"][:2], losses[..., region].max(axis=2), 0.002
            )
        assert segment["net"]["aal"] + segment["ceded"]["aal"] == pytest.approx(segment["aal"])
    assert sum(segment["ceded"]["aal"] for segment in result.segments) == pytest.approx(result.aal)


FIXED = pl.DataFrame(
    {
        "year": [1, 1, 1, 2],
        "event_id": [1, 1, 2, 3],
        "Region": ["N", "S", "S", "N"],
        "Line": ["a|b", "10", "9", "a|b"],
        "loss": [30.0, 10, 20, 8],
    }
)


def test_fixed_losses_share_an_aggregate_limit_by_what_each_event_ceded():
    # Year 1 cedes 30 and 10, and recovers 20: 15 on the first event, and 5 on the second.
    cover = treaties(layer(10.0, 30.0, AggLimit=20.0))
    model = jf.load(FIXED, years=2)
    for perspective in ("net", "insured"):
        result = jf.return_levels(
            model, by="region", reinsurance=cover, perspective=perspective, return_periods=[2]
        )
        north, south = (segment["net"] for segment in result.segments)
        assert north["levels"][0]["estimate"] == pytest.approx(30 * 25 / 40)
        assert south["levels"][0]["estimate"] == pytest.approx(10 * 25 / 40 + 15)
        assert north["aal"] == pytest.approx((30 * 25 / 40 + 8) / 2)


def test_segments_of_an_event_loss_table_under_a_cat_layer():
    table = pl.DataFrame(
        {"event_id": [1, 1, 2], "rate": [0.1, 0.1, 0.2], "region": ["N", "S", "S"]}
    ).with_columns(loss=pl.Series([30.0, 10, 20]))
    options = {"by": "region", "return_periods": [20], "reinsurance": treaties(layer(20.0, 50.0))}
    result = jf.return_levels(jf.load(table, years=20_000), **options)
    north, south = (segment["net"] for segment in result.segments)
    assert north["aal"] == pytest.approx(0.1 * 15, rel=1e-3)
    assert south["aal"] == pytest.approx(0.1 * 5 + 0.2 * 20, rel=1e-3)
    assert north["aal"] + south["aal"] == pytest.approx(result.aal)
    assert north["levels"][0]["estimate"] == pytest.approx(15, rel=1e-3)


def test_two_columns_make_a_segment_of_each_pair_that_occurs(tmp_path):
    model = jf.load(FIXED, years=2)
    result = jf.return_levels(model, by=["region", "LINE"], return_periods=[2])
    assert [(part["segment"], part["keys"], part["aal"]) for part in result.segments] == [
        (r"N | a\|b", {"Region": "N", "Line": "a|b"}, 19),
        ("S | 9", {"Region": "S", "Line": "9"}, 10),
        ("S | 10", {"Region": "S", "Line": "10"}, 5),
    ]
    jf.summarise(model, by=["Region", "Line"]).save(tmp_path / "saved.parquet")
    saved = jf.load(tmp_path / "saved.parquet")
    for by in (["Region", "Line"], ["line", "region"], "line", ["Region", "region"]):
        expected = jf.return_levels(model, by=by, return_periods=[2]).segments
        assert jf.return_levels(saved, by=by, return_periods=[2]).segments == expected
    with pytest.raises(jf.InputError, match="only the segments of Region and Line"):
        jf.return_levels(saved, by=["Region", "town"])
    assert jf.return_levels(model, by=[], return_periods=[2]).segments is None
