"""Two bounds on the law of a year's loss under Poisson rates, and the figures that they give."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxflood.engines.solution import STANDARD_ERRORS, Bracket
from jaxflood.financial.treaties import ROUNDING
from jaxflood.numerics.compound import ExceedanceCurve, Vector, curve_of_draws

FAR = 40  # a chance under exp(-FAR) is past every grid


class PoissonLaw(NamedTuple):
    lower: ExceedanceCurve
    upper: ExceedanceCurve
    drawn: ExceedanceCurve | None = None
    """With it, the other two are not bounds but the ends of an interval."""
    reach: float = np.inf
    """A loss that is passed with a chance under exp(-FAR)."""

    @classmethod
    def from_draws(cls, draws: Vector) -> "PoissonLaw":
        z = STANDARD_ERRORS
        return cls(
            lower=curve_of_draws(draws, -z),
            upper=curve_of_draws(draws, z),
            drawn=curve_of_draws(draws, 0),
        )

    def levels(self, chances: Vector) -> Bracket[Vector]:
        return self._bracket(lambda tail: tail.level(chances))

    def tvars(self, chances: Vector) -> Bracket[Vector]:
        return self._bracket(lambda tail: tail.tail_mean(chances))

    def reaching(self, losses: Sequence[float]) -> Bracket[Vector]:
        """The chance that a year reaches each loss."""
        just_below = np.array(losses, float) * (1 - ROUNDING)
        lower, estimate, upper = self._bracket(lambda tail: tail.above(just_below) + 0.0)  # no -0
        is_far = just_below >= self.reach
        lower = np.where(is_far, 0.0, lower)
        estimate = np.where(is_far, 0.0, estimate)
        upper = np.where(is_far, upper.clip(0, np.exp(-FAR)), upper)
        if self.drawn is None:  # the upper end alone may be only rounding
            estimate = np.where(lower > 0, estimate, 0.0)
        return Bracket(lower, estimate, upper)

    def chance_of(self, loss: float) -> Bracket[float]:
        return Bracket(*(side.item() for side in self.reaching([loss])))

    @property
    def mean(self) -> Bracket[float]:
        lower = self.lower.excess[0]
        upper = self.upper.excess[0]
        estimate = (lower + upper) / 2 if self.drawn is None else self.drawn.excess[0]
        return Bracket(lower, estimate, upper)

    def _bracket(self, measure: Callable[[ExceedanceCurve], Vector]) -> Bracket[Vector]:
        upper = measure(self.upper)
        lower = np.minimum(measure(self.lower), upper)  # rounding can cross them
        estimate = (lower + upper) / 2 if self.drawn is None else measure(self.drawn)
        return Bracket(lower, estimate, upper)
