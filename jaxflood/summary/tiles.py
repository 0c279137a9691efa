"""Sum rows by label and octave, on the default device.

One kernel finds each row's octave. The host sorts the rows into tiles, each of a few rows with one
label and one octave. A second kernel goes from a tile's rows to its sums, and stores nothing in
between. No scatter is needed, which a CPU does slowly, and a GPU in no fixed order.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.terms import Recipe, Terms
from jaxflood.numerics import ragged
from jaxflood.numerics.settings import own_settings
from jaxflood.summary.moments import RULES, contributions
from jaxflood.summary.sums import FIELDS, OCTAVES, octaves

# Shapes are fixed, so that two compiled kernels serve every portfolio.
ROWS = 60_000
TILE, TILES = 8, 2048
SUMMED = {name: FIELDS[name] for name in (*RULES, "rows")}

T = TypeVar("T")
Columns = tuple[Float[Array, " rows"], ...]
Keys = Int[np.ndarray, " keys"]


def slices(tree: T, rows: int, size: int) -> Iterator[tuple[slice, T]]:
    """Cut arrays into pieces of `size` rows. The last is padded with zeros, which count nothing."""
    for part in ragged.slices(rows, size):
        short = max(part.stop - rows, 0)
        piece = jax.tree.map(lambda x, part=part: x[part], tree)
        yield part, jax.tree.map(lambda x, n=short: np.pad(x, (0, n)), piece) if short else piece


@partial(jax.jit, static_argnums=0)
def octave_kernel(formula: Callable[..., Terms], columns: Columns) -> Int[Array, " rows"]:
    terms = formula(*columns)
    return (octaves(terms.variance, terms.fourth) - OCTAVES[0]).astype(jnp.uint8)


@partial(jax.jit, static_argnums=0)
def sum_kernel(
    formula: Callable[..., Terms], columns: Columns, row: Int[Array, "tiles tile"]
) -> Float[Array, "fields tiles"]:
    """The sums of each tile, whose empty places have a `row` of -1."""
    at = jnp.where(row < 0, row[:, :1].clip(0), row).astype(jnp.uint32)
    terms = formula(*(x.at[at].get(mode="promise_in_bounds") for x in columns))
    terms = terms._replace(count=jnp.where(row < 0, 0, terms.count))
    each = [*contributions(terms), jnp.where(row < 0, 0.0, terms.variance > 0)]

    def merge(some: list[Array], more: list[Array]) -> list[Array]:
        rules = zip(SUMMED.values(), some, more, strict=True)
        return [a + b if rule.merge == "add" else jnp.where(a > b, a, b) for rule, a, b in rules]

    return jnp.stack(jax.lax.reduce(each, [0.0] * len(each), merge, [1]))


class Placed:
    """Rows on the device. Nothing waits for a transfer or a kernel until all have been started."""

    def __init__(self, recipe: Recipe) -> None:
        self._formula, self._rows = recipe.formula, len(recipe.columns[0])
        with own_settings():
            self._slices = [jax.device_put(x) for _, x in slices(recipe.columns, self._rows, ROWS)]
            started = [cached(octave_kernel)(self._formula, columns) for columns in self._slices]
        found = [np.empty(0, np.uint8), *jax.device_get(started)]
        self.octave = np.concatenate(found)[: self._rows]
        """Of each row, as a position in `OCTAVES`."""

    def sums(self, label: Int[np.ndarray, " rows"]) -> tuple[Keys, dict[str, np.ndarray]]:
        """Each distinct `label * len(OCTAVES) + octave`, in order, and its sums."""
        keys, started = [np.empty(0, np.intp)], []
        with own_settings():
            for part, columns in zip(ragged.slices(self._rows, ROWS), self._slices, strict=True):
                key, rows = _tiled(label[part], self.octave[part])
                keys.append(key)
                started += [cached(sum_kernel)(self._formula, columns, x) for x in rows]
        key = np.concatenate(keys)
        tiles = np.concatenate([np.empty((len(SUMMED), 0)), *jax.device_get(started)], axis=1)
        order = np.argsort(key, kind="stable")[np.count_nonzero(key < 0) :]
        first = ragged.run_starts(key[order])
        return key[order[first]], {
            name: rule.ufunc.reduceat(field.take(order), first)
            for (name, rule), field in zip(SUMMED.items(), tiles, strict=True)
        }


def _tiled(label: np.ndarray, octave: np.ndarray) -> tuple[Keys, Int[np.ndarray, "_ tiles tile"]]:
    """Each tile's key and rows, padded with -1 to fill some calls of the kernel."""
    # A plain sort of (label, octave, row), packed in as few bits as will do, beats `argsort`.
    least, bits = int(label.min()), ROWS.bit_length()
    kind = np.min_scalar_type((int(label.max()) - least + 1) * len(OCTAVES) << bits)
    packed = ((label - least).astype(kind) * len(OCTAVES) + octave) << bits
    packed |= np.arange(len(label), dtype=kind)
    packed.sort()
    key = packed >> bits
    first = ragged.run_starts(key)
    counts = np.diff(first, append=len(key))
    tiles = -(-counts // TILE)
    room = -(-tiles.sum() // TILES) * TILES
    rows, keys = np.full(room * TILE, -1, np.int32), np.full(room, -1)
    runs = np.c_[counts, tiles * TILE - counts].ravel()
    filled = np.repeat(np.tile([True, False], len(counts)), runs)
    rows[: len(filled)][filled] = (packed & (2**bits - 1)).astype(np.int32)
    keys[: tiles.sum()] = np.repeat(key[first].astype(np.intp) + least * len(OCTAVES), tiles)
    return keys, rows.reshape(-1, TILES, TILE)
