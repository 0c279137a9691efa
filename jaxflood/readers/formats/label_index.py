"""From a label to its position among distinct labels, by an index that is built once.

A Polars join would build its hash table again for each batch.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import count

import numpy as np
import polars as pl

from jaxflood.readers.formats.rows import as_integers


def joined(labels: Sequence[pl.Series]) -> pl.Series:
    """One label for each row of several."""
    if len(labels) == 1:
        return labels[0]
    return pl.select(pl.concat_str(labels, separator="\x1f")).to_series()


class Index:
    def __init__(self, ids: pl.Series) -> None:
        self._ids = ids
        self._slots: np.ndarray | None = None
        if ids.dtype == pl.Int64 and len(ids):
            numbers = ids.to_numpy()
            self._low, self._high = int(numbers.min()), int(numbers.max())
            self._in_order = self._high - self._low < len(ids) and ids.is_sorted()
            if self._high - self._low < 8 * len(ids):
                self._slots = np.full(self._high - self._low + 1, -1, np.int32)
                self._slots[numbers - self._low] = np.arange(len(ids))

    def __getstate__(self) -> dict[str, object]:
        """Polars' hashes may differ on another machine."""
        return {name: value for name, value in vars(self).items() if name != "_index"}

    def find(self, labels: pl.Series) -> np.ndarray:
        """The position of each label, or -1."""
        if self._slots is not None and (integers := as_integers(labels)) is not None:
            ids = integers.to_numpy()
            if ids.size and self._low <= ids.min() and ids.max() <= self._high:
                offsets = ids - self._low
                return offsets if self._in_order else self._slots.take(offsets).astype(np.intp)
        return self._index.find(labels)

    @cached_property
    def _index(self) -> "_HashIndex":
        return _HashIndex(self._ids)


class _HashIndex:
    """Sorted 64-bit hashes, with a directory of where each value of their top bits starts."""

    def __init__(self, ids: pl.Series) -> None:
        for self._seed in count():
            hashes = self._hash(ids)
            order = hashes.argsort()
            hashes = hashes[order]
            if (hashes[1:] != hashes[:-1]).all():
                break
        bits = len(ids).bit_length() + 1
        self._shift = np.uint64(64 - bits)
        sizes = np.bincount((hashes >> self._shift).astype(np.intp), minlength=1 << bits)
        self._starts = (sizes.cumsum() - sizes).astype(np.int32)
        # The last entry stops every search.
        self._hashes = np.append(hashes, np.uint64(2**64 - 1))
        self._order = np.append(order, -1)

    def find(self, labels: pl.Series) -> np.ndarray:
        wanted = self._hash(labels)
        at = self._starts.take((wanted >> self._shift).astype(np.intp))
        behind = np.flatnonzero(self._hashes.take(at) < wanted)
        while behind.size:
            at[behind] += 1
            behind = behind[self._hashes.take(at[behind]) < wanted[behind]]
        return np.where(self._hashes.take(at) == wanted, self._order.take(at), -1)

    def _hash(self, labels: pl.Series) -> np.ndarray:
        return labels.cast(pl.String).hash(self._seed).to_numpy()
