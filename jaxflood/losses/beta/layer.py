"""A deductible and a limit as shares of a subrisk's value, and what they leave of its damage."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, " rows"]


class Layer(NamedTuple):
    """The damage ratios that are paid. Each field keeps its own digits, however small it is."""

    start: Vector
    width: Vector
    headroom: Vector
    """From the top of the layer up to 1."""

    @classmethod
    def of(cls, value: Vector, deductible: Vector, most_paid: Vector) -> "Layer":
        """From money. `most_paid` is above 0, and at most the value less the deductible."""
        thinnest = float(jnp.finfo(value.dtype).tiny) ** 0.9
        return cls(
            start=deductible / value,
            width=jnp.maximum(most_paid / value, thinnest),
            headroom=(value - deductible - most_paid) / value,
        )


class Payment(NamedTuple):
    """The law of a damage ratio, less the start of a layer, cut to between 0 and its width."""

    mean: Vector
    variance: Vector
    third: Vector
    fourth: Vector
    below: Vector
    """The chance that nothing is paid."""
    chance: Vector
    """The chance that something is."""
    above: Vector
    """The chance that the whole layer is."""
    start_flux: Vector
    """x (1 - x) f(x) at the start of the layer, where f is the density of the ratio."""
    top_flux: Vector
