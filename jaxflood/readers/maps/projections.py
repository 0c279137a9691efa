"""Moves points from one projection to another."""

import numpy as np
from rasterio import warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS

from jaxflood.numerics import ragged

_POINTS_AT_A_TIME = 1 << 16  # since rasterio gives lists of floats


def reprojected(
    x: np.ndarray, y: np.ndarray, source: CRS, target: CRS
) -> tuple[np.ndarray, np.ndarray]:
    """A point that has no place in the target projection becomes NaN."""
    moved = np.full((2, len(x)), np.nan)
    is_known = np.isfinite(x) & np.isfinite(y)
    if source.is_geographic:
        is_known &= np.abs(y) <= 90
    known = np.flatnonzero(is_known)
    pending = [known[chunk] for chunk in ragged.slices(len(known), _POINTS_AT_A_TIME)]
    while pending:
        points = pending.pop()
        try:
            moved[:, points] = warp.transform(source, target, x[points], y[points])
        except CPLE_BaseError:  # one bad point fails them all
            if len(points) > 1:
                pending += np.array_split(points, 2)
    moved[~np.isfinite(moved)] = np.nan
    return moved[0], moved[1]
