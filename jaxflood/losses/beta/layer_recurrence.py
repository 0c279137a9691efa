"""Moments of Beta damage net of a deductible and a limit, by a recurrence.

It is over ten times faster than the quadrature in `beta_layer`, but may cancel. So it also bounds
its own rounding error, and says which rows can be trusted. Ordinary policies can.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxflood.losses.base import ByRow
from jaxflood.losses.terms import Terms

TOLERANCE = 1e-9  # for the bound on the error, relative to each moment
_ULP = 2.0**-52

Ends = Float[np.ndarray, "2 rows"]  # at the bottom of the layer, and at its top


@np.errstate(all="ignore")  # a row with a NaN is not trusted
def terms_by_recurrence(
    value: ByRow, damage_mean: ByRow, spread: ByRow, deductible: ByRow, limit: ByRow
) -> tuple[Terms, Bool[np.ndarray, " rows"]]:
    """As `beta_layer.layer_terms`, and whether each row is within `TOLERANCE`."""
    size, high = (1 - spread) / spread, np.minimum(value - deductible, limit)
    ends = np.stack([deductible, deductible + high]) / value
    rest = np.stack([value - deductible, value - deductible - high]) / value
    below, above, flux, slack = _tails(damage_mean * size, (1 - damage_mean) * size, ends, rest)

    # Z is the ratio, clipped to the layer, less the point c of the layer that is nearest the mean.
    width = high / value
    depth = np.minimum(np.maximum(damage_mean - ends[0], 0), width)
    c, offset = ends[0] + depth, np.stack([-depth, width - depth])
    slope, tilt, bend = size * (damage_mean - c), 1 - 2 * c, c * (1 - c)

    def moments(inside: ByRow, *by_end: Ends, slope: ByRow, tilt: ByRow) -> list[ByRow]:
        """E Z^k for k = 1 to 4, from the mass inside the layer.

        With w = x (1 - x) f for the density f, w' = size (mean - x) f. So by parts, the integrals
        M of Z^k f inside the layer obey
        (size + k) M[k+1] = (slope + k tilt) M[k] + k c (1 - c) M[k-1] - [Z^k w].
        """
        (outside, flux, offset), before, found = by_end, np.zeros(()), []
        for k in range(4):
            step = slope * inside + k * (tilt * inside + bend * before) + flux[0] + flux[1]
            before, inside = inside, step / (size + k)
            flux, outside = flux * offset, outside * offset
            found.append(inside + outside[0] + outside[1])
        return found

    upper, outside = above[0] < below[1], np.stack([below[0], above[1]])
    inside = np.where(upper, above[0] - above[1], below[1] - below[0])
    m, z2, z3, z4 = moments(inside, outside, flux * [[1], [-1]], offset, slope=slope, tilt=tilt)
    square = m * m
    variance = z2 - square
    third = z3 - m * (3 * z2 - 2 * square)
    fourth = z4 - m * (4 * z3 - m * (6 * z2 - 3 * square))

    # The same recurrence, with every sign positive, carries the errors of the tails forward.
    doubt = (slack * np.minimum(below, above)).sum(0) + 4 * _ULP * np.minimum(above[0], below[1])
    e1, e2, e3, e4 = moments(
        doubt, slack * outside, slack * flux, abs(offset), slope=abs(slope), tilt=abs(tilt)
    )
    trusted = (square < 4 * variance) & (variance > 1e-60)  # so that centring cancels little
    trusted &= (e1 < TOLERANCE * (depth + m)) & (slack[0] + slack[1] < TOLERANCE)
    trusted &= e2 + 2 * abs(m) * e1 < TOLERANCE * variance
    trusted &= e3 + 3 * (abs(m) * e2 + z2 * e1) < TOLERANCE * np.sqrt(variance * fourth)
    trusted &= e4 + 4 * (abs(m) * e3 + abs(z3) * e1) < TOLERANCE * fourth
    none = np.zeros_like(m)
    ratio = Terms(none + 1, depth + m, variance, third, fourth, none, none, above[0])
    return ratio.scaled(value)._replace(high=high), trusted


def _tails(a: ByRow, b: ByRow, x: Ends, rest: Ends) -> tuple[Ends, Ends, Ends, Ends]:
    """At `x = 1 - rest`: the masses below and above, w, and a bound on their relative errors."""
    log_gamma = special.gammaln([a + b, a, b])
    power = a * np.log(x) + b * np.log(rest)
    flux = np.exp(power + (log_gamma[0] - log_gamma[1] - log_gamma[2]))

    flip = x * (a + b + 2) > a + 1  # towards the end of the range from which the series converges
    near = special.betainc(np.where(flip, b, a), np.where(flip, a, b), np.where(flip, rest, x))
    far = 1 - near
    magnitude = 8 + abs(log_gamma).sum(0) + 2 * (a + b) - np.maximum(power, -750) * (flux > 0)
    slack = 2 * _ULP * magnitude * np.maximum(near / far, 1)
    return np.where(flip, far, near), np.where(flip, near, far), flux, slack
