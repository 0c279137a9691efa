import jax
import numpy as np
import pytest
from scipy import stats

from jaxflood.engines.sampling import sir
from jaxflood.laws.base import envelope
from jaxflood.losses.beta.terms import beta_terms
from jaxflood.summary.moments import yearly_moments


def copies(weights, u):
    kept = np.asarray(jax.jit(sir.resample)(weights, u))
    return np.stack([np.bincount(column, minlength=len(weights)) for column in kept.T], axis=1)


def test_each_draw_is_kept_its_share_rounded_up_or_down_without_bias():
    weights = np.random.default_rng(0).exponential(size=(50, 1)) ** 3
    share = 50 * weights / weights.sum()
    found = copies(np.tile(weights, 1000), (np.arange(1000) + 0.5) / 1000)
    assert np.all((np.floor(share) <= found) & (found <= np.ceil(share)))
    assert np.abs(found.mean(1) - share[:, 0]).max() <= 2 / 1000


@pytest.mark.parametrize("u", [0.0, 1 - 2.0**-53])
def test_a_draw_of_no_weight_is_never_kept(u):
    weights = np.array([[0, 0.1, 0.1, 0, 0.1, 0, 0]]).T
    found = copies(weights, np.array([u]))
    assert found.sum() == 7
    assert not found[weights == 0].any()


@pytest.mark.parametrize("bound", sir.Sir.bound_names)
def test_draws_follow_the_bound_and_years_are_independent(bound):
    years, size = 2048, 500
    value = np.tile([1e5, 2e4, 3e3], years)
    terms = beta_terms(np.array(0.1), value * 30, 30.0, 0.1, 0.3)
    law = envelope(yearly_moments(terms, np.arange(years).repeat(3), years), bound, 1, float)
    drawn, effective = jax.jit(sir.sample, static_argnums=(2, 3))(
        jax.random.key(0), law, size, False
    )
    assert np.all((effective > size / 2) & (effective <= size))
    # Identical years are independent draws, in the first and last replicate as in any other.
    chances = np.asarray(law.survival(drawn[np.array([0, size // 2, -1])]))
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in chances)
    assert abs(np.corrcoef(chances[0, ::2], chances[0, 1::2])[0, 1]) < 4 / np.sqrt(years / 2)
