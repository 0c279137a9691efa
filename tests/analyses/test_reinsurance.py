"""Treaties, perspectives, segments and given losses."""

import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from tests import simulator
from tests.portfolios import table
from tests.simulator import PERIODS, YEARS, assert_levels, assert_near

M = 1e6
USUAL = {"ReinsType": "CXL", "InuringPriority": 1, "PlacedPercent": 1.0}


def treaties(*rows):
    return pl.DataFrame([USUAL | row for row in rows], infer_schema_length=None)


def layer(attachment, limit, **more):
    return {"OccAttachment": attachment, "OccLimit": limit} | more


PROGRAMME = treaties(
    {"ReinsType": "AXL", "InuringPriority": 3, "PlacedPercent": 0.5}
    | {"AggAttachment": 2.2 * M, "AggLimit": 0.6 * M},
    {"ReinsType": "QS", "PlacedPercent": 0.2},
    layer(M, 0.4 * M, InuringPriority=2, Reinstatement=1, PlacedPercent=0.9),
    layer(1.4 * M, M, InuringPriority=2),
)


def recoveries(events):
    """Of the programme above, by hand."""
    kept = 0.8 * events
    first = 0.9 * np.minimum(np.clip(kept - M, 0, 0.4 * M).sum(axis=2), 0.8 * M)
    second = np.clip(kept - 1.4 * M, 0, M).sum(axis=2)
    stop = 0.5 * np.clip(kept.sum(axis=2) - first - second - 2.2 * M, 0, 0.6 * M)
    return np.stack([0.2 * events.sum(axis=2), first, second, stop])


def ends(row, name):
    return row[name], row[f"{name}_lower"], row[f"{name}_upper"]


@pytest.mark.parametrize(
    ("rho", "perspective", "method"),
    [
        (0.0, "net", "auto"),
        (0.0, "ceded", "auto"),
        (0.3, "net", "auto"),
        (0.3, "ceded", "standard"),
    ],
)
def test_a_programme_matches_the_simulator(rho, perspective, method):
    events, loss = simulator.events(rho), 2 * M if perspective == "net" else M
    paid = recoveries(events)
    years = paid.sum(axis=0) if perspective == "ceded" else events.sum(axis=2) - paid.sum(axis=0)
    result = jf.return_levels(
        simulator.model(rho) if method == "standard" else simulator.summary(rho),
        **{"reinsurance": PROGRAMME, "perspective": perspective, "method": method},
        **{"return_periods": PERIODS, "tvar": True, "losses": [loss]},
    )
    assert_levels(result.levels, years)
    assert_near(years.mean(axis=1), *ends(result.to_dict(), "aal"))
    assert_near((years >= loss).mean(axis=1), *ends(result.losses[0], "chance"))
    assert not result.aal_exact
    assert "(exact)" not in repr(result)
    for row, own in zip(result.layers, paid, strict=True):
        assert_near(own.mean(axis=1), *ends(row, "recovery"))
        assert_near((own > 0).mean(axis=1), *ends(row, "attach_chance"))
    _, first, second, stop = result.layers
    assert_near((0.8 * events >= 1.4 * M).any(axis=2).mean(axis=1), *ends(first, "exhaust_chance"))
    assert_near((paid[3] >= 0.3 * M).mean(axis=1), *ends(stop, "use_up_chance"))
    assert second["use_up_chance"] is stop["exhaust_chance"] is None


@pytest.mark.parametrize("method", ["auto", "standard"])
def test_recoveries_add_up_and_their_brackets_allow_for_the_draws(method):
    source = simulator.model(0.3) if method == "standard" else simulator.summary(0.3)
    options = {"reinsurance": PROGRAMME, "method": method, "return_periods": PERIODS, "tvar": True}
    options |= {
        "losses": [2 * M],
    } | ({"replicates": 20} if method == "standard" else {})
    runs = [jf.return_levels(source, seed=seed, **options) for seed in (0, 1)]
    gross = simulator.summary(0.3).aal
    events = simulator.events(0.3)
    ceded = sum(recoveries(events)).mean(axis=1)
    net = events.sum(axis=2).mean(axis=1) - ceded
    error = 4 * max(net.std(), ceded.std()) / np.sqrt(len(net))
    for result in runs:
        share = result.layers[0]
        assert share["recovery_lower"] < share["recovery"] < share["recovery_upper"]
        assert share["recovery"] == pytest.approx(0.2 * gross)
        # The recoveries are scaled to the gross mean, so only a simulator can check their sum.
        assert result.aal_lower - error <= net.mean() <= result.aal_upper + error
        recovered = sum(row["recovery"] for row in result.layers)
        drawn_error = 4 * ceded.std() / np.sqrt(options.get("replicates", 1000))
        assert recovered == pytest.approx(ceded.mean(), abs=error + drawn_error)
    assert not jf.compare(*runs).to_frame()["exceeds_brackets"].any()


def one_year():
    fixed = {"probability": 1.0, "damage_mean": 1.0, "damage_sd": 0.0}
    return table(1, year=[1] * 4, event_id=[1, 2, 3, 4], value=[60.0, 150, 130, 90], **fixed)


def run(*rows, **options):
    options = {"method": "standard", "replicates": 2, "return_periods": [1]} | options
    return jf.return_levels(one_year(), reinsurance=treaties(*rows), **options)


@pytest.mark.parametrize(
    ("row", "recovery"),
    [
        ({"ReinsType": "QS", "OccLimit": 100, "PlacedPercent": 0.2}, 70),
        ({"ReinsType": "qs", "OccLimit": 100, "CededPercent": "20%"}, 86),
        (layer(50, 50, Reinstatement=1, PlacedPercent=0.9), 90),
        (layer(50, 50, Reinstatement=1, AggLimit=80), 80),
        (layer(50, 0), 230),
        ({"ReinsType": "AXL", "AggAttachment": 300, "AggLimit": 100, "PlacedPercent": 0.5}, 50),
    ],
)
def test_terms_apply_in_the_order_of_the_specification(row, recovery):
    result = run(row)
    assert result.layers[0]["recovery"] == pytest.approx(recovery)
    assert result.levels[0]["estimate"] == result.aal == pytest.approx(430 - recovery)


def test_each_perspective_of_the_largest_event():
    for perspective, level in {"net": 100, "ceded": 50, "insured": 150}.items():
        result = run(layer(50, 50), curve="oep", perspective=perspective)
        assert result.levels[0]["estimate"] == pytest.approx(level)


def test_shares_that_fit_together_are_taken():
    stop = {"ReinsType": "AXL", "AggLimit": 100}
    assert run(layer(50, 50, PlacedPercent=0.4), layer(50, 50, PlacedPercent=0.6)).aal == 280
    assert run(stop | {"AggAttachment": 200}, stop | {"AggAttachment": 300}).aal == 230


def test_overlapping_layers_are_paid_in_full_but_leave_no_negative_loss():
    result = run(layer(0, 60), layer(50, 50))
    assert [row["recovery"] for row in result.layers] == [240, 150]
    assert result.aal == result.levels[0]["estimate"] == 0 + 40 + 20 + 0
    assert any("share a priority and overlap" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"ReinsType": "SS"}], "'ReinsType' is another type in 1 row"),
        ([layer(50, 50, PlacedPercent=90)], "'PlacedPercent' is out of range"),
        ([layer(-1, 50)], "'OccAttachment' is out of range"),
        ([layer(0, 0)], "no attachment and no limit"),
        ([layer(50, 50, Reinstatement=1.5)], "not a whole number"),
        ([layer(50, 50, RiskLimit=10)], "'RiskLimit' is filled"),
        ([layer(50, 50, LocNumber="7")], "narrows the scope"),
        ([layer(50, 50, UseReinsDates="Y")], "'UseReinsDates' is not N"),
        ([layer(5, 5, ReinsCurrency="GBP"), layer(10, 5, ReinsCurrency="EUR")], "is not the first"),
        ([layer(5, 5, ReinsPeril="OO1"), layer(10, 5, ReinsPeril="QEQ")], "differs between"),
    ],
)
def test_what_is_not_applied_is_refused(rows, message):
    with pytest.raises(jf.InputError, match=message):
        run(*rows)


def test_shares_and_unknown_columns_are_warned_of():
    warnings = " ".join(run(layer(50, 50, TreatyShare=0.5, Corridor=2)).warnings)
    assert all(name in warnings for name in ("TreatyShare", "'Corridor'"))
    assert "no OccLimit to reinstate" in " ".join(run(layer(50, 0, Reinstatement=1)).warnings)


def test_a_saved_summary_knows_its_currency(tmp_path):
    jf.summarise(table(5, year=[1], currency="GBP")).save(tmp_path / "saved.parquet")
    with pytest.raises(jf.InputError, match="is not the portfolio's GBP"):
        jf.return_levels(jf.load(tmp_path), reinsurance=treaties(layer(1, 1, ReinsCurrency="USD")))


def test_the_ground_up_perspective_takes_the_terms_off():
    found = jf.return_levels(simulator.model(0.0, True), perspective="Ground-Up")
    assert (found.perspective, found.net) == ("ground-up", False)
    assert found.aal == pytest.approx(simulator.summary().aal)
    with pytest.raises(jf.InputError, match="after deductibles"):
        jf.return_levels(simulator.summary(0.0, True), perspective="ground-up")
    with pytest.raises(jf.InputError, match="needs treaties"):
        jf.return_levels(simulator.summary(), perspective="net")


@pytest.mark.parametrize("curve", ["aep", "oep"])
def test_the_return_period_of_a_loss(curve):
    events, given = simulator.events(), [1.5 * M, 2.5 * M, 1e12]
    years = events.sum(axis=2) if curve == "aep" else events.max(axis=2)
    result = jf.return_levels(simulator.summary(), curve=curve, losses=given)
    *rows, never = result.losses
    for row in rows:
        assert_near((years >= row["loss"]).mean(axis=1), *ends(row, "chance"), replicates=np.inf)
        assert row["return_period_lower"] == 1 / row["chance_upper"]
    assert never["return_period_lower"] is None
    means = simulator.summary().to_frame()["mean"]
    assert result.aal_standard_error == pytest.approx(means.std() / np.sqrt(YEARS))


def test_each_segment_is_as_if_it_were_run_alone(tmp_path):
    hazard, portfolio = simulator.frames()
    simulator.summary().save(tmp_path / "saved.parquet")
    options = {"return_periods": PERIODS, "tvar": True}
    result = jf.return_levels(jf.load(tmp_path), by="Region", **options)
    assert [part["segment"] for part in result.segments] == ["north", "south", "west"]
    assert sum(part["aal"] for part in result.segments) == pytest.approx(result.aal)
    south = jf.load(hazard.filter(pl.col("risk_id") % 3 == 1), portfolio, years=YEARS)
    alone = jf.return_levels(jf.summarise(south), **options).levels
    assert result.segments[1]["levels"] == [pytest.approx(row, rel=1e-6) for row in alone]
    total = sum(part["levels"][-1]["estimate"] for part in result.segments)
    assert result.diversification[-1]["benefit"] == total - result.levels[-1]["estimate"] > 0

    result.save(tmp_path / "out")
    ept, info = (pl.read_csv(tmp_path / "out" / f"{x}.csv") for x in ("ept", "summary_info"))
    rows = ept.join(info, "SummaryId").filter(segment="south", EPType=3, ReturnPeriod=50)
    assert rows["Loss"].to_list() == [pytest.approx(alone[-1]["estimate"])]


def test_segments_are_simulated_from_their_own_rows():
    fixed = {"probability": 1.0, "damage_mean": 1.0, "damage_sd": 0.0}
    model = table(2, year=[1, 1, 2], value=[1.0, 2, 4], line=["10", "9", "10"], **fixed)
    result = jf.return_levels(model, by="line", method="standard", return_periods=[1, 2])
    levels = {x["segment"]: [row["estimate"] for row in x["levels"]] for x in result.segments}
    assert list(levels.items()) == [("9", [0, 2]), ("10", [1, 4])]
    with pytest.raises(jf.InputError, match="keeps no segments"):
        jf.return_levels(jf.summarise(model), by="line")
    with pytest.raises(jf.InputError, match="the limit is 200"):
        jf.return_levels(table(2, year=[1] * 201), by="risk_id")


def test_a_saved_summary_remembers_its_peril_and_that_it_is_ground_up(tmp_path):
    hazard, portfolio = jf.synthesise(100, YEARS)
    portfolio = portfolio.with_columns(deductible=1000.0)
    model = jf.load(hazard, portfolio, years=YEARS, ground_up=True, peril="ORF")
    jf.summarise(model).save(tmp_path / "saved.parquet")
    saved = jf.load(tmp_path / "saved.parquet")
    assert jf.return_levels(saved, return_periods=[5]).perspective == "ground-up"
    with pytest.raises(jf.InputError, match="insured perspective"):
        jf.return_levels(saved, perspective="insured")
    with pytest.raises(jf.InputError, match="ReinsPeril"):
        jf.return_levels(saved, reinsurance=treaties(layer(M, M, ReinsPeril="WTC")))


def test_segments_with_few_claims_match_their_own_simulations():
    hazard, portfolio = jf.synthesise(3000, 1000)
    portfolio = portfolio.with_columns(line=pl.int_range(pl.len()) % 2 * pl.col("risk_id") % 20)
    found = jf.return_levels(jf.load(hazard, portfolio, years=1000), by="line", return_periods=[5])
    part = portfolio.filter(line=0)
    alone = jf.load(hazard.join(part, "risk_id", how="semi"), part, years=1000)
    (truth,) = jf.return_levels(alone, method="standard", return_periods=[5], replicates=400).levels
    (ours,) = found.segments[0]["levels"]
    assert 0 < ours["sampling_error"] < 0.0025 * ours["estimate"]
    error = np.hypot(ours["sampling_error"], truth["sampling_error"])
    assert abs(ours["estimate"] - truth["estimate"]) < 4 * error
