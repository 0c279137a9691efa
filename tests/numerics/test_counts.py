import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson_binom

from jaxflood.engines.analytic.exceedances import YearLaws, count_above
from jaxflood.laws.estimate import Estimate
from jaxflood.numerics.counting import CHUNK

count = jax.jit(count_above, static_argnums=3)


def coins(chances, year=None):
    """Losses of 1 with these chances, and otherwise 0."""
    one = np.ones_like(chances)
    return YearLaws.of(Estimate(0 * one, one, chances, 200 * one, one, 0 * one), year)


def check(catalogue, chances, chunk):
    pmf = np.ones(1)
    for p in chances:
        pmf = np.convolve(pmf, [1 - p, p])
    mean, sd = chances.sum(), np.sqrt(chances @ (1 - chances))
    for rank in {max(round(mean + z * (sd + 1)), 1) for z in (-9, -6, -2, 0, 1, 4, 6, 9)}:
        result = count(catalogue, np.array([-1.0, 0.5, 1.0]), rank, chunk)
        assert_allclose(result.mean[1:], [mean, 0], atol=1e-9)
        assert_allclose(result.reaches[1:], [pmf[rank:].sum(), 0], atol=1e-8)
        assert_allclose(result.capped[1], pmf @ np.minimum(np.arange(len(pmf)), rank), atol=1e-6)


@pytest.mark.parametrize("chunk", [CHUNK, None])
@pytest.mark.parametrize("mean", [1e-6, 1e-4, 2e-3, 3e-3, 0.01, 0.5, 0.9975])
def test_count_matches_convolution(mean, chunk):
    chances = np.random.default_rng(0).beta(20 * mean, 20 * (1 - mean), 4096) / 2 + mean / 2
    check(coins(chances), chances, chunk)


def test_count_matches_scipy():
    chances = np.random.default_rng(1).random(64)
    result = count(coins(chances), np.array([0.5]), 30, CHUNK)
    assert_allclose(result.reaches, poisson_binom(chances).sf(29), atol=1e-10)


@pytest.mark.parametrize("chunk", [CHUNK, None])
def test_a_year_counts_once_however_many_of_its_events_exceed(chunk):
    rng = np.random.default_rng(2)
    chances, year = rng.choice([0, 0.1, 0.6, 1], 256), rng.integers(90, size=256)
    yearly = np.array([1 - np.prod(1 - chances[year == y]) for y in range(90)])
    check(coins(chances, year), yearly, chunk)
