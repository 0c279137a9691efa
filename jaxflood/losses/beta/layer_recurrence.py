"""Moments of Beta damage net of a deductible and a limit, by a recurrence.

It is over ten times faster than the quadrature in `layer_integrals`, but may cancel. So it also
bounds its own rounding error, and says which rows can be trusted. Ordinary policies can.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxflood.losses.base import ByRow
from jaxflood.losses.terms import Terms

TOLERANCE = 1e-9  # for the bound on the error, relative to each moment
_ULP = 2.0**-52

Ends = Float[np.ndarray, "2 rows"]  # at the bottom of the layer, and at its top
BOTTOM = 0
TOP = 1


class _Tails(NamedTuple):
    """The Beta law, of density f, at the ends x of a layer."""

    below: Ends
    above: Ends
    flux: Ends
    """w = x (1 - x) f."""
    error: Ends
    """A bound on the relative errors of the other three."""


class _Recurrence(NamedTuple):
    """The moments of Z, the ratio clipped to the layer, less a point c of the layer.

    As w' = size (mean - x) f, by parts the integrals M of Z^k f inside the layer obey
    (size + k) M[k+1] = (slope + k tilt) M[k] + k bend M[k-1] - [Z^k w].
    """

    size: ByRow
    slope: ByRow
    tilt: ByRow
    bend: ByRow
    z_at_ends: Ends

    def moments(self, inside: ByRow, outside: Ends, inflow: Ends) -> list[ByRow]:
        """E Z^k for k = 1 to 4, from the masses inside and outside the layer, and w inwards."""
        moments = []
        previous = np.zeros(())
        for k in range(4):
            step = self.slope * inside + k * (self.tilt * inside + self.bend * previous)
            previous = inside
            inside = (step + inflow[BOTTOM] + inflow[TOP]) / (self.size + k)
            inflow = inflow * self.z_at_ends
            outside = outside * self.z_at_ends
            moments.append(inside + outside[BOTTOM] + outside[TOP])
        return moments

    def errors(self, tails: _Tails, outside: Ends) -> list[ByRow]:
        """Bounds on the moments' errors: the same recurrence, with every sign positive."""
        inside = (tails.error * np.minimum(tails.below, tails.above)).sum(0)
        inside += 4 * _ULP * np.minimum(tails.above[BOTTOM], tails.below[TOP])
        positive = self._replace(
            slope=abs(self.slope), tilt=abs(self.tilt), z_at_ends=abs(self.z_at_ends)
        )
        return positive.moments(inside, tails.error * outside, tails.error * tails.flux)


@np.errstate(all="ignore")  # a row with a NaN is not trusted
def terms_by_recurrence(
    value: ByRow, damage_mean: ByRow, spread: ByRow, deductible: ByRow, limit: ByRow
) -> tuple[Terms, Bool[np.ndarray, " rows"]]:
    """As `layer_integrals.terms_by_quadrature`, and whether each row is within `TOLERANCE`."""
    size = (1 - spread) / spread
    high = np.minimum(value - deductible, limit)
    ends = np.stack([deductible, deductible + high]) / value
    rest = np.stack([value - deductible, value - deductible - high]) / value
    tails = _tails(damage_mean * size, (1 - damage_mean) * size, ends, rest)

    # c is the point of the layer that is nearest the mean.
    width = high / value
    depth = np.minimum(np.maximum(damage_mean - ends[BOTTOM], 0), width)
    c = ends[BOTTOM] + depth
    recurrence = _Recurrence(
        size=size,
        slope=size * (damage_mean - c),
        tilt=1 - 2 * c,
        bend=c * (1 - c),
        z_at_ends=np.stack([-depth, width - depth]),
    )
    outside = np.stack([tails.below[BOTTOM], tails.above[TOP]])
    inside = np.where(
        tails.above[BOTTOM] < tails.below[TOP],  # subtract the smaller pair
        tails.above[BOTTOM] - tails.above[TOP],
        tails.below[TOP] - tails.below[BOTTOM],
    )
    inflow = np.stack([tails.flux[BOTTOM], -tails.flux[TOP]])
    z1, z2, z3, z4 = recurrence.moments(inside, outside, inflow)
    square = z1 * z1
    variance = z2 - square
    third = z3 - z1 * (3 * z2 - 2 * square)
    fourth = z4 - z1 * (4 * z3 - z1 * (6 * z2 - 3 * square))

    e1, e2, e3, e4 = recurrence.errors(tails, outside)
    trusted = (square < 4 * variance) & (variance > 1e-60)  # so that centring cancels little
    trusted &= tails.error[BOTTOM] + tails.error[TOP] < TOLERANCE
    trusted &= e1 < TOLERANCE * (depth + z1)
    trusted &= e2 + 2 * abs(z1) * e1 < TOLERANCE * variance
    trusted &= e3 + 3 * (abs(z1) * e2 + z2 * e1) < TOLERANCE * np.sqrt(variance * fourth)
    trusted &= e4 + 4 * (abs(z1) * e3 + abs(z3) * e1) < TOLERANCE * fourth

    ratio = Terms(
        count=np.ones_like(z1),
        mean=depth + z1,
        variance=variance,
        third=third,
        fourth=fourth,
        low=np.zeros_like(z1),
        high=width,
        chance=tails.above[BOTTOM],
    )
    return ratio.scaled(value)._replace(high=high), trusted


def _tails(a: ByRow, b: ByRow, x: Ends, rest: Ends) -> _Tails:
    """The tails of Beta(a, b) at `x = 1 - rest`."""
    log_gammas = special.gammaln([a + b, a, b])
    of_size, of_a, of_b = log_gammas
    power = a * np.log(x) + b * np.log(rest)
    flux = np.exp(power + (of_size - of_a - of_b))

    flip = x * (a + b + 2) > a + 1  # towards the end of the range from which the series converges
    near = special.betainc(np.where(flip, b, a), np.where(flip, a, b), np.where(flip, rest, x))
    far = 1 - near
    magnitude = 8 + abs(log_gammas).sum(0) + 2 * (a + b) - np.where(flux > 0, power, 0).clip(-750)
    return _Tails(
        below=np.where(flip, far, near),
        above=np.where(flip, near, far),
        flux=flux,
        error=2 * _ULP * magnitude * np.maximum(near / far, 1),
    )
