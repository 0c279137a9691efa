"""Return levels from years of unequal weight, ranked as Oasis ranks them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.engines.ranking.equal import Measures, Years, catalogue_chances
from jaxflood.engines.solution import ByPeriod, Range

ROUNDING = 1e-9  # relative, in a sum of weights


class _Ordered(NamedTuple):
    """Each replicate's years, from the largest loss down, in NumPy or JAX."""

    loss: Any
    weight: Any
    cumulative: Any
    """The weight of the years down to each."""

    def crossing(self, tail: Any) -> Any:
        """The position of the first year at which the cumulative weight reaches `tail`."""
        return (self.cumulative[:, :-1] < tail * (1 - ROUNDING)).sum(axis=1)

    def crossing_loss(self, tail: Any) -> Any:
        return _at(self.loss, self.crossing(tail))

    def weight_within(self, tail: float) -> Any:
        """How much of each year's weight lies in the top `tail` of the weight."""
        return (tail - self.cumulative + self.weight).clip(0, self.weight)

    def level(self, tail: float) -> Any:
        """Linear in return period, between the crossing year and the one above it.

        As in Oasis, it is 0 if the crossing year's loss is: the years of no loss have no order.
        """
        xp: Any = self.loss.__array_namespace__()
        crossing = self.crossing(tail)
        loss = _at(self.loss, crossing)
        larger_loss = _at(self.loss, xp.maximum(crossing - 1, 0))
        weight = _at(self.weight, crossing)
        above = _at(self.cumulative, crossing) - weight
        # The periods run from 1 / (above + weight) at `loss` to 1 / above at `larger_loss`.
        share = (above + weight - tail) * above / (tail * xp.where(weight > 0, weight, 1))
        return xp.where(loss > 0, loss + xp.clip(share, 0, 1) * (larger_loss - loss), 0)

    def tvar(self, tail: float) -> Any:
        return (self.loss * self.weight_within(tail)).sum(-1) / tail


@dataclass(frozen=True)
class WeightedRanks:
    """A loss has return period 1 / (the weight of the years down to it). Interpolate in that."""

    weights: Float[np.ndarray, " years"]
    tails: ByPeriod
    """1 / each period."""

    def measure(self, years: Years, tvar: bool) -> Measures:
        """The TVaR is the weighted mean of the top 1 / period of the weight."""
        xp: Any = years.__array_namespace__()
        ordered = self._ordered(years)
        level = xp.stack([ordered.level(tail) for tail in self.tails], axis=-1)
        if not tvar:
            return Measures(level)
        return Measures(level, xp.stack([ordered.tvar(tail) for tail in self.tails], axis=-1))

    def enclose(self, lower: Years, upper: Years, tvar: bool) -> Range[Measures]:
        """Bounds on the measures of any losses between `lower` and `upper`.

        The interpolated level can fall when two years swap places, so it needs care. It lies from
        the crossing year's loss to the loss above it, and the first never falls with any year.
        """
        lower = lower[:, : len(self.weights)]
        upper = upper[:, : len(self.weights)]
        below = self.measure(lower, tvar)
        above = self.measure(upper, tvar)
        ordered_lower = self._ordered(lower)
        ordered_upper = self._ordered(upper)
        for period, tail in enumerate(self.tails):
            least = ordered_lower.crossing_loss(tail)
            most = ordered_upper.crossing_loss(tail)
            may_cross = (upper >= least[:, None]) & (lower <= most[:, None]) & (upper > 0)
            may_cross &= self.weights > 0
            # The years above the crossing one weigh at least `tail` less its weight.
            heaviest = np.where(may_cross, self.weights, 0).max(axis=1, keepdims=True)
            loss_above = np.where(most > 0, ordered_upper.crossing_loss(tail - heaviest), 0)
            # If only one year may cross, the years above it are known, and so are the weights.
            in_doubt = may_cross.sum(axis=1) != 1
            below.level[in_doubt, period] = least[in_doubt]
            above.level[in_doubt, period] = loss_above[in_doubt]
        return Range(below, above)

    def catalogue_interval(self, years: Years, level: float) -> Range[ByPeriod]:
        """As if every year weighed what those in the tail do."""
        ordered = self._ordered(years)
        typical_weights = [
            ((ordered.weight * ordered.weight_within(tail)).sum(axis=1) / tail).mean()
            for tail in self.tails
        ]
        effective_years = 1 / np.minimum(typical_weights, self.tails)
        chances = np.array(catalogue_chances(effective_years, effective_years * self.tails, level))
        weights = np.broadcast_to(self.weights, years.shape)
        return Range(*np.quantile(years, 1 - chances, weights=weights, method="inverted_cdf"))

    def _ordered(self, years: Any) -> _Ordered:
        xp: Any = years.__array_namespace__()
        losses = xp.where(self.weights > 0, years[:, : len(self.weights)].astype(float), 0)
        order = xp.argsort(-losses, axis=-1)
        weight = xp.asarray(self.weights)[order]
        return _Ordered(xp.take_along_axis(losses, order, axis=-1), weight, weight.cumsum(axis=-1))


def _at(values: Any, positions: Any) -> Any:
    """One value of each replicate."""
    return values[np.arange(len(positions)), positions]
