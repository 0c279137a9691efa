"""How often the catalogue interval really holds the level of an endless catalogue."""

import numpy as np
from scipy.special import bdtr

from jaxflood.engines.ranking.equal import Ranks, catalogue_chances


def catalogue_coverage(years: int, period: float, level: float) -> float:
    """For years whose own losses are nearly fixed, which is the worst case.

    The interval then runs between two of the ranked years, and the number of years that pass the
    true level is binomial. It cannot reach past the largest year, so long periods fall short.
    """
    ranks = Ranks.of(years, [period])
    chances = catalogue_chances(years, ranks.ranks[ranks.larger].item(), level)
    lower_rank = np.ceil(years * chances.lower)
    upper_rank = np.ceil(years * chances.upper)
    at_most = bdtr([lower_rank - 1, upper_rank - 1], years, 1 / period)
    return float(at_most[0] - at_most[1]) if period > 1 else 1.0
