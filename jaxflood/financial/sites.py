"""The terms of sites: deductibles and limits on coverages and on their sums, as a tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxflood.financial.rule import Rule
from jaxflood.financial.tree import Grouping, Level, Tree

BySite = Float[np.ndarray, " sites"]
Coverages = tuple[int, ...]


class Amount(NamedTuple):
    """A deductible or a limit as a policy states it. At most one field is not 0 at each site."""

    money: BySite
    of_loss: BySite
    of_value: BySite

    def in_money(self, value: BySite) -> BySite:
        return self.money + self.of_value * value


class SiteTerms(NamedTuple):
    """A deductible and a limit on the sum of some coverages, after any terms on fewer of them."""

    coverages: Coverages
    rule: Rule
    """Every field but `share` is an array by site."""

    @classmethod
    def stated(
        cls,
        coverages: Coverages,
        values: Float[np.ndarray, "coverages sites"],
        deductible: Amount,
        limit: Amount,
    ) -> "SiteTerms":
        """From the amounts in a policy, where a limit of 0 is no limit."""
        value = values[list(coverages)].sum(0)
        most = limit.in_money(value)
        rule = Rule(
            deductible=np.where(value > 0, deductible.in_money(value), 0),
            limit=np.where((most > 0) & (most < value), most, np.inf),
            covered=1 - deductible.of_loss,
            limit_share=np.where(limit.of_loss > 0, limit.of_loss, 1),
        )
        return cls(coverages, rule)

    def bends(self) -> Bool[np.ndarray, " sites"]:
        """Where the payment is not in proportion to the loss."""
        return (self.rule.deductible > 0) | np.isfinite(self.rule.limit)

    def acts(self) -> Bool[np.ndarray, " sites"]:
        """Where the payment can be less than the loss."""
        return self.bends() | (self.rule.covered < 1) | (np.asarray(self.rule.limit_share) < 1)

    def shared_out(self, site: np.ndarray, subrisks: np.ndarray) -> "SiteTerms":
        """The terms at each entry of `site`, for one of the subrisks that share them evenly."""
        rule = self.rule.take(site)
        rule = rule._replace(deductible=rule.deductible / subrisks, limit=rule.limit / subrisks)
        return SiteTerms(self.coverages, rule)


def site_tree(terms: Sequence[SiteTerms], coverages: int, sites: int) -> Tree:
    """The tree that applies `terms` in turn. Node n of site s is number `n * sites + s`."""
    no_terms = Rule(
        deductible=np.zeros(sites),
        limit=np.full(sites, np.inf),
        covered=np.ones(sites),
        limit_share=np.ones(sites),
    )
    tree = []
    below: list[Coverages] = [(coverage,) for coverage in range(coverages)]
    for rules in _by_level(terms):
        parents = []
        for child in below:
            parent = next((node for node in rules if child[0] in node), child)
            rules.setdefault(parent, no_terms)
            parents.append(list(rules).index(parent))
        node = np.array(parents)[:, None] * sites + np.arange(sites)
        grouping = Grouping(node.ravel(), len(rules) * sites)
        tree.append(Level(_end_to_end(list(rules.values())), grouping))
        below = list(rules)
    return tree


def _by_level(terms: Sequence[SiteTerms]) -> list[dict[Coverages, Rule]]:
    """Terms in a row that share no coverage make one level."""
    levels: list[dict[Coverages, Rule]] = []
    for coverages, rule in terms:
        if not levels or any(set(coverages) & set(node) for node in levels[-1]):
            levels.append({})
        levels[-1][coverages] = rule
    return levels


def _end_to_end(rules: Sequence[Rule]) -> Rule:
    return Rule(
        deductible=np.concatenate([rule.deductible for rule in rules]),
        limit=np.concatenate([rule.limit for rule in rules]),
        covered=np.concatenate([rule.covered for rule in rules]),
        limit_share=np.concatenate([np.asarray(rule.limit_share) for rule in rules]),
    )
