"""Moments of Beta damage net of a deductible and a limit, by a quadrature that never cancels.

The closed form, in incomplete beta functions, cancels to nothing for thin layers, far tails and
concentrated damage. So only masses come from it: one at each end of the layer, and one between
them that Gauss-Legendre nodes spread out. Moments are then plain sums over that discrete law.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxflood.losses.terms import Terms

_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(24)
# On [0, 1], with axes for nodes, the two sides of the anchor, and rows.
_NODES = (_ROOTS[:, None, None] + 1) / 2
_WEIGHTS = _ROOT_WEIGHTS[:, None, None]
_SIDES = np.array([[-1.0], [1.0]])
BOTTOM = 0
TOP = 1
_NEGLIGIBLE = -45.0  # log density, relative to the anchor's
_REACH = 32.0  # in log odds; any further from the anchor, a ratio is as good as 0 or 1
_MAX_SIZE = 1e15  # of alpha + beta; float64 cannot place a deductible in a narrower law
_NARROW = 1000.0  # where both shapes are larger, we integrate the tails ourselves


class _Masses(NamedTuple):
    below: np.ndarray
    above: np.ndarray


class _Anchored(NamedTuple):
    """Beta(a, b), seen from an anchor c, where `rest` is 1 - c to full accuracy.

    The variable of integration, t, is the log odds less that of c. Its density is log-concave and
    has no singularity, whatever the shapes.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    rest: np.ndarray

    def reflected(self, flip: np.ndarray) -> "_Anchored":
        """The law of 1 less the ratio, in the rows `flip`."""
        return _Anchored(
            a=np.where(flip, self.b, self.a),
            b=np.where(flip, self.a, self.b),
            c=np.where(flip, self.rest, self.c),
            rest=np.where(flip, self.c, self.rest),
        )

    def log_odds(self, offset: np.ndarray) -> np.ndarray:
        """The t of the ratio `c + offset`, within reach."""
        with np.errstate(divide="ignore"):
            t = np.log1p((offset / self.c).clip(-1)) - np.log1p((-offset / self.rest).clip(-1))
        return t.clip(-_REACH, _REACH)

    def offset(self, t: np.ndarray) -> np.ndarray:
        """The ratio at t, less c."""
        growth = self.c * np.expm1(t)
        return self.rest * growth / (1 + growth)

    def log_density(self, t: np.ndarray) -> np.ndarray:
        """The log of the density at t over that at 0."""
        return self.a * t - (self.a + self.b) * np.log1p(self.c * np.expm1(t))

    def trimmed(self, edge: np.ndarray) -> np.ndarray:
        """Each side's edge, drawn in by bisection on a log scale to where the density matters."""
        for factor in np.exp(-16 / 2 ** np.arange(8)):
            nearer = edge * factor
            edge = np.where(self.log_density(nearer) < _NEGLIGIBLE, nearer, edge)
        return edge

    def nodes(self, edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values of t from 0 to each side's trimmed edge, and their weights under the density."""
        # The sinh thins out the nodes along the slow tails of small shapes.
        span = np.arcsinh(edge / 2)
        sinh = np.sinh(span * _NODES)
        t = 2 * sinh
        return t, _WEIGHTS * np.abs(span) * np.sqrt(1 + sinh * sinh) * np.exp(self.log_density(t))

    def integral(self, edge: np.ndarray) -> np.ndarray:
        """The integral of the density over that at 0, from 0 to each side's edge."""
        _, weight = self.nodes(self.trimmed(edge))
        return weight.sum((0, 1))


def terms_by_quadrature(
    value: np.ndarray,
    damage_mean: np.ndarray,
    spread: np.ndarray,
    deductible: np.ndarray,
    limit: np.ndarray,
) -> Terms:
    """The terms of one flooded subrisk's loss, `value * Beta`, after a deductible and a limit.

    The mean and spread are strictly between 0 and 1, `deductible < value`, and `limit > 0`.
    """
    size = (1 - spread) / np.maximum(spread, 1 / _MAX_SIZE)
    a = damage_mean * size
    b = (1 - damage_mean) * size
    high = np.minimum(value - deductible, limit)
    start = deductible / value
    rest = (value - deductible) / value
    width = np.maximum(high / value, 1e-280)

    # Ratios are measured from an anchor: the point of the layer nearest the bulk of the law.
    depth = np.clip((a + 1) / (size + 2) - start, 0, width)
    law = _Anchored(a, b, c=start + depth, rest=rest - depth)
    offset, mass = _discretise(law, ends=np.stack([-depth, width - depth]))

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
        chance=np.where(varies, _tails(a, b, start, rest).above, 0),
    )


def _discretise(law: _Anchored, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and masses for the ratio less the anchor, clipped to `ends`."""
    # Reflect so that c <= 1/2, where the forms below keep their digits.
    flip = law.c > law.rest
    law = law.reflected(flip)
    ends = np.where(flip, -ends[::-1], ends)

    full_edge = law.log_odds(ends)
    edge = law.trimmed(full_edge)
    t, weight = law.nodes(edge)

    odds = law.c * np.exp(edge)
    total = odds + law.rest
    below, above = _tails(law.a, law.b, x=odds / total, rest=law.rest / total)
    between = np.where(
        below[TOP] < above[BOTTOM],  # subtract the smaller pair
        below[TOP] - below[BOTTOM],
        above[BOTTOM] - above[TOP],
    )
    weight *= between.clip(0) / weight.sum((0, 1))

    outer = np.where(edge == full_edge, ends, law.offset(edge))
    points = np.vstack([outer, *law.offset(t)])
    masses = np.vstack([below[BOTTOM], above[TOP], *weight])
    return np.where(flip, -points, points), masses


def _tails(a: np.ndarray, b: np.ndarray, x: np.ndarray, rest: np.ndarray) -> _Masses:
    """The masses below and above `x = 1 - rest`, each to full relative accuracy."""
    flip = x > rest
    a, b, x = np.broadcast_arrays(np.where(flip, b, a), np.where(flip, a, b), np.minimum(x, rest))
    narrow = np.minimum(a, b) > _NARROW
    wide = ~narrow
    below = np.empty(x.shape)
    above = np.empty(x.shape)
    below[narrow], above[narrow] = _narrow_tails(a[narrow], b[narrow], x[narrow])
    below[wide], above[wide] = _wide_tails(a[wide], b[wide], x[wide])
    return _Masses(below=np.where(flip, above, below), above=np.where(flip, below, above))


def _wide_tails(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> _Masses:
    below = special.betainc(a, b, x)
    above = 1 - below
    small = above < 0.01
    above[small] = special.betaincc(a[small], b[small], x[small])
    return _Masses(below, above)


def _narrow_tails(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> _Masses:
    """The same by quadrature, for before version 1.17 SciPy errs here by about `a + b` ulps.

    With `f` the density of the log odds, whose mode is at the mean, the tail away from the mean is
    `f(x) / f(mean)` times its integral of `f / f(x)`, over the whole integral of `f / f(mean)`.
    """
    from_mean = _Anchored(a, b, c=a / (a + b), rest=b / (a + b))
    from_x = _Anchored(a, b, c=x, rest=1 - x)
    is_low = x < from_mean.c
    whole = from_mean.integral(_SIDES * _REACH)
    outwards = from_x.integral(np.where(is_low, -_REACH, _REACH))
    height = np.exp(from_mean.log_density(from_mean.log_odds(x - from_mean.c)))
    tail = height * outwards / whole
    return _Masses(below=np.where(is_low, tail, 1 - tail), above=np.where(is_low, 1 - tail, tail))
