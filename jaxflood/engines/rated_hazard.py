"""The Poisson engine for a hazard table, whose rows are of risks."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxflood.engines.poisson.engine import Poisson
from jaxflood.model.rated_hazard import RatedHazard
from jaxflood.model.rates import EVENT_TOTALS


@dataclass(frozen=True, eq=False)
class PoissonHazard(Poisson):
    model: RatedHazard

    @property
    def source(self) -> RatedHazard:
        """What its reader left out, such as a peril's terms, stays marked as omitted."""
        if not self.model.adds_spreads():
            return self.model
        basis = self.model.basis
        return replace(self.model, basis=replace(basis, omitted=(*basis.omitted, EVENT_TOTALS)))

    def average_by_risk(self) -> Float[np.ndarray, " risks"]:
        return self.model.average_by_risk()
