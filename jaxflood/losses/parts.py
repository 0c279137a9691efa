"""Splitting risks into parts, each of which is some coverages that share one damage ratio."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.financial.sites import SiteTerms


class Blend(NamedTuple):
    """The curves that make each part's own, with their weights."""

    curve: Int[np.ndarray, "blend parts"]
    weight: Float[np.ndarray, "blend parts"]


@dataclass(frozen=True, eq=False)
class Exposure:
    """The value and the damage curve of each coverage, for some risks or parts."""

    values: Float[np.ndarray, "coverages risks"]
    curves: Int[np.ndarray, "coverages risks"]

    def curves_differ(self, coverages: Iterable[int]) -> Bool[np.ndarray, " risks"]:
        """Whether those of these coverages that have value have more than one curve."""
        chosen = list(coverages)
        curves = self.curves[chosen]
        valued = self.values[chosen] > 0
        greatest = np.where(valued, curves, -1).max(0)
        return (valued & (curves != greatest)).any(0)

    def must_split(self, terms: Sequence[SiteTerms]) -> Bool[np.ndarray, " risks"]:
        """The risks that have several curves, and terms on only some of their coverages."""
        valued = self.values > 0
        partial = np.zeros(valued.shape[1], bool)
        for site_terms in terms:
            inside = valued[list(site_terms.coverages)].sum(0)
            partial |= site_terms.acts() & (inside > 0) & (inside < valued.sum(0))
        if not partial.any():
            return partial
        return partial & self.curves_differ(range(len(valued)))

    def straddled(self, terms: SiteTerms, split: np.ndarray) -> Bool[np.ndarray, " risks"]:
        """The split risks at which `terms` fall on several parts, and so cannot be folded."""
        return split & terms.acts() & self.curves_differ(terms.coverages)

    def parts(self, split: np.ndarray) -> tuple[Int[np.ndarray, " parts"], "Exposure"]:
        """Each part's risk, and its exposure. A split risk has a part for each of its curves."""
        if not split.any():
            return np.arange(len(split)), self
        valued = self.values > 0
        # A part is known by its leader: the first coverage that has its curve.
        same_curve = (self.curves[:, None] == self.curves) & valued
        leader = np.where(split, same_curve.argmax(1), 0)
        coverage = np.arange(len(valued))[:, None, None]
        leads = ((leader == coverage) & (valued | ~split)).any(1)
        risk, part_leader = np.nonzero(leads.T)
        values = np.where(leader[:, risk] == part_leader, self.values[:, risk], 0)
        return risk, Exposure(values, self.curves[:, risk])

    def blend(self) -> Blend:
        """Curves weighted by value, or just one for each part where that is enough."""
        main = self.curves
        if len(main) > 1:
            main = np.take_along_axis(self.curves, self.values.argmax(0)[None], 0)
        valued = self.values > 0
        if not ((self.curves != main) & valued).any():
            return Blend(main, np.ones(main.shape))
        present = self.values.any(1)
        total = self.values.sum(0)
        return Blend(
            curve=np.where(valued, self.curves, main)[present],
            weight=self.values[present] / np.where(total > 0, total, 1),
        )
