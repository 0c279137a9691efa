"""The tails of a Beta law in float64, at a fixed cost, with a bound on their error.

JAX's own `betainc` is slow on a CPU, and has no derivative in the shapes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxflood.numerics.arrays import Floats
from jaxflood.numerics.special import horner

ULP = 2.0**-52
_STEPS = 28  # of the continued fraction, each of two terms
_UNROLLED = 4  # steps in each turn of the loop
_SHORT = 8  # steps that need no loop
_SHIFT = 8  # from which Stirling's series is exact to rounding
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


class Tails(NamedTuple):
    """A Beta law, of density f, at some ratios x."""

    below: Floats
    above: Floats
    flux: Floats
    """x (1 - x) f."""
    error: Floats
    """A bound on the relative errors of the other three. It is large, or NaN, where they fail."""


def beta_tails(a: Floats, b: Floats, x: Floats, rest: Floats) -> Tails:
    """The tails of Beta(a, b) at `x = 1 - rest`."""
    inside = (x > 0) & (rest > 0)
    power = a * jnp.log(jnp.where(inside, x, 1)) + b * jnp.log(jnp.where(inside, rest, 1))
    factor, exponent = _reciprocal_beta(a, b)
    flux = jnp.where(inside, factor * jnp.exp(power + exponent), 0)

    flip = x * (a + b + 4) > a + 2  # towards the end from which the fraction converges
    near_shape = jnp.where(flip, b, a)
    fraction, shorter_fraction = continued_fraction(
        a=near_shape,
        b=jnp.where(flip, a, b),
        x=jnp.where(flip, rest, x),
        steps=_STEPS,
        # A remainder of 0 undoes one step.
        remainder=jnp.stack([near_shape + 2 * _STEPS, jnp.full_like(near_shape, ULP)]),
    )
    near = flux / fraction
    far = 1 - near

    rounding = 2 * ULP * (24 + exponent + 2 * (a + b) - power.clip(-750))
    # This allows for each further step being 0.9 of the last, which is far slower than any
    # fraction that has come near rounding in so few steps.
    truncation = 10 * abs(shorter_fraction / fraction - 1)
    return Tails(
        below=jnp.where(flip, far, near),
        above=jnp.where(flip, near, far),
        flux=flux,
        error=(rounding + truncation) * jnp.maximum(abs(near / far), 1),
    )


def _reciprocal_beta(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """1 / B(a, b) as factor * exp(exponent), by Stirling's series at larger shapes A and B."""

    def rising(z: Floats, terms: int) -> Floats:
        return math.prod((z + k for k in range(1, terms)), start=z)

    def correction(z: Floats) -> Floats:
        return horner(_STIRLING, 1 / (z * z)) / z

    big_a = a + _SHIFT
    big_b = b + _SHIFT
    size = big_a + big_b
    factor = rising(a, _SHIFT) * rising(b, _SHIFT) / rising(a + b, 2 * _SHIFT)
    factor *= jnp.sqrt(big_a * big_b / (2 * math.pi * size))
    exponent = big_a * jnp.log(size / big_a) + big_b * jnp.log(size / big_b)
    return factor, exponent + (correction(size) - correction(big_a) - correction(big_b))


def continued_fraction(a: Floats, b: Floats, x: Floats, *, steps: int, remainder: Floats) -> Floats:
    """The flux over the mass below x, in the dtype of the arguments.

    It is a + e[1] / (a + 1 + e[2] / (a + 2 + ...)), where e[2m] = m (b - m) x and
    e[2m + 1] = -(a + m) (a + b + m) x (DLMF 8.17.22). It is summed from its far end, where
    `remainder` stands for a + 2 `steps` + ... A long one takes a multiple of four steps.
    """

    def take_steps(tail: Floats, places: Floats) -> tuple[Floats, None]:
        for m in places:
            odd = -(a + m) * (a + b + m) * x
            even = (m + 1) * (b - (m + 1)) * x
            tail = a + 2 * m + odd * tail / ((a + (2 * m + 1)) * tail + even)
        return tail, None

    places = np.arange(steps, dtype=x.dtype)[::-1]
    if steps <= _SHORT:
        fraction, _ = take_steps(remainder, jnp.asarray(places))
    else:
        fraction, _ = lax.scan(take_steps, remainder, jnp.asarray(places.reshape(-1, _UNROLLED)))
    return fraction
