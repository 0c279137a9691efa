"""The laws of the paper's bounds, and of the classical ones beside them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxflood.laws.base import NEGLIGIBLE, Bits, ByLoss, Envelope, Points, safe_variance, uniforms
from jaxflood.numerics import chernoff
from jaxflood.numerics.arrays import index_type
from jaxflood.numerics.platforms import unfused
from jaxflood.summary.moments import Moments

QUICK_STEPS = 2  # of the root search: within 1e-5 in the log of a chance, and on the safe side
TANGENTS = 64  # lines in the table that `invert` reads
MAX_LEVEL = 23.0  # -log of the smallest uniform


def level_of(p: Points, q: Points) -> Points:
    """The level L = -log(p). It is never 0, although p = 1 - q may round to 1."""
    return jnp.maximum(-jnp.log(p), q)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chernoff(Envelope):
    """The law of one of the bounds in `numerics.chernoff`."""

    tail: chernoff.Tail

    @classmethod
    def fields(cls, moments: Moments, sign: Array | int, dtype: DTypeLike) -> dict[str, Any]:
        return super().fields(moments, sign, dtype) | {"tail": _tail(moments, sign, dtype)}

    @property
    def family(self) -> str:
        """The name of the bound in `chernoff`."""
        return self.bound

    def log_tail_and_hazard(self, x: Points) -> tuple[Points, Points]:
        """The log of Chernoff's bound on P(X >= x), and minus its derivative."""
        return chernoff.log_tail_and_hazard(
            self.family, x, self.tail, steps=QUICK_STEPS, find_lambda=chernoff.quick_lambda
        )

    def beyond(self, x: Points) -> Points:
        log_tail, _ = self.log_tail_and_hazard(x)
        return jnp.exp(log_tail)

    def distance(self, p: Points, q: Points) -> Points:
        level = level_of(p, q).astype(self.sign.dtype)
        return self.tightened(self._quantile(level), p, q)

    def tightened(self, x: Points, p: Points, q: Points) -> Points:
        """`distance`, given Chernoff's `x`. A subclass that knows more may come closer."""
        return x

    def reach(self) -> tuple[ByLoss, ByLoss]:
        p = jnp.asarray(NEGLIGIBLE, self.sign.dtype)
        far = self.loss_at(self._quantile(-jnp.log(p)))
        # Chernoff's bound is 1 up to the mean, so its near end is there.
        near = self.loss_at(self.tightened(jnp.zeros_like(self.sign), 1 - p, p))
        return jnp.minimum(near, far), jnp.maximum(near, far)

    def invert(self, bits: Bits) -> Points:
        """Turn random bits into losses by a table of lines, in place of a root search for each.

        A Chernoff quantile is the lowest of a family of lines in L = -log p, and each line is a
        valid quantile, so the table errs only on the safe side. Spacing by the fourth root of L
        makes that error even: under 0.002 of the sd or the largest term, whichever is more.
        """
        dtype = self.sign.dtype
        losses = bits.shape[-1]
        index_dtype = index_type(TANGENTS * losses)
        table_levels = MAX_LEVEL * ((jnp.arange(TANGENTS, dtype=dtype) + 0.5) / TANGENTS) ** 4

        def tabulate(tail: chernoff.Tail) -> tuple[Points, Points]:
            """A row for each line, and a column for each loss."""
            return chernoff.tangent(self.family, table_levels[:, None], tail, steps=QUICK_STEPS)

        def locate(bits: Bits) -> tuple[Points, Array]:
            """Each draw's level, and the entry of the flattened table that serves it."""
            p, q = uniforms(bits)
            level = level_of(p, q)
            row = jnp.sqrt(jnp.sqrt(level * (TANGENTS**4 / MAX_LEVEL))).astype(index_dtype)
            column = jnp.arange(losses, dtype=index_dtype)
            return level, jnp.minimum(row, TANGENTS - 1) * losses + column

        intercepts, slopes = unfused(tabulate, self.tail)
        level, entry = unfused(locate, bits)
        intercept = intercepts.ravel().at[entry].get(mode="promise_in_bounds")
        slope = slopes.ravel().at[entry].get(mode="promise_in_bounds")
        x = intercept + slope * level.astype(dtype)
        p, q = uniforms(bits)
        return self.loss_at(self.tightened(x, p, q))

    def _quantile(self, level: Points) -> Points:
        """The x at which Chernoff's bound is exp(-level)."""
        return chernoff.quantile(self.family, level, self.tail, steps=QUICK_STEPS)


def _tail(moments: Moments, sign: Array | int, dtype: DTypeLike) -> chernoff.Tail:
    """The upper tail for `sign` 1 and the lower for -1, kept within what floating point can hold.

    Raising c, m1 or m2 is always safe.
    """
    is_upper = sign > 0
    c = jnp.where(is_upper, moments.up, moments.down)
    first_sum = jnp.where(is_upper, moments.up1, moments.down1)  # sum var_i c_i
    second_sum = jnp.where(is_upper, moments.up2, moments.down2)  # sum var_i c_i^2

    V = safe_variance(moments)
    sd = jnp.sqrt(V)
    c = jnp.maximum(c, 1e-8 * sd)
    m1 = jnp.clip(first_sum / V / c, 1e-12, 1)
    # Only Bennett's bound, which has m1 = m2 = 1, holds with a raised variance.
    m1 = jnp.where(moments.variance < V, 1, m1)
    m2 = jnp.clip(second_sum / V / c / c, m1 * m1, m1)
    return chernoff.Tail(
        c=(c / sd).astype(dtype),
        m1=m1.astype(dtype),
        m2=m2.astype(dtype),
        ranges=jnp.maximum(moments.ranges / V, 4).astype(dtype),
    )
