"""Building the `SiteLosses` of one batch, in which rows with the same distribution share a case."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxflood.losses.oasis import effective
from jaxflood.losses.oasis.cases import Cases
from jaxflood.losses.oasis.curves import Curves
from jaxflood.losses.oasis.hits import Hits, Intensities
from jaxflood.losses.oasis.sites import SiteLosses
from jaxflood.numerics import ragged
from jaxflood.readers.oasis.settings.choices import RunSettings
from jaxflood.readers.oasis.streaming.kinds import Shape
from jaxflood.readers.oasis.streaming.spots import MISS, KindHits, Spots
from jaxflood.readers.oasis.tables.amplification import Amplification


@dataclass(frozen=True, eq=False)
class LossBuilder:
    curves: Curves
    settings: RunSettings
    correlations: Mapping[int, float]
    """The greatest correlation of each factor."""
    amplification: Amplification | None

    def losses(
        self, spots: Spots, shape: Shape, hits: KindHits, event_ids: np.ndarray
    ) -> SiteLosses:
        """The rows of some hits: for each in turn, every site of its kind.

        `event_ids` gives the event of each cell.
        """
        gain, greatest_gain = self._gains(shape, hits, event_ids)
        example, distinct_hit = self._distinct_hits(spots, shape, hits, gain)
        curves, described = self._describe(spots, shape, hits.take(example), gain[example])

        # Find the cases once for each pair of distinct hit and kind.
        pairs, pair = ragged.distinct(np.column_stack([distinct_hit, hits.kind]))
        pair_hit, pair_kind = pairs.T
        site_counts = shape.number[pair_kind]
        site = ragged.ranges(shape.first[pair_kind], site_counts)
        mixes = len(shape.weight)
        keys = np.repeat(pair_hit, site_counts) * mixes + shape.mix[site]
        case_keys, case = np.unique(keys, return_inverse=True)
        cases = Cases(
            curves=curves,
            rule=self.settings.allocation_rule or 0,
            coverages=shape.coverages,
            correlations=self.correlations,
            hits=described,
            mixes=shape.weight,
            hit=case_keys // mixes,
            mix=case_keys % mixes,
        )

        # Then repeat them for every occurrence in which the pair arises.
        row = ragged.ranges(ragged.starts(site_counts)[pair], site_counts[pair])
        size = shape.size[site][row]
        if self.amplification:
            size *= np.repeat(greatest_gain, site_counts[pair])
        return SiteLosses(cases=cases, case=case[row], size=size)

    def _gains(
        self, shape: Shape, hits: KindHits, event_ids: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each member's amplification over the greatest of its hit, and that greatest."""
        if self.amplification is None:
            return np.ones(hits.spot.shape), np.ones(len(hits.kind))
        events = event_ids[hits.cell]
        factors = self.amplification.factors(events[:, None], shape.amplification[hits.kind])
        greatest = np.where(factors.any(axis=1), factors.max(axis=1), 1)
        return factors / greatest[:, None], greatest

    def _distinct_hits(
        self, spots: Spots, shape: Shape, hits: KindHits, gain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One example of each set of hits that are alike, and the set that each hit is in."""
        # Spots with one certain intensity are alike, whatever their areaperil and event.
        first = spots.first[hits.spot]
        certain = (spots.number[hits.spot] == 1) & (spots.probability[first] == 1)
        hazard_key = np.where(certain, spots.intensity[first], -1 - hits.spot)
        keys = [shape.form[hits.kind], hazard_key]
        if self.amplification:
            keys.append(gain)
        _, distinct_hit = ragged.distinct(np.column_stack(keys))
        example = np.empty(distinct_hit.max() + 1, np.intp)
        example[distinct_hit] = np.arange(len(distinct_hit))
        return example, distinct_hit

    def _describe(
        self, spots: Spots, shape: Shape, hits: KindHits, gain: np.ndarray
    ) -> tuple[Curves, Hits]:
        """The hits as the loss model takes them, and the curves to which they refer."""
        vulnerability = shape.vulnerability[hits.kind].ravel()
        spot = hits.spot.ravel()
        if self.settings.mixes_intensities:
            curves, options = self._mixed_options(spots, vulnerability, spot)
            option_counts = np.ones_like(spots.number[spot])
        else:
            curves = self.curves
            options = self._drawn_options(spots, vulnerability, spot)
            option_counts = spots.number[spot]
        first = ragged.starts(option_counts)
        number = option_counts.reshape(hits.spot.shape)

        def greatest_of_member(by_curve: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(by_curve[options.curve], first).reshape(hits.spot.shape)

        _, greatest_damage = curves.support
        live = greatest_of_member(greatest_damage) > 0
        return curves, Hits(
            damage=shape.damage.take(hits.kind).only(live),
            hazard=shape.hazard.take(hits.kind).only(number > 1),
            slot=shape.slot[hits.kind],
            twin=shape.twin[hits.kind],
            # The highest bin that an item can reach, at any intensity, sets the unit of them all.
            unit=curves.bins.unit[greatest_of_member(curves.top)],
            gain=gain,
            live=live,
            first=first.reshape(hits.spot.shape),
            number=number,
            options=options,
        )

    def _drawn_options(
        self, spots: Spots, vulnerability: np.ndarray, spot: np.ndarray
    ) -> Intensities:
        """For each member, a curve at each intensity of its spot."""
        counts = spots.number[spot]
        row = ragged.ranges(spots.first[spot], counts)
        return Intensities(
            curve=self.curves.find(np.repeat(vulnerability, counts), spots.intensity[row]),
            lower=spots.lower[row],
            upper=spots.upper[row],
            probability=spots.probability[row],
        )

    def _mixed_options(
        self, spots: Spots, vulnerability: np.ndarray, spot: np.ndarray
    ) -> tuple[Curves, Intensities]:
        """For each member, one new curve: its vulnerability, mixed over its spot's intensities."""
        pairs, pair = ragged.distinct(np.column_stack([vulnerability, spot]))
        pair_vulnerability, pair_spot = pairs.T
        counts = np.where(pair_spot == MISS, 0, spots.number[pair_spot])
        owner = ragged.owners(counts)
        row = ragged.ranges(spots.first[pair_spot], counts)
        # A mixture's number serves as its intensity. They count from 1, since 0 is a miss.
        hazards = pl.DataFrame(
            {
                "vulnerability": pair_vulnerability[owner],
                "mixture": owner + 1,
                "intensity": spots.intensity[row],
                "share": spots.probability[row],
            }
        )
        curves = effective.mixed(self.curves, hazards, clamped=self.settings.gulpy)
        mixture = np.where(spot == MISS, 0, pair + 1)
        return curves, Intensities(
            curve=curves.find(vulnerability, mixture),
            lower=np.zeros(len(spot)),
            upper=np.ones(len(spot)),
            probability=np.ones(len(spot)),
        )
