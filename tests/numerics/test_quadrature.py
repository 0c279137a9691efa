import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

from jaxflood.numerics import quadrature

STEPS = np.sort(np.random.default_rng(0).random(30))


def staircase(s):
    return (s[:, None] < STEPS).mean(1, dtype=float)


def survey(f, end, jumps):
    ends = jnp.array([0.0, end])
    return quadrature.integrate_and_invert(
        f, *ends, jnp.array(jumps), jnp.array([0.91, 0.11]), lambda *_: (1e-7, 1e-7)
    )


def test_a_narrow_fall_in_a_wide_range():
    result = survey(lambda s: norm.sf(s, 700, 0.01), 1e4, [-1.0])
    assert abs(result.area - 700) <= result.error < 1e-4
    roots = stats.norm.isf([0.91, 0.11], 700, 0.01)
    assert np.all((result.below <= roots) & (roots <= result.above))
    assert np.all(result.above - result.below <= 1e-7)


def test_known_jumps_are_exact():
    result = survey(staircase, 1.0, STEPS)
    assert result.area == pytest.approx(STEPS.mean(), rel=1e-13)
    assert result.below.tolist() == result.above.tolist() == STEPS[[2, 26]].tolist()


@pytest.mark.parametrize("rounds", [1, 3, 10, 1024])
def test_stopping_early_still_brackets_the_answer(rounds, monkeypatch):
    monkeypatch.setattr(quadrature, "MAX_ROUNDS", rounds)
    result = survey(staircase, 1.0, [-1.0])
    assert abs(result.area - STEPS.mean()) <= result.error
    assert np.all((result.below <= STEPS[[2, 26]]) & (STEPS[[2, 26]] <= result.above))
