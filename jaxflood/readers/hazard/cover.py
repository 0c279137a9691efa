"""What is insured at each location, as arrays that rows of the hazard table index."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxflood.financial.layer import Layer
from jaxflood.financial.tiers import Level, Tiers, tiers_of
from jaxflood.losses.base import ByRow, LossModel
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.insured import Insured
from jaxflood.losses.tiered import Tiered
from jaxflood.readers.locations import Locations


@dataclass(frozen=True, eq=False)
class Cover:
    """Arrays by part. A part is some coverages of a risk that share one damage ratio.

    Nearly always a part is a whole risk.
    """

    risk: np.ndarray
    value: np.ndarray
    subrisks: np.ndarray
    contract: Layer | Tiers | None
    curve: np.ndarray
    """Of shape (blend, parts): the curves that make a part's own, each with its `weight`."""
    weight: np.ndarray

    def losses(self, part: np.ndarray, probability: ByRow, mean: ByRow, spread: ByRow) -> LossModel:
        value, subrisks = self.value.take(part), self.subrisks.take(part)
        gross = BetaLosses(probability, value, subrisks, mean, spread)
        if isinstance(self.contract, Tiers):
            return Tiered(gross, self.contract.take(part))
        return gross if self.contract is None else Insured(gross, self.contract.take(part))

    def scaled(self, share: ByRow) -> "Cover":
        """The cover of a share of each risk's payments."""
        share, contract = share[self.risk], self.contract
        if isinstance(contract, Tiers):
            return replace(self, contract=contract._replace(share=contract.share * share))
        if contract is not None:
            limit = np.where(share > 0, contract.limit, 0) * share
            contract = Layer(contract.deductible * share, limit)
        return replace(self, value=self.value * share, contract=contract)

    def outline(self, risks: int) -> Layer:
        """For each subrisk, the loss at which payment starts, and the most that terms let it be.

        The limit is infinite where payment rises in step with the loss to the end.
        """
        start, most = np.zeros(len(self.risk)), np.full(len(self.risk), np.inf)
        if isinstance(tiers := self.contract, Tiers):
            straight = np.isinf(tiers.width[0])
            start, most = (
                tiers.start[0],
                np.where(straight, most, tiers.pay(self.value / self.subrisks)),
            )
        elif isinstance(self.contract, Layer):
            start, most = self.contract
        return Layer(*(np.bincount(self.risk, x, risks) for x in (start, most)))


def cover_of(
    locations: Locations,
    values: np.ndarray,
    curves: np.ndarray,
    levels: Mapping[str, Level],
    notes: list[str],
) -> Cover:
    """`values` and `curves` are by coverage and risk."""
    risk, mine = _parts(locations, values, curves, levels)
    subrisks = _subrisks(locations, levels, notes)
    if len(risk) > len(subrisks) or not mine.all():
        subrisks, values, curves = subrisks[risk], values[:, risk] * mine, curves[:, risk]
    value = values.sum(0)

    main = curves if len(curves) == 1 else np.take_along_axis(curves, values.argmax(0)[None], 0)
    if ((curves != main) & (values > 0)).any():
        some = values.any(1)
        curve, weight = np.where(values > 0, curves, main)[some], values[some]
        weight = weight / np.where(value > 0, value, 1)
    else:
        curve, weight = main, np.ones(main.shape)
    cover = Cover(risk, value, subrisks, None, curve, weight)
    if not levels:
        return cover

    each = [
        Level(coverages, ded[risk] / subrisks, limit[risk] / subrisks, kept[risk], cap[risk])
        for coverages, ded, limit, kept, cap in levels.values()
    ]
    tiers = tiers_of(values / subrisks, each)
    if len(tiers.start) > 1:
        return replace(cover, contract=tiers)
    start, width, share = (field[0] for field in tiers)  # a share of a layer is a smaller layer
    layer = Layer(start * share, np.where(value > 0, width * share, np.inf))
    return replace(cover, value=value * share, contract=layer)


def _acts(level: Level) -> np.ndarray:
    return _bends(level) | (level.kept < 1) | (level.cap < 1)


def _bends(level: Level) -> np.ndarray:
    return (level.deductible > 0) | np.isfinite(level.limit)


def _parts(
    locations: Locations, values: np.ndarray, curves: np.ndarray, levels: Mapping[str, Level]
) -> tuple[np.ndarray, np.ndarray]:
    """Each part's risk and coverages. A risk is split by curve if terms fall on only some of it."""
    valued, count = values > 0, values.shape[1]

    def mixed(coverages: tuple[int, ...] | range) -> np.ndarray:
        some, there = curves[list(coverages)], valued[list(coverages)]
        return (there & (some != np.where(there, some, -1).max(0))).any(0)

    split = np.zeros(count, bool)
    for level in levels.values():
        inside = valued[list(level.coverages)].sum(0)
        split |= _acts(level) & (inside > 0) & (inside < valued.sum(0))
    if not split.any() or not (split := split & mixed(range(len(values)))).any():
        return np.arange(count), np.ones(1, bool)
    for name, level in levels.items():
        locations.refuse(
            name,
            split & _acts(level) & mixed(level.coverages),
            "is on coverages that have their own curves and their own terms,",
            "jaxflood cannot apply it exactly. Give them one curve, or add --ground-up.",
        )
    # A part is known by the first coverage that has its curve.
    first = ((curves[:, None] == curves) & valued).argmax(1) * split
    every = np.arange(len(values))
    exists = ((first == every[:, None, None]) & (valued | ~split)).any(1)
    risk, part = np.nonzero(exists.T)
    return risk, first[:, risk] == part


def _subrisks(locations: Locations, levels: Mapping[str, Level], notes: list[str]) -> np.ndarray:
    """The terms of a site are on the sum over its buildings, so it must be one loss."""
    subrisks = locations.numbers("subrisks", 1)
    if not levels:
        return subrisks
    site = (subrisks > 1) & (locations.numbers("IsAggregate") == 0)
    site &= np.any([_bends(level) for level in levels.values()], axis=0)
    if site.any():
        notes.append(
            f"{locations.place('subrisks', site, 'is above 1 at a site with terms')} IsAggregate "
            "is 0 there, so the terms apply once, and the buildings are taken to flood together. "
            "For independent buildings that share out the terms, set IsAggregate to 1."
        )
    return np.where(site, 1, subrisks)
