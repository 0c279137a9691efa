"""Moments of Beta damage after a deductible and a limit, by a quadrature that never cancels.

The closed form, in incomplete beta functions, cancels to nothing for thin layers, far tails,
concentrated damage, and in float32. So Gauss-Legendre nodes spread out the law's mass in each of
three regions: below the layer, inside it and above it. Moments are plain sums over those nodes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflood.losses.beta.layer import Layer, Payment, Vector

_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(28)
BELOW, INSIDE, ABOVE = range(3)  # the regions
DOWN, UP = range(2)  # the sides of a region's anchor
_NEGLIGIBLE = -45.0  # log density, relative to the anchor's
_REACH = 32.0  # in log odds; any further from the anchor, a ratio is as good as 0 or 1
_BISECTIONS = 8

BySide = Float[Array, "sides regions rows"]
ByNode = Float[Array, "nodes sides regions rows"]


class _Anchored(NamedTuple):
    """Beta(a, b), seen from an anchor c, where `rest` is 1 - c to full accuracy.

    The variable of integration, t, is the log odds less that of c. Its density, which is
    proportional to x^a (1 - x)^b, is log-concave and has no singularity, whatever the shapes.
    """

    a: Vector
    b: Vector
    c: Array
    rest: Array

    def log_ratios(self, x: Array, rest: Array, offset: Array) -> tuple[Array, Array]:
        """log(x / c) and log((1 - x) / (1 - c)), from x, 1 - x and x - c."""

        def log_ratio(new: Array, old: Array, change: Array) -> Array:
            return jnp.where(change >= -old / 2, jnp.log1p(change / old), jnp.log(new / old))

        return log_ratio(x, self.c, offset), log_ratio(rest, self.rest, -offset)

    def at(self, t: Array) -> tuple[Array, Array]:
        """The ratio at t, less c; and the log of the density at t over that at 0."""
        # Reflect so that c <= 1/2, where these forms keep their digits.
        flip = self.c > self.rest
        t = jnp.where(flip, -t, t)
        growth = jnp.minimum(self.c, self.rest) * jnp.expm1(t)
        offset = jnp.where(flip, -self.c, self.rest) * growth / (1 + growth)
        return offset, jnp.where(flip, self.b, self.a) * t - (self.a + self.b) * jnp.log1p(growth)

    def trimmed(self, edge: BySide) -> BySide:
        """Each side's edge, drawn in by bisection on a log scale to where the density matters."""

        def bisect(edge: BySide, factor: Array) -> tuple[BySide, None]:
            _, log_density = self.at(edge * factor)
            return jnp.where(log_density < _NEGLIGIBLE, edge * factor, edge), None

        factors = jnp.asarray(np.exp(-16 / 2 ** np.arange(_BISECTIONS)), edge.dtype)
        edge, _ = lax.scan(bisect, edge, factors)
        return edge

    def nodes(self, end: BySide) -> tuple[ByNode, ByNode]:
        """Ratios less c, from 0 towards t = `end`, and their weights under the density.

        The last node stands for all that is out of reach, where the density is exponential.
        """
        reach = end.clip(-_REACH, _REACH)
        edge = lax.stop_gradient(self).trimmed(reach)
        places = np.append((_ROOTS + 1) / 2, 1).astype(edge.dtype)[:, None, None, None]
        weights = np.append(_ROOT_WEIGHTS, 0).astype(edge.dtype)[:, None, None, None]

        # With t = 2 sinh(u), the nodes thin out along the slow tails of small shapes.
        span = jnp.arcsinh(edge / 2)
        growth = jnp.expm1(span * places)
        sinh = growth * (growth + 2) / (2 * growth + 2)  # `jnp.sinh` takes three exponentials
        offset, log_density = self.at(2 * sinh)
        length = weights * abs(span) * jnp.sqrt(1 + sinh * sinh)

        decay = jnp.stack([self.a, self.b])[:, None]
        beyond = jnp.minimum(abs(end - reach), lax.stop_gradient(-_NEGLIGIBLE / decay))
        tail = jnp.where(edge == reach, -jnp.expm1(-decay * beyond) / decay, 0)
        return offset, jnp.where(places == 1, tail, length) * jnp.exp(log_density)


def payment_by_quadrature(damage_mean: Vector, spread: Vector, layer: Layer) -> Payment:
    """The payment on Beta damage, whose mean and spread are strictly between 0 and 1."""
    precision = jnp.finfo(spread.dtype)
    # Rounding cannot place a deductible in a narrower law.
    size = (1 - spread) / jnp.maximum(spread, 4.5 * precision.eps)
    a = damage_mean * size
    b = (1 - damage_mean) * size
    bulk = _Anchored(
        a,
        b,
        c=lax.stop_gradient((a + 1) / (size + 2)),
        rest=lax.stop_gradient((b + 1) / (size + 2)),
    )

    zero = jnp.zeros_like(a)
    bottom = jnp.stack([zero, layer.start, layer.start + layer.width])
    width = jnp.stack([layer.start, layer.width, layer.headroom])
    headroom = jnp.stack([layer.width + layer.headroom, layer.headroom, zero])

    # A region's ratios are measured from its anchor: its point that is nearest the bulk of the law.
    depth = jnp.clip(bulk.c - bottom, 0, width)
    law = bulk._replace(
        c=jnp.maximum(bottom + depth, precision.tiny),
        rest=jnp.maximum(headroom + (width - depth), precision.tiny),
    )
    from_bulk = jnp.where(bulk.c < bulk.rest, law.c - bulk.c, bulk.rest - law.rest)
    log_c, log_rest = bulk.log_ratios(law.c, law.rest, from_bulk)
    height = jnp.exp(a * log_c + b * log_rest)

    ends = jnp.stack([-depth, width - depth])
    log_x, log_rest = law.log_ratios(
        x=jnp.stack([bottom, bottom + width]),
        rest=jnp.stack([headroom + width, headroom]),
        offset=ends,
    )
    offset, weight = law.nodes(end=log_x - log_rest)
    mass = height * weight.sum((0, 1))
    total = mass.sum(0)
    mass /= total

    # What lies outside the layer, or out of reach inside it, is paid as at the nearer end.
    density = height[INSIDE] / total
    end_mass = jnp.stack([mass[BELOW], mass[ABOVE]]) + density * weight[-1, :, INSIDE]
    masses = jnp.concatenate([end_mass[None], density * weight[:-1, :, INSIDE]])
    points = jnp.concatenate([ends[None, :, INSIDE], offset[:-1, :, INSIDE]])
    deviation = points - (masses * points).sum((0, 1))
    square = masses * deviation * deviation

    at_an_extreme = jnp.isinf(log_x + log_rest)[:, INSIDE]
    log_flux = a * jnp.where(at_an_extreme, 0, log_x[:, INSIDE])
    log_flux += b * jnp.where(at_an_extreme, 0, log_rest[:, INSIDE])
    flux = jnp.where(at_an_extreme, 0, density * jnp.exp(log_flux))
    return Payment(
        mean=(masses * (depth[INSIDE] + points)).sum((0, 1)),
        variance=square.sum((0, 1)),
        third=(square * deviation).sum((0, 1)),
        fourth=(square * deviation * deviation).sum((0, 1)),
        below=mass[BELOW],
        chance=mass[INSIDE] + mass[ABOVE],
        above=mass[ABOVE],
        start_flux=flux[DOWN],
        top_flux=flux[UP],
    )
