"""How far a sum of independent terms can be from a smooth law, by Prawitz's inequality.

Units are standard deviations of the sum X. With Y a quadratic in a normal variable that has X's
skewness a, a certificate says that for every x, and for -X and -Y too,

    P(X >= x) <= P(Y + shift >= x) + slack + misfit(a).

docs/certificate.md has the proof, in these symbols. Every integral here errs upwards.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.numerics.arrays import AnyArray

KERNEL_PEAK = 1.0253  # |k(u)| is at most this, and falls from u = 1/4 on
KERNEL_ERROR = 3.546  # |k(u) - exp(-i pi u)| is at most this times u^2
SHIFT_PER_SLACK = 6  # what slack costs, in standard deviations, where the density is 1/6
BLOCK = 256  # sums handled at once
DEEPEST = 100.0  # a modulus is taken as at least exp(-DEEPEST), as underflow is slow
HUGE = 1e100  # stands for infinity, and can be multiplied by 0

# The ends of the cells in t: evenly spaced up to 6, and then twelve to an octave.
_EDGES = np.concatenate([np.arange(0, 6, 1 / 16), 6 * 2 ** np.arange(0, 12, 1 / 12)])
_CUTOFFS = _EDGES[24::2]  # the values of T to choose from

# The sizes that s_b is rounded up to.
SMALLEST = -13  # the first size, as a power of 2
PER_OCTAVE = 24
_SIZES = 2 ** np.arange(SMALLEST, 4, 1 / PER_OCTAVE)

BySum = Float[np.ndarray, " sums"]
ByPart = Float[np.ndarray, " parts"]
ByCell = Float[np.ndarray, "sums cells"]


class Certificate(NamedTuple):
    """The two numbers of the inequality above, for each of some sums."""

    shift: Float[AnyArray, "*sums"]  # pi / T
    slack: Float[AnyArray, "*sums"]  # 1 says nothing


class Parts(NamedTuple):
    """Any partition of the terms of some sums. Terms of like size are best kept together."""

    owner: Int[np.ndarray, " parts"]  # each part's sum, in rising order. Every sum has a part
    variance: ByPart  # V_b
    size: ByPart  # at least s_b, where s_b^2 = sum (m4 + 3 v^2) / V_b


def misfit(skewness: AnyArray) -> AnyArray:
    """What it costs to put Y in the place of h(t) = exp(-t^2 / 2 - i a t^3 / 6)."""
    square = skewness * skewness
    return square * (0.0287 + 0.023 * square)


def certify(parts: Parts, squares: BySum, peak: BySum) -> Certificate:
    """Each sum's best certificate. `squares` is at least sum v^2, and `peak` at least max v."""
    sums = len(peak)
    s_squared = np.bincount(parts.owner, weights=parts.variance * parts.size**2, minlength=sums)
    shift = np.empty(sums)
    slack = np.empty(sums)
    for start in range(0, sums, BLOCK):
        block = slice(start, start + BLOCK)
        R = _remainder(s_squared[block], W=squares[block], vmax=peak[block])
        integrals = _cell_integrals(_damping(parts, block), R)
        shift[block], slack[block] = _at_best_cutoff(integrals)
    return Certificate(shift=shift, slack=slack)


def _damping(parts: Parts, block: slice) -> ByCell:
    """A lower bound on -log |f| in each cell, for a block of the sums."""
    start, stop = np.searchsorted(parts.owner, [block.start, block.stop])
    rows = slice(start, stop)
    size_entry = np.searchsorted(_SIZES, parts.size[rows])
    by_part = parts.variance[rows, None] * _damping_by_size()[size_entry]
    first_of_sum = np.flatnonzero(np.diff(parts.owner[rows], prepend=-1))
    return np.add.reduceat(by_part, first_of_sum)


def _remainder(s_squared: BySum, W: BySum, vmax: BySum) -> ByCell:
    """R = t^4 (s^2 + 3 W y / (1 - y)) / 24, with y = vmax t^2 / 2, at the end of each cell."""
    t = _EDGES[1:]
    y = vmax[:, None] * t**2 / 2
    odds = y / np.maximum(1 - y, 1 / HUGE)
    R = t**4 / 24 * (s_squared[:, None] + 3 * W[:, None] * odds)
    return np.where(y < 1, np.minimum(R, HUGE), HUGE)


def _cell_integrals(damping: ByCell, R: ByCell) -> ByCell:
    """The integral of |f - h| dt / t over each cell, where |f| <= exp(-damping).

    |f - h| is at most |f| + g, and at most R times the logarithmic mean of |f| and g. The second
    is taken with R / t^4 at the cell's end, where it is largest, and t^4 integrated exactly.
    """
    start = _EDGES[:-1]
    start_over_end = start / _EDGES[1:]
    log_g = -np.minimum(start**2 / 2, DEEPEST)
    log_f_over_g = np.minimum(-np.minimum(damping, DEEPEST) - log_g, R)
    f = np.exp(log_g + log_f_over_g)
    g = np.exp(log_g)

    log_gap = np.maximum(np.abs(log_f_over_g), 1 / HUGE)
    mean_over_larger = -np.expm1(-log_gap) / log_gap
    by_remainder = R * np.maximum(f, g) * mean_over_larger * (1 - start_over_end**4) / 4

    log_width = np.append(HUGE, -np.log(start_over_end[1:]))  # the first cell starts at 0
    return np.minimum(by_remainder, (f + g) * log_width)


def _at_best_cutoff(cell_integrals: ByCell) -> Certificate:
    """Each sum's certificate at the T that costs least, in shift and slack together."""
    shift = np.pi / _CUTOFFS
    slack = cell_integrals @ _kernel_weights() + KERNEL_ERROR / np.pi / _CUTOFFS**2
    best = np.argmin(SHIFT_PER_SLACK * slack + shift, axis=1)
    best_slack = slack[np.arange(len(best)), best]
    return Certificate(shift=shift[best], slack=best_slack.clip(max=1))


@cache
def _damping_by_size() -> Float[np.ndarray, "sizes cells"]:
    """The least of 2 sin^2(t s / 2) / s^2 in each cell. With one peak, that is at an end.

    A last row of zeros serves the parts that are past the largest size, and damp nothing.
    """
    s = _SIZES[:, None]
    t = _EDGES
    at_edges = np.where(t * s < 2 * np.pi, 2 * (np.sin(t * s / 2) / s) ** 2, 0)
    least = np.minimum(at_edges[:, :-1], at_edges[:, 1:])
    return np.pad(least, ((0, 1), (0, 0)))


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
    """Certificates that need only s^2 = sum (m4 + 3 v^2): entry j holds for s up to `_SIZES[j]`.

    As m4 >= v^2, both W and vmax^2 are at most s^2 / 4. The last entry says nothing.
    """
    one_part_each = Parts(owner=np.arange(len(_SIZES)), variance=np.ones_like(_SIZES), size=_SIZES)
    table = certify(one_part_each, squares=_SIZES**2 / 4, peak=_SIZES / 2)
    return Certificate(shift=np.append(table.shift, 0), slack=np.append(table.slack, 1))


def look_up(s_squared: Float[Array, "*sums"]) -> Certificate:
    """The entry of `by_size` for each s^2. Rounding moves up the table, which is safe."""
    log_square = jnp.log2(s_squared.astype("float32"))
    position = log_square * (PER_OCTAVE / 2) - PER_OCTAVE * SMALLEST + 1.001
    last = len(_SIZES)  # NaN takes this entry too
    entry = jnp.where(position < last, jnp.maximum(position, 0), last).astype(jnp.int32)
    table = by_size()
    return Certificate(shift=jnp.asarray(table.shift)[entry], slack=jnp.asarray(table.slack)[entry])
