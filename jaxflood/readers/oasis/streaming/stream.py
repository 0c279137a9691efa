"""Cutting the event set into stretches, and each stretch into batches, in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.batch import Batch
from jaxflood.numerics import ragged
from jaxflood.readers.oasis.streaming.kinds import Shape
from jaxflood.readers.oasis.streaming.site_losses import LossBuilder
from jaxflood.readers.oasis.streaming.spots import KindHits, Spots, find_hits, read_spots
from jaxflood.readers.oasis.tables.footprint import Footprint

PART_ROWS = 1_000_000  # of the footprint
BATCH_ROWS = 250_000
MIN_OCCURRENCE_ROWS = 100
NUMBERS_PER_ROW = 8  # about how many members, or pieces of a curve, take the room of one row
MAX_SCENARIOS = 10_000  # combinations of intensities, for one site in one event
MAX_CELLS = 20_000_000  # its scenarios times its members


def split_occurrences(
    occurrences: pl.DataFrame, footprint: Footprint, members: int = 0
) -> list[pl.DataFrame]:
    """The occurrences that have a footprint, in stretches that can each be held in memory.

    However small its footprint, an occurrence takes room for the `members` of the widest site.
    """
    sizes = footprint.index.group_by("event_id").agg(pl.col("rows").sum())
    sized = occurrences.join(sizes, on="event_id", maintain_order="left")
    cost = sized["rows"].to_numpy().clip(min=max(MIN_OCCURRENCE_ROWS, members))
    return [sized[stretch] for stretch in ragged.slices_by_cost(cost, PART_ROWS)]


@dataclass(frozen=True, eq=False)
class Stream:
    """All that a worker needs to make the batches of any stretch of occurrences."""

    footprint: Footprint
    areaperils: pl.Series
    """The portfolio's distinct areaperils, in order."""
    shapes: list[Shape]
    builder: LossBuilder

    def batches(self, occurrences: pl.DataFrame) -> Iterator[Batch]:
        """A batch is some sites under many events, as those rows have the most in common."""
        every_row = self.builder.settings.gulpy
        spots = read_spots(self.footprint, self.areaperils, occurrences, every_row=every_row)
        event_ids = occurrences["event_id"].to_numpy()
        for shape in self.shapes:
            for hits in self._hits_in_batches(spots, shape, event_ids):
                site_counts = shape.number[hits.kind]
                cells, cell = np.unique(hits.cell, return_inverse=True)
                yield Batch(
                    losses=self.builder.losses(spots, shape, hits, event_ids),
                    cells=occurrences[cells].select("year", "event"),
                    cell=np.repeat(cell, site_counts),
                    risk=shape.risk[ragged.ranges(shape.first[hits.kind], site_counts)],
                )

    def _hits_in_batches(
        self, spots: Spots, shape: Shape, event_ids: np.ndarray
    ) -> Iterator[KindHits]:
        room_by_kind = spots.per_area[shape.area].sum(axis=1) * shape.members
        for kinds in ragged.slices_by_cost(room_by_kind, PART_ROWS):
            hits = find_hits(spots, shape.area, kinds)
            room_by_hit = self._room(spots, shape, hits, event_ids)
            for batch in ragged.slices_by_cost(room_by_hit, BATCH_ROWS):
                yield hits.take(batch)

    def _room(
        self, spots: Spots, shape: Shape, hits: KindHits, event_ids: np.ndarray
    ) -> np.ndarray:
        """The memory that each hit takes, in rows. Refuse a hit that is too large by itself."""
        intensities = spots.number[hits.spot]
        rows = shape.number[hits.kind] * (1 + shape.members // NUMBERS_PER_ROW)
        if self.builder.settings.mixes_intensities:
            curves = self.builder.curves
            pieces_per_curve = len(curves.bin) // len(curves.key)
            return rows + intensities.sum(axis=1) * pieces_per_curve // NUMBERS_PER_ROW

        scenarios = _count_scenarios(intensities, shape.slot[hits.kind], shape.twin[hits.kind])
        limit = min(MAX_SCENARIOS, MAX_CELLS // shape.members)
        if scenarios.max(initial=0) > limit:
            event = event_ids[hits.cell[scenarios.argmax()]]
            raise InputError(
                f"{self.footprint.path}: in event {event}, the items of one "
                f"site can meet over {limit:,} combinations of intensities. A site is "
                "the items that share a group_id, a hazard_group_id or a capped coverage. "
                "Give a group's items one hazard_group_id, or use smaller groups."
            )
        return rows * scenarios.astype(int)


def _count_scenarios(intensities: np.ndarray, slot: np.ndarray, twin: np.ndarray) -> np.ndarray:
    """At most how many scenarios each hit has, as floats, since it can be astronomical.

    A member with n intensities cuts the uniform of its slot n - 1 times, unless an earlier twin
    has made those cuts. The count is the product over the slots of 1 + cuts.
    """
    is_first_twin = twin == np.arange(twin.shape[1])
    member_cuts = np.where(is_first_twin, intensities - 1, 0)
    hit = np.arange(len(intensities))[:, None]
    slot_cuts = np.zeros(intensities.shape)
    np.add.at(slot_cuts, (hit, slot), member_cuts)
    log_count = np.log1p(slot_cuts).sum(axis=1)
    return np.exp(log_count.clip(max=100)).round()
