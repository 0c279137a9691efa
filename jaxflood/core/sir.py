"""Sampling-importance-resampling from a bound, with Bernstein's as the proposal."""

import jax
import jax.numpy as jnp

from jaxflood.core import chernoff
from jaxflood.core.direct import uniforms
from jaxflood.core.laws import STEPS, Envelope
from jaxflood.core.terms import Array


def resample(weights: Array, u: Array) -> Array:
    """Residual resampling along the last axis, with a systematic second stage.

    Draw j is kept floor(M w_j) times, or once more with the chance of its residual. The indices
    come back in order. `u` holds a uniform in [0, 1) for each row.
    """
    size = weights.shape[-1]
    total = jnp.cumsum(weights, axis=-1)
    ends = jnp.floor(total * (size / total[:, -1:]) + u[:, None]).astype(jnp.int32)
    # Rounding must not leave a last slot to a draw of no weight.
    ends = jnp.where(total >= total[:, -1:], size, ends)
    steps = jax.vmap(lambda end: jnp.zeros_like(end).at[end].add(1, mode="drop"))(ends)
    return jnp.cumsum(steps, axis=-1)


def sample(key: Array, law: Envelope, size: int) -> tuple[Array, Array]:
    """Draws of shape (size, losses), and the effective sample size of each loss."""
    count, dtype = law.mean.shape[0], law.sign.dtype
    bits = jax.random.bits(key, (count, size + 2), jnp.uint32)
    tail = jax.tree.map(lambda x: x[:, None], law.tail)
    p, q = uniforms(bits[:, :size], dtype)
    x = chernoff.quantile("bernstein", jnp.maximum(-jnp.log(p), q), tail)
    log_weights = chernoff.log_density(law.bound, x, tail, STEPS)
    log_weights -= chernoff.log_density("bernstein", x, tail)
    weights = jnp.exp(log_weights - log_weights.max(-1, keepdims=True)).astype(float)
    kept = resample(weights, bits[:, size].astype(float) * 2.0**-32)

    # Copies of a draw sit side by side in every year. A random rotation unties the years.
    shift = (bits[:, size + 1] % size).astype(jnp.int32)
    slot = (jnp.arange(size, dtype=jnp.int32)[:, None] + shift) % size
    rows = jnp.arange(count)
    return law.money(x[rows, kept[rows, slot]]), weights.sum(-1) ** 2 / (weights**2).sum(-1)
