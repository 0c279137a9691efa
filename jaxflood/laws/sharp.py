"""The default bound: the least of B1, Cantelli's, two near-normal bands, and the chance of a loss.

One band is Berry and Esseen's. The other comes from the certificate of `numerics.certificate`.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxflood.laws.base import ByLoss, Points, safe_variance
from jaxflood.laws.paper import Chernoff
from jaxflood.numerics.certificate import Certificate, look_up, misfit
from jaxflood.summary.moments import Moments

BERRY_ESSEEN = 0.56  # Shevtsova (2010), for terms that are not identically distributed
MAX_SKEWNESS = 3.0  # the misfit is past 1 by here, so the band says nothing
ROUNDING = 2.0**-19  # 16 ulps of float32
ENDLESS = 2.0**60  # standard deviations, which is past any loss. Infinity would spoil a gradient


class Band(NamedTuple):
    """P(X >= x) <= P(Y + shift >= x) + slack, where Y = Z + c (Z^2 - 1).

    Past the vertex Y goes on as a straight line, so that it always rises with the normal Z.
    """

    c: ByLoss  # a sixth of the skewness
    shift: ByLoss
    slack: ByLoss

    @classmethod
    def of(
        cls, moments: Moments, sign: Array | int, certificate: Certificate, dtype: DTypeLike
    ) -> Self:
        variance = safe_variance(moments)
        skewness = moments.third / variance / jnp.sqrt(variance)
        skewness = jnp.clip(skewness, -MAX_SKEWNESS, MAX_SKEWNESS)
        slack = certificate.slack + misfit(skewness)
        slack = jnp.where(variance > moments.variance, 1, slack)  # it needs the true variance
        return cls(
            c=jnp.asarray(sign * skewness / 6, dtype),
            shift=jnp.asarray(certificate.shift, dtype),
            slack=jnp.asarray(slack, dtype),
        )

    def beyond(self, x: Points, normal_dtype: DTypeLike) -> Points:
        """An upper bound on P(X >= x)."""
        # Solve z + c z^2 = y, in a form that holds at c = 0. Past the vertex it gives z = 2 y.
        y = x - self.shift + self.c
        discriminant = 1 + 4 * self.c * y
        discriminant = jnp.where(discriminant > 0, discriminant, 0)  # keeps the slope finite
        z = 2 * y / (1 + jnp.sqrt(discriminant))
        return normal_beyond(z, self.slack, normal_dtype)

    def distance(self, p: Points, q: Points, normal_dtype: DTypeLike) -> Points:
        """An x with `beyond(x)` at most p, or `ENDLESS`. q is 1 - p."""
        z = normal_distance(p, q, self.slack, normal_dtype)
        Y = z * jnp.maximum(1 + self.c * z, 0.5) - self.c
        return jnp.where(z < ENDLESS, Y + self.shift, z)


def normal_beyond(z: Points, slack: ByLoss, dtype: DTypeLike) -> Points:
    """At least Phi(-z) + slack. Phi is worked in `dtype`, and its error in float32 is added."""
    erf = jax.lax.erf((z * 0.5**0.5).astype(dtype)).astype(slack.dtype)
    return 0.5 - erf / 2 + (slack + ROUNDING / 4)


def normal_distance(p: Points, q: Points, slack: ByLoss, dtype: DTypeLike) -> Points:
    """A z with Phi(-z) + slack <= p, or `ENDLESS`. It is worked in `dtype`, on the safe side."""
    erf = (q - p + 2 * slack).astype(dtype) + ROUNDING / 2  # of z / sqrt(2)
    z = 2**0.5 * jax.lax.erf_inv(jnp.where(erf < 1, erf, 0))
    return jnp.where(erf < 1, z, ENDLESS).astype(slack.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sharp(Chernoff):
    """B1, tightened wherever another bound is lower."""

    berry_esseen: ByLoss  # the most that a chance can differ from the normal law's
    band: Band
    # The normal law is faster in float32, but then too rough for finite differences.
    normal_dtype: str = field(default="float32", metadata={"static": True})

    @classmethod
    def fields(cls, moments: Moments, sign: Array | int, dtype: DTypeLike) -> dict[str, Any]:
        variance = safe_variance(moments)
        berry_esseen = BERRY_ESSEEN * moments.absolute / variance / jnp.sqrt(variance)
        berry_esseen = jnp.where(variance > moments.variance, 1, jnp.minimum(berry_esseen, 1))

        # The table's certificate serves until `certified` brings a tighter one.
        s_squared = (moments.fourth + 6 * moments.squares) / variance / variance
        certificate = look_up(s_squared)
        return super().fields(moments, sign, dtype) | {
            "berry_esseen": berry_esseen.astype(dtype),
            "band": Band.of(moments, sign=sign, certificate=certificate, dtype=dtype),
        }

    def certified(self, moments: Moments, certificate: Certificate) -> Self:
        band = Band.of(moments, sign=self.sign, certificate=certificate, dtype=self.sign.dtype)
        return replace(self, band=band)

    @property
    def family(self) -> str:
        return "b1"

    @property
    def margin(self) -> float:
        """The relative step outwards that covers rounding in float32.

        Two-point laws attain some of these bounds, so there is no room to round inwards.
        """
        return ROUNDING if self.sign.dtype == jnp.float32 else 0.0

    def beyond(self, x: Points) -> Points:
        x = x - self.margin * jnp.abs(x)
        by_chernoff = super().beyond(x)
        by_cantelli = 1 / (1 + jnp.maximum(x, 0) ** 2)
        by_berry_esseen = normal_beyond(x, self.berry_esseen, self.normal_dtype)
        by_bands = jnp.minimum(by_berry_esseen, self.band.beyond(x, self.normal_dtype))
        p = jnp.minimum(jnp.minimum(by_chernoff, by_cantelli), by_bands)
        # The chance of a large loss is at most the chance of any loss.
        p = jnp.where(self.sign > 0, jnp.minimum(p, self.chance), p)
        return jnp.minimum(p * (1 + self.margin), 1)

    def tightened(self, x: Points, p: Points, q: Points) -> Points:
        p = p.astype(x.dtype)
        q = q.astype(x.dtype)
        by_cantelli = jnp.sqrt(q / p)
        by_berry_esseen = normal_distance(p, q, self.berry_esseen, self.normal_dtype)
        by_bands = jnp.minimum(by_berry_esseen, self.band.distance(p, q, self.normal_dtype))
        x = jnp.minimum(jnp.minimum(x, by_cantelli), by_bands)
        x = x + self.margin * jnp.abs(x)
        # The two tests say the same, but either may be spoilt by rounding.
        no_loss = (p >= self.chance) & (q <= 1 - self.chance)
        return jnp.where((self.sign > 0) & no_loss, -ENDLESS, x)
