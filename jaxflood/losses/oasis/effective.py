"""Effective damageability: mix a vulnerability over the intensities first, then draw once."""

import numpy as np
import polars as pl

from jaxflood.losses.oasis.curves import ROUNDING, Curves, curve_key, cut


def mixed(curves: Curves, hazards: pl.DataFrame, clamped: bool) -> Curves:
    """New curves, each of which stands at an intensity of its own.

    The curve at `vulnerability` and `mixture` has a `share` of the old one at each `intensity`.
    With `clamped`, a shortfall of probability is treated as gulpy treats it.
    """
    vulnerability = pl.col("vulnerability")
    shares = hazards.select(
        "share",
        mixed_key=curve_key(vulnerability, pl.col("mixture")),
        key=curve_key(vulnerability, pl.col("intensity")),
    )
    rows = (
        shares.join(curves.rows, on="key", maintain_order="left")
        .group_by("bin", key="mixed_key")
        .agg(probability=(pl.col("share") * pl.col("probability")).sort().sum())
        .select("key", "bin", "probability")
    )
    if clamped:
        keys = shares.select(key="mixed_key").unique()
        shortfalls = _shortfalls(rows, keys, curves.bins.width)
        rows = pl.concat([rows, shortfalls], how="vertical_relaxed")
    return cut(curves.source, curves.bins, rows.sort("key", "bin"), curves.adjustments)


def _shortfalls(rows: pl.DataFrame, keys: pl.DataFrame, width: np.ndarray) -> pl.DataFrame:
    """A row for the probability that each key lacks.

    gulpy gives it the top of the last bin, or no loss if that bin is a range with no probability.
    """
    last_bin, no_damage_bin, top_bin = range(len(width) - 3, len(width))
    probability = pl.col("probability")
    reaches_last = ((pl.col("bin") == last_bin) & (probability > 0)).any()
    last_is_point = bool(width[last_bin] == 0)
    shortfall_bin = pl.when(reaches_last | last_is_point).then(top_bin).otherwise(no_damage_bin)
    return (
        keys.join(rows, on="key", how="left")
        .group_by("key")
        .agg(bin=shortfall_bin, probability=1 - probability.sort().sum())
        .filter(probability > ROUNDING)
    )
