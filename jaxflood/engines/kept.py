"""Keep what several requests on one summary share, so that all are paid on the same draws."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, TypeVar

import jax

T = TypeVar("T")


@dataclass(eq=False)
class Kept:
    """What does not fit is made again from the seed, which takes longer and gives the same."""

    room: int = 0
    """In bytes."""
    by_event: bool = False
    """Whether any of the requests needs each event's loss, so that all must draw those."""
    bytes_per_draw: int = 0
    """The most that any needs for its treaties, so that all take the same batches."""
    _values: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    _lock: Lock = field(default_factory=Lock, repr=False)

    def get(self, name: Hashable, make: Callable[[], T]) -> T:
        """The record of arrays with this name."""
        if name in self._values:
            return self._values[name]
        value = make()
        size = sum(array.nbytes for array in jax.tree.leaves(value))
        with self._lock:
            if size <= self.room:
                self.room -= size
                self._values[name] = value
        return value
