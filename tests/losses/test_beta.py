import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxflood.losses.beta.terms import beta_terms
from tests.losses.rows import beta_rows


def losses(*rows):
    return beta_rows(*np.array(rows, float).T)


def with_means(*means):
    return losses(*((0.1, 100, 2, mean, 0.3) for mean in means))


def test_terms_of_many_rows_keep_their_order():
    columns = np.random.default_rng(0).random((5, 40_000))
    columns[2] = np.ceil(9 * columns[2])
    assert_array_equal(beta_rows(*columns).terms(), beta_terms(*columns))


@pytest.mark.parametrize("columns", [5, 7])
def test_no_rows(columns):
    empty = beta_rows(*np.empty((columns, 0)))
    assert np.shape(empty.terms()) == (8, 0)
    totals = empty.simulate(np.random.default_rng(0), np.empty(0, int), 2, 3)
    assert_array_equal(totals, np.zeros((2, 3)))


@pytest.mark.parametrize(
    ("shift", "balanced", "expected"),
    [
        (0.25, False, [0, 0.5, 0.95, 0.95, 0.97]),
        (-0.25, False, [0, 0.3, 0.675, 0.7125, 0.7275]),
        (0.25, True, [0, 0.5, 0.95, 0.95, 0.97]),
        (-0.25, True, [0, 0.3, 0.85, 0.95, 0.97]),
        (-2, False, [0, 0, 0, 0, 0]),
        (0, True, [0, 0.4, 0.9, 0.95, 0.97]),
    ],
)
def test_shifted_moves_only_the_mean(shift, balanced, expected):
    before = with_means(0, 0.4, 0.9, 0.95, 0.97)
    after = before.shifted(shift, balanced=balanced)
    assert_allclose(after.damage_mean, expected, rtol=1e-15)
    assert_array_equal(after.spread, before.spread)
    assert before.damage_mean[1] == 0.4


MIXED = [
    # probability, value, subrisks, mean, spread, deductible, limit
    (0.3, 900, 9, 0.1, 0.3, 5, 40),
    (0.9, 50, 1, 0.7, 0.01, 30, np.inf),
    (0.5, 400, 4, 0.25, 0, 10, 12),
    (0.6, 300, 3, 0.25, 1, 20, 50),
    (0.2, 200, 2, 1, 0.5, 0, 70),
    (1, 100, 5, 0.3, 0.999, 1, 15),
]


@pytest.mark.parametrize("columns", [5, 7], ids=["ground-up", "net"])
def test_simulation_has_the_moments_of_the_terms(columns):
    rows, draws = losses(*(row[:columns] for row in MIXED)), 100_000
    sample = rows.simulate(np.random.default_rng(1), np.arange(6), 6, draws)
    t = rows.terms()
    variance = t.count * t.variance
    fourth = t.count * (t.fourth - 3 * t.variance**2) + 3 * variance**2
    centred = sample - (t.count * t.mean)[:, None]
    for observed, expected in [
        (centred, 0),
        (centred**2, variance),
        (centred**3, t.count * t.third),
        (centred**4, fourth),
    ]:
        assert np.all(abs(observed.mean(1) - expected) < 4.5 * stats.sem(observed, axis=1))
    assert np.all((sample >= 0) & (sample <= (t.count * t.high)[:, None]))
    # Subrisks and rows are independent.
    assert abs(np.corrcoef(sample) - np.eye(6)).max() < 4.5 / np.sqrt(draws)


def test_simulated_damage_is_beta():
    rows = losses((1, 10, 1, 0.25 / 2.5, 1 / 3.5))
    sample = rows.simulate(np.random.default_rng(2), np.array([0]), 1, 20_000)[0]
    assert stats.kstest(sample, stats.beta(0.25, 2.25, scale=10).cdf).pvalue > 1e-3


def test_every_subrisk_lands_once_in_its_own_cell():
    rng = np.random.default_rng(3)
    subrisks = rng.integers(1, 30, 20_000).astype(float)
    subrisks[7] = 200_000
    certain, cell = rng.integers(2, size=20_000).astype(float), rng.integers(50, size=20_000)
    certain[7] = 1
    value = subrisks * rng.integers(1, 9, 20_000)
    rows = beta_rows(certain, value, subrisks, np.full(20_000, 0.5), np.zeros(20_000))
    totals = rows.simulate(rng, cell.astype(np.uint8), 52, 7)
    assert_array_equal(totals.T, [np.bincount(cell, certain * value / 2, 52)] * 7)


def test_a_million_subrisks_take_little_memory():
    rows = losses((0.5, 1e6, 1e6, 0.1, 0.3))
    tracemalloc.start()
    totals = rows.simulate(np.random.default_rng(4), np.array([0]), 1, 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # half of what the draws alone take
    assert abs(totals - 5e4).max() < 4.5 * np.sqrt(1e6 * rows.terms().variance[0])
