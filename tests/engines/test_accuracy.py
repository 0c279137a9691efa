"""Against Oasis's own results, and on the synthetic portfolios at full size."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from tests.portfolios import columns, standard_error, synthetic

# Oasis's samples, and how close the estimate must come.
PIWIND = {"piwind-full": (500, 0.001), "piwind-10": (1000, 0.01)}
FLOAT32 = 1e-4  # the error of Oasis's sums


@cache
def piwind(folder):
    return jf.summarise(jf.load(folder, ignore_correlation=True))


@pytest.mark.parametrize("curve", ["aep", "oep"])
@pytest.mark.parametrize("name", PIWIND)
def test_piwind_agrees_with_oasis(shared, name, curve):
    folder, (samples, close) = shared / "oasis" / name, PIWIND[name]
    oasis = pl.read_csv(folder / "reference" / f"{curve}.csv")
    periods = oasis["return_period"].to_list()
    result = jf.return_levels(piwind(folder), curve=curve, return_periods=periods, tvar=True)
    found = columns(result)
    mean, low, median, high = oasis.select("mean", "q025", "q500", "q975").to_numpy().T
    error = (high - low) / 3.92 / np.sqrt(samples)
    for field, lower, upper, factor in (
        ("mean", mean, mean, 1),
        ("median", median, median, 1.26),
        ("interval", low, high, 2.68),
    ):
        slack = 4 * factor * error + FLOAT32 * mean
        assert np.all(found[f"{field}_lower"] <= lower + slack), field
        assert np.all(found[f"{field}_upper"] >= upper - slack), field
    assert np.all(np.abs(found["estimate"] - mean) <= close * mean + 3 * error + 1e-6)
    assert any("orrelation" in warning for warning in result.warnings)

    # Every period that Oasis lists, so those between two ranks too.
    ept = pl.read_csv(folder / "reference" / "gul_S1_ept.csv")
    tvar = ept.filter(EPCalc=3, EPType=4 if curve == "aep" else 2)
    periods = tvar["ReturnPeriod"].to_list()
    found = columns(
        jf.return_levels(piwind(folder), curve=curve, return_periods=periods, tvar=True)
    )
    theirs = tvar["Loss"].to_numpy()
    slack = 3 * error.max() + FLOAT32 * theirs
    assert np.all((found["tvar_lower"] <= theirs + slack) & (theirs - slack <= found["tvar_upper"]))
    assert np.all(np.abs(found["tvar_estimate"] - theirs) <= close * theirs + slack)


def widths(found):
    """Of the guaranteed intervals, over the estimate's."""
    ours, true = (found[f"{x}_upper"] - found[f"{x}_lower"] for x in ("interval", "estimate"))
    return ours / true


def test_sharp_is_narrow_on_the_standard_portfolio():
    summary = jf.summarise(synthetic(100_000, 1000))
    result = jf.return_levels(summary)
    sharp, b2 = columns(result), columns(jf.return_levels(summary, bound="b2"))
    assert np.all(widths(sharp) <= np.where(sharp["return_period"] < 5, 1.25, 1.05))
    long = sharp["return_period"] >= 200
    assert np.all((sharp["mean_upper"] / sharp["mean_lower"])[long] < 1.0005)
    assert np.all(b2["interval_lower"] <= sharp["interval_lower"])
    assert np.all(b2["interval_upper"] >= sharp["interval_upper"])
    assert not result.warnings


def test_the_estimate_matches_the_standard_method_on_the_small_portfolio():
    model, replicates = synthetic(10_000, 1000), 1000
    options = {"return_periods": [5, 10, 20, 50, 100, 200, 500]}
    found = columns(jf.return_levels(model, **options))
    truth = columns(jf.return_levels(model, method="standard", replicates=replicates, **options))
    assert np.all(widths(found)[1:] <= 1.25)
    error = standard_error(truth, replicates)
    assert np.all(np.abs(found["estimate"] - truth["estimate"]) <= 4 * error)
    for end in ("estimate_lower", "estimate_upper"):
        assert np.all(np.abs(found[end] - truth[end]) <= 4 * 2.68 * error)
    width = truth["catalogue_upper"] - truth["catalogue_lower"]
    for end in ("catalogue_lower", "catalogue_upper"):
        assert np.all(np.abs(found[end] - truth[end]) <= 0.02 * width)
