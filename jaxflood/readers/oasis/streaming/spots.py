"""The footprint of some occurrences, arranged by the portfolio's areaperils."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.losses.oasis.curves import cumulate
from jaxflood.numerics import ragged
from jaxflood.readers.oasis.tables.footprint import Footprint

MISS = -1  # the last spot, whose one row has intensity 0


class Spots(NamedTuple):
    """A spot is one areaperil in one occurrence. They are in order of areaperil."""

    # For each areaperil of the portfolio, its number of spots:
    per_area: np.ndarray
    # For each spot, its occurrence and its run of rows:
    cell: np.ndarray
    first: np.ndarray
    number: np.ndarray
    # For each row, its intensity, the uniforms that draw it, and its stated probability:
    intensity: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray


class KindHits(NamedTuple):
    """Each is one kind of site in one occurrence whose footprint reaches it."""

    kind: np.ndarray
    cell: np.ndarray
    """The position of the occurrence."""
    spot: np.ndarray
    """For each hit and member, its spot, or `MISS`."""

    def take(self, rows: np.ndarray | slice) -> "KindHits":
        return KindHits(kind=self.kind[rows], cell=self.cell[rows], spot=self.spot[rows])


def read_spots(
    footprint: Footprint,
    areaperils: pl.Series,
    occurrences: pl.DataFrame,
    *,
    every_row: bool = False,
) -> Spots:
    """`every_row` keeps the rows that come after a total probability of 1, as gulpy does."""
    rows = footprint.read(occurrences["event_id"], areaperils)
    if every_row:
        probability = pl.col("probability")
        rows = rows.filter(probability > 0)
        rows = rows.with_columns(probability.cast(pl.Float64), lower=0.0, upper=1.0)
    else:
        rows = cumulate(rows, "run")
    spots = (
        rows.with_row_index("first")
        .with_columns(area=areaperils.search_sorted(rows["areaperil_id"]))
        .group_by("run")
        .agg(pl.col("event_id", "area", "first").first(), number=pl.len())
        .join(occurrences.select("event_id").with_row_index("cell"), on="event_id")
        .sort("area", "cell")
        .cast(pl.Int64)
    )
    # What is appended makes the spot `MISS`.
    return Spots(
        per_area=np.bincount(spots["area"], minlength=len(areaperils)),
        cell=spots["cell"].to_numpy(),
        first=np.append(spots["first"], len(rows)),
        number=np.append(spots["number"], 1),
        intensity=np.append(rows["intensity_bin_id"], 0),
        lower=np.append(rows["lower"], 0),
        upper=np.append(rows["upper"], 1),
        probability=np.append(rows["probability"], 1),
    )


def find_hits(spots: Spots, area: np.ndarray, kinds: slice) -> KindHits:
    """The hits on a run of kinds. `area` is the areaperil's position, by kind and member."""
    members = area.shape[1]
    areas = area[kinds].ravel()
    counts = spots.per_area[areas]
    spot = ragged.ranges(ragged.starts(spots.per_area)[areas], counts)
    kind, member = np.divmod(ragged.owners(counts), members)
    # A kind and a cell make one integer, since that is far faster to sort than a pair.
    keys, hit = np.unique((kind << 32) + spots.cell[spot], return_inverse=True)
    member_spots = np.full((len(keys), members), MISS)
    member_spots[hit, member] = spot
    return KindHits(kind=kinds.start + (keys >> 32), cell=keys & (2**32 - 1), spot=member_spots)
