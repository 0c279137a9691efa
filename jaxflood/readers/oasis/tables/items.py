"""The items of a run, with their values and correlation fields, less any that the keys omit."""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import checks, files, layouts, records
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings.choices import RunSettings


class ItemFiles(NamedTuple):
    items: Path
    coverages: Path
    correlations: Path | None

    def present(self) -> list[Path]:
        return [path for path in self if path]


def read_items(
    folder: Path, settings: RunSettings, log: ReadingLog
) -> tuple[pl.DataFrame, ItemFiles]:
    """Each item that the engine uses, with its `tiv` and correlation fields; and the files."""
    item_file = files.need(folder, "items.bin", "items.csv")
    coverage_file = files.need(folder, "coverages.bin", "coverages.csv")
    items = records.read(item_file, layouts.ITEMS)
    if items.is_empty():
        raise InputError(f"{item_file} has no items. {files.REMAKE}")
    checks.require_unique(item_file, items, ["item_id"])
    items = _with_values(items, item_file, coverage_file)

    correlation_file = _find_correlations(folder)
    if correlation_file:
        items = _with_correlations(items, item_file, correlation_file)
    else:
        items = _with_independence(items)

    items = _select_by_keys(folder, items, settings, log)
    if correlation_file:
        _refuse_coverage_dependency(items, correlation_file)
    return items, ItemFiles(item_file, coverage_file, correlation_file)


def _with_values(items: pl.DataFrame, item_file: Path, path: Path) -> pl.DataFrame:
    """Add each item's `tiv`, from the coverages at `path`."""
    if path.suffix == ".bin":
        coverages = records.read(path, layouts.without(layouts.COVERAGES, "coverage_id"))
    else:
        coverages = records.read(path, layouts.COVERAGES)
        checks.require_numbered(path, coverages, "coverage_id")
    known = pl.col("coverage_id").is_between(1, len(coverages))
    rule = f"{path.name} has coverages 1 to {len(coverages)}"
    checks.require(item_file, items, "coverage_id", valid=known, rule=rule)
    tiv = coverages["tiv"].cast(pl.Float64)
    return items.with_columns(tiv.gather(items["coverage_id"] - 1))


def _find_correlations(folder: Path) -> Path | None:
    path = files.find(folder, "correlations.bin", "correlations.csv")
    if path is None:
        return None
    with files.reading(path):
        if path.stat().st_size == 0:  # Oasis then turns to the CSV
            return files.find(folder, "correlations.csv") or path
    return path


def _with_correlations(items: pl.DataFrame, item_file: Path, path: Path) -> pl.DataFrame:
    older_layout = layouts.without(layouts.CORRELATIONS, "source_item_id")
    with files.reading(path):
        # A file's size can fit both kinds of record, so only the number of items tells.
        older_size = len(items) * layouts.record_bytes(older_layout)
        if path.suffix == ".bin" and path.stat().st_size == older_size:
            rows = records.read(path, older_layout).with_columns(source_item_id=0)
        else:
            rows = records.read(path, layouts.CORRELATIONS)
    if len(rows) != len(items):
        raise InputError(f"{path} has {len(rows):,} rows for {len(items):,} items. {files.REMAKE}")
    known = pl.col("item_id").is_in(rows["item_id"].implode())
    checks.require(item_file, items, "item_id", valid=known, rule=f"{path.name} lacks that item")
    return items.join(rows.drop("row"), on="item_id", maintain_order="left")


def _with_independence(items: pl.DataFrame) -> pl.DataFrame:
    """Add correlation fields under which each group draws its own hazard and damage."""
    zeros = [pl.lit(0).alias(name) for name in layouts.without(layouts.CORRELATIONS, "item_id")]
    return items.with_columns(zeros).with_columns(hazard_group_id="group_id")


def _select_by_keys(
    folder: Path, items: pl.DataFrame, settings: RunSettings, log: ReadingLog
) -> pl.DataFrame:
    """The items on an areaperil that the keys list, under a peril of any peril filter.

    It is the areaperil that counts, not the item's own peril. gulpy reads keys only to filter.
    """
    perils = settings.peril_filter
    path = files.find(folder, "keys.bin", "keys.csv")
    if path is None:
        if perils:
            log.omit(
                "peril_filter",
                f"The peril filter ({', '.join(perils)}) is not applied, by gulmc or here: "
                "it needs input/keys.csv.",
            )
        return items
    if settings.gulpy and not perils:
        return items

    keys = records.read(path, layouts.KEYS_BINARY if path.suffix == ".bin" else layouts.KEYS)
    log.files.append(path)
    reason = f"{path.name} does not list their areaperil"
    if perils:
        keys = keys.filter(pl.col("PerilID").str.head(3).is_in(perils))
        reason += f" under the peril filter ({', '.join(perils)})"
    selected = items.filter(pl.col("areaperil_id").is_in(keys["AreaPerilID"].implode()))
    if selected.is_empty():
        raise InputError(
            f"{folder}: no items are left, as {reason}. Correct the keys or the filter."
        )
    left_out = len(items) - len(selected)
    if left_out:
        log.warnings.append(
            f"As in Oasis, {left_out:,} of the {len(items):,} items are left out: {reason}."
        )
    return selected


def _refuse_coverage_dependency(items: pl.DataFrame, correlation_file: Path) -> None:
    dependent = items.filter(pl.col("source_item_id") > 0)
    if not dependent.is_empty():
        item = dependent.row(0, named=True)
        evidence = f"item {item['item_id']} has source_item_id {item['source_item_id']}"
        raise files.unsupported(correlation_file, evidence=evidence, feature="coverage dependency")
