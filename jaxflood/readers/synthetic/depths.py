"""The synthetic floods as depths, with made-up curves that give losses of about the same size."""

import numpy as np
import polars as pl

# A curve's mean damage ratio is 1 - exp(-depth / scale), in metres.
_SCALES = {"bungalow": 2.0, "house": 3.0, "flats": 5.0}
_DEPTHS = np.array([0, 0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6])
_FLOOR_HEIGHTS = np.array([0, 0.05, 0.1, 0.15])


def curves() -> pl.DataFrame:
    """A vulnerability table with a curve for each kind of building."""
    depth = np.tile(_DEPTHS, len(_SCALES))
    scale = np.repeat(list(_SCALES.values()), len(_DEPTHS))
    mean = 1 - np.exp(-depth / scale)
    return pl.DataFrame(
        {
            "curve": np.repeat(list(_SCALES), len(_DEPTHS)),
            "depth_m": depth,
            "damage_mean": mean.round(4),
            "damage_sd": (np.sqrt(mean * (1 - mean)) / 2).round(4),
        }
    )


def with_curves(portfolio: pl.DataFrame) -> pl.DataFrame:
    """The portfolio with a curve, a floor height and a place for each risk."""
    risk = np.arange(len(portfolio))
    along = risk / len(portfolio)  # a made-up river, with the risks scattered on its banks
    return portfolio.with_columns(
        curve=pl.Series(list(_SCALES)).gather(risk % len(_SCALES)),
        floor_height_m=_FLOOR_HEIGHTS[risk % len(_FLOOR_HEIGHTS)],
        latitude=(54 - 2 * along + 0.1 * np.sin(risk)).round(4),
        longitude=(-1.6 + 1.2 * np.sin(8 * along) * along + 0.17 * np.cos(1.7 * risk)).round(4),
    )


def as_depths(hazard: pl.DataFrame) -> pl.DataFrame:
    """Two equally likely depths for each row, either side of the one that gives its damage."""
    rows = hazard[np.arange(2 * len(hazard)) // 2]
    multiplier = np.tile([0.6, 1.4], len(hazard))
    depth = _SCALES["house"] * (1 + pl.col("alpha") / pl.col("beta")).log()
    return rows.select(
        "year",
        "event_id",
        "risk_id",
        depth_m=(_FLOOR_HEIGHTS.mean() + depth * pl.Series(multiplier)).round(3),
        probability=(pl.col("probability") / 2).round(7),
    )
