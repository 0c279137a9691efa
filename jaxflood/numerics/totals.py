"""Sums by group that keep their digits in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.numerics.arrays import AnyArray, Floats

EXACT_PASSES = 2  # enough for full precision with 100,000 values in a group
COARSE_BITS = 21  # of the 24 in float32. The rest leave room for the sum to grow by rounding


def power_of_two_above(x: Floats) -> Floats:
    """The next power of 2 past a positive x. Multiplying or dividing by it rounds nothing."""
    x = jax.lax.stop_gradient(x)
    mantissa, _ = jnp.frexp(x)
    return x / mantissa


def group_totals(
    values: Float[AnyArray, " rows ..."], group: Int[AnyArray, " rows"], groups: int
) -> Float[AnyArray, " groups ..."]:
    """The sum of each group's values. A NumPy array must have one axis, and gives float64.

    Added one by one in float32, n like values lose n roundings, all in one direction. So each
    value is split into a multiple of a coarse step, and a remainder. The multiples add up exactly.
    """
    if isinstance(values, np.ndarray):
        return np.bincount(group, weights=values, minlength=groups)

    def add_up(values: Array) -> Array:
        return jax.ops.segment_sum(values, group, groups)

    if values.dtype == np.float64:
        return add_up(values)

    pieces = []
    for _ in range(EXACT_PASSES):
        fixed = jax.lax.stop_gradient(values)
        size = jnp.maximum(add_up(jnp.abs(fixed))[group], 2.0**-100)
        step = power_of_two_above(size) * 2.0**-COARSE_BITS
        coarse = jnp.round(fixed / step) * step
        pieces.append(coarse)
        values = values - coarse
    # Side by side, since XLA would fold a sum of separate scatters into one running total.
    return add_up(jnp.stack([*pieces, values], axis=-1)).sum(axis=-1)
