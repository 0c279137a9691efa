"""Changes under a scenario, against separate calculations and a separate simulator."""

import json
from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.stats import beta, poisson
from typer.testing import CliRunner

import jaxflood as jf
from jaxflood.analyses.sensitivity import pairing
from jaxflood.analyses.sensitivity.trials import Draws
from jaxflood.cli.commands import app
from tests import simulator
from tests.portfolios import table

YEARS = 40  # of which the last 4 have no loss
RNG = np.random.default_rng(3)
LOSS = RNG.lognormal(4, 1, (36, 2, 2))  # by year, event and region
YEAR, EVENT, REGION = np.indices(LOSS.shape).reshape(3, -1)
TABLE = pl.DataFrame(
    {
        "year": YEAR + 1,
        "event_id": 2 * YEAR + EVENT,
        "Region": np.array(["North", "South"])[REGION],
        "loss": LOSS.ravel(),
    }
)
WEIGHTS = pl.DataFrame({"year": np.arange(1, YEARS + 1), "weight": RNG.dirichlet([9] * YEARS)})
RATES = pl.DataFrame({"event_id": [1, 1, 2], "Region": list("NSS"), "rate": [0.5, 0.5, 0.1]})
RATES = RATES.with_columns(loss=pl.Series([60.0, 40, 100]))


def layer(attachment, limit):
    terms = {"OccAttachment": attachment, "OccLimit": limit, "PlacedPercent": 0.8}
    return pl.DataFrame({"ReinsType": "CXL", "InuringPriority": 1, **terms})


def net_years(events, attachment, limit):
    return (events - 0.8 * np.clip(events - attachment, 0, limit)).sum(axis=-1)


def level_of(years, weights, period):
    """A loss's return period is one over the weight of the years down to it."""
    order = np.argsort(years)
    return np.interp(period, 1 / np.cumsum(weights[order][::-1])[::-1], years[order])


def by_scenario(study):
    return {row["scenario"]: row for row in study.levels}


@pytest.mark.parametrize("perspective", ["insured", "net", "ceded"])
def test_fixed_losses_change_exactly(perspective):
    model = jf.load(TABLE, years=YEARS)
    study = jf.sensitivity(
        model,
        shifts=[0.3],
        drop=["region=north", "event_id=7"],
        reweight=WEIGHTS,
        reinsurance=layer(150, 200),
        perspective=perspective,
        return_periods=[7],
    )
    even = np.full(YEARS, 1 / YEARS)
    events = LOSS.sum(axis=2)
    scenarios = [
        (events, even),
        (1.3 * events, even),
        (LOSS[..., 1], even),
        (np.where(np.arange(72).reshape(36, 2) == 7, 0, events), even),
        (events, WEIGHTS["weight"].to_numpy()),
    ]
    figures = []
    for events, weights in scenarios:
        gross = events.sum(axis=1)
        net = net_years(events, 150, 200)
        years = np.pad({"insured": gross, "net": net, "ceded": gross - net}[perspective], (0, 4))
        figures.append((level_of(years, weights, 7), years @ weights))
    base_level, base_aal = figures[0]
    for row, (level, aal) in zip(study.levels, figures, strict=True):
        expected = dict.fromkeys(["median", "estimate", "median_lower", "interval_upper"], level)
        expected |= {"change": level / base_level - 1, "difference": level - base_level}
        expected |= {"aal": aal, "aal_change": aal / base_aal - 1, "aal_difference": aal - base_aal}
        assert {name: row[name] for name in expected} == pytest.approx(expected, 1e-9, 1e-11)
        assert (row["exact"], row["aal_exact"], row["change_error"]) == (True, True, 0)
    assert (study.to_dict()["guarantee"], study.warnings) == ("proved", list(model.warnings))


def test_a_drawn_order_of_events_is_the_same_in_every_scenario():
    losses = pl.DataFrame({"year": 1, "event_id": [1, 2], "loss": [100.0, 60]})
    treaty = layer(10, 100).with_columns(AggLimit=90.0, PlacedPercent=1.0)
    options = {"reinsurance": treaty, "curve": "oep", "return_periods": [1]}
    study = jf.sensitivity(jf.load(losses, years=1), shifts=[0.01], **options)
    # The second event finds 0 or 40 left. It keeps 60 or 60, and after the shift 60.6 or 61.6.
    row = study.levels[1]
    assert row["difference"] == pytest.approx(1.1, abs=4 * 0.5 / np.sqrt(1000))
    assert row["difference_error"] == pytest.approx(0.5 / np.sqrt(1000), rel=4 / np.sqrt(2 * 31))
    assert not row["exact"]
    assert study.to_dict()["guarantee"] != "proved"
    assert "order" in str(study.warnings)


def test_a_treaty_takes_only_its_own_peril_of_an_event():
    peril = pl.col("Region").replace({"North": "ORF", "South": "OSF"})
    losses = TABLE.with_columns(Peril=peril).drop("Region")
    study = jf.sensitivity(
        jf.load(losses, years=YEARS),
        shifts=[0.3],
        flips=[1e-6],
        perturbations=2,
        drop="Peril=OSF",
        reinsurance=layer(50, 100).with_columns(ReinsPeril=pl.lit("ORF")),
        return_periods=[5],
    )
    for row, factors in zip(study.levels, [(1, 1), (1.3, 1.3), (1, 1), (1, 0)], strict=True):
        river, surface = np.moveaxis(LOSS * factors, -1, 0)
        years = net_years(river, 50, 100) + surface.sum(axis=1)
        expected = np.sort(years)[-8], years.sum() / YEARS
        tolerance = 1e-5 if row["coin"] else 1e-9
        assert (row["median"], row["aal"]) == pytest.approx(expected, rel=tolerance)

    rated = jf.load(losses.drop("year").with_columns(rate=0.01))
    with pytest.raises(jf.InputError, match="any treaty on some perils"):
        jf.sensitivity(
            rated,
            reweight=RATES,
            reinsurance=layer(50, 100).with_columns(ReinsPeril=pl.lit("ORF")),
        )


def assert_change(row, before, after):
    """The simulator's two sets of years share their random numbers."""
    levels = [np.sort(years)[:, -5] for years in (before, after)]
    averages = [years.mean(axis=1) for years in (before, after)]
    for name, (old, new) in {"difference": levels, "aal_difference": averages}.items():
        error = np.hypot((new - old).std() / np.sqrt(len(old)), row[f"{name}_error"])
        assert abs(row[name] - (new - old).mean()) <= 0.01 * abs((new - old).mean()) + 4 * error
    assert row["estimate"] == pytest.approx(levels[1].mean(), rel=0.02)


def test_a_correlation_changes_the_net_loss_as_it_does_in_a_simulator():
    attachment, limit = 1.2e6, 1e6
    study = jf.sensitivity(
        simulator.model(),
        correlations=[0.3],
        reinsurance=layer(attachment, limit),
        return_periods=[20],
    )
    years = [net_years(simulator.events(rho), attachment, limit) for rho in (0.0, 0.3)]
    assert_change(study.levels[1], *years)
    assert not study.levels[1]["aal_exact"]


def test_pairing_measures_a_change_that_is_far_below_the_noise_of_a_run():
    value = np.tile([1e6, 3e5, 1e3], 20)
    model = table(20, year=np.arange(60) // 3, value=value)
    small = {"risk_id": 2}
    rows = by_scenario(jf.sensitivity(model, drop=small, shifts=[1e-3], return_periods=[1.25, 5]))
    assert rows["shift +0.1%"]["change"] == pytest.approx(1e-3, rel=0.2)
    assert rows["shift +0.1%"]["change_error"] < 1e-4
    dropped = rows["drop risk_id=2"]
    assert -60 < dropped["difference"] <= 0
    assert dropped["aal_difference"] == pytest.approx(-1e3 * 0.3 * 0.2 / 20, rel=1e-9)
    assert dropped["aal_exact"]


@pytest.mark.parametrize("limit", [0, 200])
def test_coins_give_the_mean_of_every_way_that_they_can_fall(limit):
    (row,) = jf.sensitivity(
        jf.load(TABLE, years=YEARS),
        scenarios=["P4"],
        perturbations=20,
        reinsurance=layer(150, limit) if limit else None,
        return_periods=[5],
    ).levels
    years = [net_years(LOSS @ factors, 150, limit) for factors in product([0.75, 1.25], repeat=2)]
    levels = np.sort(years)[:, -8]
    aal = np.sum(years) / (4 * YEARS)
    assert row["aal"] == pytest.approx(aal, rel=1e-9, abs=4 * row["aal_difference_error"])
    assert row["aal_exact"] == (not limit)
    assert (row["interval_lower"], row["interval_upper"]) == pytest.approx(levels[[0, -1]])
    assert abs(row["estimate"] - np.mean(levels)) < 4 * row["difference_error"]
    assert row["difference_error"] == pytest.approx(np.std(levels) / np.sqrt(20), rel=0.4)


@pytest.mark.parametrize("statistic", [pairing.mean, pairing.median])
def test_the_stated_error_is_the_spread_over_seeds(statistic):
    rng = np.random.default_rng(0)
    changes = []
    for _ in range(200):
        before = rng.lognormal(0, 0.5, 256)
        after = before * 1.1 + rng.exponential(0.2, 256)
        changes.append(pairing.change(Draws(before, 8), Draws(after, 8), statistic))
    for name in ("difference", "share"):
        spread = np.std([getattr(change, name) for change in changes])
        stated = np.sqrt(np.mean([getattr(change, f"{name}_error") ** 2 for change in changes]))
        assert stated == pytest.approx(spread, rel=4 / np.sqrt(2 * 200))


def test_rates_are_dropped_and_reweighted_in_closed_form():
    rates = pl.DataFrame({"Event ID": [1, 9], "Frequency": [2.0, 1.0]})
    study = jf.sensitivity(
        jf.load(RATES),
        drop={"Region": "N"},
        reweight=rates,
        reinsurance=layer(50, 30),
        return_periods=[100],
    )
    # Every event loses 100, or 76 net. Without N the first loses 40, which is all kept.
    base, dropped, reweighted = study.levels
    assert base["median"] == pytest.approx(76 * poisson.isf(0.01, 0.6), rel=1e-3)
    assert reweighted["median"] == pytest.approx(76 * poisson.isf(0.01, 2.1), rel=1e-3)
    averages = [0.6 * 76, 0.5 * 40 + 0.1 * 76, 2.1 * 76]
    assert [row["aal"] for row in study.levels] == pytest.approx(averages, rel=1e-9)
    assert dropped["exact"]
    assert "no row for event '9'" in str(study.warnings)
    assert "no rate for event '2'" in str(study.warnings)


def test_a_hazard_table_with_rates_is_shifted_and_dropped():
    hazard = RATES.rename({"loss": "value"}).drop("Region").with_row_index("risk_id")
    model = jf.load(hazard.with_columns(probability=1.0, damage_mean=0.5, damage_sd=0.0))
    study = jf.sensitivity(model, shifts=[0.2], drop="risk_id=0", return_periods=[100])
    assert [row["aal"] for row in study.levels] == pytest.approx([30, 36, 15])
    assert study.levels[1]["change"] == pytest.approx(0.2, abs=1e-3)
    assert list(by_scenario(jf.sensitivity(model, return_periods=[100]))) == ["P0", "P1", "P2"]


def book(damage_sd):
    """Two accounts of 6 sites, which are all struck once a year. Account A has a layer."""
    sites = pl.DataFrame(
        {
            "PortNumber": "P",
            "AccNumber": np.repeat(["A", "B"], 6),
            "LocNumber": np.arange(12),
            "BuildingTIV": 100.0,
        }
    )
    accounts = pl.DataFrame(
        {
            "PortNumber": "P",
            "AccNumber": ["A", "B"],
            "PolNumber": "1",
            "LayerAttachment": [100.0, 0],
            "LayerLimit": [150.0, 400],
            "LayerParticipation": [0.5, 1],
        }
    )
    year, site = np.indices((10, 12)).reshape(2, -1)
    hazard = pl.DataFrame({"year": year, "event_id": year, "LocNumber": site})
    hazard = hazard.with_columns(probability=1.0, damage_mean=0.1 + 0.04 * pl.col("year"))
    return jf.load(hazard.with_columns(damage_sd=damage_sd), sites, years=10, accounts=accounts)


def net_of_book(damage):
    """`damage` is by site, along the last axis. Half of account B is ceded."""
    layered = 0.5 * np.clip(100 * damage[..., :6].sum(axis=-1) - 100, 0, 150)
    return layered + 0.5 * np.minimum(100 * damage[..., 6:].sum(axis=-1), 400)


@pytest.mark.parametrize("damage_sd", [0.0, 0.1])
def test_accounts_and_scoped_treaties_are_followed(damage_sd):

    treaty = {"ReinsNumber": 1, "ReinsType": "QS", "InuringPriority": 1, "PlacedPercent": 0.5}
    study = jf.sensitivity(
        book(damage_sd),
        shifts=[0.1],
        drop={"LocNumber": 3},
        reinsurance=pl.DataFrame(treaty),
        scope=pl.DataFrame({"ReinsNumber": 1, "PortNumber": "P", "AccNumber": "B"}),
        return_periods=[2],
    )
    mean = np.broadcast_to(0.1 + 0.04 * np.arange(10)[:, None], (500, 10, 12))
    uniforms = np.random.default_rng(0).random(mean.shape)

    def damage(factor):
        if not damage_sd:
            return factor * mean
        size = mean * (1 - mean) / damage_sd**2 - 1
        return beta.ppf(uniforms, factor * mean * size, (1 - factor * mean) * size)

    base = damage(1)
    before = net_of_book(base)
    changed = net_of_book(damage(1.1)), net_of_book(base * (np.arange(12) != 3))
    for row, after in zip(study.levels[1:], changed, strict=True):
        assert row["exact"] == row["aal_exact"] == (not damage_sd)
        if damage_sd:
            assert_change(row, before, after)
            unpaired = np.hypot(before.mean(axis=1).std(), after.mean(axis=1).std()) / np.sqrt(1000)
            assert row["aal_difference_error"] < unpaired / 2
        else:
            expected = np.sort(after)[0, -5], after.mean()
            assert (row["median"], row["aal"]) == pytest.approx(expected, rel=1e-9)


def test_an_oasis_run_follows_its_own_terms_and_treaties(shared):
    model = jf.load(shared / "oasis" / "piwind-10-insured")
    options = {"perspective": "net", "return_periods": [100], "replicates": 200}
    base, raised = jf.sensitivity(model, shifts=[0.1], **options).levels
    run = jf.return_levels(model, **options)
    assert (base["aal"], base["estimate"]) == pytest.approx((run.aal, run.levels[0]["estimate"]))
    assert raised["aal_change"] > 10 * raised["aal_change_error"] > 0


def weights(years, weight=1.0):
    return pl.DataFrame({"year": years, "weight": weight})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "Region=Nort"}, "no risk has 'Nort' in column 'Region'. Did you mean 'North'"),
        ({"drop": {"Region": 7}}, "values are 'North', 'South'"),
        ({"drop": "Zone=1"}, "no column 'Zone'. It has risk_id, value, Region, event_id"),
        ({"drop": "event_id=700"}, "no event has '700'"),
        ({"drop": "North"}, "COLUMN=VALUE"),
        ({"reweight": weights(range(2, 41))}, "no weight for year '1'"),
        ({"reweight": weights(range(1, 42))}, r"has 41 years.*\('41', "),
        ({"reweight": weights(range(1, 37))}, "sum to 36, though 4 of the 40"),
        ({"reweight": weights(range(1, 41), 0.0)}, "every weight is 0"),
        ({"reweight": weights([1, 2], [1, -1])}, "out of range.*row 2"),
        ({"reweight": weights([1, 1], [1, 2])}, "differs from.*row 2"),
        ({"reweight": RATES}, "takes a weight for each, and no rates"),
        ({"reweight": WEIGHTS, "method": "analytic"}, "cannot follow years of unequal weight"),
        ({"perspective": "net"}, "needs treaties"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.sensitivity(jf.load(TABLE, years=YEARS), **options)


def test_other_rates_are_refused_where_they_cannot_apply():
    with pytest.raises(jf.InputError, match="names none of the input's events"):
        jf.sensitivity(jf.load(RATES), reweight=RATES.with_columns(pl.col("event_id") + 5))
    with pytest.raises(jf.InputError, match="cannot go with a drawn catalogue"):
        jf.sensitivity(jf.load(RATES, years=100), reweight=RATES)


def test_years_that_a_table_omits_or_adds_are_warned_of():
    listed = weights([*range(1, 37), 99], 0.025)
    study = jf.sensitivity(jf.load(TABLE, years=YEARS), reweight=listed, return_periods=[5])
    assert "no weight for 3 of the 40 years" in str(study.warnings)
    assert "no row for year '99'" in str(study.warnings)
    assert study.levels[1]["aal_change"] == pytest.approx(0, abs=1e-12)


def test_the_command_records_a_line_that_repeats_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.write_csv("losses.csv")
    WEIGHTS.with_columns(note=pl.lit("wet")).write_csv("2050.csv")
    layer(150, 200).write_csv("cat.csv")
    line = "sensitivity losses.csv --years 40 --drop Region=North --drop Region=South"
    line += " --reweight 2050.csv --reinsurance cat.csv --return-periods 5 --out out"
    result = CliRunner().invoke(app, line)
    assert result.exit_code == 0, result.output
    assert "Average annual loss" in result.stdout
    saved = json.loads((tmp_path / "out/sensitivity.json").read_text())
    names = ["P0", "drop Region=North", "drop Region=South", "reweight 2050"]
    assert [row["scenario"] for row in saved["levels"]] == names
    assert (saved["inputs"][-1]["kind"], saved["inputs"][-1]["unused"]) == ("reweighting", ["note"])

    command = json.loads((tmp_path / "out/sensitivity_record.json").read_text())["command"]
    repeated = CliRunner().invoke(app, command.removeprefix("jaxflood ") + " --format json")
    assert json.loads(repeated.stdout) == saved
