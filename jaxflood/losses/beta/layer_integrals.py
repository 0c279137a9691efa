"""Moments of Beta damage net of a deductible and a limit.

The closed form, in incomplete beta functions, cancels to nothing for thin layers, far tails and
concentrated damage. So only masses come from it: one at each end of the layer, and one between
them that Gauss-Legendre nodes spread out. Moments are then plain sums over that discrete law.
"""

import numpy as np
from scipy import special

from jaxflood.losses.terms import Terms

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES[:, None, None] + 1) / 2, _WEIGHTS[:, None, None]
_SIDES = np.array([[-1.0], [1.0]])
_NEGLIGIBLE = -45.0  # log density, relative to the anchor's
_REACH = 32.0  # in log odds; any further from the anchor, a ratio is as good as 0 or 1
_MAX_SIZE = 1e15  # of alpha + beta; float64 cannot place a deductible in a narrower law
_NARROW = 1000.0  # where both shapes are larger, we integrate the tails ourselves


def terms_by_quadrature(
    value: np.ndarray,
    damage_mean: np.ndarray,
    spread: np.ndarray,
    deductible: np.ndarray,
    limit: np.ndarray,
) -> Terms:
    """The terms of `min(max(value * Beta - deductible, 0), limit)`, for one flooded subrisk.

    The mean and spread are strictly between 0 and 1, `deductible < value`, and `limit > 0`.
    """
    size = (1 - spread) / np.maximum(spread, 1 / _MAX_SIZE)
    a, b = damage_mean * size, (1 - damage_mean) * size
    high = np.minimum(value - deductible, limit)
    start, rest = deductible / value, (value - deductible) / value
    width = np.maximum(high / value, 1e-280)

    # Ratios are measured from an anchor: the point of the layer nearest the bulk of the law.
    depth = np.clip((a + 1) / (size + 2) - start, 0, width)
    offset, mass = _discretise(a, b, start + depth, rest - depth, np.stack([-depth, width - depth]))

    mean = np.clip(value * (mass * (depth + offset)).sum(0), 0, high)
    deviation = value * (offset - (mass * offset).sum(0))
    square = mass * deviation * deviation
    cube = square * deviation
    variance = square.sum(0)
    varies = variance > 0  # false where the chance of any other loss underflows
    return Terms(
        count=np.ones_like(mean),
        mean=mean,
        variance=variance,
        third=cube.sum(0),
        fourth=(cube * deviation).sum(0),
        low=np.where(varies, 0, mean),
        high=np.where(varies, high, mean),
        chance=np.where(varies, _tails(a, b, start, rest)[1], 0),
    )


def _discretise(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, rest: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points and masses for `Beta(a, b) - c` clipped to `ends`, where `rest = 1 - c`.

    The variable of integration, `t`, is the log odds less that of `c`. Its density is log-concave
    and has no singularity, whatever the shapes.
    """
    # Reflect so that c <= 1/2, where the forms below keep their digits.
    flip = c > rest
    a, b, c, rest, ends = (
        np.where(flip, reflected, plain)
        for plain, reflected in [(a, b), (b, a), (c, rest), (rest, c), (ends, -ends[::-1])]
    )

    whole = _log_odds(c, rest, ends)
    edge, inner, weight = _nodes(a, b, c, rest, whole)

    odds = c * np.exp(edge)
    below, above = _tails(a, b, odds / (odds + rest), rest / (odds + rest))
    between = np.where(below[1] < above[0], below[1] - below[0], above[0] - above[1]).clip(0)
    weight *= between / weight.sum((0, 1))
    outer = np.where(edge == whole, ends, _at(a, b, c, rest, edge)[0])
    return (
        np.vstack([outer, *inner]) * np.where(flip, -1, 1),
        np.vstack([below[0], above[1], *weight]),
    )


def _log_odds(c: np.ndarray, rest: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The `t` of the ratio `c + offset`, within reach."""
    with np.errstate(divide="ignore"):
        t = np.log1p((offset / c).clip(-1)) - np.log1p((-offset / rest).clip(-1))
    return t.clip(-_REACH, _REACH)


def _at(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, rest: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ratio at `t` less `c`, and the log of the density of `t` over that at 0."""
    growth = c * np.expm1(t)
    return rest * growth / (1 + growth), a * t - (a + b) * np.log1p(growth)


def _nodes(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, rest: np.ndarray, edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rule for the density from `t = 0` to each side's `edge`, or to where it is negligible.

    Gives the `t` at which each side stops, the nodes as ratios less `c`, and their weights.
    """
    # Bisect each side's length, on a log scale, down to where the density matters.
    for factor in np.exp(-16 / 2 ** np.arange(8)):
        edge = np.where(_at(a, b, c, rest, edge * factor)[1] < _NEGLIGIBLE, edge * factor, edge)

    # The sinh thins out the nodes along the slow tails of small shapes.
    span = np.arcsinh(edge / 2)
    sinh = np.sinh(span * _NODES)
    inner, log_density = _at(a, b, c, rest, 2 * sinh)
    return edge, inner, _WEIGHTS * np.abs(span) * np.sqrt(1 + sinh * sinh) * np.exp(log_density)


def _tails(
    a: np.ndarray, b: np.ndarray, x: np.ndarray, rest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The masses below and above `x = 1 - rest`, each to full relative accuracy."""
    flip = x > rest
    a, b, x = np.broadcast_arrays(np.where(flip, b, a), np.where(flip, a, b), np.minimum(x, rest))
    narrow = np.minimum(a, b) > _NARROW
    masses = np.empty((2, *x.shape))
    for rows, tails in (narrow, _narrow_tails), (~narrow, _wide_tails):
        masses[:, rows] = tails(a[rows], b[rows], x[rows])
    below, above = np.where(flip, masses[::-1], masses)
    return below, above


def _wide_tails(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    below = special.betainc(a, b, x)
    above = 1 - below
    small = above < 0.01
    above[small] = special.betaincc(a[small], b[small], x[small])
    return below, above


def _narrow_tails(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same by quadrature, for before version 1.17 SciPy errs here by about `a + b` ulps.

    With `f` the density of the log odds, whose mode is at the mean, the tail away from the mean is
    `f(x) / f(mean)` times its integral of `f / f(x)`, over the whole integral of `f / f(mean)`.
    """
    mean, rest = a / (a + b), b / (a + b)
    low = x < mean
    whole = _nodes(a, b, mean, rest, _SIDES * _REACH)[2].sum((0, 1))
    outwards = _nodes(a, b, x, 1 - x, np.where(low, -_REACH, _REACH))[2].sum((0, 1))
    height = np.exp(_at(a, b, mean, rest, _log_odds(mean, rest, x - mean))[1])
    tail = height * outwards / whole
    return np.where(low, tail, 1 - tail), np.where(low, 1 - tail, tail)
