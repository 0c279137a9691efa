"""Footprints in CSV, or in Parquet with a folder for each event or a file for each chunk."""

from pathlib import Path

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import checks, files, json_files, layouts, records
from jaxflood.readers.oasis.tables.footprint import RECORD, Footprint

META = "footprint_parquet_meta.json"
# footprint_lookup.bin holds the same as a pickle, which could run any code: it is never read.
LOOKUP = "footprint_lookup.parquet"


class TabularFootprint(Footprint):
    """Its index names the `file` of each block."""

    def read_blocks(self, blocks: pl.DataFrame) -> pl.DataFrame:
        event = pl.col("event_id").cast(pl.Int32, strict=False)
        by_file = []
        for (name,), file_blocks in blocks.group_by("file", maintain_order=True):
            path = Path(name)
            wanted = event.is_in(file_blocks["event_id"].implode())
            with files.reading(path):
                rows = _scan(path).filter(wanted).collect(engine="streaming")
                by_file.append(records.typed(path, rows, layouts.FOOTPRINT))
        return pl.concat(by_file)


def open_csv(path: Path) -> TabularFootprint:
    index = _index_file(path)
    return TabularFootprint(path, index, intensity_bins=layouts.MAX_BINS, sources=[path])


def open_by_event(path: Path) -> TabularFootprint:
    """A Parquet dataset with a folder for each event."""
    meta = files.need(path.parent, META)
    intensity_bins = json_files.read_bin_count(meta, "num_intensity_bins")
    event_files = sorted(path.glob("event_id=*/[!._]*"))
    if not event_files:
        raise InputError(f"{path} must be a folder of event_id=<id>/*.parquet. {files.REMAKE}")
    index = pl.concat(_index_file(file) for file in event_files)
    return TabularFootprint(path, index, intensity_bins, sources=[meta, *event_files])


def open_chunks(path: Path) -> TabularFootprint:
    """A folder of Parquet files, with a lookup beside it that gives each event's file."""
    meta = files.need(path.parent, META)
    intensity_bins = json_files.read_bin_count(meta, "num_intensity_bins")
    lookup_file = files.need(path.parent, LOOKUP)
    lookup = records.read(lookup_file, layouts.FOOTPRINT_LOOKUP)
    checks.require_unique(lookup_file, lookup, ["event_id"])
    if lookup.is_empty():
        raise InputError(f"{lookup_file} lists no events. {files.REMAKE}")

    sources = [meta, lookup_file]
    blocks = []
    for (partition,), events in lookup.group_by("partition", maintain_order=True):
        chunk = files.need(path, f"footprint_{partition}.parquet")
        sources.append(chunk)
        blocks.append(_index_file(chunk).join(events, on="event_id", how="semi"))
    return TabularFootprint(path, pl.concat(blocks), intensity_bins, sources)


def _scan(path: Path) -> pl.LazyFrame:
    """The rows of one file. In a folder called event_id=<id>, they take that event."""
    key, _, event = path.parent.name.partition("=")
    if key == "event_id":
        return records.scan(path, RECORD).with_columns(event_id=pl.lit(event))
    return records.scan(path, layouts.FOOTPRINT)


def _index_file(path: Path) -> pl.DataFrame:
    """Count each event's rows, in one streamed pass."""
    with files.reading(path):
        events = _scan(path).group_by("event_id").agg(pl.col("row").min(), rows=pl.len())
        counts = events.sort("row").collect(engine="streaming")
        index = records.typed(path, counts, layouts.EVENTS)
    return index.select("event_id", rows=counts["rows"].cast(pl.Int64), file=pl.lit(str(path)))
