"""How far the ends of a drawn range move outwards, to allow for its sampling error.

The end of a bracket on a mean moves by

    t * (the standard error) + UNSEEN * s / replicates,

where t is Student's, and s is the most by which one replicate may stand out. The second term is a
Poisson limit: it covers a rare outcome of which the replicates hold few or none.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import bdtr, ndtr, stdtrit

from jaxflood.engines.solution import STANDARD_ERRORS, Range

MISS = float(ndtr(-STANDARD_ERRORS))  # the chance that is allowed at each end
UNSEEN = -np.log(MISS)  # replicates: an outcome that is expected in more is seldom in none
NO_SURPRISE = Range(0.0, 0.0)

Draws = Float[np.ndarray, " replicates ..."]


class Margins(NamedTuple):
    """How some replicates were drawn, which decides their sampling error."""

    group_size: int = 1
    """So many replicates in a row may depend on each other."""
    efficiency: float = 1.0
    """For a quantile, one replicate is worth at least so many independent ones."""

    def error(self, lower: Draws, upper: Draws, surprise: Range) -> np.ndarray:
        """The sampling error, of which `on_mean` allows three at each end, on average.

        It is a little more than the standard error, and is 0 only if the figure cannot vary.
        """
        margins = self._margins(lower, upper, surprise)
        return (margins.lower + margins.upper) / (2 * STANDARD_ERRORS)

    def plain_error(self, draws: Draws, surprise: Range) -> np.ndarray:
        """The standard error of the mean, had one more replicate been a surprise."""
        unseen = np.maximum(surprise.lower, surprise.upper) / len(draws)
        return np.hypot(self._standard_error(draws), unseen)

    def on_mean(self, lower: Draws, upper: Draws, surprise: Range) -> Range[np.ndarray]:
        """From draws of two figures that enclose a third, bounds on the mean of that.

        `surprise` is how far a replicate that was not drawn may fall, and rise.
        """
        margins = self._margins(lower, upper, surprise)
        return Range(
            lower=np.maximum(lower.mean(axis=0) - margins.lower, 0),
            upper=upper.mean(axis=0) + margins.upper,
        )

    def on_quantiles(
        self, lower: Draws, upper: Draws, tail: float, surprise: Range = NO_SURPRISE
    ) -> Range[np.ndarray]:
        """Order statistics outside the quantiles with `tail` below one, and above the other."""
        return Range(
            lower=np.maximum(self._below(lower, tail, surprise.lower), 0),
            upper=-self._below(-upper, tail, surprise.upper),
        )

    def beyond(self, replicates: int, tail: float) -> int:
        """How many replicates surely lie beyond the quantile that leaves `tail`."""
        independent = max(int(replicates * self.efficiency), 1)
        counts = np.arange(int(independent * tail) + 1)
        sure = int(np.count_nonzero(bdtr(counts, independent, tail) <= MISS))
        return sure * replicates // independent

    def _below(self, draws: Draws, tail: float, surprise: np.ndarray) -> np.ndarray:
        count = self.beyond(len(draws), tail)
        if count:
            return np.partition(draws, count - 1, axis=0)[count - 1]
        # Too few replicates reach that far: go past the least by as much again, or by a surprise.
        least = draws.min(axis=0)
        return least - np.maximum(np.median(draws, axis=0) - least, surprise)

    def _margins(self, lower: Draws, upper: Draws, surprise: Range) -> Range[np.ndarray]:
        fall = np.maximum((lower - lower.min(axis=0)).mean(axis=0), surprise.lower)
        rise = np.maximum((upper.max(axis=0) - upper).mean(axis=0), surprise.upper)
        return Range(self._margin(lower, fall), self._margin(upper, rise))

    def _margin(self, draws: Draws, outlier: np.ndarray) -> np.ndarray:
        t = -stdtrit(self._degrees_of_freedom(draws), MISS)
        return t * self._standard_error(draws) + UNSEEN * outlier / len(draws)

    def _standard_error(self, draws: Draws) -> np.ndarray:
        """From the sums of the groups. Taking off one draw makes that of a fixed figure 0."""
        deviations = draws - draws[0]
        deviations = deviations - deviations.mean(axis=0)
        sums = np.add.reduceat(deviations, np.arange(0, len(draws), self.group_size))
        variance = (sums * sums).sum(axis=0) * len(sums) / self._degrees_of_freedom(draws)
        return np.sqrt(variance) / len(draws)

    def _degrees_of_freedom(self, draws: Draws) -> int:
        return max(-(-len(draws) // self.group_size) - 1, 1)
