"""The upper tail of a Beta law with ordinary shapes, at a fixed and small cost on any device."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.incomplete_beta import continued_fraction

# Within these, the smaller of the two tails is right to 2e-3 of itself, and usually to 1e-5.
LEAST_SHAPE = 0.02
GREATEST_SIZE = 150.0  # of a + b
_STEPS = 8  # of the continued fraction, each of two terms


def has_ordinary_shapes(
    a: Float[np.ndarray, " laws"], b: Float[np.ndarray, " laws"]
) -> Bool[np.ndarray, " laws"]:
    """Whether `beta_tail` serves."""
    return (np.minimum(a, b) >= LEAST_SHAPE) & (a + b <= GREATEST_SIZE)


def beta_tail(
    a: Float[AnyArray, " laws"], b: Float[AnyArray, " laws"], x: Float[Array, "points laws"]
) -> Float[Array, "points laws"]:
    """P(Beta(a, b) > x), worked in float32 from the nearer end."""
    dtype = x.dtype
    rest = jnp.clip(1 - x, 0, 1).astype("float32")
    x = jnp.clip(x, 0, 1).astype("float32")
    a = jnp.asarray(a, "float32")
    b = jnp.asarray(b, "float32")
    from_zero = x * (a + b + 2) < a + 1
    near_shape = jnp.where(from_zero, a, b)
    fraction = continued_fraction(
        a=near_shape,
        b=jnp.where(from_zero, b, a),
        x=jnp.where(from_zero, x, rest),
        steps=_STEPS,
        remainder=near_shape + 2 * _STEPS,
    )

    log_gamma_a, log_gamma_b, log_gamma_size = gammaln(jnp.stack([a, b, a + b]))
    log_beta = log_gamma_a + log_gamma_b - log_gamma_size
    flux = jnp.exp(a * jnp.log(x) + b * jnp.log(rest) - log_beta)
    nearer = (flux / fraction).astype(dtype)
    return jnp.where(from_zero, 1 - nearer, nearer)
