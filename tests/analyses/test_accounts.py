"""Accounts and scoped treaties, from `load` to a result, against a plain simulator and Oasis."""

import json
import shutil
from dataclasses import replace

import jax
import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr
from scipy.stats import beta
from typer.testing import CliRunner

import jaxflood as jf
from jaxflood.cli.commands import app
from jaxflood.engines.accounts import pools, scoring
from jaxflood.financial.book import settle
from jaxflood.financial.cutting import without_idle_cessions
from tests.readers.oasis.test_dependence import CAPPED
from tests.versions import enable_x64

YEARS = 10
EVENTS = 20  # two in each year
SITES = 300
PERIODS = [2, 5, 10]
RNG = np.random.default_rng(5)
BUILDING = RNG.uniform(80, 120, SITES).round()
CONTENTS = RNG.uniform(20, 40, SITES).round()
CHANCE = RNG.uniform(0.5, 0.9, EVENTS)
# Account A has two layers. Account B has the last 20 sites, with terms on their buildings.
IN_B = np.arange(SITES) >= SITES - 20
LOCATIONS = pl.DataFrame(
    {
        "PortNumber": "P",
        "AccNumber": np.where(IN_B, "B", "A"),
        "LocNumber": np.arange(SITES),
        "BuildingTIV": BUILDING,
        "ContentsTIV": CONTENTS,
        "LocDed1Building": np.where(IN_B, 15.0, 0),
        "Region": np.where(np.arange(SITES) % 3, "North", "South"),
    }
)
ACCOUNTS = pl.DataFrame(
    {
        "PortNumber": "P",
        "AccNumber": ["A", "A", "B"],
        "PolNumber": "1",
        "LayerNumber": [1, 2, 1],
        "LayerAttachment": [4000.0, 7000, 0],
        "LayerLimit": [3000.0, 2000, 500],
        "LayerParticipation": [0.1, 0.5, 1],
    }
)
TREATIES = pl.DataFrame(
    {
        "ReinsNumber": [3, 1, 2],
        "ReinsName": ["cat", "per risk", "surplus"],
        "ReinsType": ["CXL", "PR", "SS"],
        "RiskLevel": ["", "LOC", "LOC"],
        "RiskAttachment": [0.0, 20, 0],
        "RiskLimit": [0.0, 30, 0],
        "OccAttachment": [900.0, 0, 0],
        "OccLimit": [400.0, 0, 0],
        "AggLimit": [500.0, 0, 0],
        "PlacedPercent": [0.8, 1, 1],
        "InuringPriority": [2, 1, 1],
    }
)
SCOPE = pl.DataFrame(
    {
        "ReinsNumber": [1, 2, 3],
        "PortNumber": "P",
        "AccNumber": ["B", "A", None],
        "LocNumber": [None, "0", None],
        "CededPercent": [None, 0.6, None],
    }
)


def hazard():
    event, site = np.divmod(np.arange(EVENTS * SITES), SITES)
    rows = {"year": event // 2 + 1, "event_id": event, "LocNumber": site}
    rows |= {"probability": CHANCE[event], "alpha": 2.0, "beta": 5.0}
    return pl.DataFrame(rows).sample(fraction=1, shuffle=True, seed=1)


def load(locations=LOCATIONS, accounts=ACCOUNTS, **options):
    return jf.load(hazard(), locations, accounts=accounts, years=YEARS, **options)


def simulate(rho=0.0, replicates=1500):
    """Each figure by replicate and year, with every term written out."""
    rng = np.random.default_rng(6)
    latent = np.sqrt(1 - rho) * rng.standard_normal((replicates, EVENTS, SITES))
    latent += np.sqrt(rho) * rng.standard_normal((replicates, EVENTS, 1))
    grid = np.linspace(0, 1, 4001)
    ratio = np.interp(1 - ndtr(-latent) / CHANCE[:, None], beta.cdf(grid, 2, 5), grid)
    site = np.maximum(ratio * BUILDING - np.where(IN_B, 15, 0), 0) + ratio * CONTENTS
    a = site[..., ~IN_B].sum(-1, keepdims=True)
    b = site[..., IN_B].sum(-1, keepdims=True)
    paid_a = 0.1 * (a - 4000).clip(0, 3000) + 0.5 * (a - 7000).clip(0, 2000)
    paid = site * np.where(IN_B, np.minimum(1, 500 / (b + 1e-9)), paid_a / (a + 1e-9))
    per_risk = (paid[..., IN_B] - 20).clip(0, 30).sum(-1)
    surplus = 0.6 * paid[..., 0]
    insured = paid.sum(-1)
    in_cat = (insured - per_risk - surplus - 900).clip(0, 400)

    def by_year(events):
        return events.reshape(replicates, YEARS, 2).sum(-1)

    years = {"per risk": by_year(per_risk), "surplus": by_year(surplus)}
    years["cat"] = 0.8 * by_year(in_cat).clip(0, 500)
    years["ceded"] = sum(years.values())
    years["insured"] = by_year(insured)
    years["net"] = years["insured"] - years["ceded"]
    years["largest"] = insured.reshape(replicates, YEARS, 2).max(-1)
    years["South"] = by_year(paid[..., ::3].sum(-1))
    return years


@pytest.fixture(scope="module")
def plain():
    return simulate()


def error_of(draws):
    return draws.std() / np.sqrt(len(draws))


def assert_levels(rows, years, *, is_bracketed):
    for row in rows:
        levels = np.sort(years)[:, -YEARS // row["return_period"]]
        error = np.hypot(error_of(levels), levels.std() / np.sqrt(1000))
        assert abs(row["estimate"] - levels.mean()) < 4 * error
        if is_bracketed:
            slack = 3 * error_of(levels)
            assert row["mean_lower"] - slack < levels.mean() < row["mean_upper"] + slack


def assert_average(estimate, lower, upper, years):
    averages = years.mean(1)
    slack = 3 * error_of(averages)
    assert lower - slack < averages.mean() < upper + slack
    assert abs(estimate - averages.mean()) < 4 * averages.std() * np.sqrt(1 / 1000 + 1 / len(years))


def assert_reinsured(result, years):
    assert_levels(result.levels, years[result.perspective], is_bracketed=bool(result.bound))
    assert_average(result.aal, result.aal_lower, result.aal_upper, years[result.perspective])
    assert [layer["name"] for layer in result.layers] == ["per risk", "surplus", "cat"]
    for layer in result.layers:
        ends = layer["recovery_lower"], layer["recovery_upper"]
        assert_average(layer["recovery"], *ends, years[layer["name"]])


def test_the_insured_loss_is_that_of_a_plain_simulator(plain, tmp_path):
    result = jf.return_levels(load(), return_periods=PERIODS, curve="both", by="Region")
    assert (result.method, result.guarantee, result.aal_exact) == ("direct", "sampled", False)
    assert_levels(result.curves["aep"], plain["insured"], is_bracketed=True)
    assert_levels(result.curves["oep"], plain["largest"], is_bracketed=True)
    assert_average(result.aal, result.aal_lower, result.aal_upper, plain["insured"])
    assert_levels(result.segments[1]["levels"], plain["South"], is_bracketed=True)
    assert sum(part["aal"] for part in result.segments) == pytest.approx(result.aal)

    result.save(tmp_path)  # whose tables must be of the insured loss too
    assert pl.read_csv(tmp_path / "years.csv")["mean"].mean() == pytest.approx(result.aal)


@pytest.mark.parametrize(("method", "perspective"), [("standard", "net"), ("direct", "ceded")])
def test_scoped_treaties_recover_what_a_plain_simulator_does(plain, method, perspective):
    result = jf.return_levels(
        load(),
        reinsurance=TREATIES,
        scope=SCOPE,
        method=method,
        perspective=perspective,
        return_periods=PERIODS,
    )
    assert result.guarantee == ("simulated" if method == "standard" else "sampled")
    assert_reinsured(result, plain)


@pytest.mark.parametrize("rho", [0, 0.2])
def test_a_bounded_pool_brackets_the_net_loss(plain, rho, monkeypatch):
    monkeypatch.setattr(pools, "CHEAP", 0)
    model = load(correlation=rho)
    options = {"reinsurance": TREATIES, "scope": SCOPE, "return_periods": PERIODS}
    result = jf.return_levels(model, **options)
    assert ("model's correlation" in " ".join(str(result).split())) == bool(rho)
    years = simulate(rho) if rho else plain
    assert_reinsured(result, years)
    if not rho:  # only a pool that is bounded feels the bound
        loose = jf.return_levels(model, bound="hoeffding", **options)
        assert loose.aal_upper - loose.aal_lower > 3 * (result.aal_upper - result.aal_lower)
        assert_reinsured(loose, years)


def test_a_treaty_with_no_scope_is_on_the_whole_insured_loss(plain):
    treaty = {"ReinsType": "QS", "CededPercent": 0.25, "PlacedPercent": 1.0, "InuringPriority": 1}
    result = jf.return_levels(load(), reinsurance=pl.DataFrame(treaty), return_periods=PERIODS)
    assert_levels(result.levels, 0.75 * plain["insured"], is_bracketed=True)
    assert_average(result.aal, result.aal_lower, result.aal_upper, 0.75 * plain["insured"])


def test_the_ground_up_loss_leaves_the_accounts_out():
    expected = (BUILDING + CONTENTS).sum() * CHANCE.sum() * 2 / 7 / YEARS
    assert jf.summarise(load(ground_up=True)).aal == pytest.approx(expected)
    assert jf.summarise(load().ground_up()).aal == pytest.approx(expected)


def test_the_command_names_every_table(tmp_path):
    words = ["run", str(tmp_path / "hazard.csv"), "--years", "10", "--format", "json"]
    hazard().write_csv(tmp_path / "hazard.csv")
    tables = {"portfolio": LOCATIONS, "accounts": ACCOUNTS, "reinsurance": TREATIES, "scope": SCOPE}
    for flag, table in tables.items():
        table.write_csv(tmp_path / f"{flag}.csv")
        words += [f"--{flag}", str(tmp_path / f"{flag}.csv")]
    outcome = CliRunner().invoke(app, [*words, "--return-periods", "2,5,10"])
    result = json.loads(outcome.stdout)
    kinds = ["OED location file", "OED account file", "treaties", "scope of treaties"]
    assert [table["kind"] for table in result["inputs"][1:]] == kinds
    assert result["inputs"][1]["unused"] == ["Region"]
    assert result["perspective"] == "net"
    assert all(warning.startswith("A few years decide") for warning in result["warnings"])


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jf.return_levels(model, method="analytic"),
        lambda model: jf.return_levels(model, method="sir"),
    ],
)
def test_what_cannot_follow_accounts_is_refused(call):
    with pytest.raises(jf.InputError, match="cannot follow account terms"):
        call(load())


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"value": 1.0}, "values differ"),
        ({"LocCurrency": pl.Series(np.where(IN_B, "GBP", "EUR"))}, "one currency"),
    ],
)
def test_locations_that_a_book_cannot_serve_are_refused(columns, message):
    with pytest.raises(jf.InputError, match=message):
        load(LOCATIONS.with_columns(**columns))


def test_reinstatements_of_a_limit_on_each_risk_are_refused():
    treaties = TREATIES.with_columns(Reinstatement=pl.Series([None, 1, None]))
    with pytest.raises(jf.InputError, match="no OccLimit"):
        jf.return_levels(load(), reinsurance=treaties, scope=SCOPE)


def test_a_scope_needs_accounts_and_treaties():
    with pytest.raises(jf.InputError, match="with reinsurance="):
        jf.return_levels(load(), scope=SCOPE)
    with pytest.raises(jf.InputError, match="with accounts="):
        jf.return_levels(load(accounts=None), reinsurance=TREATIES, scope=SCOPE)


@pytest.mark.parametrize(
    ("run", "perspective", "replicates"),
    [("piwind-10-insured", "insured", 1000), ("piwind-10-insured", "net", 1000)],
)
def test_an_oasis_run_agrees_with_oasis(shared, run, perspective, replicates):
    folder = shared / "oasis" / run
    name = "il.json" if perspective == "insured" else "ri.json"
    oasis = json.loads((folder / "reference" / name).read_text())
    result = jf.return_levels(
        jf.load(folder),
        perspective=perspective,
        curve="both",
        replicates=replicates,
        return_periods=[row["return_period"] for row in oasis["aep"]],
    )
    slack = 3 * oasis["aal_error"]
    assert result.aal_lower - slack < oasis["aal"] < result.aal_upper + slack
    for curve in ("aep", "oep"):
        for ours, theirs in zip(result.curves[curve], oasis[curve], strict=True):
            slack = 3 * theirs["sd"] / np.sqrt(oasis["replicates"])
            assert ours["mean_lower"] - slack <= theirs["mean"] <= ours["mean_upper"] + slack
            error = theirs["sd"] * np.sqrt(1 / oasis["replicates"] + 1 / replicates)
            assert abs(ours["estimate"] - theirs["mean"]) <= 4 * error + 1e-6 * theirs["mean"]
    files = [table["file"] for table in result.inputs]
    assert any("fm_profile" in file for file in files)
    assert any("RI_1" in file for file in files) == (perspective == "net")


def test_back_allocation_by_ground_up_loss_is_refused_where_it_changes_a_total(shared, tmp_path):
    run = shutil.copytree(shared / "oasis" / "piwind-10-insured", tmp_path / "run")
    script = run / "run_kernel.sh"
    script.chmod(0o644)
    script.write_text(script.read_text().replace("fmpy -a2", "fmpy -a1"))
    model = jf.load(run)
    assert any("rule 1" in warning for warning in model.warnings)
    with pytest.raises(jf.InputError, match=r"run_kernel\.sh.*rule 1"):
        jf.return_levels(model, perspective="net")
    assert jf.summarise(jf.load(run, ground_up=True)).aal == pytest.approx(233_047, rel=0.01)


@pytest.mark.parametrize("rule", [1, 2, 3])
def test_the_items_of_a_capped_coverage_add_up_to_its_loss(rule, tmp_path):
    for batch in jf.load(CAPPED.write(tmp_path), allocation_rule=rule).batches():
        rows = np.arange(len(batch.cell))
        by_item = batch.losses.simulate_members(np.random.default_rng(1), rows, 50, {})
        by_row = batch.losses.simulate(np.random.default_rng(1), rows, len(rows), 50)
        np.testing.assert_allclose(by_item.sum(axis=0), by_row, rtol=1e-12)


def test_coverages_with_their_own_curves_add_up_under_an_account():
    depths = hazard().select("year", "event_id", "LocNumber", depth=1.0)
    curves = {"curve": list("aabb"), "depth": [0.0, 2, 0, 2], "damage_mean": [0.0, 0.4, 0, 0.8]}
    locations = LOCATIONS.with_columns(curve_building=pl.lit("a"), curve_contents=pl.lit("b"))
    options = {"accounts": ACCOUNTS, "years": YEARS, "vulnerability": pl.DataFrame(curves)}
    model = jf.load(depths, locations.drop("LocDed1Building"), **options)
    site = 0.2 * BUILDING + 0.4 * CONTENTS
    paid = 300 + 0.5 * np.clip(site[~IN_B].sum() - 7000, 0, 2000) + min(site[IN_B].sum(), 500)
    assert jf.return_levels(model, return_periods=PERIODS).aal == pytest.approx(2 * paid)


def houses(count=200):
    """Each is an account, with terms of every kind that folds, and a few that do not."""
    rng = np.random.default_rng(7)

    def sometimes(amounts):
        return np.where(rng.random(count) < 0.5, amounts, 0.0)

    is_share = rng.random(count) < 0.3
    key = {"PortNumber": "P", "AccNumber": np.arange(count)}
    locations = key | {
        "LocNumber": np.arange(count),
        "BuildingTIV": BUILDING[:count],
        "ContentsTIV": sometimes(CONTENTS[:count]),
        "LocDed1Building": sometimes(rng.uniform(0, 30, count)),
        "LocDedCode1Building": np.where(np.arange(count) < 5, 2, 0),
        "LocLimit3Contents": sometimes(rng.uniform(5, 20, count)),
        "LocDed6All": sometimes(np.where(is_share, 0.1, 8)),
        "LocDedType6All": is_share.astype(int),
    }
    accounts = key | {
        "PolNumber": "1",
        "PolLimit6All": sometimes(np.where(is_share, 0.7, 60)),
        "PolLimitType6All": is_share.astype(int),
        "PolMinDed6All": np.where(np.arange(count) % 40 == 9, 20.0, 0),
        "LayerAttachment": sometimes(5.0),
        "LayerParticipation": rng.uniform(0.2, 1, count),
    }
    return pl.DataFrame(locations), pl.DataFrame(accounts)


@pytest.mark.parametrize("rho", [0, 0.2])
def test_folded_houses_are_paid_what_the_whole_book_pays(rho):
    locations, accounts = houses()
    rows = hazard().filter(pl.col("LocNumber") < len(locations))
    model = jf.load(rows, locations, accounts=accounts, years=YEARS, correlation=rho)
    folded, left = pools.pooled(model)
    assert np.bincount(left.of_leaf).max() > 0.8 * len(left.of_leaf)

    insurance = model.insurance
    (batch,) = folded.batches()
    _, first_row = np.unique(batch.risk, return_index=True)
    tiers = getattr(batch.losses, "marginal", batch.losses).tiers.take(first_row)
    ratio = np.random.default_rng(8).random((len(locations), 30))
    by_risk = tiers.pay(ratio.T * model.portfolio["value"].to_numpy()).T
    by_pool = np.zeros((len(left.book.value), 30))
    np.add.at(by_pool, left.of_leaf, by_risk[insurance.risk] * insurance.share[:, None])
    with enable_x64():
        losses = ratio[insurance.risk] * insurance.book.value[:, None]
        expected = np.sum(jax.jit(settle)(insurance.book, losses).insured, axis=0)
        paid = np.sum(jax.jit(settle)(left.book, by_pool).insured, axis=0)
        np.testing.assert_allclose(paid, expected, rtol=1e-9)


def test_folding_and_pooling_leave_the_net_loss_as_it_was(monkeypatch):
    monkeypatch.setattr(pools, "CHEAP", 0)
    locations, accounts = houses()
    rows = hazard().filter(pl.col("LocNumber") < len(locations))
    model = jf.load(rows, locations, accounts=accounts, years=YEARS)
    treaty = TREATIES[1].with_columns(RiskAttachment=130.0)
    options = {"reinsurance": treaty, "scope": pl.DataFrame({"ReinsNumber": [1]})}
    options["return_periods"] = PERIODS
    fast = jf.return_levels(model, **options)
    unfolded = replace(model, insurance=replace(model.insurance, is_foldable=None))
    drawn = jf.return_levels(unfolded, method="standard", **options)
    for ours, plain in zip(fast.levels, drawn.levels, strict=True):
        slack = 4 * plain["sampling_error"]
        assert ours["mean_lower"] - slack < plain["estimate"] < ours["mean_upper"] + slack
        assert abs(ours["estimate"] - plain["estimate"]) < np.sqrt(2) * slack


def test_a_risk_that_cannot_reach_a_treaty_is_left_out_of_it():
    treaty = TREATIES[1].with_columns(RiskAttachment=130.0)
    scope = pl.DataFrame({"ReinsNumber": [1], "AccNumber": ["B"]})
    book = load().insurance.read_scoped_treaties(treaty, scope).book
    (stage,) = without_idle_cessions(book).treaties
    assert len(stage.origin) == 2 * np.sum(IN_B & (BUILDING + CONTENTS > 130))


def test_a_giant_is_drawn_beside_its_bounded_pool(monkeypatch):
    monkeypatch.setattr(pools, "CHEAP", 0)
    # This book folds whole, which would give its exact average with no pool.
    monkeypatch.setattr("jaxflood.analyses.levels.folded_if_possible", lambda source, _: source)
    building = np.where(np.arange(SITES) == 7, 50_000, BUILDING)
    locations = LOCATIONS.drop("LocDed1Building").with_columns(BuildingTIV=building)
    accounts = ACCOUNTS.select("PortNumber", "AccNumber", "PolNumber", LayerParticipation=0.1)[1:]
    model = load(locations, accounts)
    exact = 0.1 * (building + CONTENTS).sum() * CHANCE.sum() * 2 / 7 / YEARS
    tight = jf.return_levels(model, return_periods=PERIODS)
    loose = jf.return_levels(model, return_periods=PERIODS, bound="hoeffding")
    assert loose.aal_lower < tight.aal_lower < exact < tight.aal_upper < loose.aal_upper
    assert tight.aal_upper - tight.aal_lower < 0.05 * exact


def test_each_building_of_an_aggregate_has_its_part_of_the_site_terms():
    locations = LOCATIONS.with_columns(NumberOfBuildings=3, IsAggregate=1, LocLimit6All=45.0)
    result = jf.return_levels(load(locations), return_periods=PERIODS)

    rng = np.random.default_rng(9)
    shape = 400, EVENTS, 3, SITES
    ratio = rng.beta(2, 5, shape) * (rng.random(shape) < CHANCE[:, None, None])
    building = np.maximum(ratio * BUILDING - np.where(IN_B, 15, 0), 0) + ratio * CONTENTS
    site = np.minimum(building, 45).mean(axis=2)
    a = site[..., ~IN_B].sum(-1)
    paid = 0.1 * (a - 4000).clip(0, 3000) + 0.5 * (a - 7000).clip(0, 2000)
    paid += np.minimum(site[..., IN_B].sum(-1), 500)
    years = paid.reshape(-1, YEARS, 2).sum(-1)
    assert_average(result.aal, result.aal_lower, result.aal_upper, years)
    assert_levels(result.levels, years, is_bracketed=True)

    with pytest.raises(jf.InputError, match=r"Location 0 has IsAggregate 1.*own row"):
        jf.return_levels(load(locations.with_columns(LocMinDed6All=5.0)))


def test_the_device_draws_an_oasis_run_as_oasis_does(shared, monkeypatch):
    monkeypatch.setattr(scoring, "WORTH_A_KERNEL", 0)
    test_an_oasis_run_agrees_with_oasis(shared, "piwind-10-insured", "net", 1000)


def test_other_treaties_leave_the_insured_draws_as_they_were():
    plain = jf.return_levels(load(), return_periods=PERIODS, replicates=50)
    options = {"reinsurance": TREATIES, "scope": SCOPE, "replicates": 50}
    net = jf.return_levels(load(), return_periods=PERIODS, **options)
    recovered = sum(layer["recovery"] for layer in net.layers)
    assert net.aal + recovered == pytest.approx(plain.aal, rel=1e-9)


def test_the_terms_of_a_location_frame_are_listed_as_used():
    (table,) = (table for table in load().provenance.tables if table.kind == "OED location file")
    assert table.unused == ("Region",)


def with_a_rare_giant(**keywords):
    """The giant's mean loss is 50,000, and it has a claim in one replicate of 10,000."""
    rows = pl.DataFrame({"year": 1, "event_id": 1, "LocNumber": [1, 2], "probability": [1.0, 1e-4]})
    rows = rows.with_columns(damage_mean=0.5, damage_sd=0.1)
    locations = pl.DataFrame(
        {"AccNumber": ["A", "B"], "LocNumber": [1, 2], "BuildingTIV": [1e3, 1e9]}
    )
    accounts = pl.DataFrame(
        {"AccNumber": ["A", "B"], "PolNumber": "1", "LayerParticipation": [0.1, 1.0]}
    )
    model = jf.load(rows, locations, accounts=accounts, years=1)
    return jf.return_levels(model, return_periods=[1], **keywords)


def test_a_book_whose_terms_all_fold_has_an_exact_average():
    result = with_a_rare_giant()
    assert result.aal_exact
    assert result.aal == pytest.approx(50 + 50_000, rel=1e-9)


def sure_book():
    """Account A pays 800, and B pays 1000."""
    locations = pl.DataFrame({"AccNumber": ["A", "B"], "LocNumber": [1, 2], "BuildingTIV": 2000.0})
    accounts = pl.DataFrame({"AccNumber": ["A", "B"], "PolNumber": "1", "LayerLimit": [800.0, 0]})
    rows = locations.select("LocNumber", year=1, event_id=1, damage_mean=0.5, damage_sd=0.0)
    return jf.load(rows.with_columns(probability=1.0), locations, accounts=accounts, years=1)


def test_overlapping_scoped_treaties_cede_no_more_than_the_loss_that_they_see():
    shares = pl.DataFrame(
        {"ReinsNumber": [1, 2], "ReinsType": "QS", "InuringPriority": 1, "PlacedPercent": 0.8}
    )
    options = {"reinsurance": shares, "scope": shares.select("ReinsNumber", AccNumber=pl.lit("B"))}
    options |= {"perspective": "ceded", "by": "AccNumber"}
    result = jf.return_levels(sure_book(), return_periods=[1], **options)
    assert result.aal == result.levels[0]["estimate"] == pytest.approx(1000)
    assert [row["net"]["aal"] for row in result.segments] == pytest.approx([800, 0], abs=1e-6)
    assert jf.allocate(sure_book(), return_period=1, **options).estimate == pytest.approx(1000)


@pytest.mark.parametrize(
    ("terms", "net"),
    [
        ({"ReinsType": "QS", "CededPercent": 0.5, "AccNumber": "B"}, 1300),
        ({"ReinsType": "PR", "RiskLevel": "LOC", "RiskAttachment": 500.0}, 1000),
    ],
)
def test_a_treaty_with_no_table_of_scopes_covers_what_its_row_selects(terms, net):
    treaty = pl.DataFrame([terms | {"InuringPriority": 1, "PlacedPercent": 1.0}])
    result = jf.return_levels(sure_book(), reinsurance=treaty, return_periods=[1])
    assert result.aal == pytest.approx(net)
    assert any("has no --scope" in warning for warning in result.warnings)


def test_a_giant_that_no_replicate_holds_and_overlapping_scopes_are_warned_of():
    shares = pl.DataFrame(
        {"ReinsNumber": [1, 2], "ReinsType": "QS", "InuringPriority": 1, "PlacedPercent": 0.8}
    )
    scope = pl.DataFrame({"ReinsNumber": [1, 2], "AccNumber": "A"})
    result = with_a_rare_giant(reinsurance=shares, scope=scope, replicates=100)
    assert result.aal_lower <= 50_000 <= result.aal_upper
    assert any("too few claims of the largest" in warning for warning in result.warnings)
    assert any("cede more than 100%" in warning for warning in result.warnings)
