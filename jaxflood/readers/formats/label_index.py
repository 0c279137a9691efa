"""From a label to its position among distinct labels, by an index that is built once.

A Polars join would build its hash table again for each batch.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from jaxflood.readers.formats.labels import as_integers

_MAX_SPARSITY = 8  # entries in the table of positions for each id


def joined(labels: Sequence[pl.Series]) -> pl.Series:
    """One label for each row of several."""
    if len(labels) == 1:
        return labels[0]
    return pl.select(pl.concat_str(labels, separator="\x1f")).to_series()


class LabelIndex:
    """Finds labels among distinct ids: by a table if they are dense integers, and else by hash."""

    def __init__(self, ids: pl.Series) -> None:
        self._ids = ids
        self._position_by_offset: np.ndarray | None = None
        if ids.dtype != pl.Int64 or ids.is_empty():
            return
        integers = ids.to_numpy()
        self._low = int(integers.min())
        self._high = int(integers.max())
        span = self._high - self._low + 1
        self._consecutive = span <= len(ids) and ids.is_sorted()
        if span <= _MAX_SPARSITY * len(ids):
            self._position_by_offset = np.full(span, -1, np.int32)
            self._position_by_offset[integers - self._low] = np.arange(len(ids))

    def __getstate__(self) -> dict[str, object]:
        """Leave the hashes behind, since Polars may hash differently on another machine."""
        return {name: value for name, value in vars(self).items() if name != "_hashed"}

    def find(self, labels: pl.Series) -> np.ndarray:
        """The position of each label, or -1."""
        positions = self._find_in_table(labels)
        return self._hashed.find(labels) if positions is None else positions

    def _find_in_table(self, labels: pl.Series) -> np.ndarray | None:
        """The positions, or None unless there is a table and it spans every label."""
        if self._position_by_offset is None:
            return None
        integers = as_integers(labels)
        if integers is None or integers.is_empty():
            return None
        ids = integers.to_numpy()
        if ids.min() < self._low or ids.max() > self._high:
            return None
        offsets = ids - self._low
        if self._consecutive:
            return offsets
        return self._position_by_offset.take(offsets).astype(np.intp)

    @cached_property
    def _hashed(self) -> "_HashIndex":
        return _HashIndex(self._ids)


class _HashIndex:
    """Sorted 64-bit hashes, with a directory of where each value of their top bits starts."""

    def __init__(self, ids: pl.Series) -> None:
        self._seed = 0
        while True:
            hashes = self._hash(ids)
            order = hashes.argsort()
            hashes = hashes[order]
            if (hashes[1:] != hashes[:-1]).all():
                break
            self._seed += 1  # two ids share a hash
        bits = len(ids).bit_length() + 1
        self._shift = np.uint64(64 - bits)
        sizes = np.bincount((hashes >> self._shift).astype(np.intp), minlength=1 << bits)
        self._starts = (sizes.cumsum() - sizes).astype(np.int32)
        # The last entry stops every search.
        self._hashes = np.append(hashes, np.uint64(2**64 - 1))
        self._order = np.append(order, -1)

    def find(self, labels: pl.Series) -> np.ndarray:
        wanted = self._hash(labels)
        entry = self._starts.take((wanted >> self._shift).astype(np.intp))
        behind = np.flatnonzero(self._hashes.take(entry) < wanted)
        while behind.size:
            entry[behind] += 1
            behind = behind[self._hashes.take(entry[behind]) < wanted[behind]]
        return np.where(self._hashes.take(entry) == wanted, self._order.take(entry), -1)

    def _hash(self, labels: pl.Series) -> np.ndarray:
        return labels.cast(pl.String).hash(self._seed).to_numpy()
