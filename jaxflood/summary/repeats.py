"""Count the rows that repeat an earlier row's key, in bounded memory."""

from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import numpy as np

from jaxflood.errors import InputError

_RANGES = 256
_RANGE_STARTS = np.arange(_RANGES, dtype=np.uint64) * np.uint64(2**64 // _RANGES)


class Repeats:
    """Collects uint64 hashes. Past `capacity` of them, it spills to a temporary folder.

    Each spilled file holds one range of hashes, so the files can be counted one at a time.
    """

    def __init__(self, capacity: int = 1 << 23) -> None:
        self._capacity = capacity
        self._held: list[np.ndarray] = []
        self._held_count = 0
        self._folder: TemporaryDirectory[str] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder is not None:
            self._folder.cleanup()

    def add(self, keys: np.ndarray) -> None:
        self._held.append(np.asarray(keys, np.uint64))
        self._held_count += len(keys)
        if self._held_count > self._capacity:
            self._spill()

    def count(self) -> int:
        """The number of keys added, less the number of distinct ones."""
        if self._folder is None:
            return _count_repeats(self._held_keys())
        self._spill()
        files = Path(self._folder.name).iterdir()
        return sum(_count_repeats(np.fromfile(file, np.uint64)) for file in files)

    def _held_keys(self) -> np.ndarray:
        return np.concatenate([np.empty(0, np.uint64), *self._held])

    def _spill(self) -> None:
        """Move the keys that are in memory to the files of their ranges."""
        keys = self._held_keys()
        self._held = []
        self._held_count = 0
        _sort(keys)
        edges = [*keys.searchsorted(_RANGE_STARTS), len(keys)]
        try:
            if self._folder is None:
                self._folder = TemporaryDirectory(prefix="jaxflood-")
            for number, (start, stop) in enumerate(pairwise(edges)):
                with Path(self._folder.name, str(number)).open("ab") as file:
                    file.write(keys[start:stop].data)
        except OSError as error:
            raise InputError(
                f"Checking for repeated rows needs 8 bytes of temporary space a row ({error}). "
                "Set TMPDIR to a folder with room."
            ) from None


def _sort(keys: np.ndarray) -> None:
    """Sort in place. A merge sort is far the faster on long rising runs, as from a sorted table."""
    sample = keys[:10_000]
    falls = np.count_nonzero(sample[1:] < sample[:-1])
    has_long_runs = 100 * falls < len(sample)
    keys.sort(kind="stable" if has_long_runs else None)


def _count_repeats(keys: np.ndarray) -> int:
    _sort(keys)
    return int(np.count_nonzero(keys[1:] == keys[:-1]))
