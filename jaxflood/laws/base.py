"""The base classes of a law, and of a law that bounds a loss from one side.

Money keeps the precision of the moments. The costly work is in standard deviations, in `dtype`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

from jaxflood.laws import BOUNDS
from jaxflood.numerics.certificate import Certificate
from jaxflood.summary.moments import Moments

NEGLIGIBLE = 1e-12  # a chance below this does not keep a year in the count
MIN_VARIANCE = 1e-60  # in money squared; a product of three still fits float64
FAR = 1e12  # standard deviations; keeps squares finite in float32

ByLoss = Float[Array, " losses"]
Points = Float[Array, "..."]  # they broadcast against the law's fields
Bits = UInt32[Array, "*draws losses"]


@dataclass(frozen=True)
class Law(ABC):
    """A distribution for each of some independent losses. A subclass is a registered pytree."""

    low: ByLoss  # the least that the loss can be
    high: ByLoss  # and the most
    chance: ByLoss  # P(loss > low)

    @abstractmethod
    def survival(self, s: Points) -> Points:
        """P(loss > s)."""

    @abstractmethod
    def reach(self) -> tuple[ByLoss, ByLoss]:
        """The range outside which the loss has a negligible chance."""

    def _on_support(self, s: Points, survival: Points) -> Points:
        """`survival`, but exactly 1 below the least loss and 0 from the greatest."""
        survival = jnp.where(s < self.low, 1, survival.astype(s.dtype))
        return jnp.where(s >= self.high, 0, survival)


@dataclass(frozen=True)
class Envelope(Law):
    """The law that a bound implies: larger than the true loss for `sign` 1, smaller for -1.

    A bound is a statement about X = sign (loss - mean) / sd: `beyond`, and its inverse.
    """

    sign: ByLoss
    mean: ByLoss
    sd: ByLoss  # at least the true one
    bound: str = field(metadata={"static": True})

    @classmethod
    def of(cls, moments: Moments, bound: str, sign: Array | int, dtype: DTypeLike) -> Self:
        return cls(bound=bound, **cls.fields(moments, sign, dtype))

    def certified(self, moments: Moments, certificate: Certificate) -> Self:
        """This law tightened by a certificate of its sums, if the bound has a use for one."""
        return self

    @classmethod
    def fields(cls, moments: Moments, sign: Array | int, dtype: DTypeLike) -> dict[str, Any]:
        """The constructor's keywords, apart from `bound`. A subclass adds its own."""
        variance = safe_variance(moments)
        return {
            "low": moments.low,
            "high": moments.high,
            "chance": -jnp.expm1(moments.log_floor).astype(dtype),
            "sign": jnp.broadcast_to(sign, variance.shape).astype(dtype),
            "mean": moments.mean,
            "sd": jnp.sqrt(variance),
        }

    @abstractmethod
    def beyond(self, x: Points) -> Points:
        """An upper bound on P(X >= x), which never rises with x."""

    @abstractmethod
    def distance(self, p: Points, q: Points) -> Points:
        """An x with `beyond(x)` at most p. q is 1 - p, and keeps its digits when small."""

    def survival(self, s: Points) -> Points:
        x = jnp.clip(self.sign * (s - self.mean) / self.sd, -FAR, FAR).astype(self.sign.dtype)
        p = self.beyond(x).astype(s.dtype)
        return self._on_support(s, jnp.where(self.sign > 0, p, 1 - p))

    def loss_at(self, x: Points) -> Points:
        """The loss at X = x, kept inside the support."""
        return jnp.clip(self.mean + self.sign * self.sd * x, self.low, self.high)

    def reach(self) -> tuple[ByLoss, ByLoss]:
        p = jnp.asarray(NEGLIGIBLE, self.sign.dtype)
        far = self.loss_at(self.distance(p, 1 - p))
        near = self.loss_at(self.distance(1 - p, p))
        return jnp.minimum(near, far), jnp.maximum(near, far)

    def invert(self, bits: Bits) -> Points:
        """Turn random bits into losses, by inverting the bound at the chances that they encode."""
        p, q = uniforms(bits)
        return self.loss_at(self.distance(p, q))


def envelope(
    moments: Moments,
    bound: str,
    sign: Array | int,
    dtype: DTypeLike,
    certificate: Certificate | None = None,
) -> Envelope:
    """One side of the bound that has this name. A `certificate` must be that of these very sums."""
    law_class = resolve_name(BOUNDS[bound])
    law = law_class.of(moments, bound, sign, dtype)
    if certificate is None:
        return law
    return law.certified(moments, certificate)


def possible_atoms(law: Law, bottom: ByLoss, top: ByLoss) -> Float[Array, " ends"]:
    """Each end of the support that the law reaches, and -1 for the others, in NumPy or JAX."""
    xp: Any = top.__array_namespace__()
    at_low = xp.where(bottom == law.low, law.low, -1)
    at_high = xp.where(top == law.high, law.high, -1)
    return xp.concatenate([at_low, at_high])


def safe_variance(moments: Moments) -> ByLoss:
    """The variance, raised where it is too small for floating point."""
    least_sd = (moments.up + moments.down) / FAR
    return jnp.maximum(moments.variance, jnp.maximum(least_sd**2, MIN_VARIANCE))


def uniforms(bits: Bits) -> tuple[Points, Points]:
    """u and 1 - u from 32 random bits. Neither is 0, and each keeps its digits when small.

    They are float32 at either precision, so that both precisions draw the same numbers.
    """
    return _uniform(bits), _uniform(~bits)


def _uniform(bits: Bits) -> Points:
    return (bits.astype("float32") + 0.5) * 2.0**-32
