"""Footprints in a binary file with an index, either plain or compressed event by event."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import binary, checks, files, layouts
from jaxflood.readers.oasis.tables.footprint import RECORD, Footprint

MAX_EVENT_BYTES = 2**30  # of one inflated event: 89 million rows
HAS_INFLATED_SIZES = 2  # a bit of the header's flags


@dataclass(frozen=True)
class BinaryFootprint(Footprint):
    index_file: Path

    def read_blocks(self, blocks: pl.DataFrame) -> pl.DataFrame:
        by_event = []
        with self.path.open("rb") as file:
            for block in blocks.iter_rows(named=True):
                file.seek(block["offset"])
                data = file.read(block["size"])
                if self.path.suffix == ".z":
                    data = self._inflate(data, block["event_id"], block.get("inflated_size"))
                by_event.append(binary.unpack(self.path, data, RECORD))
        lengths = [len(event_records) for event_records in by_event]
        rows = binary.to_frame(np.concatenate(by_event)).with_columns(
            event_id=np.repeat(blocks["event_id"].to_numpy(), lengths),
            row=np.concatenate([np.arange(1, length + 1) for length in lengths]),
        )
        checks.require_field_ranges(self.path, rows)
        return rows

    def _inflate(self, data: bytes, event: int, stated_size: int | None) -> bytes:
        limit = MAX_EVENT_BYTES if stated_size is None else stated_size
        stream = zlib.decompressobj()
        inflated = stream.decompress(data, limit + 1)
        wrong_size = stated_size is not None and len(inflated) != stated_size
        if not stream.eof or stream.unused_data or wrong_size:
            raise InputError(
                f"{self.path}: event {event} is cut off, or inflates to more than "
                f"{self.index_file.name} or the limit of {MAX_EVENT_BYTES:,} bytes allows. "
                f"{files.REMAKE}"
            )
        return inflated


def open_binary(path: Path) -> BinaryFootprint:
    header = binary.read_header(path, layouts.FOOTPRINT_HEADER)
    compressed = path.suffix == ".z"
    sized = compressed and header["flags"] & HAS_INFLATED_SIZES
    index_file = files.need(path.parent, path.name.replace(".bin", ".idx"))
    layout = layouts.INDEX if sized else layouts.without(layouts.INDEX, "inflated_size")
    index = binary.read_index(
        index_file, layout, target=path, target_header=layouts.FOOTPRINT_HEADER
    )

    if sized:
        checks.require_range(index_file, index, "inflated_size", low=0, high=MAX_EVENT_BYTES)
        binary.require_whole_records(index_file, index, "inflated_size", RECORD)
        rows = pl.col("inflated_size") // layouts.record_bytes(RECORD)
    elif compressed:
        rows = pl.col("size")  # a guess: a row seldom deflates to less than a byte
    else:
        binary.require_whole_records(index_file, index, "size", RECORD)
        rows = pl.col("size") // layouts.record_bytes(RECORD)
    return BinaryFootprint(
        path=path,
        index=index.filter(pl.col("size") > 0).with_columns(event_id="id", rows=rows),
        intensity_bins=header["num_intensity_bins"],
        sources=[path, index_file],
        index_file=index_file,
    )
