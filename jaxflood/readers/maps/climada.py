"""Reads a CLIMADA hazard file: events with their rates, and depths at scattered centroids."""

import pickletools
from ast import literal_eval
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import h5py
import numpy as np
import polars as pl
import shapely
from rasterio.crs import CRS
from scipy import sparse
from scipy.spatial import KDTree

from jaxflood.errors import InputError
from jaxflood.readers.maps.buildings import Places
from jaxflood.readers.maps.layers import LONGITUDE_LATITUDE
from jaxflood.readers.maps.rasters import metres_in

_YEARLY = ("1/year", "annual", "1/y", "1/a")
_SPACINGS_SAMPLED = 10_000


class Centroids(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    crs: CRS


class Flooded(NamedTuple):
    """The buildings that one event reaches."""

    building: np.ndarray
    intensity: np.ndarray
    fraction: np.ndarray


def is_climada(file: str) -> bool:
    if not h5py.is_hdf5(file):
        return False
    try:
        with h5py.File(file, "r") as content:
            return "intensity" in content and "centroids" in content
    except OSError:  # the reader of rasters reports the damage
        return False


@dataclass(frozen=True, eq=False)
class Hazard:
    name: str
    floods: pl.DataFrame
    """Each `event_id`, with its `rate`."""
    unit: float | None
    centroids: Centroids
    intensity: sparse.csr_array
    fraction: sparse.csr_array | None
    """The share of each centroid's area that floods, unless that is always the whole."""

    @classmethod
    def read(cls, file: str) -> "Hazard":
        try:
            with h5py.File(file, "r") as content:
                per = _text(content, "frequency_unit") or _YEARLY[0]
                if per not in _YEARLY:
                    raise InputError(f"{file}: its frequencies are in {per!r}. Make them yearly.")
                fraction = _matrix(content["fraction"]) if "fraction" in content else None
                floods = {"event_id": content["event_id"][:], "rate": content["frequency"][:]}
                return cls(
                    name=file,
                    floods=pl.DataFrame(floods),
                    unit=metres_in(_text(content, "units"), file),
                    centroids=_centroids(content["centroids"]),
                    intensity=_matrix(content["intensity"]),
                    fraction=fraction if fraction is not None and fraction.nnz else None,
                )
        except InputError:
            raise
        except (OSError, KeyError, ValueError, SyntaxError) as error:
            raise InputError(
                f"{file} cannot be read as a CLIMADA hazard ({error}). Save it again, with "
                "Hazard.write_hdf5."
            ) from None

    def nearest(self, places: Places) -> np.ndarray:
        """Each building's centroid, or -1 if none is within the centroids' usual spacing."""
        places = places.in_projection(self.centroids.crs)
        points = np.column_stack([self.centroids.x, self.centroids.y])
        tree = KDTree(points)
        sample = points[:: max(len(points) // _SPACINGS_SAMPLED, 1)]
        spacing = np.median(tree.query(sample, k=[2])[0])
        is_known = np.isfinite(places.x) & np.isfinite(places.y)
        distance, centroid = tree.query(np.column_stack([places.x, places.y])[is_known])
        nearest = np.full(len(is_known), -1)
        nearest[is_known] = np.where(distance <= spacing, centroid, -1)
        return nearest

    def events(self, nearest: np.ndarray) -> Iterator[Flooded]:
        inside = np.flatnonzero(nearest >= 0)
        intensity = self.intensity[:, nearest[inside]].sorted_indices()
        for event in range(self.floods.height):
            entries = slice(intensity.indptr[event], intensity.indptr[event + 1])
            building = inside[intensity.indices[entries]]
            fraction = np.ones(len(building))
            if self.fraction is not None and len(building):
                fraction = self.fraction[[event]][:, nearest[building]].toarray()[0]
            yield Flooded(building, intensity.data[entries].astype(float), fraction.astype(float))


def _text(group: Any, name: str) -> str | None:
    return str(np.ravel(group[name].asstr()[()])[0]) if name in group else None


def _matrix(stored: Any) -> sparse.csr_array:
    if isinstance(stored, h5py.Dataset):
        return sparse.csr_array(stored[:])
    arrays = stored["data"][:], stored["indices"][:], stored["indptr"][:]
    matrix = sparse.csr_array(arrays, shape=tuple(stored.attrs["shape"]))
    matrix.check_format()
    return matrix


def _centroids(group: Any) -> Centroids:
    if "pandas_type" in group.attrs:
        return _centroids_of_frame(group)
    stated = _text(group, "crs") or LONGITUDE_LATITUDE
    # The oldest files have the text of a Python dictionary.
    crs = CRS.from_user_input(literal_eval(stated) if stated.startswith("{'") else stated)
    for x, y in (("lon", "lat"), ("longitude", "latitude")):
        if x in group and group[x].size:
            return Centroids(group[x][:], group[y][:], crs)
    grid = group["meta"]
    a, b, c, d, e, f = grid["transform"][:6]
    row, column = np.indices((grid["height"][0], grid["width"][0])).reshape(2, -1) + 0.5
    return Centroids(a * column + b * row + c, d * column + e * row + f, crs)


def _centroids_of_frame(group: Any) -> Centroids:
    """Since version 5, CLIMADA stores a pandas frame, parts of which are pickled."""
    texts = [text for text in _constants(group.attrs["metadata"]) if isinstance(text, str)]
    crs = CRS.from_user_input(texts[texts.index("crs") + 1])
    for block in range(group.attrs["nblocks"]):
        names = [name.decode() for name in group[f"block{block}_items"]]
        values = group[f"block{block}_values"]
        if "geometry.x" in names:
            x, y = (values[:, names.index(name)] for name in ("geometry.x", "geometry.y"))
            return Centroids(x, y, crs)
        if "geometry" in names:
            constants = _constants(values[0].tobytes())
            wkb = [item for item in constants if isinstance(item, bytes) and len(item) > 1]
            x, y = shapely.get_coordinates(shapely.from_wkb(wkb)).T
            if len(x) == len(group["axis1"]):
                return Centroids(x, y, crs)
    raise ValueError("its centroids have no points")


def _constants(pickled: bytes) -> list[object]:
    """The literals in a pickle. Loading it could run code, and listing them cannot."""
    return [argument for _, argument, _ in pickletools.genops(bytes(pickled))]
