"""A study of an event loss table, against runs of the tables that its scenarios describe."""

from itertools import product

import numpy as np
import polars as pl
import pytest

import jaxflood as jf

TABLE = pl.DataFrame(
    {"event_id": [1, 2, 3], "rate": [0.5, 0.1, 0.02], "loss": [1e3, 8e3, 3e4], "max_loss": 1e5}
)
SPREAD = 0.05  # the variance, as a share of the most that is possible. A shift keeps it


def scaled(factors):
    loss = pl.col("loss")
    table = TABLE.with_columns(loss * pl.Series(factors))
    return table.with_columns(loss_sd=(SPREAD * loss * (1e5 - loss)).sqrt())


def level(table, curve="aep"):
    (row,) = jf.return_levels(jf.load(table), return_periods=[100], curve=curve).levels
    return row["estimate"]


@pytest.mark.parametrize("curve", ["aep", "oep"])
def test_a_shift_gives_the_level_of_the_shifted_table(curve):
    study = jf.sensitivity(
        jf.load(scaled([1] * 3)), shifts=[0.2], return_periods=[100], curve=curve
    )
    for row, factor in zip(study.levels, [1, 1.2], strict=True):
        exact = level(scaled([factor] * 3), curve)
        assert row["median_lower"] <= exact <= row["median_upper"] < 1.002 * row["median_lower"]
    assert (study.to_dict()["guarantee"], study.to_dict()["years"]) == ("proved", None)


def test_coins_span_the_levels_of_every_way_that_they_can_fall(tmp_path):
    exact = [level(scaled(factors)) for factors in product([0.75, 1.25], repeat=3)]
    study = jf.sensitivity(jf.load(scaled([1] * 3)), scenarios=["P4"], return_periods=[100])
    (row,) = study.levels
    # Each of the 8 ways comes in under 3 of 100 perturbations with a chance of 2e-4.
    assert 0.997 * min(exact) < row["interval_lower"] <= min(exact)
    assert max(exact) <= row["interval_upper"] < 1.003 * max(exact)
    assert "Poisson rates" in str(study)
    study.save(tmp_path)
    assert (tmp_path / "sensitivity_100.png").exists()


def test_a_segment_has_one_coin_for_all_its_events():
    # The largest loss at 100 years is that of event 2, in which the regions' moves may cancel.
    table = pl.DataFrame(
        {"event_id": [1, 1, 2, 2], "rate": 0.5, "loss": [1.0, 2, 40, 60], "Region": list("NSNS")}
    )
    study = jf.sensitivity(jf.load(table), scenarios=["P4"], return_periods=[100], curve="oep")
    (row,) = study.levels
    assert (row["interval_lower"], row["interval_upper"]) == pytest.approx((75, 125))
    assert round(row["median_lower"]) in (95, 105)


def test_bundles_of_many_risks_keep_the_spread_of_independent_coins():
    rng = np.random.default_rng(0)
    loss = rng.uniform(1, 2, 400)
    table = pl.DataFrame({"event_id": range(400), "rate": 0.02, "loss": loss})
    study = jf.sensitivity(
        jf.load(table), scenarios=["P0", "P4"], return_periods=[2], perturbations=60, level=0.68
    )
    base, row = study.levels
    # The median of a year's total moves as its mean does, whose deviation is known.
    sd = 0.25 * 0.02 * np.sqrt(loss @ loss)
    brackets = row["median_upper"] - row["median_lower"]
    half_width = (row["interval_upper"] - row["interval_lower"] - brackets) / 2
    assert half_width == pytest.approx(
        sd, rel=3 * np.hypot(1 / np.sqrt(2 * 32), 0.96 / np.sqrt(60))
    )
    assert abs(row["median_lower"] - base["median_lower"]) < sd


def test_a_chosen_length_still_draws_a_catalogue():
    model = jf.load(scaled([1] * 3).with_columns(pl.col("rate") * np.pi), years=20)
    study = jf.sensitivity(model, scenarios=["P0"], return_periods=[5]).to_dict()
    assert (study["years"], study["guarantee"]) == (20, "simulated")
    assert study.keys() == jf.sensitivity(jf.load(TABLE), scenarios=["P0"]).to_dict().keys()
