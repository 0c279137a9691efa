"""The upper tail of a Beta law with ordinary shapes, at a fixed and small cost on any device."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from jaxflood.numerics.arrays import AnyArray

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
    """P(Beta(a, b) > x), worked in float32 from the nearer end, by DLMF 8.17.22:

    I_x(a, b) = x^a (1 - x)^b / (a B(a, b)) / (1 + d_1 x / (1 + d_2 x / (1 + ...)))
    """
    dtype = x.dtype
    rest = jnp.clip(1 - x, 0, 1).astype("float32")
    x = jnp.clip(x, 0, 1).astype("float32")
    a = jnp.asarray(a, "float32")
    b = jnp.asarray(b, "float32")
    from_zero = x * (a + b + 2) < a + 1
    distance = jnp.where(from_zero, x, rest)

    d_from_zero = _coefficients(a, b)
    d_from_one = _coefficients(b, a)
    numerator = jnp.ones_like(x)
    denominator = jnp.ones_like(x)
    for term in reversed(range(2 * _STEPS)):
        d = jnp.where(from_zero, d_from_zero[term], d_from_one[term])
        deeper = numerator
        numerator = denominator
        denominator = denominator + d * distance * deeper

    log_gamma_a, log_gamma_b, log_gamma_size = gammaln(jnp.stack([a, b, a + b]))
    log_beta = log_gamma_a + log_gamma_b - log_gamma_size
    power = jnp.exp(a * jnp.log(x) + b * jnp.log(rest) - log_beta)
    nearer = (power * numerator / (jnp.where(from_zero, a, b) * denominator)).astype(dtype)
    return jnp.where(from_zero, 1 - nearer, nearer)


def _coefficients(a: Array, b: Array) -> Float[Array, "terms laws"]:
    """d_1, d_2 and so on."""
    n = np.arange(1, 2 * _STEPS + 1, dtype=np.float32)[:, None]
    m = n // 2
    a = a[None]
    b = b[None]
    return jnp.where(n % 2 == 0, m * (b - m), -(a + m) * (a + b + m)) / ((a + n - 1) * (a + n))
