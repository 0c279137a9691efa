"""Moments of Beta damage after a deductible and a limit, by a recurrence.

It is over ten times faster than the quadrature in `layer_integrals`, but may cancel. So it also
bounds its own rounding error, and says which rows can be trusted. Ordinary policies can.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxflood.losses.beta.layer import Layer, Payment, Vector
from jaxflood.numerics.incomplete_beta import ULP, Tails, beta_tails

TOLERANCE = 1e-9  # for the bound on the error, relative to each moment

Ends = Float[Array, "2 rows"]  # at the bottom of the layer, and at its top
BOTTOM = 0
TOP = 1


class _Recurrence(NamedTuple):
    """The moments of Z, the ratio clipped to the layer, less a point c of the layer.

    As w' = size (mean - x) f, by parts the integrals M of Z^k f inside the layer obey
    (size + k) M[k+1] = (slope + k tilt) M[k] + k bend M[k-1] - [Z^k w].
    """

    size: Vector
    slope: Vector
    tilt: Vector
    bend: Vector
    z_at_ends: Ends

    def moments(self, inside: Vector, outside: Ends, inflow: Ends) -> list[Vector]:
        """E Z^k for k = 1 to 4, from the masses inside and outside the layer, and w inwards."""
        moments = []
        previous = jnp.zeros_like(inside)
        for k in range(4):
            step = self.slope * inside + k * (self.tilt * inside + self.bend * previous)
            previous = inside
            inside = (step + inflow[BOTTOM] + inflow[TOP]) / (self.size + k)
            inflow = inflow * self.z_at_ends
            outside = outside * self.z_at_ends
            moments.append(inside + outside[BOTTOM] + outside[TOP])
        return moments

    def errors(self, tails: Tails, outside: Ends) -> list[Vector]:
        """Bounds on the moments' errors: the same recurrence, with every sign positive."""
        tail_errors = tails.error * jnp.minimum(tails.below, tails.above)
        inside = tail_errors[BOTTOM] + tail_errors[TOP]
        inside += 4 * ULP * jnp.minimum(tails.above[BOTTOM], tails.below[TOP])
        positive = self._replace(
            slope=abs(self.slope), tilt=abs(self.tilt), z_at_ends=abs(self.z_at_ends)
        )
        return positive.moments(inside, tails.error * outside, tails.error * tails.flux)


def payment_by_recurrence(
    damage_mean: Vector, spread: Vector, layer: Layer
) -> tuple[Payment, Bool[Array, " rows"]]:
    """As `payment_by_quadrature` in float64, and whether each row is within `TOLERANCE`."""
    size = (1 - spread) / spread
    tails = beta_tails(
        a=damage_mean * size,
        b=(1 - damage_mean) * size,
        x=jnp.stack([layer.start, layer.start + layer.width]),
        rest=jnp.stack([layer.width + layer.headroom, layer.headroom]),
    )

    # c is the point of the layer that is nearest the mean. No result depends on it.
    depth = lax.stop_gradient(jnp.clip(damage_mean - layer.start, 0, layer.width))
    c = layer.start + depth
    recurrence = _Recurrence(
        size=size,
        slope=size * (damage_mean - c),
        tilt=1 - 2 * c,
        bend=c * (1 - c),
        z_at_ends=jnp.stack([-depth, layer.width - depth]),
    )
    outside = jnp.stack([tails.below[BOTTOM], tails.above[TOP]])
    inside = jnp.where(
        tails.above[BOTTOM] < tails.below[TOP],  # subtract the smaller pair
        tails.above[BOTTOM] - tails.above[TOP],
        tails.below[TOP] - tails.below[BOTTOM],
    )
    inflow = jnp.stack([tails.flux[BOTTOM], -tails.flux[TOP]])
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
    trusted &= e3 + 3 * (abs(z1) * e2 + z2 * e1) < TOLERANCE * jnp.sqrt(variance * fourth)
    trusted &= e4 + 4 * (abs(z1) * e3 + abs(z3) * e1) < TOLERANCE * fourth

    payment = Payment(
        mean=depth + z1,
        variance=variance,
        third=third,
        fourth=fourth,
        below=tails.below[BOTTOM],
        chance=tails.above[BOTTOM],
        above=tails.above[TOP],
        start_flux=tails.flux[BOTTOM],
        top_flux=tails.flux[TOP],
    )
    return payment, trusted
