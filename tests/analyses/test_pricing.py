"""The price of each layer, and programmes side by side."""

import json

import jax
import numpy as np
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxflood as jf
from jaxflood.cli.commands import app
from tests import simulator
from tests.simulator import PERIODS, YEARS, assert_levels, assert_near

M = 1e6
TABLE_YEARS = 400


def treaties(*rows):
    usual = {"ReinsType": "CXL", "InuringPriority": 1, "PlacedPercent": 1.0}
    return pl.DataFrame([usual | row for row in rows], infer_schema_length=None)


def layer(attachment, limit, **more):
    return {"OccAttachment": float(attachment), "OccLimit": float(limit)} | more


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(5)
    year = np.sort(rng.integers(1, TABLE_YEARS + 1, 1500))
    return pl.DataFrame(
        {"Year": year, "EventId": np.arange(len(year)), "Loss": 10 * rng.pareto(1.3, len(year))}
    )


@pytest.fixture(scope="module")
def fixed(table):
    return jf.load(table, years=TABLE_YEARS)


def by_hand(table, attachment, limit, charges, placed=1.0):
    """Each year's recovery and reinstatement premium per premium, one event at a time."""
    paid = np.zeros(TABLE_YEARS)
    reinstated = np.zeros(TABLE_YEARS)
    for year, losses in table.group_by("Year").agg("Loss").iter_rows():
        cover = limit
        left = [[charge, limit] for charge in charges]
        for loss in losses:
            used = min(max(loss - attachment, 0), cover)
            paid[year - 1] += placed * used
            cover -= used
            for reinstatement in left:
                amount = min(limit - cover, reinstatement[1])
                reinstatement[1] -= amount
                cover += amount
                reinstated[year - 1] += reinstatement[0] * amount / limit
    return paid, reinstated


@pytest.mark.parametrize(
    ("count", "listed", "charges"),
    [
        (3, "0;0.5;1", [0, 0.5, 1]),
        (2, "125%; 100%;", [1.25, 1]),
        (2, "0,5;1", [0.5, 1]),
        (2, "0.75", [0.75] * 2),
        (0, "1", []),
        (None, "1", [1] * 50),
        (2, None, [0, 0]),
    ],
)
def test_a_layer_on_fixed_losses_equals_the_sum_by_hand(table, fixed, count, listed, charges):
    terms = layer(8, 12, PlacedPercent=0.8, ReinsPremium=9.0)
    terms |= {"Reinstatement": count, "ReinstatementCharge": listed}
    (row,) = jf.return_levels(fixed, reinsurance=treaties(terms)).layers
    paid, reinstated = by_hand(table, 8, 12, charges, placed=0.8)
    expected = {
        "recovery": paid.mean(),
        "recovery_sd": paid.std(),
        "catalogue_error": stats.sem(paid),
        "reinstatement_premium": 9 * reinstated.mean(),
        "loss_on_line": paid.mean() / (0.8 * 12),
        "rate_on_line": 9 / (0.8 * 12),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("count", "listed", "aggregate_limit", "expected"),
    [(2, "1", 150, 5), (None, "1", 150, 5), (1, "1", 100, 0), (3, "0;1;1", 250, 5)],
)
def test_no_more_is_reinstated_than_the_aggregate_limit_allows(
    count, listed, aggregate_limit, expected
):
    losses = pl.DataFrame({"Year": 1, "EventId": [1, 2, 3], "Loss": 200.0})
    terms = layer(100, 100, AggLimit=aggregate_limit, ReinsPremium=10.0)
    terms |= {"Reinstatement": count, "ReinstatementCharge": listed}
    (row,) = jf.return_levels(jf.load(losses, years=1), reinsurance=treaties(terms)).layers
    assert row["reinstatement_premium"] == pytest.approx(expected, rel=1e-9)


def test_a_layer_that_few_years_or_none_reach_is_warned_of(table, fixed):
    largest = table.sort("Loss").row(-1, named=True)
    second = table["Loss"].sort()[-2]
    programme = treaties(
        layer(8, 12, ReinsName="working"),
        layer(second, largest["Loss"] - second, ReinsName="remote"),
        layer(2 * largest["Loss"], 10, ReinsName="unreached"),
    )
    few, none = jf.return_levels(fixed, reinsurance=programme, return_periods=[10]).warnings
    assert f"'remote': year {largest['Year']} alone gives 100%" in few
    assert "No year reaches 'unreached'" in none


def test_programmes_on_fixed_losses_equal_the_sums_by_hand(table, fixed):
    charged = {"Reinstatement": 1, "ReinstatementCharge": "1"}
    offers = {
        "low": treaties(layer(50, 100, ReinsPremium=60.0, **charged)),
        "high": treaties(layer(150, 2000, **charged)),
        "dear": treaties(layer(50, 100, ReinsPremium=90.0, **charged)),
    }
    pricing = jf.price(fixed, offers, load=0.2, return_periods=[20, 200])
    gross = np.bincount(table["Year"] - 1, table["Loss"], TABLE_YEARS)
    terms = [(50, 100, 60), (150, 2000, None), (50, 100, 90)]
    for structure, (attachment, limit, premium) in zip(pricing.structures, terms, strict=True):
        paid, reinstated = by_hand(table, attachment, limit, [1])
        premium = premium or paid.mean() + 0.2 * paid.std()
        worst = np.sort(gross - paid)[::-1]
        worst_gross = np.sort(gross)[::-1]
        level = structure["levels"][1]
        assert structure["aal"] == pytest.approx(worst.mean(), rel=1e-9)
        assert level["estimate"] == pytest.approx(worst[1], rel=1e-9)
        assert level["tvar_estimate"] == pytest.approx(worst[:2].mean(), rel=1e-9)
        assert level["relief"] == pytest.approx(worst_gross[1] - worst[1], rel=1e-9)
        cost = premium * (1 + reinstated.mean()) - paid.mean()
        assert structure["cost"] == pytest.approx(cost, rel=1e-9)
    assert [row["name"] for row in pricing.structures] == list(offers)
    assert [row["efficient"] for row in pricing.structures][1:] == [True, False]
    assert pricing.gross["aal"] == pytest.approx(gross.mean(), rel=1e-9)


def test_a_cost_with_no_premium_is_unknown_and_warned_of(fixed):
    pricing = jf.price(fixed, [treaties(layer(8, 12))], return_periods=[10])
    assert pricing.structures[0]["cost"] is pricing.structures[0]["efficient"] is None
    assert any("--load" in warning for warning in pricing.warnings)


CHARGED = {"Reinstatement": 1, "ReinstatementCharge": "1", "ReinsPremium": 1e5}
QUOTA_SHARE = treaties({"ReinsType": "QS", "PlacedPercent": 0.25, "ReinsPremium": 7e5})


@pytest.mark.parametrize(("rho", "method"), [(0.0, "auto"), (0.3, "auto"), (0.3, "standard")])
def test_programmes_on_uncertain_losses_match_the_simulator(rho, method):
    events = simulator.events(rho)
    source = simulator.model(rho) if method == "standard" else simulator.summary(rho)
    offers = [treaties(layer(M, 0.4 * M, **CHARGED)), QUOTA_SHARE]
    pricing = jf.price(source, offers, method=method, return_periods=PERIODS)
    excess, share = pricing.structures

    paid = np.minimum(np.clip(events - M, 0, 0.4 * M).sum(axis=2), 0.8 * M)
    reinstatement_premium = 1e5 * np.minimum(paid / (0.4 * M), 1)
    assert_levels(pricing.gross["levels"], events.sum(axis=2))
    assert_levels(excess["levels"], events.sum(axis=2) - paid)
    (row,) = excess["layers"]

    def near(samples, estimate):
        assert_near(samples, estimate, lower=-np.inf, upper=np.inf)

    near(reinstatement_premium.mean(axis=1), row["reinstatement_premium"])
    near((paid - reinstatement_premium).mean(axis=1), 1e5 - excess["cost"])
    near(((paid - paid.mean()) ** 2).mean(axis=1), row["recovery_sd"] ** 2)
    means = paid.mean(axis=0)
    variance_of_means = (paid - means.mean()) @ (means - means.mean()) / (YEARS - 1)
    near(variance_of_means, YEARS * row["catalogue_error"] ** 2)

    # Only the same draws would leave exactly three quarters of each level.
    for net, gross in zip(share["levels"], pricing.gross["levels"], strict=True):
        assert net["estimate"] == pytest.approx(0.75 * gross["estimate"], rel=1e-9)


def test_a_programme_has_the_figures_of_its_own_run_and_other_amounts_compile_nothing(caplog):
    def offer(attachment):
        return treaties(layer(attachment, 0.4 * M, **CHARGED))

    source = simulator.summary()
    jf.price(source, [offer(0.8 * M), offer(0.9 * M)], return_periods=PERIODS)
    with jax.log_compiles():
        pricing = jf.price(source, [offer(1.2 * M), offer(M)], return_periods=PERIODS)
    assert "Compiling" not in caplog.text
    run = jf.return_levels(source, reinsurance=offer(M), return_periods=PERIODS, tvar=True)
    structure = pricing.structures[1]
    assert structure["layers"] == run.layers
    assert structure["aal"] == run.aal
    for priced, alone in zip(structure["levels"], run.levels, strict=True):
        assert {name: priced[name] for name in alone} == alone


@pytest.mark.parametrize(
    ("terms", "paid_of", "reinstated_of"),
    [
        ({}, lambda n: n, lambda n: n),
        ({"Reinstatement": 1}, lambda n: np.minimum(n, 2), lambda n: np.minimum(n, 1)),
        ({"AggAttachment": 50.0}, lambda n: np.maximum(n - 1, 0), lambda n: np.maximum(n - 1, 0)),
    ],
)
def test_a_layer_on_rates_follows_the_poisson_count(terms, paid_of, reinstated_of):
    rates = pl.DataFrame({"EventId": [1, 2, 3], "Rate": [0.3, 0.4, 2], "Loss": [200.0, 500, 60]})
    priced = layer(100, 50, PlacedPercent=0.5, ReinsPremium=9.0, ReinstatementCharge="0.5")
    programme = treaties(priced | terms)
    (row,) = jf.return_levels(jf.load(rates), reinsurance=programme, perspective="ceded").layers
    count = np.arange(40)
    chance = stats.poisson(0.7).pmf(count)
    paid = 25 * paid_of(count)
    sd = np.sqrt(chance @ paid**2 - (chance @ paid) ** 2)
    assert row["recovery_sd"] == pytest.approx(sd, rel=1e-3)
    assert row["reinstatement_premium"] == pytest.approx(4.5 * chance @ reinstated_of(count), 1e-3)
    assert row["catalogue_error"] is None


def test_programmes_on_rates_share_their_years_if_any_needs_them():
    rates = pl.DataFrame({"EventId": [1, 2, 3], "Rate": [0.3, 0.4, 2], "Loss": [201.0, 507, 61]})
    unreached = treaties(layer(1e5, 50, Reinstatement=1))
    offers = [unreached, treaties(layer(100, 50, Reinstatement=1)), treaties(layer(100, 50))]
    pricing = jf.price(jf.load(rates, years=20_000), offers)
    none, counted, unlimited = ([row["relief"] for row in s["levels"]] for s in pricing.structures)
    assert none == pytest.approx([0] * 8, abs=1e-9)
    assert np.all(np.array(counted) <= np.array(unlimited) + 1e-9)
    assert pricing.guarantee == "simulated"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"ReinsPremium": -1.0}, "'ReinsPremium'.*row 2"),
        ({"Reinstatement": 3, "ReinstatementCharge": "1;1"}, "does not fit the count.*row 2"),
        ({"ReinstatementCharge": "1;1"}, "does not fit the count"),
        ({"Reinstatement": 2, "ReinstatementCharge": "0,1"}, "is not a list of charges"),
        ({"Reinstatement": 2, "ReinstatementCharge": "1;;1"}, "is not a list of charges"),
        ({"Reinstatement": 1, "ReinstatementCharge": "100"}, "outside 0 to 5"),
        ({"Reinstatement": 1, "ReinstatementCharge": "-1"}, "outside 0 to 5"),
    ],
)
def test_a_bad_price_is_refused_with_its_place(fixed, terms, message):
    with pytest.raises(jf.InputError, match=f"Programme 2: .*{message}"):
        jf.price(fixed, [QUOTA_SHARE, treaties(layer(1, 2), layer(8, 12, **terms))])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reinsurance": []}, "needs a table of treaties"),
        ({"reinsurance": [QUOTA_SHARE], "load": -1}, "is a number of standard deviations"),
        (
            {"reinsurance": [QUOTA_SHARE] * 2, "scope": ["s.csv"]},
            "programmes is 2, and of scopes 1",
        ),
        ({"reinsurance": [QUOTA_SHARE], "curve": "both"}, "curve must be one of"),
    ],
)
def test_bad_arguments_are_refused(fixed, keywords, message):
    with pytest.raises(jf.InputError, match=message):
        jf.price(fixed, **keywords)


def test_the_command_saves_its_files_and_can_be_repeated(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.write_csv("losses.csv")
    for folder, attachment in ("old", 8), ("new", 30):
        (tmp_path / folder).mkdir()
        treaties(layer(attachment, 40)).write_csv(f"{folder}/cat.csv")
    words = f"price losses.csv --years {TABLE_YEARS} --load 0.1 --out priced"
    words += " --reinsurance old/cat.csv --reinsurance new/cat.csv"
    printed = CliRunner().invoke(app, words)
    assert printed.exit_code == 0, printed.output
    assert "Efficient" in printed.stdout
    saved = json.loads((tmp_path / "priced/pricing.json").read_text())
    assert [row["name"] for row in saved["structures"]] == ["old/cat.csv", "new/cat.csv"]
    assert pl.read_csv("priced/pricing_layers.csv")["attachment"].to_list() == [8, 30]
    assert "new/cat.csv" in (tmp_path / "priced/pricing.html").read_text()

    record = json.loads((tmp_path / "priced/pricing_record.json").read_text())
    assert len(record["inputs"]) == 3
    again = record["command"].removeprefix("jaxflood ") + " --format json"
    assert json.loads(CliRunner().invoke(app, again).stdout) == saved
