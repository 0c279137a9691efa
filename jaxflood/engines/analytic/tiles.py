"""Feed any number of losses and points to the analytic method's kernels, a tile at a time."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxflood.engines.analytic import kernels
from jaxflood.engines.analytic.kernels import Blocks, Counted, PackedLaws
from jaxflood.kernel_cache import cached
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.certificate import Certificate
from jaxflood.numerics.counting import FREQUENCIES, UNROLL
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.settings import Threads
from jaxflood.summary.moments import Moments

POINTS = 16  # in a block, or a few more so that the devices have equal shares

T = TypeVar("T")
ByRow = Float[np.ndarray, "rows points"]


class TileShape(NamedTuple):
    """All are powers of 2, so that a chunk still divides a tile that has been halved."""

    laws: int  # made in one call
    losses: int  # evaluated in one call
    loss_chunk: int  # and in one step of it
    years: int  # counted in one call
    year_chunk: int  # and in one step of it
    blocks: int  # the most that those years may belong to


ON_CPU = TileShape(laws=1024, losses=2048, loss_chunk=64, years=4096, year_chunk=UNROLL, blocks=128)
ON_ACCELERATOR = TileShape(
    laws=2**14, losses=2**14, loss_chunk=2**14, years=2**15, year_chunk=256, blocks=512
)

_TURNS: dict[object, threading.Lock] = {}
_COMPILED: set[object] = set()


class LawTable:
    """The laws of some losses: a side of `bound` for `sign` -1 or 1, or with none the estimate."""

    def __init__(
        self,
        moments: Moments,
        certificate: Certificate | None,
        *,
        bound: str | None,
        sign: int,
        precision: str,
        hardware: Hardware,
    ) -> None:
        self._bound = bound
        self._hardware = hardware
        self._losses = BatchSize(_shape(hardware).losses, "losses")
        self.points = points_in_block(hardware)
        if bound is None:
            certificate = None

        def make_laws(start: int, size: int) -> PackedLaws:
            sums = jax.tree.map(partial(_tile, start=start, size=size), (moments, certificate))
            with _in_turn("law", bound, precision):
                kernel = cached(kernels.law_kernel, optimise=False)
                return kernel(*sums, np.float64(sign), bound=bound, precision=precision)

        count = len(moments.mean)
        tiles = _in_tiles(make_laws, count, BatchSize(_shape(hardware).laws, "losses"))
        table = np.hstack([tile.table for tile in tiles])[:, :count].copy()
        self._packed = replace(tiles[0], table=table)
        self.law, self.bottom, self.top = self._packed.unpacked()

    def survival(
        self,
        loss: Int[np.ndarray, " rows"],
        block: Int[np.ndarray, " rows"],
        s: Float[np.ndarray, "blocks points"],
    ) -> ByRow:
        """For each row, the chance that its `loss` passes each point of its `block`."""

        def evaluate(start: int, size: int) -> jax.Array:
            table = self._packed.table.take(_tile(loss, start, size), axis=1)
            points = self._hardware.spread(s.take(_tile(block, start, size), axis=0))
            laws = replace(self._packed, table=table)
            used = np.int64(min(len(loss) - start, size))
            chunk = min(_shape(self._hardware).loss_chunk, size)
            with _in_turn("survival", self._bound, laws.dtypes):
                return cached(kernels.survival_kernel)(laws, points, used, chunk=chunk)

        tiles = _in_tiles(evaluate, len(loss), self._losses)
        return np.concatenate([np.empty((0, self.points)), *tiles])[: len(loss)]

    def survival_of_all(self, s: Float[np.ndarray, " n"]) -> Float[np.ndarray, "losses n"]:
        """The chance that each loss passes each of `s`."""
        chances = np.zeros((len(self.top), len(s)))
        for span in ragged.slices(len(s), self.points):
            points = s[span]
            loss = np.flatnonzero(self.law.high > points.min())
            one_block = np.resize(points, (1, self.points))
            passing = self.survival(loss, np.zeros_like(loss), one_block)
            chances[loss, span] = passing[:, : len(points)]
        return chances


class Counter:
    """Counts the years above blocks of points. Its error goes down for `sign` -1, and up for 1."""

    def __init__(self, sign: int, hardware: Hardware) -> None:
        self._sign = np.float64(sign)
        self._hardware = hardware
        self._shape = _shape(hardware)
        self._years = BatchSize(self._shape.years, "years")

    def count(self, chances: ByRow, blocks: Blocks) -> Float[np.ndarray, "blocks points"]:
        """Each block's rows of `chances` must come straight after those of the one before."""
        values = np.empty(blocks.mean.shape)
        no_trials = np.ones((values.shape[1], FREQUENCIES), complex)
        begun: AnyArray = no_trials
        block = 0
        row = 0
        while block < len(values):
            counted = self._years.run(partial(self._count_tile, chances, blocks, block, row, begun))
            end_row = row + self._years.size
            end_block = self._end_of_tile(blocks, block, end_row)
            values[block:end_block] = counted.values[: end_block - block]
            last_stop = int(blocks.stop[end_block - 1])
            is_cut_short = last_stop > end_row
            block = end_block - 1 if is_cut_short else end_block
            begun = counted.spectrum if is_cut_short else no_trials
            row = min(last_stop, end_row)
        return values

    def _end_of_tile(self, blocks: Blocks, first: int, end_row: int) -> int:
        """The block after the last that has a place in the tile."""
        return min(int(np.searchsorted(blocks.start, end_row)), first + self._shape.blocks)

    def _count_tile(
        self, chances: ByRow, blocks: Blocks, first: int, row: int, begun: AnyArray, size: int
    ) -> Counted:
        spread = self._hardware.spread
        chunk = self._shape.year_chunk
        used = self._end_of_tile(blocks, first, row + size) - first
        tile = Blocks._make(_tile(column, first, self._shape.blocks) for column in blocks)
        tile = tile._replace(
            start=np.maximum(tile.start - row, 0),
            stop=np.minimum(tile.stop - row, size),
            mean=spread(tile.mean),
            variance=spread(tile.variance),
        )
        rows = spread(_tile(chances, row, size + chunk))
        with _in_turn("count"):
            return cached(kernels.count_kernel)(
                rows, tile, np.int64(used), spread(begun, axis=0), self._sign, chunk=chunk
            )


def points_in_block(hardware: Hardware) -> int:
    return POINTS + -POINTS % len(hardware.devices)


@cache
def compile_in_background(
    bounds: tuple[str | None, ...], precision: str, hardware: Hardware
) -> None:
    """Start to compile the kernels on another thread, by running them on one loss of nothing.

    An error there is dropped, since the real work will meet it again.
    """
    nothing = np.zeros(1)
    first = np.zeros(1, np.int64)
    s = np.zeros((1, points_in_block(hardware)))

    def evaluate(bound: str | None) -> None:
        moments = Moments._make(nothing for _ in Moments._fields)
        certificate = Certificate(shift=nothing, slack=nothing)
        laws = LawTable(
            moments, certificate, bound=bound, sign=1, precision=precision, hardware=hardware
        )
        laws.survival(first, first, s)

    blocks = Blocks(
        start=first, stop=first, sure=first, rank=first, is_sum=first > 0, mean=s, variance=s
    )
    pool = Threads(1)
    pool.submit(Counter(1, hardware).count, s, blocks)
    for bound in bounds:
        pool.submit(evaluate, bound)
    pool.shutdown(wait=False)


@contextmanager
def _in_turn(*kernel: object) -> Iterator[None]:
    """Threads take turns at a kernel until it has run, so that they do not all compile it."""
    turn = _TURNS.setdefault(kernel, threading.Lock())
    with nullcontext() if kernel in _COMPILED else turn:
        yield
    _COMPILED.add(kernel)


def _shape(hardware: Hardware) -> TileShape:
    return ON_ACCELERATOR if hardware.accelerator else ON_CPU


def _in_tiles(work: Callable[[int, int], T], count: int, batch: BatchSize) -> list[T]:
    """The results of `work(start, size)` on tiles that cover `count` items."""
    return [tile for _, tile in batch.over(count, work)]


def _tile(array: Any, start: int, size: int) -> np.ndarray:
    """`size` rows from `start`, with zeros for those past the end."""
    rows = array[start : start + size]
    if len(rows) == size:
        return rows
    tile = np.zeros((size, *rows.shape[1:]), rows.dtype)
    tile[: len(rows)] = rows
    return tile
