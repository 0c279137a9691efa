"""Any loss model, under terms that make more than one layer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxflood.financial.tiers import Tiers
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.terms import Terms


@dataclass(frozen=True, eq=False)
class Tiered(LossModel):
    """What `tiers` pay on each copy of each row of `gross`."""

    gross: LossModel
    tiers: Tiers

    def terms(self) -> Terms:
        """A tier pays only when those below are full, so the moments add, tier by tier.

        Let c be the payment at the mean gross loss, Z a tier's payment less its part of c, and o
        the whole payment less c when Z is 0 inside that tier. At most one tier is partly filled,
        so (payment - c)^k is the sum over the tiers of (o + Z)^k - o^k.
        """
        pivot = np.asarray(self.gross.terms().mean)
        centre, raw, parts = self.tiers.pay(pivot), np.zeros((4, len(pivot))), []
        for layer, share in self.tiers.layers():
            parts.append(part := self.gross.layered(layer).scaled(share))
            d, v = part.mean - share * layer.pay(pivot), part.variance
            z2, z3 = v + d * d, part.third + d * (3 * v + d * d)
            z4 = part.fourth + d * (4 * part.third + d * (6 * v + d * d))
            o = self.tiers.pay(layer.deductible + layer.pay(pivot)) - centre
            raw += [
                d,
                z2 + 2 * o * d,
                z3 + 3 * o * (z2 + o * d),
                z4 + o * (4 * z3 + o * (6 * z2 + 4 * o * d)),
            ]
        each = Terms(*np.array(parts).swapaxes(0, 1))
        low, high = each.low.sum(0), each.high.sum(0)
        about = Terms.from_raw(parts[0].count, raw * (high > low), each.chance.max(0))  # type: ignore[arg-type]
        return about._replace(mean=each.mean.sum(0), low=low, high=high)

    def exceedance(self, x: Points) -> Points:
        return self.gross.exceedance(self.tiers.threshold(x))

    def exceeded(self, chance: ByRow) -> ByRow:
        return self.tiers.pay(self.gross.exceeded(chance))

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        for claims in self.gross.draw(rng, replicates):
            yield claims._replace(amount=self.tiers.take(claims.row).pay(claims.amount))

    def shifted(self, shift: float, *, balanced: bool = False) -> "Tiered":
        return replace(self, gross=self.gross.shifted(shift, balanced=balanced))
