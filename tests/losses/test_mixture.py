"""Rows with several possible depths, against each depth's own law."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxflood as jf
from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.insured import Insured
from jaxflood.losses.mixture import DepthMixture

# By row, each depth's probability, mean and spread. A subrisk is worth 100.
ROWS = [
    [(0.3, 0.1, 0.2), (0.2, 0.6, 0.1)],
    [(0.5, 0.05, 0.0), (0.25, 0.7, 0.0), (0.25, 0.3, 0.0)],
    [(0.4, 0.3, 0.25)],
    [(0.1, 0.4, 1.0), (0.0, 0.0, 0.0), (0.3, 0.2, 0.0), (0.4, 0.5, 0.05)],
    [(0.0, 0.0, 0.0), (0.0, 0.5, 0.1)],
]
MIXTURE = DepthMixture(
    np.full(5, 200.0), np.full(5, 2.0), np.array([len(row) for row in ROWS]), *np.vstack(ROWS).T
)
POLICIES = {
    "ground-up": [Rule()],
    "layer": [Rule(deductible=np.full(5, 10.0), limit=np.full(5, 45.0))],
    "tiers": [Rule(deductible=8.0, limit=20.0, share=0.5), Rule(deductible=40.0, limit=25.0)],
}


def under(policy):
    return MIXTURE if policy == "ground-up" else Insured(MIXTURE, Tiers(POLICIES[policy]))


def expectation(row, function):
    """Of a function of one subrisk's ground-up loss."""
    total = (1 - sum(p for p, _, _ in row)) * function(0)
    for p, mean, spread in row:
        if spread == 0:
            total += p * function(100 * mean)
        elif spread == 1:
            total += p * (mean * function(100) + (1 - mean) * function(0))
        else:
            law = stats.beta(mean * (1 / spread - 1), (1 - mean) * (1 / spread - 1), scale=100)
            kinks = np.array([1e-60, 8, 10, 28, 40, 55, 65, 100])
            pieces = integrate.tanhsinh(
                lambda x, law=law: function(x) * law.pdf(x), kinks[:-1], kinks[1:]
            )
            total += p * pieces.integral.sum()
    return total


@pytest.mark.parametrize("policy", POLICIES)
def test_terms_apply_to_each_depth(policy):
    def pay(loss):
        return sum(
            rule.share * np.clip(loss - np.max(rule.deductible), 0, np.max(rule.limit))
            for rule in POLICIES[policy]
        )

    terms = under(policy).terms()
    for i, row in enumerate(ROWS):
        mean = expectation(row, pay)
        central = [expectation(row, lambda x, k=k, m=mean: (pay(x) - m) ** k) for k in (2, 3, 4)]
        assert_allclose(np.array(terms)[1:5, i], [mean, *central], rtol=1e-9)
    assert_allclose(terms.chance, under(policy).exceedance(terms.low), rtol=1e-12)


def test_the_support_is_the_smallest():
    terms = MIXTURE.terms()
    assert_allclose(terms.low, [0, 5, 0, 0, 0])
    assert_allclose(terms.high, [100, 70, 100, 100, 0])
    assert_allclose(terms.chance, [0.5, 0.5, 0.4, 0.74, 0])


@pytest.mark.parametrize("policy", POLICIES)
def test_draws_and_quantiles_have_the_moments_of_the_terms(policy):
    losses = under(policy)
    terms = losses.terms()
    count = 20_000
    rng = np.random.default_rng(0)
    drawn = losses.simulate(rng, np.arange(5), 5, count)
    chance = rng.random((5, count))
    quantiles = losses.take(np.repeat(np.arange(5), count)).exceeded(chance.ravel())
    claims = chance < losses.exceedance(np.zeros(5))[:, None]
    for sample, copies in (drawn, 2), (quantiles.reshape(5, count) * claims, 1):
        variance = copies * terms.variance
        fourth = copies * (terms.fourth - 3 * terms.variance**2) + 3 * variance**2
        assert np.all(abs(sample.mean(1) - copies * terms.mean) <= 4 * np.sqrt(variance / count))
        assert np.all(abs(sample.var(1) - variance) <= 4 * np.sqrt(fourth / count))


def test_exceeded_inverts_exceedance_and_lands_on_atoms():
    chance = np.array([0.123, 0.4, 1e-4, 0.6, 0.5])
    loss = MIXTURE.exceeded(chance)
    assert loss[[1, 3, 4]].tolist() == [30, 20, 0]
    assert_allclose(MIXTURE.exceedance(loss)[[0, 2]], chance[[0, 2]], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["analytic", "standard"])
def test_shallow_floods_under_the_deductible_pay_nothing(method):
    """Only the deep flood pays, so every year loses 70 times a Binomial(800, 0.04)."""
    depths = pl.DataFrame({"depth": [0.2, 3.0], "probability": [0.5, 0.04]})
    hazard = pl.DataFrame({"year": range(10), "event_id": 1, "risk_id": 1}).join(
        depths, how="cross"
    )
    portfolio = pl.DataFrame({"risk_id": 1, "value": 80_000, "subrisks": 800, "deductible": 5})
    curve = pl.DataFrame({"depth": [0, 4], "damage_mean": [0, 1]})
    model = jf.load(hazard, portfolio, vulnerability=curve, years=10)
    assert jf.summarise(model).aal == pytest.approx(70 * 800 * 0.04, rel=1e-12)

    # The 5-year level is the second largest of ten years.
    passes = stats.binom.sf(1, 10, stats.binom.sf(np.arange(800), 800, 0.04))
    mean = 70 * passes.sum()
    sd = np.sqrt(70**2 * (2 * np.arange(800) + 1) @ passes - mean**2)
    (row,) = jf.return_levels(model, return_periods=[5], method=method, replicates=1000).levels
    if method == "analytic":
        assert row["mean_lower"] <= mean <= row["mean_upper"]
    else:
        assert abs(row["estimate"] - mean) < 4 * sd / np.sqrt(1000)
