"""Any loss model under a policy: a deductible and a limit, or several tiers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.terms import Terms


@dataclass(frozen=True, eq=False)
class Insured(LossModel):
    """What `tiers` pay on each copy of each row of `gross`."""

    gross: LossModel
    tiers: Tiers

    def terms(self) -> Terms:
        by_tier = [self._terms_of(rule) for rule in self.tiers.rules]
        if len(by_tier) == 1:
            return by_tier[0]
        return self._stacked(by_tier)

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        for claims in self.gross.draw(rng, replicates):
            yield claims._replace(amount=self.tiers.take(claims.row).pay(claims.amount))

    def exceedance(self, x: Points) -> Points:
        return self.gross.exceedance(self.tiers.threshold(x))

    def exceeded(self, chance: ByRow) -> ByRow:
        return self.tiers.pay(self.gross.exceeded(chance))

    def shifted(self, shift: float, *, balanced: bool = False) -> "Insured":
        return replace(self, gross=self.gross.shifted(shift, balanced=balanced))

    def _terms_of(self, tier: Rule) -> Terms:
        terms = self.gross.layered(tier)
        if np.all(tier.share == 1):
            return terms
        return terms.scaled(tier.share)

    def _stacked(self, by_tier: list[Terms]) -> Terms:
        """A tier pays only when those below are full, so the moments add, tier by tier.

        Let c be the payment at the mean gross loss, Z a tier's payment less its part of c, and o
        the whole payment less c when Z is 0 inside that tier. At most one tier is partly filled,
        so (payment - c)^k is the sum over the tiers of (o + Z)^k - o^k.
        """
        gross_mean = np.asarray(self.gross.terms().mean)
        c = self.tiers.pay(gross_mean)
        raw = np.zeros((4, len(gross_mean)))
        for rule, tier in zip(self.tiers.rules, by_tier, strict=True):
            z1 = tier.mean - rule.pay(gross_mean)  # zk is E Z^k
            z2 = tier.variance + z1 * z1
            z3 = tier.third + z1 * (3 * tier.variance + z1 * z1)
            z4 = tier.fourth + z1 * (4 * tier.third + z1 * (6 * tier.variance + z1 * z1))
            o = self.tiers.pay(rule.deductible + rule.layer(gross_mean)) - c
            raw += [
                z1,
                z2 + 2 * o * z1,
                z3 + 3 * o * (z2 + o * z1),
                z4 + o * (4 * z3 + o * (6 * z2 + 4 * o * z1)),
            ]

        mean = np.sum([tier.mean for tier in by_tier], axis=0)
        low = np.sum([tier.low for tier in by_tier], axis=0)
        high = np.sum([tier.high for tier in by_tier], axis=0)
        about_c = Terms.from_raw(
            count=np.asarray(by_tier[0].count),
            raw=np.where(high > low, raw, 0),
            chance=np.max([tier.chance for tier in by_tier], axis=0),
        )
        return about_c._replace(mean=mean, low=low, high=high)
