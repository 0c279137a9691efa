"""Sum rows by label and octave, on the default device.

One kernel finds each row's octave. The host sorts the rows into tiles, each of a few rows with one
label and one octave. A second kernel goes from a tile's rows to its sums, and stores nothing in
between. No scatter is needed, which a CPU does slowly, and a GPU in no fixed order.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.terms import Recipe, Terms
from jaxflood.numerics import ragged
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.settings import own_settings
from jaxflood.summary.moments import RULES, contributions
from jaxflood.summary.sums import FIELDS, OCTAVES, octaves

# Shapes are fixed, so that two compiled kernels serve every portfolio.
ROWS = 60_000  # in one call of either kernel
LEAST_ROWS = 64  # when the device is short of memory
TILE_ROWS = 8
TILES_PER_CALL = 2048
EMPTY = -1  # the row of an empty place in a tile, and the key of an empty tile
SUMMED = {name: FIELDS[name] for name in (*RULES, "rows")}

Tree = TypeVar("Tree")
Columns = tuple[Float[Array, " rows"], ...]
Keys = Int[np.ndarray, " keys"]


def padded_pieces(tree: Tree, rows: int, size: int) -> Iterator[tuple[slice, Tree]]:
    """Cut arrays into pieces of `size` rows. The last is padded with zeros, which count nothing."""
    for span in ragged.slices(rows, size):
        piece = jax.tree.map(itemgetter(span), tree)
        if span.stop > rows:
            piece = jax.tree.map(partial(np.pad, pad_width=(0, span.stop - rows)), piece)
        yield span, piece


@partial(jax.jit, static_argnums=0)
def octave_kernel(formula: Callable[..., Terms], columns: Columns) -> Int[Array, " rows"]:
    """Each row's octave, as a position in `OCTAVES`."""
    terms = formula(*columns)
    return (octaves(terms.variance, terms.fourth) - OCTAVES[0]).astype(jnp.uint8)


@partial(jax.jit, static_argnums=0)
def sum_kernel(
    formula: Callable[..., Terms], columns: Columns, row: Int[Array, "tiles places"]
) -> Float[Array, "fields tiles"]:
    """The sums of each tile, in the order of `SUMMED`."""
    empty = row < 0
    # An empty place reads its tile's first row, and counts it no times.
    read = jnp.where(empty, row[:, :1].clip(0), row).astype(jnp.uint32)
    terms = formula(*(column.at[read].get(mode="promise_in_bounds") for column in columns))
    terms = terms._replace(count=jnp.where(empty, 0, terms.count))
    varies = jnp.where(empty, 0.0, terms.variance > 0)
    fields = [*contributions(terms), varies]

    def merge(left: list[Array], right: list[Array]) -> list[Array]:
        return [
            a + b if rule.merge == "add" else jnp.where(a > b, a, b)
            for rule, a, b in zip(SUMMED.values(), left, right, strict=True)
        ]

    zeros = [0.0 for _ in fields]
    return jnp.stack(jax.lax.reduce(fields, zeros, merge, dimensions=[1]))


class DeviceRows:
    """Rows on the device. Nothing waits for a transfer or a kernel until all have been started."""

    def __init__(self, recipe: Recipe) -> None:
        self._formula = recipe.formula
        self._columns = recipe.columns
        self._rows = len(recipe.columns[0])
        self._piece = BatchSize(ROWS, "rows", least=LEAST_ROWS)
        self._on_device: dict[int, list[Columns]] = {}
        with own_settings():
            by_piece = self._piece.run(self._start_octaves)
        padded_octaves = np.concatenate([np.empty(0, np.uint8), *by_piece])
        self.octave = padded_octaves[: self._rows]
        """Each row's octave, as a position in `OCTAVES`."""

    def sums(self, label: Int[np.ndarray, " rows"]) -> tuple[Keys, dict[str, np.ndarray]]:
        """Each distinct key, `label * len(OCTAVES) + octave`, in order; and its sums by name."""
        with own_settings():
            keys, by_call = self._piece.run(partial(self._start_sums, label))
        tile_keys = np.concatenate([np.empty(0, np.intp), *keys])
        tile_sums = np.concatenate([np.empty((len(SUMMED), 0)), *by_call], axis=1)
        empty_tiles = np.count_nonzero(tile_keys == EMPTY)
        order = np.argsort(tile_keys, kind="stable")[empty_tiles:]
        starts = ragged.run_starts(tile_keys[order])
        sums = {
            name: rule.ufunc.reduceat(field.take(order), starts)
            for (name, rule), field in zip(SUMMED.items(), tile_sums, strict=True)
        }
        return tile_keys[order[starts]], sums

    def _pieces(self, size: int) -> list[Columns]:
        """The rows on the device, in pieces of `size`. Pieces of any other size are let go."""
        if size not in self._on_device:
            self._on_device.clear()
            pieces = padded_pieces(self._columns, self._rows, size)
            self._on_device[size] = [jax.device_put(columns) for _, columns in pieces]
        return self._on_device[size]

    def _start_octaves(self, size: int) -> list[Array]:
        return [cached(octave_kernel)(self._formula, columns) for columns in self._pieces(size)]

    def _start_sums(
        self, label: Int[np.ndarray, " rows"], size: int
    ) -> tuple[list[Keys], list[Float[Array, "fields tiles"]]]:
        tiles_per_call = max(TILES_PER_CALL * size // ROWS, 1)
        keys = []
        started = []
        for span, columns in zip(ragged.slices(self._rows, size), self._pieces(size), strict=True):
            piece_keys, calls = _tiles(label[span], self.octave[span], tiles_per_call)
            keys.append(piece_keys)
            for rows in calls:
                started.append(cached(sum_kernel)(self._formula, columns, rows))
        return keys, started


def _tiles(
    label: Int[np.ndarray, " rows"], octave: Int[np.ndarray, " rows"], tiles_per_call: int
) -> tuple[Keys, Int[np.ndarray, "calls tiles places"]]:
    """Each tile's key and rows, padded with `EMPTY` to fill whole calls of the kernel."""
    keys, counts, sorted_rows = _sort_by_key(label, octave)
    tiles_per_key = -(-counts // TILE_ROWS)  # rounded up
    used_tiles = tiles_per_key.sum()
    calls = -(-used_tiles // tiles_per_call)
    all_tiles = calls * tiles_per_call

    # Each key has a run of filled places, and then a run of empty ones to the end of its tile.
    run_lengths = np.column_stack([counts, tiles_per_key * TILE_ROWS - counts]).ravel()
    filled = np.repeat(np.tile([True, False], len(counts)), run_lengths)
    tile_rows = np.full(all_tiles * TILE_ROWS, EMPTY, np.int32)
    tile_rows[: len(filled)][filled] = sorted_rows

    tile_keys = np.full(all_tiles, EMPTY)
    tile_keys[:used_tiles] = np.repeat(keys, tiles_per_key)
    return tile_keys, tile_rows.reshape(calls, tiles_per_call, TILE_ROWS)


def _sort_by_key(
    label: Int[np.ndarray, " rows"], octave: Int[np.ndarray, " rows"]
) -> tuple[Keys, Int[np.ndarray, " keys"], Int[np.ndarray, " rows"]]:
    """The distinct keys in order, the number of rows with each, and the rows in that order."""
    # A plain sort of (label, octave, row), packed in as few bits as will do, beats `argsort`.
    least_label = int(label.min())
    labels = int(label.max()) - least_label + 1
    row_bits = ROWS.bit_length()
    dtype = np.min_scalar_type((labels * len(OCTAVES)) << row_bits)
    packed = ((label - least_label).astype(dtype) * len(OCTAVES) + octave) << row_bits
    packed |= np.arange(len(label), dtype=dtype)
    packed.sort()

    row_keys = packed >> row_bits
    starts = ragged.run_starts(row_keys)
    keys = row_keys[starts].astype(np.intp) + least_label * len(OCTAVES)
    counts = np.diff(starts, append=len(row_keys))
    rows = (packed & (2**row_bits - 1)).astype(np.int32)
    return keys, counts, rows
