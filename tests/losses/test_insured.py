"""Tiers on a loss model, and the folding of a site's tree into them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxflood.errors import InputError
from jaxflood.financial.folding import fold
from jaxflood.financial.rule import Rule
from jaxflood.financial.sites import Amount, SiteTerms, site_tree
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.insured import Insured

ONE = np.ones(1)
UNIFORM = BetaLosses(ONE, 100 * ONE, ONE, damage_mean=ONE / 2, spread=ONE / 3)


def test_a_lone_tier_keeps_its_share():
    half = Insured(UNIFORM, Tiers([Rule(deductible=20.0, limit=40.0, share=0.5)]))
    assert_allclose(half.terms().mean, 0.5 * (0.4 * 20 + 0.4 * 40))
    assert_allclose(half.terms().high, 20)
    assert_allclose(half.exceedance(np.array([[0.0], [10], [20]])).ravel(), [0.8, 0.6, 0])
    assert_allclose(half.exceeded(0.6 * ONE), 10)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_share_of_an_unlimited_tier_is_never_exceeded():
    tiers = Tiers([Rule(0 * ONE, 10 * ONE, share=0 * ONE), Rule(20 * ONE, share=0 * ONE)])
    assert_array_equal(Insured(UNIFORM, tiers).exceedance(0 * ONE), 0)


@pytest.mark.parametrize("rule", [Rule(covered=0.5), Rule(limit_share=0.5)])
def test_a_rule_that_is_not_a_layer_is_refused_as_a_tier(rule):
    with pytest.raises(InputError, match="only a deductible, a limit and a share"):
        Tiers([rule])


def test_a_folded_tree_pays_what_the_terms_say():
    def money(amount):
        return Amount(money=amount * ONE, of_loss=0 * ONE, of_value=0 * ONE)

    values = np.array([[100.0], [50], [30]])
    terms = [
        SiteTerms.stated((1,), values, deductible=money(10), limit=money(25)),
        SiteTerms.stated((0, 1), values, deductible=money(5), limit=money(0)),
        SiteTerms.stated((0, 1, 2), values, deductible=money(0), limit=money(140)),
    ]
    tiers = fold(site_tree(terms, coverages=3, sites=1), values)
    ratio = np.linspace(0, 1, 101)[:, None]
    damage = np.maximum(100 * ratio + np.clip(50 * ratio - 10, 0, 25) - 5, 0)
    assert_allclose(tiers.pay(180 * ratio), np.minimum(damage + 30 * ratio, 140), atol=1e-12)
