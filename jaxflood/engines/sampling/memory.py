"""Cut the replicates into batches that fit a device, and halve them if it runs out of memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.kernels import PoolNumbers
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.memory import BatchSize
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


def bytes_for_years(problem: Problem) -> int:
    """What one drawn loss takes on its way through the treaties."""
    return max(problem.accounting.bytes_per_draw, problem.kept.bytes_per_draw)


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
    remedy = "Free some, or use --precision float32, or set JAX_PLATFORMS=cpu."
    batch = BatchSize(per_device, "draws", remedy=remedy)
    done = 0

    def numbered(per_device: int) -> PoolNumbers:
        return np.arange(done, done + per_device * devices, dtype=np.uint32)

    while done < pools:
        result = batch.run(lambda per_device: work(numbered(per_device)))
        numbers = numbered(batch.size)
        done += len(numbers)
        yield numbers, result
