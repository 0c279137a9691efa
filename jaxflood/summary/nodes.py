"""Sum the terms of a correlated model at each node, a grid value of their common factors."""

from collections.abc import Iterable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.copula import Correlated
from jaxflood.losses.factors import Axis, Conditional
from jaxflood.losses.node_integrals import EMPTY, Integrals
from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged
from jaxflood.summary.moments import RULES, Moments, contributions, merge_into

# Of a term's range. A term whose variance underflowed at one node would lose its support there.
LEAST_SD = 1e-15
ELEMENTS_AT_ONCE = 2**18
TILE_ROWS = 16  # that the device sums together, unless cells have fewer
HIGHEST_DEGREE = max(rule.degree for rule in RULES.values())


def block_name(axes: Iterable[Axis]) -> str:
    """A block's label, such as "1:15 2:8" for 15 nodes of factor 1 by 8 of factor 2."""
    return " ".join(f"{axis.factor}:{axis.nodes}" for axis in axes)


def block_axes(name: str) -> tuple[Axis, ...]:
    """The inverse of `block_name`."""
    axes = []
    for word in name.split():
        factor, nodes = word.split(":")
        axes.append(Axis(factor=int(factor), nodes=int(nodes)))
    return tuple(axes)


def _node_contributions(terms: Terms) -> Moments:
    """The moments of terms at nodes, in NumPy or JAX as they are."""
    variance = terms.variance.clip((LEAST_SD * (terms.high - terms.low)) ** 2)
    fourth = terms.fourth.clip(variance * variance)
    return contributions(terms._replace(variance=variance, fourth=fourth))


@partial(jax.jit, static_argnums=1)
def tile_kernel(integrals: Integrals, tile: int) -> Float[Array, "fields nodes tiles"]:
    """The sums of each run of `tile` rows, at each node."""
    moments = _node_contributions(integrals.terms())
    fields = [field.reshape(len(field), -1, tile) for field in moments]

    def merge(left: list[Array], right: list[Array]) -> list[Array]:
        return [
            a + b if rule.merge == "add" else jnp.where(a > b, a, b)
            for rule, a, b in zip(RULES.values(), left, right, strict=True)
        ]

    zeros = [0.0 for _ in fields]
    return jnp.stack(jax.lax.reduce(fields, zeros, merge, dimensions=[2]))


def sums_on_device(
    losses: Correlated, cell: Int[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " cells"], Float[np.ndarray, "fields cells nodes"]]:
    """The cells that have a row, and their sums. Each row is a case of its own."""
    cells, slot = ragged.compress(cell, int(cell.max()) + 1)
    tile = TILE_ROWS if len(cell) >= TILE_ROWS * len(cells) else 1
    totals = np.zeros((len(RULES), len(cells), losses.axis.nodes))

    def sum_tiles(integrals: Integrals) -> Array:
        return cached(tile_kernel)(integrals, tile)

    for rows, by_tile in losses.at_nodes(slot, tile, sum_tiles):
        leaders = rows[::tile]
        tile_slot = slot[leaders[leaders != EMPTY]]
        starts = ragged.run_starts(tile_slot)
        # The empty tiles come last, and add nothing to the last run.
        sums = [
            rule.ufunc.reduceat(field, starts, axis=1).T
            for rule, field in zip(RULES.values(), by_tile, strict=True)
        ]
        merge_into(totals, tile_slot[starts], np.stack(sums))
    return cells, totals


class NodeSums:
    """Sums conditional rows by group, through their distinct (group, case) pairs.

    A row is a size times one of a few cases, and its field of degree d is size^d times its case's.
    So the rows of a pair need only their sums of size^d, and the work at the nodes does not grow
    with the rows.
    """

    def __init__(self, conditional: Conditional, group: Int[np.ndarray, " rows"]) -> None:
        self._conditional = conditional
        cases = len(conditional.terms.mean)
        row_keys = group.astype(np.intp) * cases + conditional.case
        pair_keys, self._pair_of_row = ragged.compress(row_keys, (int(group.max()) + 1) * cases)
        group_of_pair, self._case_of_pair = np.divmod(pair_keys, cases)
        # `groups` are those that have a row, and `_slot_of_pair` is a position among them.
        self.groups, self._first_pair, self._slot_of_pair = np.unique(
            group_of_pair, return_index=True, return_inverse=True
        )

    @cached_property
    def _case_moments(self) -> Moments:
        """The moments of each case at each node, for a size of 1."""
        return _node_contributions(self._conditional.terms)

    def sums(
        self, keep: Bool[np.ndarray, " rows"] | None = None
    ) -> Float[np.ndarray, "fields groups nodes"]:
        """The sums over the rows to `keep`, by default all. Maxima are always over all."""
        from scipy.sparse import csr_array  # SciPy is slow to import

        size = self._conditional.size
        counted = size > 0 if keep is None else (size > 0) & keep
        shape = (len(self.groups), len(self._case_moments.mean))
        group_edges = np.append(self._first_pair, len(self._case_of_pair))

        # For each degree d, the sum of size^d by group and case.
        power_sums = []
        power = counted.astype(float)
        for _ in range(HIGHEST_DEGREE + 1):
            by_pair = np.bincount(self._pair_of_row, power)
            power_sums.append(csr_array((by_pair, self._case_of_pair, group_edges), shape))
            power = power * size

        fields = []
        for name, rule in RULES.items():
            if rule.merge == "add":
                fields.append(power_sums[rule.degree] @ getattr(self._case_moments, name))
            else:
                fields.append(self._maxima[name])
        return np.stack(fields)

    @cached_property
    def _maxima(self) -> dict[str, Float[np.ndarray, "groups nodes"]]:
        """The fields that merge by their maximum."""
        largest_size = np.zeros(len(self._case_of_pair))
        np.maximum.at(largest_size, self._pair_of_row, self._conditional.size)
        return {
            name: self._greatest(getattr(self._case_moments, name), largest_size**rule.degree)
            for name, rule in RULES.items()
            if rule.merge == "max"
        }

    def _greatest(
        self, field: Float[np.ndarray, "cases nodes"], scale: Float[np.ndarray, " pairs"]
    ) -> Float[np.ndarray, "groups nodes"]:
        """The greatest, over each group's pairs, of `scale` times the case's field."""
        by_node = np.ascontiguousarray(field.T)
        nodes_at_once = max(ELEMENTS_AT_ONCE // len(scale), 1)
        maxima = []
        for nodes in ragged.slices(len(by_node), nodes_at_once):
            by_pair = by_node[nodes].take(self._case_of_pair, axis=1) * scale
            maxima.append(np.maximum.reduceat(by_pair, self._first_pair, axis=1))
        return np.vstack(maxima).T

    def effects(self, slopes: Moments) -> Float[np.ndarray, " rows"]:
        """Each row's part in the derivative in log size, from `slopes` by group and node.

        It is the sum over fields and nodes of slope * degree * size^degree * the case's field.
        """
        effects = np.zeros(len(self._pair_of_row))
        for slope, field, rule in zip(slopes, self._case_moments, RULES.values(), strict=True):
            if rule.degree == 0 or not slope.any():
                continue
            pairs_at_once = max(ELEMENTS_AT_ONCE // slope.shape[1], 1)
            by_pair = [
                np.vecdot(slope[self._slot_of_pair[pairs]], field[self._case_of_pair[pairs]])
                for pairs in ragged.slices(len(self._case_of_pair), pairs_at_once)
            ]
            scale = rule.degree * self._conditional.size**rule.degree
            effects += scale * np.concatenate(by_pair)[self._pair_of_row]
        return effects
