from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxflood.losses.beta.terms import beta_terms
from jaxflood.losses.terms import Terms


def enumerate_terms(law, count=3):
    """The terms of a list of (loss, probability), in exact arithmetic."""
    law = [(Fraction(x), Fraction(p)) for x, p in law if p > 0]
    mean = sum(x * p for x, p in law)
    central = [sum((x - mean) ** k * p for x, p in law) for k in (2, 3, 4)]
    low, high = min(law)[0], max(law)[0]
    chance = sum(p for x, p in law if x > low)
    return Terms(*np.array([count, mean, *central, low, high, chance], dtype=float))


LAWS = {
    "may be zero": [(0, 0.5), (1, 0.375), (7, 0.125)],
    "never zero": [(2, 0.25), (3, 0.75)],
    "fixed": [(5, 1)],
    "nothing": [(0, 1)],
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.parametrize("factor", [1e-3, 2.5, 1e12])
def test_scaled_matches_enumeration(law, factor):
    expected = enumerate_terms([(x * factor, p) for x, p in law])
    assert_allclose(enumerate_terms(law).scaled(factor), expected, rtol=1e-14)


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.parametrize("p", [0, 1e-15, 0.3, 1 - 1e-12, 1])
def test_thinned_matches_enumeration(law, p):
    exact = Fraction(p)
    expected = enumerate_terms([(0, 1 - exact), *((x, Fraction(q) * exact) for x, q in law)])
    assert_allclose(enumerate_terms(law).thinned(np.asarray(p, float)), expected, rtol=1e-14)


@pytest.mark.parametrize(("a", "b"), [(0.2, 2.3), (0.01, 0.02), (30, 4), (2, 2)])
@pytest.mark.parametrize("p", [1e-9, 0.2, 1])
def test_beta_terms_match_scipy(a, b, p):
    m1, m2, m3, m4 = (p * stats.beta(a, b, scale=250).moment(k) for k in (1, 2, 3, 4))
    central = (
        m2 - m1**2,
        m3 - 3 * m1 * m2 + 2 * m1**3,
        m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4,
    )
    terms = beta_terms(*np.array([p, 1000, 4, a / (a + b), 1 / (a + b + 1)]))
    assert_allclose(terms, [4, m1, *central, 0, 250, p], rtol=1e-9, atol=1e-8 * p)


@pytest.mark.parametrize("p", [0, 0.25, 1])
@pytest.mark.parametrize(
    ("value", "mean", "spread", "flooded"),
    [
        (300, 0.3, 0, [(30, 1)]),
        (300, 0.375, 1, [(0, 0.625), (100, 0.375)]),
        (300, 0, 0.4, [(0, 1)]),
        (300, 1, 0.4, [(100, 1)]),
        (300, 1, 1, [(100, 1)]),
        (0, 0.3, 0.4, [(0, 1)]),
    ],
)
def test_degenerate_damage_has_tight_support(p, value, mean, spread, flooded):
    terms = beta_terms(*np.array([p, value, 3, mean, spread], float))
    expected = enumerate_terms([(0, 1 - p), *((x, q * p) for x, q in flooded)])
    assert_allclose(terms, expected, rtol=1e-14)
    if expected.variance == 0:
        assert terms.low == terms.mean == terms.high


ROW = np.array([0.2, 1000, 4, 0.1, 0.3])


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-14), (np.float32, 1e-5)])
def test_jit_agrees_with_numpy_and_keeps_the_dtype(dtype, rtol):
    rows = np.array([ROW, [1, 10, 1, 0.5, 0], [0.3, 10, 2, 0.2, 1]], dtype).T
    on_host, on_device = beta_terms(*rows), jax.jit(jax.vmap(beta_terms))(*rows)
    assert all(isinstance(x, np.ndarray) and x.dtype == dtype for x in on_host)
    assert all(x.dtype == dtype for x in on_device)
    assert_allclose(on_device, on_host, rtol=rtol)


@pytest.mark.parametrize("argument", range(5))
def test_gradient_in_any_one_argument_matches_differences(argument):
    def moments(x):
        return jnp.stack(beta_terms(*ROW[:argument], x, *ROW[argument + 1 :])[1:5])

    x = ROW[argument]
    expected = (moments(x * (1 + 1e-6)) - moments(x * (1 - 1e-6))) / (2e-6 * x)
    assert_allclose(jax.jit(jax.jacrev(moments))(x), expected, rtol=1e-7)


def test_gradients_are_finite_on_the_edges():
    rows = np.array(np.meshgrid([0, 1], [0, 5], 1, [0, 0.5, 1], [0, 1]), float).reshape(5, -1)
    assert np.isfinite(jax.jit(jax.grad(lambda x: sum(beta_terms(*x)).sum()))(rows)).all()
