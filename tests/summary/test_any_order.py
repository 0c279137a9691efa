"""Under accounts and scoped treaties, the order and the files of the rows change no answer."""

import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from tests.analyses.test_accounts import ACCOUNTS, LOCATIONS, SCOPE, TREATIES, YEARS, hazard, houses
from tests.summary.test_cluster import client, replenish  # noqa: F401

PERIODS = [2, 10]


def in_files(rows, folder):
    """Shuffled, in three files of two formats, so that each event is in all of them."""
    folder.mkdir()
    shuffled = rows.sample(fraction=1, shuffle=True, seed=2)
    first, second, third = shuffled.iter_slices(len(rows) // 3 + 1)
    first.write_csv(folder / "a.csv")
    second.write_parquet(folder / "b.parquet")
    third.select(reversed(third.columns)).write_csv(folder / "c.csv")
    return folder


def net(rows, *, order=lambda table: table, **options):
    model = jf.load(rows, order(LOCATIONS), accounts=order(ACCOUNTS), years=YEARS)
    return jf.return_levels(
        model,
        reinsurance=order(TREATIES),
        scope=order(SCOPE),
        return_periods=PERIODS,
        **options,
    )


def figures(result):
    recoveries = {layer["name"]: layer["recovery"] for layer in result.layers}
    return recoveries | {row["return_period"]: row["estimate"] for row in result.levels}


def test_sure_losses_are_paid_the_same_in_any_order(tmp_path):
    rows = hazard().select("year", "event_id", "LocNumber").sort("event_id", "LocNumber")
    ratio = np.random.default_rng(3).uniform(0, 0.6, len(rows))
    rows = rows.with_columns(probability=1.0, damage_mean=ratio, damage_sd=0.0)
    tidy = figures(net(rows))
    untidy = figures(net(in_files(rows, tmp_path / "rows"), order=pl.DataFrame.reverse))
    assert min(tidy.values()) > 0
    assert untidy == pytest.approx(tidy, rel=1e-9)


def test_drawn_losses_agree_in_any_order_and_are_the_same_on_a_cluster(client, tmp_path):  # noqa: F811
    folder = in_files(hazard(), tmp_path / "rows")
    local = net(folder)
    assert figures(net(folder, client=client)) == pytest.approx(figures(local), rel=1e-9)
    tidy = net(hazard().sort("event_id", "LocNumber"))
    for one, other in zip(tidy.levels, local.levels, strict=True):
        error = np.hypot(one["sampling_error"], other["sampling_error"])
        assert abs(one["estimate"] - other["estimate"]) < 4 * error


def test_a_cluster_folds_houses_as_one_machine_does(client, tmp_path, assert_same):  # noqa: F811
    locations, accounts = houses()
    locations = locations.drop("LocDedCode1Building")
    accounts = accounts.drop("PolMinDed6All")
    rows = hazard().filter(pl.col("LocNumber") < len(locations))
    local = jf.summarise(jf.load(rows, locations, accounts=accounts, years=YEARS))
    folder = in_files(rows, tmp_path / "rows")
    model = jf.load(folder, locations.reverse(), accounts=accounts, years=YEARS)
    assert local.net
    assert_same(jf.summarise(model, client=client), local)
