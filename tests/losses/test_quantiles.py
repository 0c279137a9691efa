"""Tables of quantiles against SciPy's laws and the exact moments."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.base import LossModel
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.copula import Correlated
from jaxflood.losses.insured import Insured
from jaxflood.losses.mixture import DepthMixture
from jaxflood.losses.quantiles import Quantiles, quantiles_of
from jaxflood.losses.terms import Terms
from jaxflood.numerics.settings import own_settings

ROWS = 60
CLAIM_SCORES = np.linspace(-6, 7, 8001)
PASSED = special.ndtr(-CLAIM_SCORES)  # the chance that a claim is worse
WEIGHTS = stats.norm.pdf(CLAIM_SCORES) / stats.norm.pdf(CLAIM_SCORES).sum()
ONES = np.ones(ROWS)


def losses_at(quantiles, chance):
    """The losses that are passed with these chances."""
    score = -special.ndtri(np.broadcast_to(chance, (ROWS, len(PASSED))))
    with own_settings():
        return np.asarray(jax.jit(Quantiles.loss)(quantiles, score))


@pytest.fixture(scope="module")
def beta():
    rng = np.random.default_rng(0)
    return BetaLosses(
        probability=np.minimum(10 ** rng.uniform(-4, 1, ROWS), 1),
        value=300 * ONES,
        subrisks=3 * ONES,
        damage_mean=special.expit(rng.uniform(-6, 4, ROWS)),
        spread=special.expit(rng.uniform(-12, 3, ROWS)),
    )


def test_beta_rows_have_their_law_and_their_mean(beta):
    ratio = losses_at(quantiles_of(Correlated(beta, 0.3)), beta.probability[:, None] * PASSED) / 100
    mu = beta.damage_mean[:, None]
    size = 1 / beta.spread[:, None] - 1
    passed = stats.beta.sf(ratio[:, ::20], mu * size, (1 - mu) * size)
    inside = (ratio[:, ::20] > 1e-4) & (ratio[:, ::20] < 1 - 1e-4)
    assert abs(passed - PASSED[::20])[inside].max() < 5e-4
    np.testing.assert_allclose(ratio @ WEIGHTS, beta.damage_mean, rtol=3e-4)
    assert (np.diff(ratio) >= 0).all()


def test_tiers_are_applied_after_the_interpolation(beta):
    tiers = Tiers([Rule(deductible=2 * ONES, limit=10.0), Rule(deductible=20.0, share=0.5)])
    gross = losses_at(quantiles_of(beta), PASSED)
    paid = losses_at(quantiles_of(Insured(beta, tiers)), PASSED)
    np.testing.assert_allclose(paid, (gross - 2).clip(0, 10) + (gross - 20).clip(0) / 2, atol=1e-12)


@pytest.mark.parametrize("probability", [0, 0.3, 1])
@pytest.mark.parametrize(
    ("mean", "spread", "claim", "share"),
    [(0.37, 0, 37, 1), (0.37, 1, 100, 0.37), (1, 0.2, 100, 1), (0, 0.2, 0, 1)],
)
def test_claims_of_one_size_are_exact(probability, mean, spread, claim, share):
    rows = BetaLosses(probability * ONES, 100 * ONES, ONES, mean * ONES, spread * ONES)
    expected = np.where(probability * share > PASSED, claim, 0)
    np.testing.assert_allclose(losses_at(quantiles_of(rows), PASSED)[0], expected, rtol=1e-14)


def test_a_row_of_zeros_loses_nothing(beta):
    assert not losses_at(jax.tree.map(np.zeros_like, quantiles_of(beta)), PASSED).any()


@dataclass(frozen=True, eq=False)
class Lumpy(LossModel):
    """Nothing with chance 0.5, uniform on [0, 1] with 0.3, and 3 or 4 with 0.1 each."""

    one: np.ndarray

    def terms(self):
        k = np.arange(1, 5)[:, None]
        raw = (0.3 / (k + 1) + 0.1 * 3**k + 0.1 * 4**k) / 4**k * self.one
        return Terms.from_raw(count=self.one, raw=raw, chance=self.one / 2).scaled(4)

    draw = None
    shifted = None


class LumpyByLoss(Lumpy):
    def exceedance(self, x):
        return 0.3 * (1 - x).clip(0) + 0.1 * (x < 3) + 0.1 * (x < 4)


class LumpyByChance(Lumpy):
    def exceeded(self, chance):
        return np.select([chance < 0.1, chance < 0.2], [4, 3], ((0.5 - chance) / 0.3).clip(0))


@pytest.mark.parametrize("model", [LumpyByLoss, LumpyByChance])
def test_any_other_model_is_traced_through_its_gaps_and_atoms(model):
    loss = losses_at(quantiles_of(model(ONES)), PASSED)[0]
    assert abs(loss - LumpyByChance(ONES).exceeded(PASSED)) @ WEIGHTS < 1e-3


def test_a_model_with_no_law_has_no_table():
    assert quantiles_of(Lumpy(ONES)) is None
    assert quantiles_of(Insured(Lumpy(ONES), Tiers([Rule(deductible=1.0)]))) is None


def test_a_mixture_of_depths_has_its_law():
    mixture = DepthMixture(
        value=ONES,
        subrisks=ONES,
        depths=np.full(ROWS, 4),
        probability=np.tile([0.3, 0.2, 0.1, 0.01], ROWS),
        damage_mean=np.tile([0.05, 0.4, 0.6, 0.9], ROWS),
        spread=np.tile([0.1, 0.002, 0, 0.05], ROWS),
    )
    loss = losses_at(quantiles_of(mixture), PASSED)[0]
    x = np.linspace(0.001, 0.999, 300)
    exact = 0.1 * (x < 0.6)
    for p, mu, size in [(0.3, 0.05, 9), (0.2, 0.4, 499), (0.01, 0.9, 19)]:
        exact += p * stats.beta.sf(x, mu * size, (1 - mu) * size)
    np.testing.assert_allclose(np.interp(x, loss, PASSED), exact, atol=5e-4)
