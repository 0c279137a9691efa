"""`sharp` with its Fourier certificate, from rows to return levels."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom, norm

import jaxflood as jf
from jaxflood.summary import stored
from tests.portfolios import columns, frames, table

EXACT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "exact_laws.py"))
FIXED = {"damage_mean": 1.0, "damage_sd": 0.0}
PERIODS = [5, 20, 100]
ENDS = ("mean_lower", "mean_upper", "interval_lower", "interval_upper")


def ends(source, **options):
    found = columns(jf.return_levels(source, return_periods=PERIODS, **options))
    return np.array([found[name] for name in ENDS])


@pytest.mark.parametrize("seed", range(0, 10, 2))  # one of each kind
def test_no_exact_law_is_crossed(seed):
    crossed = EXACT["crossings"](seed)
    assert len(crossed) == 4
    assert not crossed.total(), crossed


def test_neither_the_order_of_the_rows_nor_the_unit_of_money_matters():
    hazard, portfolio = frames()

    def in_unit(unit, rows=hazard):
        scaled = portfolio.with_columns(pl.col("value") * unit)
        return ends(jf.summarise(jf.load(rows, scaled, years=200))) / unit

    usual = in_unit(1)
    assert_allclose(in_unit(1, hazard.sample(fraction=1, shuffle=True, seed=0)), usual, rtol=1e-7)
    assert_allclose(in_unit(2.0**-20), usual, rtol=1e-7)
    # Any other unit sorts the terms into other octaves.
    assert np.all(np.abs(in_unit(1.4) - usual) <= 0.01 * (usual[3] - usual[2]))


def test_a_version_1_summary_has_a_valid_certificate():
    n, p, value = 2000, 0.05, np.array([1e5])
    model = table(100, year=[0], value=value, subrisks=n, probability=p, **FIXED)
    summary = jf.summarise(model)
    sums, _ = stored._from_version_1(summary.cells.select(stored._COLUMNS_1), {"warnings": ()})
    _, _, low, high = ends(replace(summary, sums=sums))[:, -1] * n / value
    exact = binom.ppf([0.025, 0.975], n, p)
    assert low <= exact[0]
    assert high >= exact[1]
    assert high - low < 1.1 * np.ptp(exact)


def test_the_certificate_holds_given_a_common_factor():
    n, p, rho, replicates = 2000, 0.05, 1e-3, 10_000
    rows = {"year": 0, "event_id": 0, "risk_id": 0, "value": 1.0 * n, "subrisks": n}
    model = jf.load(pl.DataFrame(rows | FIXED | {"probability": p}), years=100, correlation=rho)
    mean_lower, mean_upper, low, high = ends(jf.summarise(model), replicates=replicates)[:, -1]
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    given = norm.cdf((norm.ppf(p) + rho**0.5 * z) / (1 - rho) ** 0.5)
    cdf = binom.cdf(np.arange(n)[:, None], n, given) @ weights / weights.sum()
    exact = np.searchsorted(cdf, [0.025, 0.975])
    error = 4 * np.ptp(exact) / 3.92 / replicates**0.5
    assert mean_lower - error <= n * p <= mean_upper + error
    assert low - 2.68 * error <= exact[0]
    assert high + 2.68 * error >= exact[1]
    assert high - low < 1.15 * np.ptp(exact)
