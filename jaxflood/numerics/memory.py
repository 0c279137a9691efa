"""Halve a kernel's batch whenever the device runs out of memory."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax

from jaxflood.errors import InputError
from jaxflood.numerics.hardware import Hardware

T = TypeVar("T")


@dataclass
class BatchSize:
    """How many items go to the device at once. Once halved, it stays so for later batches."""

    size: int
    items: str
    """What they are, such as "rows", for the error."""
    least: int = 1
    remedy: str = "Free some, or set JAX_PLATFORMS=cpu."

    def run(self, work: Callable[[int], T]) -> T:
        """`work(size)`, brought to the host. It is started afresh at each smaller size."""
        while True:
            try:
                return jax.device_get(work(self.size))  # the error may come only with the result
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)):
                    raise
            self._halve()

    def over(self, count: int, work: Callable[[int, int], T]) -> Iterator[tuple[slice, T]]:
        """Cover `count` items by `work(start, size)`, and give each span with its result.

        The last span may reach past the items, so that every call has one shape.
        """
        start = 0
        while start < count:
            result = self.run(partial(work, start))
            span = slice(start, start + self.size)
            yield span, result
            start = span.stop

    def _halve(self) -> None:
        if self.size <= self.least:
            raise InputError(
                f"The {Hardware.current().name} has too little memory for the smallest batch of "
                f"{self.items}. {self.remedy}"
            )
        half = -(-self.size // 2)  # rounded up
        self.size = max(half, self.least)
