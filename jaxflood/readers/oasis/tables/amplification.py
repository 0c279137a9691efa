"""Post-loss amplification: a factor on each item's loss in each event."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.oasis.formats import binary, checks, files, layouts, records
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings.choices import RunSettings

KEY = ["event_id", "amplification_id"]


@dataclass(frozen=True, eq=False)
class Amplification:
    keys: np.ndarray
    """The listed pairs of event and amplification id, each as one integer, in order."""
    listed_factors: np.ndarray
    unlisted_factor: float

    def factors(self, event_ids: np.ndarray, amplification_ids: np.ndarray) -> np.ndarray:
        """The factor, at least 0, on an item's loss after any cap. The arguments broadcast."""
        key = _key(event_ids, amplification_ids)
        position = np.searchsorted(self.keys, key, side="left")
        listed = np.searchsorted(self.keys, key, side="right") > position
        factors = np.full(key.shape, self.unlisted_factor)
        factors[listed] = self.listed_factors[position[listed]]
        return factors


def read_amplification(
    run: Path, static: Path, items: pl.DataFrame, settings: RunSettings, log: ReadingLog
) -> tuple[pl.DataFrame, Amplification | None]:
    """The items with their `amplification_id`, and the factors if the run has any.

    A uniform factor above 0 serves for all. Otherwise a listed f gives 1 + (f - 1) s, where s is
    the secondary factor.
    """
    if not settings.pla:
        return items.with_columns(amplification_id=0), None
    if settings.uniform_factor > 0:
        uniform = Amplification(
            keys=np.empty(0, np.int64),
            listed_factors=np.empty(0),
            unlisted_factor=settings.uniform_factor,
        )
        return items.with_columns(amplification_id=0), uniform

    id_file = _need(run / "input", "amplifications")
    items = _with_amplification_ids(items, id_file)
    factor_file = _need(static, "lossfactors")
    if factor_file.suffix == ".bin":
        rows = _read_binary_factors(factor_file)
    else:
        rows = records.read(factor_file, layouts.LOSS_FACTORS)
    rows = rows.filter(pl.col("amplification_id").is_in(items["amplification_id"].implode()))
    rows = checks.drop_repeats(factor_file, rows, KEY).sort(KEY)
    log.files += [id_file, factor_file]

    stated = rows["factor"].to_numpy().astype(float)
    amplification = Amplification(
        keys=_key(rows["event_id"].to_numpy(), rows["amplification_id"].to_numpy()),
        listed_factors=np.maximum(1 + (stated - 1) * settings.secondary_factor, 0),
        unlisted_factor=1.0,
    )
    return items, amplification


def _key(event_ids: np.ndarray, amplification_ids: np.ndarray) -> np.ndarray:
    return (np.asarray(event_ids, np.int64) << 32) + np.asarray(amplification_ids, np.int64)


def _need(folder: Path, name: str) -> Path:
    path = files.find(folder, f"{name}.bin", f"{name}.csv")
    if path is None:
        raise InputError(
            f"The run asks for post-loss amplification, but {folder} has no {name}.bin or "
            f"{name}.csv. Copy it there."
        )
    return path


def _with_amplification_ids(items: pl.DataFrame, path: Path) -> pl.DataFrame:
    ids = records.read(path, layouts.AMPLIFICATIONS, header=layouts.RESERVED_HEADER)
    checks.require_unique(path, ids, ["item_id"])
    items = items.join(ids.drop("row"), on="item_id", how="left", maintain_order="left")
    unlisted = items.filter(pl.col("amplification_id").is_null())["item_id"]
    if not unlisted.is_empty():
        raise InputError(f"{path} has no row for item {unlisted[0]}. {files.REMAKE}")
    return items


def _read_binary_factors(path: Path) -> pl.DataFrame:
    """After the header, each event is (event, count), then that many (amplification id, factor)."""
    binary.read_header(path, layouts.RESERVED_HEADER)  # refuses a file that is cut off within it
    layout = layouts.without(layouts.LOSS_FACTORS, "event_id")
    pairs = binary.read_array(path, layout, header=layouts.RESERVED_HEADER)
    # The two kinds of pair have one size. These views hold good at the head of an event.
    events = pairs["amplification_id"]
    counts = pairs["factor"].view("i4")
    heads = []
    position = 0
    while position < len(pairs):
        if not 0 <= counts[position] < len(pairs) - position:
            raise InputError(f"{path} is cut off in event {events[position]}. {files.REMAKE}")
        heads.append(position)
        position += 1 + int(counts[position])

    event_ids = pl.Series("event_id", np.repeat(events[heads], counts[heads]))
    rows = binary.to_frame(np.delete(pairs, heads)).with_columns(event_ids)
    checks.require_field_ranges(path, rows)
    return rows
