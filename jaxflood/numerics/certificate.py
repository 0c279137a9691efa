"""How far a sum of independent terms can be from a smooth law, by Prawitz's inequality.

Units are standard deviations of the sum X. With Y a quadratic in a normal variable that has X's
skewness a, a certificate says that for every x, and for -X and -Y too,

    P(X >= x) <= P(Y + shift >= x) + slack + misfit(a).

docs/certificate.md has the proof, in these symbols. Every integral here errs upwards.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.totals import group_totals

KERNEL_PEAK = 1.0253  # |k(u)| is at most this, and falls from u = 1/4 on
KERNEL_ERROR = 3.5463  # |k(u) - exp(-i pi u)| is at most this times u^2
SHIFT_PER_SLACK = 6  # what slack costs, in standard deviations, where the density is 1/6
DEEPEST = 60.0  # a modulus is taken as at least exp(-DEEPEST), as underflow is slow
HUGE = 1e15  # stands for infinity, and can be multiplied by 0
LEAST_GAP = 1e-12  # between log |f| and log g, so that it can divide
ROUNDINGS = 2**10  # that each quantity is moved to the safe side by. No sum here is as long

# The ends of the cells in t: evenly spaced up to 6, and then twelve to an octave.
_EDGES = np.concatenate([np.arange(0, 6, 1 / 16), 6 * 2 ** np.arange(0, 12, 1 / 12)])
_CUTOFFS = _EDGES[24::2]  # the values of T to choose from

# The sizes that s_b is rounded up to. The table of `by_size` has every other one.
SMALLEST = -13  # the first size, as a power of 2
PER_OCTAVE = 48
TABLE_PER_OCTAVE = PER_OCTAVE // 2
_SIZES = 2 ** np.arange(SMALLEST, 4, 1 / PER_OCTAVE)
_TABLE_SIZES = _SIZES[::2]

BySum = Float[AnyArray, " sums"]
ByPart = Float[AnyArray, " parts"]
ByCell = Float[AnyArray, "sums cells"]


class Certificate(NamedTuple):
    """The two numbers of the inequality above, for each of some sums."""

    shift: Float[AnyArray, "*sums"]  # pi / T
    slack: Float[AnyArray, "*sums"]  # 1 says nothing


class Parts(NamedTuple):
    """Any partition of the terms of some sums. Terms of like size are best kept together."""

    owner: Int[AnyArray, " parts"]  # each part's sum
    variance: ByPart  # V_b
    quartic: ByPart  # at least V_b s_b^2 = sum (m4 + 3 v^2)


class Spectrum(NamedTuple):
    """All that the certificate needs to know of each sum."""

    variance: Float[AnyArray, "sums sizes"]  # of the parts that are rounded up to each size
    s_squared: BySum
    W: BySum
    vmax: BySum


def misfit(skewness: AnyArray) -> AnyArray:
    """What it costs to put Y in the place of h(t) = exp(-t^2 / 2 - i a t^3 / 6)."""
    square = skewness * skewness
    return square * (0.0287 + 0.023 * square)


def certify(parts: Parts, squares: BySum, peak: BySum) -> Certificate:
    """Each sum's best certificate, in pure JAX and in the dtype of its arguments.

    `squares` is at least sum v^2, and `peak` at least max v.
    """
    parts = Parts._make(map(jnp.asarray, parts))
    return certify_spectrum(spectrum(parts, squares, peak))


def spectrum(parts: Parts, squares: BySum, peak: BySum) -> Spectrum:
    """Sort the parts by size, in NumPy or JAX as they are. The result's shape is that of the sums.

    A larger size damps less. Each part's variance is shared between the next two sizes above its
    own, which is safe, and moves smoothly with the terms.
    """
    xp: Any = parts.variance.__array_namespace__()
    sums = len(peak)
    sizes = len(_SIZES)
    varies = (parts.variance > 0) & (parts.quartic > 0)
    log_quartic = xp.log2(xp.where(varies, parts.quartic, 1))
    log_variance = xp.log2(xp.where(varies, parts.variance, 1))
    position = ((log_quartic - log_variance) / 2 - SMALLEST) * PER_OCTAVE + 1.001
    position = xp.clip(position, 0, sizes)
    nearer = xp.floor(position)
    to_further = parts.variance * (position - nearer)

    size = xp.concatenate([nearer, nearer + 1]).astype(int)
    variance = xp.concatenate([parts.variance - to_further, to_further])
    variance = xp.where(size < sizes, variance, 0)  # past the largest size, a part damps nothing
    slot = xp.tile(parts.owner, 2).astype(int) * sizes + xp.minimum(size, sizes - 1)
    return Spectrum(
        variance=group_totals(variance, slot, sums * sizes).reshape(sums, sizes),
        s_squared=group_totals(parts.quartic, parts.owner, sums),
        W=squares,
        vmax=peak,
    )


def certify_spectrum(sums: Spectrum) -> Certificate:
    """The costly half of `certify`."""
    variance = jnp.asarray(sums.variance)
    # A lower bound on -log |f| in each cell.
    damping = _matmul(variance, _damping_by_size().astype(variance.dtype))
    return _certificate(damping, s_squared=sums.s_squared, W=sums.W, vmax=sums.vmax)


def _certificate(damping: ByCell, s_squared: BySum, W: BySum, vmax: BySum) -> Certificate:
    """The formula, in NumPy or JAX as `damping` is."""
    xp: Any = damping.__array_namespace__()
    up = 1 + ROUNDINGS * float(np.finfo(damping.dtype).eps)
    R = _remainder(xp, s_squared * up, W=W * up, vmax=vmax * up)
    best = _at_best_cutoff(xp, _cell_integrals(xp, damping / up, R))
    return Certificate(shift=best.shift * up, slack=xp.minimum(best.slack * up, 1))


def _remainder(xp: Any, s_squared: BySum, W: BySum, vmax: BySum) -> ByCell:
    """R = t^4 (s^2 + 3 W y / (1 - y)) / 24, with y = vmax t^2 / 2, at the end of each cell."""
    t = _EDGES[1:].astype(vmax.dtype)
    y = vmax[:, None] * (t**2 / 2)
    odds = y / xp.where(y < 1, 1 - y, 1)
    R = t**4 / 24 * (xp.minimum(s_squared, HUGE)[:, None] + 3 * W[:, None] * odds)
    return xp.where(y < 1, xp.minimum(R, HUGE), HUGE)


def _cell_integrals(xp: Any, damping: ByCell, R: ByCell) -> ByCell:
    """The integral of |f - h| dt / t over each cell, where |f| <= exp(-damping).

    |f - h| is at most |f| + g, and at most R times the logarithmic mean of |f| and g. The second
    is taken with R / t^4 at the cell's end, where it is largest, and t^4 integrated exactly.
    """
    dtype = damping.dtype
    start = _EDGES[:-1]
    start_over_end = start / _EDGES[1:]
    quartic_width = ((1 - start_over_end**4) / 4).astype(dtype)
    # The first cell starts at 0.
    log_width = np.append(HUGE, -np.log(start_over_end[1:])).astype(dtype)
    log_g = -np.minimum(start**2 / 2, DEEPEST).astype(dtype)
    g = np.exp(log_g)

    log_f_over_g = xp.minimum(-xp.minimum(damping, DEEPEST) - log_g, R)
    f = xp.exp(log_f_over_g + log_g)
    log_gap = xp.maximum(xp.abs(log_f_over_g), LEAST_GAP)
    mean_over_larger = xp.where(log_gap > LEAST_GAP, -xp.expm1(-log_gap) / log_gap, 1)
    by_remainder = R * xp.maximum(f, g) * mean_over_larger * quartic_width
    return xp.minimum(by_remainder, (f + g) * log_width)


def _at_best_cutoff(xp: Any, cell_integrals: ByCell) -> Certificate:
    """Each sum's certificate at the T that costs least, in shift and slack together."""
    dtype = cell_integrals.dtype
    shift = (np.pi / _CUTOFFS).astype(dtype)
    smoothing = (KERNEL_ERROR / np.pi / _CUTOFFS**2).astype(dtype)
    slack = _matmul(cell_integrals, _kernel_weights().astype(dtype)) + smoothing
    best = xp.argmin(SHIFT_PER_SLACK * slack + shift, axis=1)
    best_slack = xp.take_along_axis(slack, best[:, None], axis=1)[:, 0]
    return Certificate(shift=xp.asarray(shift)[best], slack=best_slack)


def _matmul(left: AnyArray, right: np.ndarray) -> AnyArray:
    """At full precision, which a GPU does not give by default."""
    if isinstance(left, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


@cache
def _damping_by_size() -> Float[np.ndarray, "sizes cells"]:
    """The least of 2 sin^2(t s / 2) / s^2 in each cell. With one peak, that is at an end."""
    s = _SIZES[:, None]
    t = _EDGES
    at_edges = np.where(t * s < 2 * np.pi, 2 * (np.sin(t * s / 2) / s) ** 2, 0)
    return np.minimum(at_edges[:, :-1], at_edges[:, 1:])


@cache
def _kernel_weights() -> Float[np.ndarray, "cells cutoffs"]:
    """The most of |k(t / T)| / pi in each cell."""
    u = _EDGES[:-1, None] / _CUTOFFS
    past_peak = np.where(u < 1, np.abs(kernel(np.clip(u, 0.25, 1))), 0)
    return np.where(u < 0.25, KERNEL_PEAK, past_peak) / np.pi


def kernel(u: np.ndarray) -> np.ndarray:
    """k(u), for 0 < u < 1: Prawitz's kernel, times 2 pi u / i."""
    return u + np.pi * u * (1 - u) * (1 / np.tan(np.pi * u) - 1j)


@cache
def by_size() -> Certificate:
    """Certificates that need only s^2 = sum (m4 + 3 v^2): entry j holds up to `_TABLE_SIZES[j]`.

    As m4 >= v^2, both W and vmax^2 are at most s^2 / 4. The last entry says nothing.
    The table is a constant of the kernels that read it, so it is made in NumPy.
    """
    s = _TABLE_SIZES
    table = _certificate(_damping_by_size()[::2], s_squared=s**2, W=s**2 / 4, vmax=s / 2)
    return Certificate(shift=np.append(table.shift, 0), slack=np.append(table.slack, 1))


def look_up(s_squared: Float[Array, "*sums"]) -> Certificate:
    """The entry of `by_size` for each s^2. Rounding moves up the table, which is safe."""
    log_square = jnp.log2(s_squared.astype("float32"))
    position = log_square * (TABLE_PER_OCTAVE / 2) - TABLE_PER_OCTAVE * SMALLEST + 1.001
    last = len(_TABLE_SIZES)  # NaN takes this entry too
    entry = jnp.where(position < last, jnp.maximum(position, 0), last).astype(jnp.int32)
    shift, slack = (jnp.asarray(column.astype(s_squared.dtype)) for column in by_size())
    return Certificate(shift=shift[entry], slack=slack[entry])
