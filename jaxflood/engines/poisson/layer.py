"""One treaty's yearly figures under Poisson rates, from the law of what it pays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxflood.engines.poisson.law import PoissonLaw
from jaxflood.engines.solution import Bracket, LayerSpread, Range, in_order
from jaxflood.financial.rule import Rule
from jaxflood.financial.treaties import ROUNDING, Recovery, Treaty
from jaxflood.numerics.compound import ExceedanceCurve, SizeRates, Vector


class PoissonLayer(NamedTuple):
    means: Recovery[Bracket[float]]
    sd: float
    curves: Sequence[ExceedanceCurve] = ()
    """Their average stands for the law of the year's recovery. A plain total has none."""

    @classmethod
    def from_draws(cls, drawn: Recovery[Vector]) -> "PoissonLayer":
        laws = Recovery(*(PoissonLaw.from_draws(field.astype(float)) for field in drawn))
        assert laws.paid.drawn is not None
        means = Recovery(*(in_order(law.mean) for law in laws))
        return cls(means, sd=float(drawn.paid.std()), curves=[laws.paid.drawn])

    @classmethod
    def of(
        cls, treaty: Treaty, largest_due: PoissonLaw, in_layer: PoissonLaw, whole: PoissonLaw
    ) -> "PoissonLayer":
        """Both of the last two are of the payment before the placed share.

        `in_layer` is fine where the treaty bends, and `whole` goes far into the tail.
        """
        curves = [
            curve._replace(x=treaty.placed * curve.x, excess=treaty.placed * curve.excess)
            for curve in (whole.lower, whole.upper)
        ]
        means = _means(treaty, largest_due, in_layer, in_layer.mean)
        return cls(means, sd=float(np.mean([_sd(curve) for curve in curves])), curves=curves)

    @classmethod
    def of_plain_total(
        cls, treaty: Treaty, largest_due: PoissonLaw, due: Range[SizeRates]
    ) -> "PoissonLayer":
        """With no aggregate terms, the variance is the sum of rate * size^2."""
        mean = Bracket(due.lower.mean, (due.lower.mean + due.upper.mean) / 2, due.upper.mean)
        variance = np.mean([side.rate @ side.size**2 for side in due])
        means = _means(treaty, largest_due, largest_due, mean)
        return cls(means, sd=float(treaty.placed * np.sqrt(variance)))

    def spread(self, reinstatement_rules: Sequence[Rule]) -> LayerSpread:
        reinstated = sum(self._mean_payment(rule) for rule in reinstatement_rules)
        return LayerSpread(sd=self.sd, reinstated=float(reinstated))

    def _mean_payment(self, rule: Rule) -> float:
        if not self.curves:  # every reinstatement then has the same charge
            return rule.share * self.means.paid.estimate
        ends = [rule.deductible, rule.deductible + rule.limit]
        excess = np.mean([np.interp(ends, c.x, c.excess, right=0) for c in self.curves], axis=0)
        return rule.share * (excess[0] - excess[1])


def _means(
    treaty: Treaty, largest_due: PoissonLaw, in_layer: PoissonLaw, mean: Bracket[float]
) -> Recovery[Bracket[float]]:
    means = Recovery(
        paid=Bracket(*(treaty.placed * side for side in mean)),
        attached=in_layer.chance_of(ROUNDING * (treaty.occ_attachment + treaty.agg_attachment)),
        exhausted=largest_due.chance_of(treaty.occ_limit),
        used_up=in_layer.chance_of(treaty.agg_limit),
    )
    return Recovery(*map(in_order, means))


def _sd(curve: ExceedanceCurve) -> float:
    """E X^2 is twice the integral of the excess, which is linear between the points."""
    mean_square = (curve.excess[:-1] + curve.excess[1:]) @ np.diff(curve.x)
    return np.sqrt(max(mean_square - curve.excess[0] ** 2, 0))
