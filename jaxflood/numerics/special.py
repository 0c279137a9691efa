"""Special functions: the exponential's remainders f_k, Lambert's W and Wright's omega."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxflood.errors import InputError
from jaxflood.numerics.arrays import ArrayLike, Floats, floats
from jaxflood.numerics.settings import lenient

# W(x) in powers of p = sqrt(2 (e x + 1)), about the branch point x = -1/e.
_BRANCH_SERIES = (-1, 1, -1 / 3, 11 / 72, -43 / 540, 769 / 17280, -221 / 8505, 680863 / 43545600)


def horner(coefficients: Sequence[Floats | float], x: Floats) -> Floats:
    """The sum of coefficients[j] x^j."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return jnp.asarray(total)


@lenient()
def f_k(k: int, u: ArrayLike) -> Floats:
    """f_k(u) = (exp(u) - sum over j < k of u^j / j!) / u^k = sum over j >= 0 of u^j / (j + k)!.

    For every real u. `k` is a Python integer from 0 to 30, static under `jit`.
    """
    if k not in range(31):
        raise InputError(f"k must be an integer from 0 to 30, not {k}.")
    (u,) = floats(u)
    if k == 0:
        return jnp.exp(u)
    return weighted_f_k(int(k), u, 1.0)


@partial(jax.jit, static_argnums=0)
def weighted_f_k(k: int, u: Floats, weight: Floats | float) -> Floats:
    """weight * f_k(u), for k >= 1. A small weight keeps it finite where exp(u) overflows."""
    radius = max(1.0, k - math.sqrt(k))  # inside it the closed form cancels
    near = jnp.abs(u) < radius
    # Each form gets a harmless argument where the other serves, so that no derivative is NaN.
    series = _f_k_by_series(k, jnp.where(near, u, 0), radius)
    closed_form = _weighted_f_k_in_closed_form(k, jnp.where(near, radius, u), weight)
    return jnp.where(near, weight * series, closed_form)


def _f_k_by_series(k: int, u: Floats, radius: float) -> Floats:
    """The sum of u^j / (j + k)!, with enough terms for |u| < radius."""
    negligible = float(jnp.finfo(u.dtype).eps) / 64
    coefficients = [1.0]  # k! / (j + k)!
    while coefficients[-1] * radius ** len(coefficients) > negligible:
        coefficients.append(coefficients[-1] / (k + len(coefficients)))
    return horner(coefficients, u) * (1 / math.factorial(k))


def _weighted_f_k_in_closed_form(k: int, u: Floats, weight: Floats | float) -> Floats:
    """weight * (exp(u) / u^k - the sum over j < k of u^(j - k) / j!)."""
    # exp(u) / u^k is built from its fourth root, so that only the final product can overflow.
    capped = jnp.minimum(u, 3.9 * math.log(jnp.finfo(u.dtype).max))
    reciprocal = 1 / capped
    root = jnp.exp(capped / 4) * reciprocal ** (k // 4)
    exponential = weight * root * root * reciprocal ** (k % 4) * root * root

    coefficients = [1 / math.factorial(j) for j in reversed(range(k))]
    polynomial = horner([0.0, *coefficients], 1 / u)
    return exponential - weight * polynomial


@lenient()
def lambertw(x: ArrayLike) -> Floats:
    """Lambert's W, principal branch: the w >= -1 with w exp(w) = x. NaN for x < -1/e."""
    (x,) = floats(x)
    return _lambertw(x)


@lenient()
def wrightomega(x: ArrayLike) -> Floats:
    """Wright's omega, W(exp(x)): the w with w + log(w) = x. For every real x, without overflow."""
    (x,) = floats(x)
    return _wrightomega(x)


@jax.jit
def iterate_lambertw(x: Floats) -> Floats:
    """W by Halley's method, with no derivative rule: autodiff sees only the iteration."""
    from_branch = x + 1 / math.e
    p = jnp.sqrt(2 * math.e * jnp.where(x < 0, from_branch, 1))
    series = horner(_BRANCH_SERIES, p)
    # Here the series is exact to rounding, and Halley's step tends to 0/0.
    at_branch = p < float(jnp.finfo(x.dtype).eps) ** (1 / 8)

    safe_x = jnp.where(at_branch | (x == jnp.inf), 1, x)
    log_x = jnp.log1p(safe_x)
    approximation = log_x * (1 - jnp.log1p(log_x) / (2 + log_x))
    start = jnp.where(safe_x < -0.25, series, approximation)

    def halley_step(_: int, w: Floats) -> Floats:
        residual = w - safe_x * jnp.exp(-w)
        return w - residual / (w + 1 - (w + 2) * residual / (2 * w + 2))

    w = lax.fori_loop(0, 3, halley_step, lax.stop_gradient(start))
    w = jnp.where(x == jnp.inf, x, w)
    return jnp.where(at_branch, series, w)


@jax.jit
def iterate_wrightomega(x: Floats) -> Floats:
    """Omega by Newton's method for large x, and otherwise as W(exp(x)), with no derivative rule."""
    large = x > 20
    safe_x = jnp.where(large & (x < jnp.inf), x, 20)

    def newton_step(_: int, w: Floats) -> Floats:
        return w + (safe_x - w - jnp.log(w)) / (1 + 1 / w)

    by_newton = lax.fori_loop(0, 3, newton_step, safe_x - jnp.log(safe_x))
    by_newton = jnp.where(x == jnp.inf, x, by_newton)
    by_lambertw = iterate_lambertw(jnp.exp(jnp.where(large, 0, x)))
    return jnp.where(large, by_newton, by_lambertw)


def lambertw_slope(w: Floats) -> Floats:
    """W'(x) = W / (x (1 + W)) from w = W(x), as exp(-W) / (1 + W), which holds at 0 too."""
    return jnp.exp(-w) / (1 + w)


def wrightomega_slope(w: Floats) -> Floats:
    """omega' = omega / (1 + omega), arranged so that neither it nor its derivative cancels."""
    if_large = 1 - 1 / (1 + w)
    if_small = jnp.where(w > 1, 1, w) / (1 + w)
    return jnp.where(w > 1, if_large, if_small)


_lambertw = jax.custom_jvp(iterate_lambertw)
_lambertw.defjvps(lambda dx, w, _: dx * lambertw_slope(w))
_wrightomega = jax.custom_jvp(iterate_wrightomega)
_wrightomega.defjvps(lambda dx, w, _: dx * wrightomega_slope(w))
