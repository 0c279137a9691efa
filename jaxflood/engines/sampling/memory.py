"""Cut the replicates into batches that fit a device, and halve them if it runs out of memory."""

import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from jaxflood.engines.sampling.kernels import PoolNumbers
from jaxflood.errors import InputError
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.layout import PaddedLosses
from jaxflood.summary.moments import Moments

BYTES_PER_LOSS = 2600  # for its laws and their tables, however small the batch

T = TypeVar("T")


def ceiling_division(total: int, size: int) -> int:
    return -(-total // size)


def even_size(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most` that cover `total`."""
    parts = ceiling_division(total, max(most, 1))
    return ceiling_division(total, parts)


def bytes_for_factors(losses: PaddedLosses) -> int:
    """What one replicate takes while its sums are interpolated at the factors."""
    if not losses.blocks:
        return 0
    corners = sum(len(block.loss) * (4 ** len(block.axes) + 4) for block in losses.blocks)
    return 8 * len(Moments._fields) * (corners + 4 * len(losses.moments.mean))


def in_batches(
    work: Callable[[PoolNumbers], T],
    *,
    pools: int,
    bytes_per_pool: int,
    losses: PaddedLosses,
    hardware: Hardware,
) -> Iterator[tuple[PoolNumbers, T]]:
    """Do `work` in equal batches, and bring each result to the host.

    The last batch may run past `pools`, so that all have one shape.
    """
    room = hardware.memory
    if hardware.accelerator:
        room -= BYTES_PER_LOSS * len(losses.moments.mean)
    devices = len(hardware.devices)
    per_device = even_size(ceiling_division(pools, devices), room // bytes_per_pool)
    done = 0
    while done < pools:
        numbers = np.arange(done, done + per_device * devices, dtype=np.uint32)
        try:
            result = jax.device_get(work(numbers))  # an error may come only now
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)):
                raise
            if per_device == 1:
                raise InputError(
                    f"The {hardware.name} has too little memory for the smallest batch of draws. "
                    "Free some, or use --precision float32, or set JAX_PLATFORMS=cpu."
                ) from None
            per_device = ceiling_division(per_device, 2)
        else:
            done += len(numbers)
            yield numbers, result
