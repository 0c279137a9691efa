"""The perils of a run's items. They name the peril in a report, and change no loss."""

from pathlib import Path

import polars as pl


def read_perils(folder: Path, items: pl.DataFrame) -> tuple[str, ...]:
    """Their codes in gul_summary_map.csv. A run needs no such file, so a bad one is no error."""
    try:
        listed = pl.read_csv(
            folder / "gul_summary_map.csv",
            columns=["item_id", "peril_id"],
            infer_schema=False,
            glob=False,
        )
    except (OSError, pl.exceptions.PolarsError):
        return ()
    is_in_run = pl.col("item_id").is_in(items["item_id"].cast(pl.String).implode())
    return tuple(listed.filter(is_in_run)["peril_id"].drop_nulls().unique().sort())
