"""What is insured at each risk, and on what terms, as arrays that rows of hazard index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.financial.folding import fold
from jaxflood.financial.rule import Rule
from jaxflood.financial.sites import SiteTerms, site_tree
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.base import ByRow, LossModel
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.insured import Insured
from jaxflood.losses.mixture import ByDepth, DepthMixture
from jaxflood.losses.parts import Exposure

ByRisk = Float[np.ndarray, " risks"]
ByPart = Float[np.ndarray, " parts"]


@dataclass(frozen=True, eq=False)
class Cover:
    """Arrays by part. A part is some coverages of a risk that share one damage ratio.

    Nearly always a part is a whole risk.
    """

    risk: Int[np.ndarray, " parts"]
    value: ByPart
    subrisks: ByPart
    curve: Int[np.ndarray, "blend parts"]
    """The curves that make a part's own, each with its `weight`."""
    weight: Float[np.ndarray, "blend parts"]
    holds: Bool[np.ndarray, "coverages parts"]
    """The coverages that have value in each part."""
    tiers: Tiers | None = None
    """The terms of one subrisk. A lone tier has no share: that is folded into `value`."""

    @classmethod
    def of(
        cls,
        exposure: Exposure,
        subrisks: ByRisk,
        terms: Sequence[SiteTerms],
        split: Bool[np.ndarray, " risks"],
    ) -> "Cover":
        """The cover of some risks, where `split` is what `Exposure.must_split` gives."""
        risk, parts = exposure.parts(split)
        blend = parts.blend()
        cover = cls(
            risk=risk,
            value=parts.values.sum(0),
            subrisks=subrisks[risk] if split.any() else subrisks,
            curve=blend.curve,
            weight=blend.weight,
            holds=parts.values > 0,
        )
        if not terms:
            return cover

        terms = [site_terms.shared_out(risk, cover.subrisks) for site_terms in terms]
        tree = site_tree(terms, coverages=len(parts.values), sites=len(risk))
        tiers = fold(tree, parts.values / cover.subrisks)
        if len(tiers.rules) > 1:
            return replace(cover, tiers=tiers)
        (tier,) = tiers.rules
        layer = _smaller(tier, tier.share)
        limit = np.where(cover.value > 0, layer.limit, np.inf)
        return replace(cover, value=cover.value * tier.share).under(layer._replace(limit=limit))

    def part_of(self, risk: np.ndarray, coverage: np.ndarray) -> np.ndarray:
        """The part that holds each of these coverages, which must have value."""
        held_coverage, part = np.nonzero(self.holds)
        table = np.zeros((len(self.holds), self.risk[-1] + 1), np.intp)
        table[held_coverage, self.risk[part]] = part
        return table[coverage, risk]

    def under(self, layer: Rule) -> "Cover":
        """The same parts, with one deductible and limit as their only terms."""
        return replace(self, tiers=Tiers([layer]))

    def losses(self, part: np.ndarray, probability: ByRow, mean: ByRow, spread: ByRow) -> LossModel:
        """The loss model of rows that flood these parts."""
        gross = BetaLosses(
            probability=probability,
            value=self.value.take(part),
            subrisks=self.subrisks.take(part),
            damage_mean=mean,
            spread=spread,
        )
        return self._insured(gross, part)

    def mixed_losses(
        self,
        part: np.ndarray,
        depths: Int[np.ndarray, " rows"],
        probability: ByDepth,
        mean: ByDepth,
        spread: ByDepth,
    ) -> LossModel:
        """The same for rows that each have some number of possible `depths`."""
        if len(probability) == len(part):
            return self.losses(part, probability, mean, spread)
        gross = DepthMixture(
            value=self.value.take(part),
            subrisks=self.subrisks.take(part),
            depths=depths,
            probability=probability,
            damage_mean=mean,
            spread=spread,
        )
        return self._insured(gross, part)

    def _insured(self, gross: LossModel, part: np.ndarray) -> LossModel:
        if self.tiers is None:
            return gross
        return Insured(gross, self.tiers.take(part))

    def at_share(self, participation: ByRisk, covered: Bool[np.ndarray, " risks"]) -> "Cover":
        """The insurer's share of the payments, which is none where the peril is not covered."""
        share = np.where(covered, participation, 0)
        if (share == 1).all():
            return self
        share = share[self.risk]
        if self.tiers is None:
            return replace(self, value=self.value * share)
        rules = self.tiers.rules
        if len(rules) == 1:
            return replace(self, value=self.value * share).under(_smaller(rules[0], share))
        tiers = Tiers([rule._replace(share=rule.share * share) for rule in rules])
        return replace(self, tiers=tiers)

    def outline(self, risks: int) -> Rule:
        """For one subrisk of each risk, the loss at which payment starts and the most it can be.

        The limit is infinite where payment rises in step with the loss to the end.
        """
        if self.tiers is None:
            return Rule(deductible=np.zeros(risks), limit=np.full(risks, np.inf))
        lowest = self.tiers.rules[0]
        most = lowest.limit
        if len(self.tiers.rules) > 1:
            most = np.where(np.isinf(most), np.inf, self.tiers.pay(self.value / self.subrisks))
        return Rule(
            deductible=np.bincount(self.risk, lowest.deductible, risks),
            limit=np.bincount(self.risk, most, risks),
        )


def must_flood_together(
    subrisks: ByRisk, one_site: Bool[np.ndarray, " risks"], terms: Sequence[SiteTerms]
) -> Bool[np.ndarray, " risks"]:
    """The sites whose terms are on the sum over several buildings, which must then be one loss."""
    bends = np.any([site_terms.bends() for site_terms in terms], axis=0)
    return (subrisks > 1) & one_site & bends


def _smaller(layer: Rule, share: ByPart) -> Rule:
    """A share of a layer is this smaller layer, on the same share of the loss."""
    limit = np.where(share > 0, layer.limit, 0)
    return Rule(deductible=layer.deductible * share, limit=limit * share)
