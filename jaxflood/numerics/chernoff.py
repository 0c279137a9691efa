"""Tail bounds, their quantiles and their densities, in standard deviations of the sum.

The public bounds and the samplers both run on these functions. `bound` and `steps` are static.
`steps` counts Halley steps: the default gives values to 1e-9 relative, and `EXACT_STEPS` gives
values and derivatives to rounding error. However few are taken, the bound is valid.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxflood.errors import InputError
from jaxflood.numerics.arrays import ArrayLike, Floats, floats
from jaxflood.numerics.family import Coefficients, cumulant, lambda_at_level, lambda_at_loss

BOUNDS = ("b1", "b2", "b3", "bennett", "bernstein", "hoeffding")
SUB_GAMMA = ("bernstein", "hoeffding")  # in closed form; the others optimise lam
DEFAULT_STEPS = 3
EXACT_STEPS = 5

_jit = partial(jax.jit, static_argnames=("bound", "steps"))


class Tail(NamedTuple):
    """One tail of a sum S of independent, centred terms a_i <= X_i <= c_i, with variance V."""

    c: Floats  # the largest c_i, over sqrt(V)
    m1: Floats  # M_1 / V, where M_j = sum var_i (c_i / max c_i)^j
    m2: Floats  # M_2 / V
    ranges: Floats  # sum (c_i - a_i)^2 / V; only Hoeffding's bound uses it


class Members(NamedTuple):
    """The two members of the family that make a bound. They differ only in B2."""

    evaluated: Coefficients  # of nB, which the bound evaluates
    guide: Coefficients  # of nA, whose optimal lam it uses


@_jit
def log_tail(bound: str, s: ArrayLike, tail: Tail, steps: int = DEFAULT_STEPS) -> Floats:
    """A bound on log P(S >= s); 0 for s <= 0."""
    s, tail = _as_floats(s, tail)
    log_survival, _ = log_tail_and_hazard(bound, s, tail, steps)
    return log_survival


@_jit
def log_density(bound: str, s: ArrayLike, tail: Tail, steps: int = DEFAULT_STEPS) -> Floats:
    """The log of minus the derivative of exp(log_tail); -inf for s <= 0."""
    s, tail = _as_floats(s, tail)
    log_survival, hazard = log_tail_and_hazard(bound, s, tail, steps)
    log_hazard = jnp.log(jnp.where(s <= 0, 1, hazard))
    return jnp.where(s <= 0, -jnp.inf, log_survival + log_hazard)


@_jit
def tangent(
    bound: str, L: ArrayLike, tail: Tail, steps: int = DEFAULT_STEPS
) -> tuple[Floats, Floats]:
    """The line (intercept, slope) in L through the bound's quantile at tail probability exp(-L).

    At every other L >= 0 the line is still a valid quantile, though a looser one.
    """
    L, tail = _as_floats(L, tail)
    info = jnp.finfo(L.dtype)
    L = jnp.clip(L, info.tiny / info.eps, info.max**0.25)
    if bound in SUB_GAMMA:
        v, b = _sub_gamma(bound, tail)
        # The quantile is b L + root w.
        root = jnp.sqrt(L)
        w = jnp.sqrt(b * b * L + 2 * v)
        intercept = v * root / w
        slope = b + (w - v / w) / root
        return intercept, slope

    # nB(lam) - lam s = -L, so s = nB(lam) / lam + L / lam.
    m, guide = members(bound, tail)
    lam = lambda_at_level(m, guide, c=tail.c, L=L, steps=steps)
    intercept = lam * cumulant(m, lam * tail.c).d0
    return intercept, 1 / lam


@_jit
def quantile(bound: str, L: ArrayLike, tail: Tail, steps: int = DEFAULT_STEPS) -> Floats:
    """The s at which the bound is exp(-L); 0 for L <= 0."""
    L, tail = _as_floats(L, tail)
    intercept, slope = tangent(bound, jnp.where(L <= 0, 1, L), tail, steps)
    return jnp.where(L <= 0, 0, intercept + slope * L)


def members(bound: str, tail: Tail) -> Members:
    """The coefficients that make the bound of this name."""
    with_both_moments = (1.0, tail.m1, tail.m2)
    with_first_moment = (1.0, tail.m1, tail.m1)
    with_equal_ends = (1.0, 1.0, 1.0)
    by_name = {
        "b1": Members(evaluated=with_both_moments, guide=with_both_moments),
        "b2": Members(evaluated=with_both_moments, guide=with_first_moment),
        "b3": Members(evaluated=with_first_moment, guide=with_first_moment),
        "bennett": Members(evaluated=with_equal_ends, guide=with_equal_ends),
    }
    if bound in by_name:
        return by_name[bound]
    if bound in BOUNDS:
        raise InputError(f"The bound {bound!r} has no lambda. Choose from {', '.join(by_name)}.")
    raise InputError(f"Unknown bound {bound!r}. Choose from {', '.join(BOUNDS)}.")


def optimal_lambda(bound: str, s: Floats, tail: Tail, steps: int) -> Floats:
    """The lam at which the bound evaluates nB(lam) - lam s."""
    guide = members(bound, tail).guide
    return lambda_at_loss(guide, c=tail.c, s=in_range(s), steps=steps)


def in_range(s: Floats) -> Floats:
    """Where to optimise lam: s, but no less than 0 and not so large that products overflow."""
    largest = jnp.finfo(s.dtype).max ** 0.5 / 16
    return jnp.minimum(jnp.where(s < 0, 0, s), largest)


def exponent(lam: Floats, d0: Floats, s: Floats) -> Floats:
    """Chernoff's nB(lam) - lam s, where nB = lam^2 d0."""
    return jnp.where(s <= 0, 0, lam * (lam * d0 - s))


def quick_lambda(bound: str, s: Floats, tail: Tail, steps: int) -> Floats:
    """`optimal_lambda` searched for in float32, at half the cost. Any lam gives a valid bound.

    u = lam c depends on s and c only through their product, which keeps the search in range.
    """
    product = jnp.asarray(s * tail.c, "float32")
    unit_tail = Tail(
        c=jnp.float32(1),
        m1=jnp.asarray(tail.m1, "float32"),
        m2=jnp.asarray(tail.m2, "float32"),
        ranges=jnp.asarray(tail.ranges, "float32"),
    )
    u = optimal_lambda(bound, product, unit_tail, steps)
    return u.astype(s.dtype) / tail.c


def log_tail_and_hazard(
    bound: str,
    s: Floats,
    tail: Tail,
    steps: int,
    find_lambda: Callable[[str, Floats, Tail, int], Floats] = optimal_lambda,
) -> tuple[Floats, Floats]:
    """The bound on log P(S >= s), and minus its derivative in s."""
    if bound in SUB_GAMMA:
        safe_s = in_range(s)
        v, b = _sub_gamma(bound, tail)
        lam = safe_s / (v + b * safe_s)
        log_survival = jnp.where(s <= 0, 0, -lam * s / 2)
        hazard = lam * (1 + v / (v + b * safe_s)) / 2
        return log_survival, hazard

    m, guide = members(bound, tail)
    lam = find_lambda(bound, s, tail, steps)
    B = cumulant(m, lam * tail.c)
    if guide is m:
        hazard = lam
    else:
        # lam + (s - nB') dlam/ds, with s = nA' and dlam/ds = 1 / nA''. It is positive: nA' >= nB'.
        A = cumulant(guide, lam * tail.c)
        hazard = lam + lam * (A.d1 - B.d1) / A.d2
    return exponent(lam, B.d0, s), hazard


def _sub_gamma(bound: str, tail: Tail) -> tuple[Floats | float, Floats | float]:
    """The (v, b) that write the bound as -s^2 / (2 (v + b s))."""
    if bound == "bernstein":
        return 1.0, tail.c / 3
    return tail.ranges / 4, 0.0


def _as_floats(point: ArrayLike, tail: Tail) -> tuple[Floats, Tail]:
    """The point and the tail, as arrays of one floating dtype."""
    point, *fields = floats(point, *tail)
    return point, Tail._make(fields)
