"""A treaty takes only the perils in its ReinsPeril, against recoveries that are written out."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

import jaxflood as jf

YEARS = 6
EVENTS = 12  # two in each year
RISKS = 150
PERIODS = [2, 6]
PORTFOLIO = pl.DataFrame({"risk_id": np.arange(RISKS), "value": 1.0})
RNG = np.random.default_rng(1)
CHANCES = {"ORF": RNG.uniform(0.3, 0.9, EVENTS), "OSF": RNG.uniform(0.2, 0.7, EVENTS)}
FIXED = {peril: (chance * RISKS * 0.4).round() for peril, chance in CHANCES.items()}


def layer(peril, attachment, limit, priority=1, **columns):
    return {
        "ReinsType": "CXL",
        "ReinsPeril": peril,
        "OccAttachment": float(attachment),
        "OccLimit": float(limit),
        "PlacedPercent": 1.0,
        "InuringPriority": priority,
    } | columns


def side_by_side(river, surface):
    return [(river - 30).clip(0, 15), (surface - 30).clip(0, 15)]


def river_first(river, surface):
    on_river = (river - 30).clip(0, 15)
    return [on_river, (river + surface - on_river - 50).clip(0, 20)]


def river_last(river, surface):
    on_both = (river + surface - 50).clip(0, 20)
    return [on_both, (river * (1 - on_both / (river + surface)) - 25).clip(0, 15)]


def nested(river, surface):
    return [(river - 30).clip(0, 15), (river + surface - 60).clip(0, 20)]


PROGRAMMES = {
    side_by_side: [layer("ORF", 30, 15), layer("OSF", 30, 15)],
    river_first: [layer("ORF", 30, 15), layer("OO1", 50, 20, priority=2)],
    river_last: [layer("OO1", 50, 20), layer("ORF", 25, 15, priority=2)],
    nested: [layer("ORF", 30, 15), layer("AA1", 60, 20)],
}


def run(source, treaties, **options):
    treaties = pl.DataFrame(treaties)
    return jf.return_levels(source, reinsurance=treaties, return_periods=PERIODS, **options)


def recoveries(result):
    return [row["recovery"] for row in result.layers]


def levels(events, curve):
    """From losses by replicate and event, to levels by replicate and period."""
    by_year = events.reshape(-1, YEARS, 2)
    years = by_year.sum(axis=-1) if curve == "aep" else by_year.max(axis=-1)
    return np.sort(years)[:, [-YEARS // period for period in PERIODS]]


def loss_table(peril, first_event=0):
    event = np.arange(EVENTS)
    rows = {"year": event // 2 + 1, "event_id": event + first_event, "loss": FIXED[peril]}
    return pl.DataFrame(rows).with_columns(Peril=pl.lit(peril))


@pytest.fixture
def tables(tmp_path):
    def write(first_surface_event):
        loss_table("ORF").write_csv(tmp_path / "river.csv")
        loss_table("OSF", first_surface_event).write_csv(tmp_path / "surface.csv")
        return jf.load([tmp_path / "river.csv", tmp_path / "surface.csv"], years=YEARS)

    return write


@pytest.mark.parametrize("pay", PROGRAMMES)
def test_tables_whose_perils_share_events(tables, pay):
    paid = pay(FIXED["ORF"], FIXED["OSF"])
    net = FIXED["ORF"] + FIXED["OSF"] - sum(paid)
    result = run(tables(0), PROGRAMMES[pay], curve="both")
    assert recoveries(result) == pytest.approx([events.sum() / YEARS for events in paid])
    assert min(recoveries(result)) > 0
    for curve, rows in result.curves.items():
        assert [row["estimate"] for row in rows] == pytest.approx(levels(net, curve)[0])
    assert not any("overlap" in warning for warning in result.warnings)


def test_the_gross_loss_of_a_shared_event_is_whole_and_aggregate_terms_apply(tables):
    treaty = layer("ORF", 30, 15, AggLimit=20.0)
    result = run(tables(0), [treaty], curve="oep", perspective="insured")
    gross = levels(FIXED["ORF"] + FIXED["OSF"], "oep")[0]
    assert [row["estimate"] for row in result.levels] == pytest.approx(gross)
    by_year = (FIXED["ORF"] - 30).clip(0, 15).reshape(YEARS, 2).sum(axis=1)
    assert recoveries(result) == pytest.approx([by_year.clip(0, 20).mean()])


def test_tables_whose_perils_have_their_own_events(tables, tmp_path):
    expected = [events.sum() / YEARS for events in side_by_side(FIXED["ORF"], FIXED["OSF"])]
    model = tables(100)
    jf.summarise(model).save(tmp_path / "both.parquet")
    for source in (model, jf.load(tmp_path / "both.parquet")):
        assert recoveries(run(source, PROGRAMMES[side_by_side])) == pytest.approx(expected)


def test_tables_of_rates():
    rows = pl.concat([loss_table("ORF"), loss_table("OSF", 100)]).drop("year")
    result = run(jf.load(rows.with_columns(rate=0.1), years=1000), PROGRAMMES[side_by_side])
    expected = [0.1 * events.sum() for events in side_by_side(FIXED["ORF"], FIXED["OSF"])]
    assert recoveries(result) == pytest.approx(expected)  # each event is drawn just 100 times


def summary(peril, stated=True, **options):
    event, risk = np.divmod(np.arange(EVENTS * RISKS), RISKS)
    rows = {"year": event // 2 + 1, "event_id": event, "risk_id": risk}
    rows |= {"probability": CHANCES[peril][event], "damage_mean": 0.4, "damage_sd": 0.0}
    peril = peril if stated else None
    return jf.summarise(jf.load(pl.DataFrame(rows), PORTFOLIO, years=YEARS, peril=peril, **options))


def simulate(rho, replicates=4000):
    """The river's and the surface's losses, which share each event's factor."""
    rng = np.random.default_rng(2)
    factor = np.sqrt(rho) * rng.standard_normal((replicates, EVENTS))
    chances = (ndtr((ndtri(chance) + factor) / np.sqrt(1 - rho)) for chance in CHANCES.values())
    return [0.4 * rng.binomial(RISKS, chance) + 1e-9 for chance in chances]


@pytest.mark.parametrize(("pay", "rho"), [(river_last, 0), (nested, 0), (river_first, 0.2)])
def test_merged_summaries_bracket_a_plain_simulator(pay, rho):
    merged = summary("ORF", correlation=rho).merge(summary("OSF", correlation=rho))
    result = run(merged, PROGRAMMES[pay])
    river, surface = simulate(rho)
    paid = pay(river, surface)

    def assert_within(draws, lower, estimate, upper):
        error = draws.std() / np.sqrt(len(draws))
        assert lower - 3 * error < draws.mean() < upper + 3 * error
        assert abs(estimate - draws.mean()) < 4 * np.hypot(error, draws.std() / np.sqrt(1000))

    for row, events in zip(result.layers, paid, strict=True):
        bracket = row["recovery_lower"], row["recovery"], row["recovery_upper"]
        assert_within(events.sum(axis=1) / YEARS, *bracket)
    for row, draws in zip(result.levels, levels(river + surface - sum(paid), "aep").T, strict=True):
        assert_within(draws, row["mean_lower"], row["estimate"], row["mean_upper"])


def test_a_treaty_on_another_peril_recovers_nothing():
    result = run(jf.load(loss_table("ORF"), years=YEARS), PROGRAMMES[side_by_side])
    assert recoveries(result) == pytest.approx([(FIXED["ORF"] - 30).clip(0, 15).sum() / YEARS, 0])
    assert any("OSF recover nothing" in warning for warning in result.warnings)


def test_losses_of_no_stated_peril_are_not_guessed_at():
    merged = summary("ORF").merge(summary("OSF", stated=False))
    with pytest.raises(jf.InputError, match=r"no stated peril in 1 row \(row \d has 'ORF'\)"):
        run(merged, [layer("ORF", 30, 15)])


def test_a_share_of_what_unlike_treaties_leave_is_refused(tables):
    with pytest.raises(jf.InputError, match="own InuringPriority"):
        run(tables(0), [*PROGRAMMES[nested], layer("OSF", 5, 5, priority=2)])


def test_each_perils_segment_keeps_what_its_own_treaties_leave(tables):
    result = run(tables(0), [layer("ORF", 30, 15)], by="Peril")
    net = {segment["segment"]: segment["net"]["aal"] for segment in result.segments}
    river = FIXED["ORF"] - (FIXED["ORF"] - 30).clip(0, 15)
    assert net == pytest.approx({"ORF": river.sum() / YEARS, "OSF": FIXED["OSF"].sum() / YEARS})


def test_programmes_on_different_perils_are_priced_together(tables):
    programmes = [pl.DataFrame([layer(peril, 30, 15)]) for peril in ("OO1", "ORF")]
    pricing = jf.price(tables(0), programmes, return_periods=PERIODS)
    paid = [structure["layers"][0]["recovery"] for structure in pricing.structures]
    seen = FIXED["ORF"] + FIXED["OSF"], FIXED["ORF"]
    assert paid == pytest.approx([(loss - 30).clip(0, 15).sum() / YEARS for loss in seen])


def test_an_aggregate_limit_on_one_peril_inures_in_the_order_of_the_dates():
    month = 9 - 6 * (np.arange(EVENTS) % 2)  # each year's second event comes first
    rows = pl.concat(loss_table(peril).with_columns(Month=month, Day=1) for peril in FIXED)
    treaties = [layer("ORF", 20, 15, AggLimit=15.0), layer("OO1", 50, 20, priority=2, AggLimit=0.0)]
    result = run(jf.load(rows, years=YEARS), treaties)
    later, earlier = (FIXED["ORF"] - 20).clip(0, 15).reshape(YEARS, 2).T
    on_river = np.stack([np.minimum(later, 15 - earlier), earlier], axis=1).ravel()
    on_both = (FIXED["ORF"] + FIXED["OSF"] - on_river - 50).clip(0, 20)
    assert recoveries(result) == pytest.approx([on_river.sum() / YEARS, on_both.sum() / YEARS])
    assert not any("drawn at random" in warning for warning in result.warnings)


def test_a_hazard_tables_column_of_perils_is_not_passed_over_in_silence():
    rows = pl.DataFrame({"year": 1, "event_id": [1, 2], "risk_id": 0, "Peril": ["ORF", "OSF"]})
    rows = rows.with_columns(probability=0.5, damage_mean=0.4, damage_sd=0.0)
    model = jf.load(rows, PORTFOLIO, years=YEARS, peril="ORF")
    assert any("'Peril' is not applied" in warning for warning in model.warnings)
