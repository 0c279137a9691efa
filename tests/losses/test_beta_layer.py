import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxflood.losses.beta.net import Columns, net_terms_by_recurrence
from jaxflood.losses.device import by_rows
from tests.losses.rows import beta_rows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def terms(*row):
    return beta_rows(*np.array([row], float).T).terms()


def by_incomplete_beta(a, b, d, u):
    """The masses below d and above u, and the integrals of (x - d)^k between them."""
    raw = [mp.betainc(a + j, b, d, u) / mp.beta(a, b) for j in range(5)]
    inside = [
        sum(mp.binomial(k, j) * raw[j] * (-d) ** (k - j) for j in range(k + 1)) for k in range(5)
    ]
    return mp.betainc(a, b, 0, d, True), mp.betainc(b, a, 0, 1 - u, True), inside


def by_quadrature(a, b, d, u):
    """The same for a bell-shaped law, on panels that widen away from the mean and the kinks."""
    mean, sd = a / (a + b), mp.sqrt(a * b / (a + b) ** 3)
    log_beta = mp.log(mp.beta(a, b))
    nodes = list(zip(*mp.gauss_quadrature(20), strict=True))

    def integrals(low, high, orders):
        peak = min(max(mean, low), high)
        steps = [0, 0.25, 0.5, 1, 2, 4, 7, 10, 15, 25]
        edges = sorted({min(max(peak + s * z * sd, low), high) for z in steps for s in (-1, 1)})
        total = [0] * orders
        for left, right in itertools.pairwise(edges):
            for node, weight in nodes:
                x = left + (right - left) * (node + 1) / 2
                mass = mp.exp((a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x) - log_beta)
                mass *= weight * (right - left) / 2
                total = [t + mass * (x - d) ** k for k, t in enumerate(total)]
        return total

    return integrals(0, d, 1)[0], integrals(u, 1, 1)[0], integrals(d, u, 5)


def check(reference, mean, size, deductible, limit, rtol, p=1):
    """Compare a subrisk worth 1024, a power of two so that the ratios are exact."""
    spread = 1 / (size + 1)
    got = terms(p, 3072, 3, mean, spread, 1024 * deductible, 1024 * limit).scaled(1 / 1024)
    size, mean, d, p = 1 / mp.mpf(spread) - 1, mp.mpf(mean), mp.mpf(deductible), mp.mpf(p)
    u = min(d + limit, mp.mpf(1))
    below, above, inside = reference(mean * size, (1 - mean) * size, d, u)
    m = p * (inside[1] + above * (u - d))
    variance, third, fourth = (
        (1 - p + p * below) * (-m) ** k
        + p * above * (u - d - m) ** k
        + p * sum(mp.binomial(k, j) * inside[j] * (-m) ** (k - j) for j in range(k + 1))
        for k in (2, 3, 4)
    )
    expected = [3, m, variance, fourth, 0, u - d, p * (inside[0] + above)]
    assert_allclose(np.delete(got, 3), np.array(expected, float), rtol=rtol)
    assert_allclose(got.third, float(third), rtol=rtol, atol=float(rtol * variance**1.5))


LAYERS = {
    "ordinary": (0.02, 0.4),
    "deductible only": (0.1, np.inf),
    "limit only": (0, 0.3),
    "tiny deductible": (1e-12, np.inf),
    "tiny limit": (0, 1e-9),
    "thin": (0.3, 1e-10),
    "far tail": (0.95, np.inf),
    "nearly the whole value": (1 - 1e-9, np.inf),
    "limit nearly the whole value": (0, 1 - 2**-30),
}


@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
@pytest.mark.parametrize(
    ("mean", "size"), [(0.095, 2.5), (1e-6, 1), (0.4, 0.001), (0.97, 12), (0.5, 2), (0.1, 25)]
)
def test_layers_match_the_closed_form_in_high_precision(mean, size, layer):
    with mp.workdps(80 + 9 * size):  # far tails cancel that many digits
        check(by_incomplete_beta, mean, size, *layer, rtol=1e-9)


def test_flood_probability_thins_the_layer():
    with mp.workdps(50):
        check(by_incomplete_beta, 0.095, 2.5, 0.02, 0.4, rtol=1e-12, p=0.03)


@pytest.mark.parametrize("size", [1e3, 1e7, 1e12])
@pytest.mark.parametrize(
    ("start", "width"), [(-15, np.inf), (0.5, np.inf), (25, np.inf), (-1, 1e-4), (-16, 4)]
)
def test_concentrated_damage_matches_quadrature(size, start, width):
    sd = np.sqrt(0.3 * 0.7 / size)
    # Rounding the mean alone moves a tail by about z * sqrt(size) ulps.
    rtol = 1e-10 + 3e-14 * np.sqrt(size)
    with mp.workdps(70):
        check(by_quadrature, 0.3, size, 0.3 + start * sd, width * sd, rtol)


@pytest.mark.parametrize("start", [-8, 0, 12])
@pytest.mark.parametrize(
    ("mean", "size"), [(1e-9, 9e11), (1e-9, 2e12), (0.5, 1990), (0.5, 2010), (0.999, 1e7)]
)
def test_tails_keep_their_digits_on_both_sides_of_the_change_of_rule(mean, size, start):
    sd = np.sqrt(mean * (1 - mean) / size)
    with mp.workdps(70):
        check(by_quadrature, mean, size, mean + start * sd, 2 * sd, rtol=2e-10)


@pytest.mark.parametrize(
    ("row", "claim", "chance"),
    [
        # probability, value, subrisks, mean, spread, deductible, limit
        ((0.25, 200, 2, 0.5, 0, 10, np.inf), 40, 0.25),
        ((0.25, 200, 2, 0.5, 0, 10, 15), 15, 0.25),
        ((0.25, 200, 2, 0.5, 1, 10, np.inf), 90, 0.125),
        ((1, 200, 2, 0.25, 1, 10, 15), 15, 0.25),
        ((0.25, 200, 2, 1, 0.3, 10, np.inf), 90, 0.25),
        ((0.25, 200, 2, 0.5, 1e-9, 10, 15), 15, 0.25),
    ],
)
def test_one_possible_claim_is_bernoulli(row, claim, chance):
    q = chance * (1 - chance)
    moments = np.array([chance, q, q * (1 - 2 * chance), q * (1 - 3 * q)])
    expected = [2, *moments * claim ** np.arange(1, 5), 0, claim, chance]
    assert_allclose(np.ravel(terms(*row)), expected, rtol=1e-14)


@pytest.mark.parametrize("spread", [0, 1e-9])
def test_a_certain_claim_cannot_vary(spread):
    assert_array_equal(np.ravel(terms(1, 100, 1, 0.5, spread, 10, 15)), [1, 15, 0, 0, 0, 15, 15, 0])


@pytest.mark.parametrize(
    "row",
    [
        (0.5, 200, 2, 0.3, 0.3, 100, np.inf),
        (0.5, 200, 2, 0.3, 1, 150, 10),
        (0.5, 200, 2, 0.3, 0, 30, np.inf),
        (0.5, 200, 2, 0.3, 1e-9, 31, np.inf),
        (0.5, 200, 2, 0.3, 0.3, 5, 0),
        (0.5, 200, 2, 0, 0.3, 5, 10),
        (0.5, 0, 2, 0.3, 0.3, 5, 10),
        (0, 200, 2, 0.3, 0.3, 5, 10),
    ],
)
def test_a_layer_that_never_attaches_gives_zeros(row):
    assert_array_equal(terms(*row)[1:], 0)


def test_terms_that_cannot_matter_change_nothing():
    row = (0.2, 200, 2, 0.3, 0.3)
    for policy in (0,), (0, np.inf), (0, 100):
        assert_array_equal(terms(*row, *policy), terms(*row))


def test_layers_add_up_to_the_ground_up_mean():
    p, value, mean, spread, cut = np.random.default_rng(0).random((5, 20_000))
    rows = p, value, np.ones_like(p), mean, spread
    lower = beta_rows(*rows, limit=cut * value).terms()
    upper = beta_rows(*rows, deductible=cut * value).terms()
    assert_allclose(lower.mean + upper.mean, p * value * mean, rtol=1e-9)


def test_extreme_rows_give_coherent_terms():
    rng, n = np.random.default_rng(1), 20_000
    x = 10 ** -(rng.choice([0, 1, 3, 16, 330], (5, n)) * rng.random((5, n)))
    p, mean, spread, deductible, limit = np.where(rng.random((5, n)) < 0.3, 1 - x, x)
    value = 10 ** rng.uniform(-3, 12, n)
    t = beta_rows(p, value, np.ones(n), mean, spread, deductible * value, limit * value).terms()
    assert np.isfinite(t).all()
    assert np.all((t.low >= 0) & (t.low <= t.mean) & (t.mean <= t.high))
    assert np.all((t.variance >= 0) & (t.fourth >= 0) & (t.chance >= 0) & (t.chance <= p))
    assert np.all(t.variance <= (t.high - t.low) ** 2 / 4 * (1 + 1e-12) + 1e-300)


def test_the_recurrence_is_right_where_it_says_so_and_serves_ordinary_policies():
    rng, n = np.random.default_rng(2), 300

    def between(low, high):
        return 10 ** rng.uniform(low, high, n)

    ordinary = between(-2, -0.3), between(0, 1), between(-3, -1), between(-0.7, 0.3)
    wild = between(-5, 0), between(-3, 2), between(-8, -0.01), between(-3, 0.5)
    for (mean, size, deductible, limit), share in (ordinary, 0.98), (wild, 0.2):
        columns = Columns(*np.ones((3, n)), mean, 1 / (size + 1), deductible, limit)
        _, trusted = by_rows(net_terms_by_recurrence, columns)
        assert trusted.mean() > share
        for i in np.flatnonzero(trusted)[:40]:
            with mp.workdps(60 + 3 * size[i]):
                check(by_incomplete_beta, mean[i], size[i], deductible[i], limit[i], rtol=1e-10)
