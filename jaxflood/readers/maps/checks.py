"""Catches the usual mistakes with maps: projections, water levels, no-data flags and order."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import DEEPEST
from jaxflood.readers.maps.buildings import Buildings
from jaxflood.readers.maps.rasters import Raster

_LIKE_A_LEVEL = 8  # metres: few floods are so deep at most of the buildings that they reach
_LIKE_A_FLAG = -98.9
_DRIER = 0.01  # metres
_LEVELS = "If it holds water levels, give the ground's elevation with --ground FILE."


def projection_warnings(rasters: Sequence[Raster], buildings: Buildings) -> Iterator[str]:
    """A missing projection is taken to be the other side's, where that can mean only one thing."""
    unprojected = [raster.name for raster in rasters if not raster.grid.crs]
    if unprojected:
        and_others = f", nor do {len(unprojected) - 1:,} more" if len(unprojected) > 1 else ""
        yield (
            f"{unprojected[0]} states no projection{and_others}. It is taken to have the "
            f"coordinates of {buildings.table.name}."
        )
    projected = [raster for raster in rasters if raster.grid.crs]
    if buildings.places.crs or not projected:
        return
    first = projected[0]
    for other in projected:
        if other.grid.crs != first.grid.crs:
            raise InputError(
                f"{buildings.table.name} states no projection, and {first.name} and {other.name} "
                "differ in theirs. Give longitude and latitude, or a layer with a projection."
            )
    yield f"{buildings.table.name} states no projection. It is taken to have that of {first.name}."


def outside_warnings(is_inside: np.ndarray, buildings: Buildings, first_map: str) -> Iterator[str]:
    if is_inside.all():
        return
    outside = f"{buildings.table.name}: {buildings.named(~is_inside)} lie outside every map"
    if np.isnan(buildings.places.x + buildings.places.y).any():
        outside += ", or have no coordinates"
    if is_inside.mean() < 0.5:
        first = int(is_inside.argmin())
        x = buildings.places.x[first]
        y = buildings.places.y[first]
        raise InputError(
            f"{outside}. The first is at x = {x:.8g}, y = {y:.8g}. Are the coordinates swapped, or "
            f"is the projection wrong, there or in {first_map}? If not, keep only the buildings "
            "that the maps cover."
        )
    yield f"{outside}. They are taken to stay dry."


def depth_warnings(
    name: str, stored: np.ndarray, depth: np.ndarray, *, are_levels: bool
) -> Iterator[str]:
    """`stored` has the map's values at the buildings, and `depth` the same as depths in metres."""
    too_deep = stored[depth > DEEPEST]
    if len(too_deep):
        remedy = "Check the unit and the datum of the map and of the ground."
        if not are_levels:
            remedy = f"{_LEVELS} If it is not in metres, give --depth-unit."
        raise InputError(
            f"{name}: {len(too_deep):,} of the cells under buildings are deeper than any flood, "
            f"with values such as {too_deep[0]:g}. If that marks no data, declare it, as "
            f"gdal_edit -a_nodata does. {remedy}"
        )
    flags = stored[depth < _LIKE_A_FLAG]
    if len(flags) and (flags == flags[0]).all() and flags[0] < 0:
        yield f"{name}: the value {flags[0]:g} looks like a mark for no data, and is taken as dry."
    wet = depth[depth > 0]
    if not are_levels and len(wet) and np.median(wet) > _LIKE_A_LEVEL:
        yield f"{name}: half of its depths at buildings pass {np.median(wet):.3g} m. {_LEVELS}"
    if are_levels and not len(wet) and (stored > 0).any():
        yield (
            f"{name} is taken to hold water levels, and all are below the ground. If it holds "
            "depths, leave out --ground, and add --column ground_elevation=none."
        )


def drier_warnings(
    name: str, depth: np.ndarray, frequent_name: str, frequent_depth: np.ndarray, of: Buildings
) -> Iterator[str]:
    """From each building's mean depth under a map, and under the next more frequent one."""
    is_drier = depth < frequent_depth - _DRIER
    if is_drier.any():
        yield (
            f"{name} is drier than the more frequent {frequent_name} at {of.named(is_drier)}, by "
            f"up to {(frequent_depth - depth).max():.3g} m. Check their return periods and extents."
        )
