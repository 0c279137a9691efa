"""Bounds on (1/n) log P(S >= nt), for a sum S of n independent, centred, bounded terms.

The notation is that of Barlow and Sherlock (2025). Every bound is `f(t, stats)`, with `stats`
from `statistics`, and is 0 for t <= 0. From the tightest:

    order_j <= b1 <= b2 <= b3 <= bennett <= bernstein,   with_floor <= b3,   hoeffding3 <= bennett.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jaxflood.numerics import chernoff, family
from jaxflood.numerics.arrays import ArrayLike, Floats
from jaxflood.numerics.scaling import checked_jit, standardise
from jaxflood.numerics.special import f_k
from jaxflood.numerics.statistics import Statistics, statistics

__all__ = [
    "B",
    "Statistics",
    "b1",
    "b2",
    "b3",
    "bennett",
    "bernstein",
    "hoeffding",
    "hoeffding3",
    "lambda_star",
    "order_j",
    "quantile",
    "reference_clt",
    "reference_lb",
    "statistics",
    "with_floor",
]

_ROUGH_STEPS = 12  # for the members whose starting values are rougher than B1's


@checked_jit
def B(lam: ArrayLike, stats: Statistics) -> Floats:
    """The bound on (1/n) log E exp(lam S), for lam >= 0. With u = lam c and v the mean variance,

    B = lam^2 [v / 2 + K (f_2(u) - 1/2) - K_1 u^2 f_4(u)].
    """
    lam = jnp.asarray(lam)
    m1, m2, *_ = stats.m
    cumulant = family.cumulant((1.0, m1, m2), lam * stats.c)
    return lam * (lam * stats.variance) * cumulant.d0


@checked_jit
def lambda_star(t: ArrayLike, stats: Statistics, bound: str = "b2") -> Floats:
    """The lam at which `bound` evaluates B(lam) - lam t; 0 for t <= 0.

    For "b2" and "b3" it is the paper's [r - W(K exp(r) / (v - K))] / c, r = (K + t c) / (v - K),
    found as the root of K expm1(lam c) + (v - K) lam c = t c, which holds at K = v too.
    For "b1" it is the root of B'(lam) = t, and for "bennett" it is log(1 + t c / v) / c.
    """
    s, tail, safe = standardise(t, stats)
    lam = chernoff.optimal_lambda(bound, s, tail, chernoff.EXACT_STEPS)
    return _unless_constant(lam / safe.sd, stats, s, if_impossible=jnp.inf)


@checked_jit
def quantile(chance: ArrayLike, stats: Statistics, bound: str = "b1") -> Floats:
    """The t at which `bound` puts P(S >= nt) at `chance`: the root of n bound(t) = log(chance).

    `bound` is "b1", "b2", "b3", "bennett", "bernstein" or "hoeffding". A chance of 1 gives 0, a
    chance of 0 gives infinity, and one outside that range gives NaN.
    """
    chance = jnp.asarray(chance)
    _, tail, safe = standardise(jnp.zeros_like(chance), stats, bound)
    level = -jnp.log(jnp.where(chance > 0, chance, 1))
    s = chernoff.quantile(bound, level, tail, steps=chernoff.EXACT_STEPS)
    t = jnp.where(chance > 0, s * (safe.sd / safe.n), jnp.inf)
    t = jnp.where(stats.sd == 0, 0, t)
    return jnp.where((chance >= 0) & (chance <= 1), t, jnp.nan)


@checked_jit
def b1(t: ArrayLike, stats: Statistics) -> Floats:
    """B1(t) = the minimum over lam > 0 of B(lam) - lam t."""
    return _bound("b1", t, stats)


@checked_jit
def b2(t: ArrayLike, stats: Statistics) -> Floats:
    """B2(t) = B(lam) - lam t, at lam = lambda_star(t)."""
    return _bound("b2", t, stats)


@checked_jit
def b3(t: ArrayLike, stats: Statistics) -> Floats:
    """B3(t) = B1(t) with K_1 set to 0. Its minimum falls at lambda_star(t)."""
    return _bound("b3", t, stats)


@checked_jit
def bennett(t: ArrayLike, stats: Statistics) -> Floats:
    """-(v / c^2) h(c t / v), where h(x) = (1 + x) log(1 + x) - x and v is the mean variance."""
    return _bound("bennett", t, stats)


@checked_jit
def bernstein(t: ArrayLike, stats: Statistics) -> Floats:
    """-t^2 / (2 (v + c t / 3)), where v is the mean variance."""
    return _bound("bernstein", t, stats)


@checked_jit
def hoeffding(t: ArrayLike, stats: Statistics) -> Floats:
    """-2 t^2 / mean((upper - lower)^2): Theorem 2 of Hoeffding (1963)."""
    return _bound("hoeffding", t, stats)


@checked_jit
def hoeffding3(t: ArrayLike, stats: Statistics) -> Floats:
    """-[v h(c t / v) + c^2 h(-t / c)] / (v + c^2): Theorem 3 of Hoeffding (1963).

    The best Chernoff bound that knows only c and the mean variance v. It is -inf for t > c.
    """
    s, tail, safe = standardise(t, stats)
    z = jnp.asarray(t) / safe.c

    # With x = log(1 - z), h(-z) is x^2 (f_1(x) - f_2(x)), which does not cancel.
    x = jnp.log1p(-jnp.where((z <= 0) | (z >= 1), 0, z))
    h = jnp.where(z >= 1, 1, x * x * (f_k(1, x) - f_k(2, x)))

    v_over_c_squared = (1 / tail.c) ** 2 / safe.n
    bound = (bennett(t, stats) - h) / (1 + v_over_c_squared)
    bound = jnp.where(z > 1, -jnp.inf, bound)
    return _unless_constant(bound, stats, s, if_impossible=-jnp.inf)


@checked_jit
def order_j(t: ArrayLike, stats: Statistics) -> Floats:
    """B1 tightened by K_2, ..., K_(J+1), for `statistics(..., order=J)`. Order 0 is B1.

    The last term of B / lam^2, K_1 u^2 f_4(u), becomes the sum over j < J of
    K_(j+1) u^(j+2) / (j + 4)!, plus K_(J+1) u^(J+2) f_(J+4)(u).
    """
    s, tail, safe = standardise(t, stats)
    m: family.Coefficients = (1.0, *safe.m)
    lam = family.lambda_at_loss(m, c=tail.c, s=chernoff.in_range(s), steps=_ROUGH_STEPS)
    log_tail = chernoff.exponent(lam, family.cumulant(m, lam * tail.c).d0, s)
    return _per_term(log_tail, stats, s)


@checked_jit
def with_floor(t: ArrayLike, stats: Statistics) -> Floats:
    """B3 tightened by the smallest upper end c_0. It is the minimum over lam > 0 of

    lam^2 [(v - A) f_2(lam c_0) + A f_2(lam c)] - lam t,  A = mean(var_i (c_i - c_0) / (c - c_0)).
    """
    s, tail, safe = standardise(t, stats)
    safe_s = chernoff.in_range(s)
    c = tail.c
    ratio = safe.floor / safe.c  # c_0 / c
    A = safe.above_floor

    def member(u: Floats) -> family.Cumulant:
        """Bennett's cumulant at c with weight A, plus Bennett's at c_0 with weight 1 - A."""
        at_top = family.cumulant((A, A, A), u)
        at_floor = family.cumulant((1 - A, 1 - A, 1 - A), u * ratio)
        at_floor = at_floor._replace(d3=at_floor.d3 * ratio)  # over c, in place of c_0
        return jax.tree.map(jnp.add, at_top, at_floor)

    # The mixture lies above A times Bennett's at c, and above Bennett's at c_0.
    u_from_top = family.log1p_ratio(safe_s * c, A)
    u_from_floor = family.log1p_ratio(safe_s * c * ratio, 1.0) / ratio
    start = jnp.minimum(safe_s, jnp.minimum(u_from_top, u_from_floor) / c)
    lam = family.minimise(member, c=c, s=safe_s, start=start, steps=_ROUGH_STEPS)
    log_tail = chernoff.exponent(lam, member(lam * c).d0, s)
    return _per_term(log_tail, stats, s)


@checked_jit
def reference_lb(t: ArrayLike, stats: Statistics) -> Floats:
    """NOT A BOUND. The minimum of B_lb(lam) - lam t, B_lb = B - lam^5 c^3 (K - K_1) f_5(lam c).

    No further knowledge of the upper ends could take Bennett's technique below this curve.
    """
    s, tail, _ = standardise(t, stats)
    safe_s = chernoff.in_range(s)
    c = tail.c
    member = partial(family.cumulant, (1.0, tail.m1, tail.m2, 0.0))
    # nB' exceeds both lam and m2 c^2 lam^3 / 6.
    start = jnp.minimum(safe_s, jnp.cbrt(6 * safe_s * c) / jnp.cbrt(tail.m2) / c)
    lam = family.minimise(member, c=c, s=safe_s, start=start, steps=_ROUGH_STEPS)
    log_tail = chernoff.exponent(lam, member(lam * c).d0, s)
    return _per_term(log_tail, stats, s)


@checked_jit
def reference_clt(t: ArrayLike, stats: Statistics) -> Floats:
    """NOT A BOUND. The central limit approximation (1/n) log Phi(-nt / sd), for every real t."""
    s = standardise(t, stats).s
    return _per_term(log_ndtr(-s), stats, s)


def _bound(name: str, t: ArrayLike, stats: Statistics) -> Floats:
    """One of the bounds of `chernoff`, on the paper's scale."""
    s, tail, _ = standardise(t, stats, name)
    log_tail = chernoff.log_tail(name, s, tail, steps=chernoff.EXACT_STEPS)
    return _per_term(log_tail, stats, s)


def _per_term(log_tail: Floats, stats: Statistics, s: Floats) -> Floats:
    """From log P(S >= nt) to (1/n) log P(S >= nt)."""
    return _unless_constant(log_tail / stats.n, stats, s, if_impossible=-jnp.inf)


def _unless_constant(value: Floats, stats: Statistics, s: Floats, if_impossible: float) -> Floats:
    """`value`, unless the sum has no variance. It is then 0 for certain, and cannot reach s > 0."""
    is_constant = (stats.sd == 0) & ~jnp.isnan(s)
    if_constant = jnp.where(s > 0, if_impossible, 0)
    return jnp.where(is_constant, if_constant, value)
