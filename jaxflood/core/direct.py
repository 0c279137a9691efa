"""Inverse-cdf sampling from the two laws that enclose each loss, one uniform driving both."""

import jax
import jax.numpy as jnp

from jaxflood.core import chernoff
from jaxflood.core.laws import STEPS, Envelope
from jaxflood.core.terms import Array

TANGENTS = 64
MAX_LEVEL = 23.0  # -log of the smallest uniform


def uniforms(bits: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """u and 1 - u from 32 random bits. Neither is 0, and each keeps its digits when small."""
    return (bits.astype(dtype) + 0.5) * 2.0**-32, ((~bits).astype(dtype) + 0.5) * 2.0**-32


def invert(law: Envelope, p: Array, q: Array) -> Array:
    """The losses beyond which `law` has chance `p = 1 - q`. The last axis runs over losses.

    A Chernoff quantile is the lowest of a family of lines in L = -log p, and each line is a
    valid quantile. So a table of them replaces a root search for each draw, and errs only on the
    safe side. Spacing by the fourth root of L makes that error even: under 0.002 sd.
    """
    grid = MAX_LEVEL * ((jnp.arange(TANGENTS, dtype=p.dtype) + 0.5) / TANGENTS) ** 4
    tail = jax.tree.map(lambda x: x[:, None], law.tail)
    intercept, slope = chernoff.tangent(law.family, grid, tail, STEPS)
    level = -jnp.log(p)
    line = jnp.sqrt(jnp.sqrt(level * (TANGENTS**4 / MAX_LEVEL))).astype(jnp.int32)
    line = jnp.minimum(line, TANGENTS - 1) + TANGENTS * jnp.arange(p.shape[-1], dtype=jnp.int32)
    a, b = (x.ravel().at[line].get(mode="promise_in_bounds") for x in (intercept, slope))
    return law.money(law.sharpen(a + b * level, p, q))


def sample(keys: Array, lower: Envelope, upper: Envelope) -> tuple[Array, Array]:
    """Draws below and above the true ones, of shape (replicates, losses): a key a replicate."""
    bits = jax.vmap(lambda key: jax.random.bits(key, lower.mean.shape, jnp.uint32))(keys)
    u, v = uniforms(bits, lower.sign.dtype)
    return invert(lower, u, v), invert(upper, v, u)
