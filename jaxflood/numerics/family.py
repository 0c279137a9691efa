"""The family of bounds on the cumulant generating function, and the roots that optimise it.

Units are standard deviations of the sum, so V = 1. With u = lam c, the member with coefficients
m = (m_0, ..., m_k) is

    nB(lam) = lam^2 [sum over j < k of m_j u^j / (j + 2)!  +  m_k u^k f_(k+2)(u)].

Every term is positive, so nothing cancels. B1 is (1, m1, m2), B3 is (1, m1, m1) and Bennett is
(1, 1, 1). A lam that is not quite optimal still gives a valid bound, so the roots take a fixed
number of steps. They have no derivative rule: autodiff goes through the iteration.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxflood.numerics.arrays import Floats
from jaxflood.numerics.special import horner, weighted_f_k

Coefficients = Sequence[Floats | float]


class Cumulant(NamedTuple):
    """nB and its derivatives in lam, less the factors that would overflow or vanish."""

    d0: Floats  # nB / lam^2
    d1: Floats  # nB' / lam
    d2: Floats  # nB''
    d3: Floats  # nB''' / c


def cumulant(m: Coefficients, u: Floats) -> Cumulant:
    """The member `m`, of three or more coefficients, at u = lam c.

    Each derivative lowers every index by one, as d/dlam [lam^j f_j(u)] = lam^(j-1) f_(j-1)(u).
    """
    k = len(m) - 1
    remainder = weighted_f_k(k + 2, u, m[k])
    derivatives = []
    for d in range(4):
        powers = range(max(d - 2, 0), k)
        head = [m[j] * (1 / math.factorial(j + 2 - d)) for j in powers]
        derivatives.append(horner([*head, remainder], u))
        if d < 3:  # f_(j-1)(u) = 1 / (j - 1)! + u f_j(u)
            remainder = m[k] * (1 / math.factorial(k + 1 - d)) + u * remainder
    return Cumulant._make(derivatives)


def halley(ratios: Callable[[Floats], tuple[Floats, Floats]], start: Floats, steps: int) -> Floats:
    """A root of F by Halley's method, where `ratios` gives F / F' and F'' / F'."""

    def step(_: int, lam: Floats) -> Floats:
        newton, curvature = ratios(lam)
        return lam - newton / jnp.maximum(1 - newton * curvature / 2, 0.25)

    # A rolled loop compiles once, and stops XLA from recomputing early steps in later ones.
    return lax.fori_loop(0, steps, step, lax.stop_gradient(start))


def rough_log(x: Floats) -> Floats:
    """log(x) to 1e-7, for starting values. On a CPU it is five times faster than in float64."""
    mantissa, exponent = jnp.frexp(lax.stop_gradient(x))
    log_mantissa = jnp.log(mantissa.astype("float32")).astype(x.dtype)
    return log_mantissa + exponent.astype(x.dtype) * math.log(2)


def log1p_ratio(y: Floats, m: Floats | float) -> Floats:
    """A little more than log(1 + y / m), where y / m may overflow."""
    return rough_log(y + m + jnp.finfo(y.dtype).tiny) - jnp.log(m) + 1e-4


def minimise(
    member: Callable[[Floats], Cumulant], c: Floats, s: Floats, start: Floats, steps: int
) -> Floats:
    """The lam that minimises nB(lam) - lam s, for s >= 0: the root of nB'(lam) = s."""

    def ratios(lam: Floats) -> tuple[Floats, Floats]:
        B = member(lam * c)
        newton = (lam * B.d1 - s) / B.d2
        curvature = c * (B.d3 / B.d2)
        return newton, curvature

    return halley(ratios, start, steps)


def lambda_at_loss(m: Coefficients, c: Floats, s: Floats, steps: int) -> Floats:
    """The optimal lam of the member `m` at the loss s >= 0."""
    # nB' exceeds both lam and m_k expm1(u) / c, and the larger of them is most of it.
    start = jnp.minimum(s, log1p_ratio(s * c, m[-1]) / c)
    return minimise(partial(cumulant, m), c=c, s=s, start=_broadcast(start, m), steps=steps)


def lambda_at_level(
    m: Coefficients, guide: Coefficients, c: Floats, L: Floats, steps: int
) -> Floats:
    """The lam at which the bound is exp(-L), for L > 0: the root of lam nA' - nB = L.

    A is the member `guide`, whose optimal lam the bound uses: B itself, except in B2.
    """

    def ratios(lam: Floats) -> tuple[Floats, Floats]:
        A = cumulant(guide, lam * c)
        B = cumulant(m, lam * c)
        slope = A.d2 + (A.d1 - B.d1)  # of the left side, over lam
        newton = (lam * (A.d1 - B.d0) - L / lam) / slope
        curvature = (2 * A.d2 - B.d2 + lam * c * A.d3) / slope / lam
        return newton, curvature

    # The left side is near the larger of lam^2 / 2 and m_k (1 + (u - 1) exp(u)) / c^2.
    log_level = log1p_ratio(L * c * c, guide[-1])
    u = 1 + log_level - rough_log(1 + log_level * (1.3 + log_level / 40))
    start = jnp.minimum(jnp.sqrt(2 * L), u / c)
    return halley(ratios, _broadcast(start, m), steps)


def _broadcast(start: Floats, m: Coefficients) -> Floats:
    """`start` in the shape of the root, as a loop's state must keep one shape."""
    start, *_ = jnp.broadcast_arrays(start, *m)
    return start
