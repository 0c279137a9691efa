"""The Poisson engine for a hazard table, whose rows are of risks."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxflood.engines.poisson.engine import Poisson
from jaxflood.model.rated_hazard import RatedHazard


@dataclass(frozen=True, eq=False)
class PoissonHazard(Poisson):
    model: RatedHazard

    def average_by_risk(self) -> Float[np.ndarray, " risks"]:
        return self.model.average_by_risk()
