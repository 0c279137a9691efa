"""An opened footprint, whose rows are read and checked a few events at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from jaxflood.readers.files import Stamp
from jaxflood.readers.oasis.formats import checks, files, layouts

RECORD = layouts.without(layouts.FOOTPRINT, "event_id")  # where the event is named elsewhere


@dataclass(frozen=True)
class Footprint(ABC):
    """What the forms share. They are in `footprint_binary` and `footprint_tabular`."""

    path: Path
    index: pl.DataFrame
    """Blocks of rows: `event_id`, about how many `rows`, and where they are."""
    intensity_bins: int
    sources: list[Path]
    stamp: Stamp = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stamp", Stamp(self.path))

    @abstractmethod
    def read_blocks(self, blocks: pl.DataFrame) -> pl.DataFrame:
        """The typed rows of some blocks of the index."""

    def read(self, events: pl.Series, areaperils: pl.Series) -> pl.DataFrame:
        """The checked rows of some events that fall on some areaperils.

        The rows of one event on one areaperil share a number in the column `run`.
        """
        blocks = self.index.filter(pl.col("event_id").is_in(events.implode()))
        self.stamp.check()
        with files.reading(self.path):
            rows = self.read_blocks(blocks)
        checks.require_range(self.path, rows, "intensity_bin_id", low=1, high=self.intensity_bins)

        spot = pl.struct("event_id", "areaperil_id")
        rows = (
            rows.sort("event_id", maintain_order=True)
            .with_columns(run=spot.rle_id())
            .filter(pl.col("areaperil_id").is_in(areaperils.implode()))
        )
        checks.require(
            self.path,
            rows,
            "areaperil_id",
            valid=pl.col("run") == pl.col("run").first().over(spot),
            rule="an event's rows for one areaperil must be adjacent",
        )
        checks.require(
            self.path,
            rows,
            "probability",
            valid=pl.col("probability").sum().over("run") > 0,
            rule="an event's rows for one areaperil must have some probability",
        )
        return rows
