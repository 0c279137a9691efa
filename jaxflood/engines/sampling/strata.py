"""Stratified random numbers, which shrink the sampling error of a mean over replicates.

The replicates come in independent groups of G. Within a group, the G uniforms of any one item (a
loss, a factor or a claim) lie evenly round the unit circle, at a random turn and in a scrambled
order:

    u_j = turn + order(j) / G  (mod 1).

Every item has its own turn, so in any one replicate the items are exactly independent and uniform.
The sampling error is then estimated from the spread of the groups.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, UInt32

from jaxflood.laws.base import uniforms
from jaxflood.numerics.settings import seeded_key

GROUPS = 32  # at most. There are more than half as many, unless the replicates are fewer
# Each kind of item has a stream of its own. A factor's stream is its number.
LOSSES = 2**32 - 1
CLAIMS = 2**32 - 2

Items = Int[Array, " items"]


def group_size(replicates: int) -> int:
    """The least power of 2 at which `GROUPS` groups hold the replicates."""
    return 1 << ((replicates - 1) // GROUPS).bit_length()


class Strata(NamedTuple):
    """The random numbers of a run. Each depends only on its replicate, stream and item."""

    seed: Any
    log_size: Any
    """Of a group, to base 2. It is traced, so that another number of replicates needs no kernel."""

    @classmethod
    def of(cls, seed: int, replicates: int) -> "Strata":
        return cls(np.int64(seed), np.uint32(group_size(replicates).bit_length() - 1))

    def bits(
        self, replicates: UInt32[Array, " replicates"], stream: Any, items: Items
    ) -> UInt32[Array, "replicates items"]:
        """Uniforms, in units of 2^-32. Each group's random words are made once."""
        groups = jnp.arange(GROUPS, dtype=jnp.uint32)
        turns, scrambles = jax.vmap(partial(self._words, stream=stream, items=items))(groups)
        group = jnp.minimum(replicates >> self.log_size, GROUPS - 1)  # a batch may run past the end
        return turns[group] + self._stratum(replicates[:, None], scrambles[group])

    def bits_of_one(self, replicate: Array, stream: Any, items: Items) -> UInt32[Array, " items"]:
        """One row of `bits`."""
        turns, scrambles = self._words(replicate >> self.log_size, stream=stream, items=items)
        return turns + self._stratum(replicate, scrambles)

    def _words(self, group: Array, *, stream: Any, items: Items) -> tuple[Array, Array]:
        key = jax.random.fold_in(jax.random.fold_in(seeded_key(self.seed), stream), group)
        words = jax.random.key_data(jax.vmap(partial(jax.random.fold_in, key))(items))
        return words[:, 0], words[:, 1]

    def _stratum(self, replicate: Array, scramble: Array) -> Array:
        """order(j) / G. Each step is a permutation of the numbers below G."""
        mask = (jnp.uint32(1) << self.log_size) - 1
        half = (self.log_size + 1) >> 1
        order = (replicate * (scramble | 1) + (scramble >> 8)) & mask
        order ^= order >> half
        order = (order * ((scramble >> 16) | 1) + (scramble >> 24)) & mask
        order ^= order >> half
        return (order << 1) << (31 - self.log_size)  # in two steps, since G may be 1


def normal_scores(bits: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """Standard normal numbers in float32, which keep their digits in both tails."""
    below, above = uniforms(bits)
    return jnp.sign(above - below) * ndtri(jnp.minimum(below, above))
