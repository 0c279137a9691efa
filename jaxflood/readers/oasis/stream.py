"""From a stretch of the event set to batches of site losses, in bounded memory."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.oasis import effective
from jaxflood.losses.oasis.cases import Cases
from jaxflood.losses.oasis.curves import Curves
from jaxflood.losses.oasis.hits import Hits, Options
from jaxflood.losses.oasis.sites import SiteLosses
from jaxflood.model.batch import Batch
from jaxflood.numerics import ragged
from jaxflood.readers.oasis import hazard
from jaxflood.readers.oasis.footprint import Footprint
from jaxflood.readers.oasis.portfolio import Sites
from jaxflood.readers.oasis.settings import Settings

PART_ROWS = 1_000_000  # of the footprint
BATCH_ROWS = 250_000
MAX_SCENARIOS = 10_000  # of one site in one event
MAX_CELLS = 20_000_000  # its scenarios times its members


def split(occurrences: pl.DataFrame, footprint: Footprint, width: int = 0) -> list[pl.DataFrame]:
    """The occurrences that have a footprint, in stretches that can each be held in memory."""
    sizes = footprint.index.group_by("event_id").agg(pl.col("rows").sum())
    sized = occurrences.join(sizes, on="event_id", maintain_order="left")
    # However small its footprint, an occurrence takes room for every member of a site it hits.
    cost = sized["rows"].to_numpy().clip(min=max(100, width))
    return [sized[run] for run in ragged.runs(cost, PART_ROWS)]


def read_spots(
    footprint: Footprint, areas: pl.Series, occurrences: pl.DataFrame, every_row: bool = False
) -> hazard.Spots:
    rows = footprint.read(occurrences["event_id"], areas)
    return hazard.make_spots(rows, occurrences, areas, every_row)


@dataclass(frozen=True, eq=False)
class Stream:
    footprint: Footprint
    areas: pl.Series
    """The portfolio's distinct areaperils, in order."""
    sites: list[Sites]
    curves: Curves
    settings: Settings
    correlations: Mapping[int, float]

    def batches(self, occurrences: pl.DataFrame) -> Iterator[Batch]:
        """A batch is some sites under many events, as those rows have the most in common."""
        spots = read_spots(self.footprint, self.areas, occurrences, self.settings.gulpy)
        events = occurrences["event_id"].to_numpy()
        for sites in self.sites:
            width = sites.area.shape[1]
            for kinds in ragged.runs(spots.per_area[sites.area].sum(axis=1) * width, PART_ROWS):
                kind, cell, spot = hazard.find_hits(spots, sites.area[kinds])
                kind += kinds.start
                cost = self._cost(sites, kind, spots.number[spot], events[cell])
                for hits in ragged.runs(cost, BATCH_ROWS):
                    number = sites.number[kind[hits]]
                    present, position = np.unique(cell[hits], return_inverse=True)
                    yield Batch(
                        self._losses(spots, sites, kind[hits], spot[hits], events[cell[hits]]),
                        cells=occurrences[present].select("year", "event"),
                        cell=np.repeat(position, number),
                        risk=sites.risk[ragged.ranges(sites.first[kind[hits]], number)],
                    )

    def _cost(
        self, sites: Sites, kind: np.ndarray, number: np.ndarray, event: np.ndarray
    ) -> np.ndarray:
        """The room that each hit takes, in rows, given each member's `number` of intensities."""
        rows = sites.number[kind] * (1 + number.shape[1] // 8)
        if self.settings.effective_damageability:
            bins = len(self.curves.bin) // len(self.curves.key)
            return rows + number.sum(axis=1) * bins // 8
        scenarios = hazard.count_scenarios(number, sites.slot[kind], sites.twin[kind])
        if scenarios.max(initial=0) > (most := min(MAX_SCENARIOS, MAX_CELLS // number.shape[1])):
            raise InputError(
                f"{self.footprint.path}: in event {event[scenarios.argmax()]}, the items of one "
                f"site can meet over {most:,} combinations of intensities. A site is "
                "the items that share a group_id, a hazard_group_id or a capped coverage. "
                "Give a group's items one hazard_group_id, or use smaller groups."
            )
        return rows * scenarios.astype(int)

    def _losses(
        self,
        spots: hazard.Spots,
        sites: Sites,
        kind: np.ndarray,
        spot: np.ndarray,
        event: np.ndarray,
    ) -> SiteLosses:
        """The rows of some hits: for each in turn, every site of its kind."""
        # Spots with one certain intensity are alike, whatever their areaperil and event.
        first = spots.first[spot]
        certain = (spots.number[spot] == 1) & (spots.probability[first] == 1)
        seen = np.where(certain, spots.intensity[first], -1 - spot)
        keys, gain, greatest = [sites.form[kind], seen], np.ones(spot.shape), np.ones(len(kind))
        if amplification := self.settings.amplification:
            gain = gain * amplification.factors(event[:, None], sites.amplification[kind])
            greatest = np.where(gain.any(axis=1), gain.max(axis=1), 1)
            gain /= greatest[:, None]
            keys.append(gain)
        _, hit = ragged.distinct(np.column_stack(keys))
        example = np.empty(hit.max() + 1, np.intp)
        example[hit] = np.arange(len(hit))
        curves, hits = self._hits(spots, sites, kind[example], spot[example], gain[example])

        # Find the cases once for each distinct hit and kind, then repeat them for the events.
        pairs, pair = ragged.distinct(np.column_stack([hit, kind]))
        counts, mixes = sites.number[pairs[:, 1]], len(sites.weight)
        site = ragged.ranges(sites.first[pairs[:, 1]], counts)
        cases = np.repeat(pairs[:, 0], counts) * mixes + sites.mix[site]
        cases, case = np.unique(cases, return_inverse=True)
        row = ragged.ranges(ragged.starts(counts)[pair], counts[pair])
        size = sites.size[site][row]
        if amplification:
            size *= np.repeat(greatest, counts[pair])
        rule = self.settings.allocation_rule or 0
        shared = (curves, rule, sites.coverages, self.correlations, hits, sites.weight)
        return SiteLosses(Cases(*shared, cases // mixes, cases % mixes), case[row], size)

    def _hits(
        self,
        spots: hazard.Spots,
        sites: Sites,
        kind: np.ndarray,
        spot: np.ndarray,
        gain: np.ndarray,
    ) -> tuple[Curves, Hits]:
        vulnerability, number = sites.vulnerability[kind].ravel(), spots.number[spot].ravel()
        if self.settings.effective_damageability:
            curves, curve = self._effective(spots, vulnerability, spot.ravel())
            number = np.ones_like(number)
            options = Options(curve, np.zeros(len(curve)), *np.ones((2, len(curve))))
        else:
            curves, row = self.curves, ragged.ranges(spots.first[spot].ravel(), number)
            curve = curves.find(np.repeat(vulnerability, number), spots.intensity[row])
            options = Options(curve, spots.lower[row], spots.upper[row], spots.probability[row])
        first, number = ragged.starts(number), number.reshape(spot.shape)

        def greatest(by_curve: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(by_curve[curve], first).reshape(spot.shape)

        live = greatest(curves.support[1]) > 0
        return curves, Hits(
            damage=sites.damage.take(kind).only(live),
            hazard=sites.hazard.take(kind).only(number > 1),
            slot=sites.slot[kind],
            twin=sites.twin[kind],
            # The highest bin that an item can reach, at any intensity, sets the unit of them all.
            unit=curves.bins.unit[greatest(curves.top)],
            gain=gain,
            live=live,
            first=first.reshape(spot.shape),
            number=number,
            options=options,
        )

    def _effective(
        self, spots: hazard.Spots, vulnerability: np.ndarray, spot: np.ndarray
    ) -> tuple[Curves, np.ndarray]:
        """The curves of some vulnerabilities, each mixed over the intensities of a spot."""
        pairs, pair = ragged.distinct(np.column_stack([vulnerability, spot]))
        number = np.where(pairs[:, 1] == hazard.MISS, 0, spots.number[pairs[:, 1]])
        owner, row = ragged.owners(number), ragged.ranges(spots.first[pairs[:, 1]], number)
        hazards = pl.DataFrame(
            {
                "vulnerability": pairs[owner, 0],
                "mixture": owner + 1,
                "intensity": spots.intensity[row],
                "share": spots.probability[row],
            }
        )
        curves = effective.mixed(self.curves, hazards, clamped=self.settings.gulpy)
        return curves, curves.find(vulnerability, (pair + 1) * (spot != hazard.MISS))
