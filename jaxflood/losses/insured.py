"""Any loss model under a policy: a deductible and a limit, or several tiers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.device import by_rows
from jaxflood.losses.terms import Terms


class _Centre(NamedTuple):
    """A tier's place in c, the payment at the mean gross loss, about which moments are taken."""

    part: ByRow
    """What the tier pays of c."""
    offset: ByRow
    """The whole payment less c, at the loss inside the tier at which it pays that."""


@dataclass(frozen=True, eq=False)
class Insured(LossModel):
    """What `tiers` pay on each copy of each row of `gross`."""

    gross: LossModel
    tiers: Tiers

    def terms(self) -> Terms:
        by_tier = [self._terms_of(rule) for rule in self.tiers.rules]
        if len(by_tier) == 1:
            return by_tier[0]
        return _stacked(by_tier, self._centres())

    def damage_slopes(self, layer: Rule | None = None) -> Terms:
        if layer is not None:
            return super().damage_slopes(layer)
        rules = self.tiers.rules
        slopes = [self.gross.damage_slopes(rule).scaled(rule.share) for rule in rules]
        if len(rules) == 1:
            return slopes[0]
        by_tier = [self._terms_of(rule) for rule in rules]
        return by_rows(_stacked_slopes, by_tier, slopes, self._centres())

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        return map(self.paid, self.gross.draw(rng, replicates))

    def paid(self, claims: Claims) -> Claims:
        """What the tiers pay on some claims of `gross`."""
        return claims._replace(amount=self.tiers.take(claims.row).pay(claims.amount))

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

    def _centres(self) -> list[_Centre]:
        gross_mean = np.asarray(self.gross.terms().mean)
        c = self.tiers.pay(gross_mean)
        return [
            _Centre(
                part=rule.pay(gross_mean),
                offset=self.tiers.pay(rule.deductible + rule.layer(gross_mean)) - c,
            )
            for rule in self.tiers.rules
        ]


def _stacked(by_tier: list[Terms], centres: list[_Centre]) -> Terms:
    """A tier pays only when those below are full, so the moments add, tier by tier.

    Let Z be a tier's payment less its part of c, and o its offset. At most one tier is partly
    filled, so (payment - c)^k is the sum over the tiers of (o + Z)^k - o^k.
    """
    xp: Any = by_tier[0].mean.__array_namespace__()
    raw = xp.zeros((4, len(by_tier[0].mean)))
    for tier, centre in zip(by_tier, centres, strict=True):
        z1 = tier.mean - centre.part  # zk is E Z^k
        z2 = tier.variance + z1 * z1
        z3 = tier.third + z1 * (3 * tier.variance + z1 * z1)
        z4 = tier.fourth + z1 * (4 * tier.third + z1 * (6 * tier.variance + z1 * z1))
        o = centre.offset
        raw += xp.stack(
            [
                z1,
                z2 + 2 * o * z1,
                z3 + 3 * o * (z2 + o * z1),
                z4 + o * (4 * z3 + o * (6 * z2 + 4 * o * z1)),
            ]
        )

    mean = sum(tier.mean for tier in by_tier)
    low = sum(tier.low for tier in by_tier)
    high = sum(tier.high for tier in by_tier)
    about_c = Terms.from_raw(
        count=by_tier[0].count,
        raw=xp.where(high > low, raw, 0),
        chance=xp.stack([tier.chance for tier in by_tier]).max(0),
    )
    return about_c._replace(mean=xp.asarray(mean), low=xp.asarray(low), high=xp.asarray(high))


def _stacked_slopes(by_tier: list[Terms], slopes: list[Terms], centres: list[_Centre]) -> Terms:
    """The result does not depend on the centres, so they may be held."""
    _, stacked_slopes = jax.jvp(partial(_stacked, centres=centres), (by_tier,), (slopes,))
    return stacked_slopes
