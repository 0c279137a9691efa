"""The analytic derivatives of Barlow and Sherlock (2025), in forms that do not cancel.

Nothing here uses autodiff: `jaxflood.verify` compares each formula with it. Below, v is the mean
variance and u = lam c. Derivatives are in t; divide by n for those in the paper's t' = nt.
"""

import jax.numpy as jnp

from jaxflood.errors import InputError
from jaxflood.numerics import chernoff
from jaxflood.numerics.arrays import ArrayLike, Floats, floats
from jaxflood.numerics.family import cumulant
from jaxflood.numerics.scaling import checked_jit, standardise
from jaxflood.numerics.settings import lenient
from jaxflood.numerics.special import f_k, lambertw, lambertw_slope
from jaxflood.numerics.statistics import Statistics

__all__ = ["dB_dlambda", "density", "df2_du", "dlambda_dt", "dlambertw_dx", "dpower_f_dlambda"]


@checked_jit
def dB_dlambda(lam: ArrayLike, stats: Statistics) -> Floats:
    """dB/dlam = lam (v - K) + K lam f_1(u) - K_1 c^2 lam^3 f_3(u), for lam >= 0.

    Evaluated as lam [v + K u / 2 + (K - K_1) u^2 f_3(u)], where every term is positive.
    """
    lam = jnp.asarray(lam)
    m1, m2, *_ = stats.m
    return lam * stats.variance * cumulant((1.0, m1, m2), lam * stats.c).d1


@checked_jit
def dlambda_dt(t: ArrayLike, stats: Statistics, bound: str = "b2") -> Floats:
    """The derivative of `lambda_star(t, stats, bound)`; 0 for t < 0.

    For "b2" and "b3" it is 1 / ((v - K) (1 + W)) = 1 / (v - K + K exp(u)).
    For "b1" it is 1 / B''(lam) = 1 / (v + K u + (K - K_1) u^2 f_2(u)).
    """
    s, tail, safe = standardise(t, stats)
    guide = chernoff.members(bound, tail).guide
    lam = chernoff.optimal_lambda(bound, s, tail, chernoff.EXACT_STEPS)
    curvature = cumulant(guide, lam * tail.c).d2
    return jnp.where((s < 0) | (stats.sd == 0), 0, 1 / curvature / safe.variance)


@checked_jit
def density(t: ArrayLike, stats: Statistics, bound: str = "b2") -> Floats:
    """The density on t > 0 whose survival function is P = exp(n bound(t)). The samplers use it.

    "b2":                   n [lam + (t - dB/dlam) dlam/dt] P, which the paper prints negated
    "b1", "b3", "bennett":  n lam P, since t = dB/dlam at the minimum
    "bernstein":            n t (v + c t / 6) / (v + c t / 3)^2 P
    "hoeffding":            4 n t / mean((upper - lower)^2) P
    """
    s, tail, safe = standardise(t, stats, bound)
    log_density = chernoff.log_density(bound, s, tail, chernoff.EXACT_STEPS)
    log_ds_dt = jnp.log(safe.n / safe.sd)
    return jnp.where(stats.sd == 0, 0, jnp.exp(log_density + log_ds_dt))


@lenient()
def dpower_f_dlambda(j: int, lam: ArrayLike, c: ArrayLike) -> Floats:
    """d/dlam [lam^j f_j(lam c)] = lam^(j-1) f_(j-1)(lam c), for an integer j >= 1."""
    if j not in range(1, 31):
        raise InputError(f"j must be an integer from 1 to 30, not {j}.")
    lam, c = floats(lam, c)
    return lam ** (j - 1) * f_k(j - 1, lam * c)


@lenient()
def df2_du(u: ArrayLike) -> Floats:
    """f_2'(u) = (1 - 2 / u) f_2(u) + 1 / u, as f_2(u) - 2 f_3(u), which holds at 0 too."""
    return f_k(2, u) - 2 * f_k(3, u)


@lenient()
def dlambertw_dx(x: ArrayLike) -> Floats:
    """W'(x) = W / (x (1 + W)) for x > -1/e, as exp(-W) / (1 + W), which holds at 0 too."""
    return lambertw_slope(lambertw(x))
