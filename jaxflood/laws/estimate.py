"""The shifted gamma approximation to a loss, which gives the estimate. It bounds nothing."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jax.typing import DTypeLike

from jaxflood.laws.base import FAR, MIN_VARIANCE, NEGLIGIBLE, Bits, ByLoss, Law, Points, uniforms
from jaxflood.summary.moments import Moments

NEGLIGIBLE_SCORE = 7.1  # the normal quantile just past a negligible chance
MAX_SKEWNESS = 4.0  # past this, the Wilson-Hilferty form loses the mean
NARROW = 1e-6  # of the greatest loss: the spread of a claim whose variance is lost in rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate(Law):
    """The exact atom at the smallest loss, and a three-moment shifted gamma for the rest."""

    mean: ByLoss  # this and the next two are conditional on a loss above `low`
    sd: ByLoss
    skewness: ByLoss

    @classmethod
    def of(cls, moments: Moments, dtype: DTypeLike) -> "Estimate":
        low = moments.low
        high = moments.high
        chance = -jnp.expm1(moments.log_floor)
        # Any rarer, and the slope of a quotient overflows.
        chance = jnp.where(chance > jnp.finfo(chance.dtype).tiny ** 0.3, chance, 0)

        # The loss is `low` with chance q, and `low` plus a claim with chance p. These are the
        # moments of the claim.
        p = jnp.where(chance > 0, chance, 1)
        q = jnp.exp(moments.log_floor)
        mean = (moments.mean - low) / p
        variance = moments.variance / p - q * mean**2
        third = moments.third / p - q * mean * (3 * variance + mean**2 * (q - p))

        rounding = 1e3 * jnp.finfo(mean.dtype).eps * q * mean**2
        varies = variance > rounding + MIN_VARIANCE
        # If the only value above `low` is `high`, put all the mass past it, to be clipped back.
        only_high = ~varies & ((low + mean >= high * (1 - NARROW)) | (chance == 0))
        stand_in_variance = jnp.where(only_high, 1, (NARROW * high) ** 2)
        sd = jnp.sqrt(jnp.where(varies, variance, stand_in_variance))
        skewness = jnp.clip(jnp.where(varies, third / sd**3, 0), -MAX_SKEWNESS, MAX_SKEWNESS)
        return cls(
            mean=jnp.where(only_high, 2 * high + 100, low + mean),
            sd=sd,
            skewness=skewness.astype(dtype),
            low=jnp.asarray(low),
            high=jnp.asarray(high),
            chance=chance.astype(dtype),
        )

    def survival(self, s: Points) -> Points:
        """P(loss > s), by the Wilson-Hilferty form written to survive zero skewness.

        With g the skewness, x standard deviations have the normal score
        z = 6 (root - 1) / g + g / 6, where root^3 = 1 + g x / 2.
        """
        g = self.skewness
        x = jnp.clip((s - self.mean) / self.sd, -FAR, FAR).astype(g.dtype)
        root = _cube_root(1 + g * x / 2)
        z = 3 * x / (root * root + root + 1) + g / 6
        normal_tail = erfc(z * 0.5**0.5) / 2
        return self._on_support(s, self.chance * normal_tail)

    def reach(self) -> tuple[ByLoss, ByLoss]:
        may_not_claim = self.chance < 1 - NEGLIGIBLE
        bottom = jnp.where(may_not_claim, self.low, self._loss_at_score(-NEGLIGIBLE_SCORE))
        return bottom, self._loss_at_score(NEGLIGIBLE_SCORE)

    def invert(self, bits: Bits) -> Points:
        """Turn random bits into losses: the quantiles at the chances that they encode."""
        below, above = uniforms(bits)
        below = below.astype(self.chance.dtype)
        above = above.astype(self.chance.dtype)
        is_claim = above < self.chance

        # Each half of the normal quantile is worked from the end where it keeps its digits.
        claims_below = jnp.maximum(below - (1 - self.chance), NEGLIGIBLE)
        nearer_tail = jnp.minimum(above, claims_below) / jnp.where(is_claim, self.chance, 1)
        nearer_tail = jnp.where(is_claim, nearer_tail, 0.5)
        # float32 is as precise as the uniforms.
        z = ndtri(nearer_tail.astype("float32")).astype(nearer_tail.dtype)
        in_upper_half = 2 * above < self.chance
        z = jnp.where(in_upper_half, -z, z)
        return jnp.where(is_claim, self._loss_at_score(z), self.low)

    def _loss_at_score(self, z: Points | float) -> Points:
        """The loss of a claim whose normal score is z. It inverts the form in `survival`."""
        g = self.skewness
        w = z - g / 6
        root = 1 + g * w / 6
        x = w * (root * root + root + 1) / 3
        return jnp.clip(self.mean + self.sd * x, self.low, self.high)


def _cube_root(x: Points) -> Points:
    """The cube root, by one Halley step from float32. `cbrt` is slow, and has no slope at 0."""
    size = jnp.maximum(jnp.abs(x), 1e-12)
    rough_size = jax.lax.stop_gradient(size).astype("float32")
    root = jnp.exp(jnp.log(rough_size) / 3).astype(x.dtype)
    return jnp.sign(x) * root * (root**3 + 2 * size) / (2 * root**3 + size)
