"""Any loss model, under a policy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxflood.financial.layer import Layer
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.terms import Terms


@dataclass(frozen=True, eq=False)
class Insured(LossModel):
    """What `layer` pays on each copy of each row of `gross`."""

    gross: LossModel
    layer: Layer

    def terms(self) -> Terms:
        return self.gross.layered(self.layer)

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        for claims in self.gross.draw(rng, replicates):
            yield claims._replace(amount=self.layer.take(claims.row).pay(claims.amount))

    def exceedance(self, x: Points) -> Points:
        return self.gross.exceedance(x + self.layer.deductible) * (x < self.layer.limit)

    def exceeded(self, chance: ByRow) -> ByRow:
        return self.layer.pay(self.gross.exceeded(chance))

    def shifted(self, shift: float, *, balanced: bool = False) -> "Insured":
        return replace(self, gross=self.gross.shifted(shift, balanced=balanced))
