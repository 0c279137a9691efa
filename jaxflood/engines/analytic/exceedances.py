"""N(s), the number of years whose loss exceeds s, inside traced code that `grad` passes through."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxflood.laws.base import ByLoss, Law, possible_atoms
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.counting import ByPoint, Chances, Count, count, fold_chunks


class YearLaws(NamedTuple):
    """The laws of independent losses. A year's loss is the largest of those that belong to it."""

    law: Law
    bottom: ByLoss
    """Each loss is below this, or above `top`, with a negligible chance."""
    top: ByLoss
    year: Int[Array, " losses"] | None
    """None where each loss is a year of its own."""

    @classmethod
    def of(cls, law: Law, year: Int[AnyArray, " losses"] | None) -> "YearLaws":
        bottom, top = jax.lax.stop_gradient(law).reach()
        return cls(law, bottom, top, None if year is None else jnp.asarray(year))

    @property
    def jumps(self) -> Float[Array, " ends"]:
        """Where a loss may have an atom, and -1 for each end that has none."""
        return possible_atoms(self.law, self.bottom, self.top)

    def by_year(self, values: ByLoss) -> Float[Array, " years"]:
        """The largest of each year's values, which are not negative."""
        if self.year is None:
            return values
        return jnp.zeros_like(values).at[self.year].max(values)


class _Listed(NamedTuple):
    """Some entries moved to the front, so that a loop can stop after them."""

    entries: Array
    used: Int[Array, ""]


def count_above(
    laws: YearLaws, s: ByPoint, rank: Int[Array, ""], chunk: int | None = None
) -> Count:
    """Describe N(s) at each point of `s`. With `chunk`, years that are decided cost nothing."""
    chunk = chunk or len(laws.top)
    year_is_above = laws.by_year(laws.bottom) > s.max()
    is_decided = year_is_above if laws.year is None else year_is_above[laws.year]
    is_open = (laws.top > s.min()) & ~is_decided
    chances = _chances_above(laws, is_open, s, chunk)
    return count(chances.entries, chances.used, year_is_above.sum(), rank, chunk)


def _chances_above(
    laws: YearLaws, is_open: Bool[Array, " losses"], s: ByPoint, chunk: int
) -> _Listed:
    """P(loss > s) for each year that has an open loss.

    For a year of several losses it is 1 - product of (1 - P(loss > s)), summed in logs.
    """
    size = len(is_open)
    order, open_losses = _listed_first(is_open)
    listed_law = jax.tree.map(lambda field: field[order, None], laws.law)
    # Made from the laws, since under `jax.set_mesh` JAX 0.7 wants both on one mesh.
    zeros = jnp.broadcast_to(jnp.zeros_like(laws.top, s.dtype)[:, None], (size, s.size))

    def chunk_of(array: Array, start: Array | int) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, chunk)

    def survival(start: Array | int) -> Chances:
        law = jax.tree.map(lambda field: chunk_of(field, start), listed_law)
        is_used = start + jnp.arange(chunk, dtype=jnp.int32) < open_losses
        return jnp.where(is_used[:, None], law.survival(s), 0)

    def store(start: Array | int, chances: Chances) -> Chances:
        return jax.lax.dynamic_update_slice_in_dim(chances, survival(start), start, 0)

    year = laws.year
    if year is None:
        return _Listed(fold_chunks(store, open_losses, chunk, size, zeros), open_losses)

    open_so_far = jnp.cumsum(laws.by_year(is_open.astype(jnp.int32)))
    open_years = open_so_far[-1]

    def add_logs(start: Array | int, logs: Chances) -> Chances:
        log_below = jnp.log1p(-jnp.minimum(survival(start), 1 - jnp.finfo(s.dtype).eps))
        place = open_so_far[year[chunk_of(order, start)]] - 1
        return logs.at[place].add(log_below)

    def undo_logs(start: Array | int, logs: Chances) -> Chances:
        chances = -jnp.expm1(chunk_of(logs, start))
        return jax.lax.dynamic_update_slice_in_dim(logs, chances, start, 0)

    logs = fold_chunks(add_logs, open_losses, chunk, size, zeros)
    return _Listed(fold_chunks(undo_logs, open_years, chunk, size, logs), open_years)


def _listed_first(is_chosen: Bool[Array, " n"]) -> _Listed:
    """The positions that are chosen, padded with 0."""
    positions = jnp.arange(len(is_chosen), dtype=jnp.int32)
    chosen_so_far = jnp.cumsum(is_chosen, dtype=jnp.int32)
    slots = jnp.where(is_chosen, chosen_so_far - 1, len(is_chosen))
    listed = jnp.zeros_like(positions).at[slots].set(positions, mode="drop")
    return _Listed(listed, chosen_so_far[-1])
