"""The density of the logarithm of a Beta variable, with bounds on its tails and its interpolant.

With z = exp(u) the Beta variable, u has the density z^a (1 - z)^(b - 1) / B(a, b).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxflood.numerics.compound import SizeMap, Vector

NODES = chebyshev.chebpts1(12)  # of the interpolant, on [-1, 1]
# If |g| <= K on Bernstein's ellipse RHO, g is within ERROR * K of its interpolant at the nodes.
RHO = 4.0
ERROR = 4 * RHO ** (1 - len(NODES)) / (RHO - 1)
REACH = (RHO + 1 / RHO) / 2  # the ellipse's radius, in half panels
ROUNDING = 5e-6  # relative, in a density whose shape a is at most LARGE_SHAPE
LARGE_SHAPE = 1e9


class RateDensity(NamedTuple):
    """The density of u for each of some Beta laws, times the law's rate."""

    a: Vector
    b: Vector
    log_constant: Vector  # log(rate / B(a, b))

    @classmethod
    def of(cls, rate: Vector, a: Vector, b: Vector) -> "RateDensity":
        return cls(a=a, b=b, log_constant=np.log(rate) - _log_beta(a, b))

    def take(self, rows: np.ndarray) -> "RateDensity":
        return RateDensity(self.a.take(rows), self.b.take(rows), self.log_constant.take(rows))

    def at_nodes(self, u: Vector, half_width: float) -> Iterator[Vector]:
        """The density at each of the `NODES` in turn, on panels with the centres `u`."""
        z = np.exp(u)
        power = self.b - 1
        log_factor = self.log_constant + self.a * u
        log_complement = self._log_complement()
        for offset in half_width * NODES:
            yield np.exp(log_factor + self.a * offset + power * log_complement(z * np.exp(offset)))

    def tail_bound(self, u: Vector) -> Vector:
        """At least the rate beyond u, on the side away from the mean.

        The logit of z has a log-concave density, so a tail is at most that over its log's slope.
        """
        z = np.exp(u)
        log_complement = self._log_complement()
        logit_density = np.exp(self.log_constant + self.a * u + self.b * log_complement(z))
        return logit_density / np.abs(self.a - (self.a + self.b) * z)

    def interpolation(self, u: Vector, half_width: float) -> tuple[Vector, Vector]:
        """The density at u, and the most that its interpolant can be wrong on the panel about u.

        Every derivative of log(1 - exp(u)) is negative. So on a disc it is furthest from its
        tangent at the real point u + radius, and that bounds the density on the disc.
        """
        radius = REACH * half_width
        z = np.exp(u)
        log_complement = self._log_complement()
        height = log_complement(z)
        slope = z / (z - 1)
        from_tangent = height + slope * radius - log_complement(z * np.exp(radius))

        power = self.b - 1
        log_density = self.log_constant + self.a * u + power * height
        log_growth = np.abs(self.a + power * slope) * radius + np.abs(power) * from_tangent
        return np.exp(log_density), np.exp(log_density + log_growth + np.log(ERROR))

    def _log_complement(self) -> SizeMap:
        """The function log(1 - z), in the faster form if that is exact enough when times b."""
        if self.b.max() < LARGE_SHAPE:
            return lambda z: np.log(1 - z)
        return lambda z: np.log1p(-z)


def _log_beta(a: Vector, b: Vector) -> Vector:
    """log B(a, b). SciPy's loses digits where one shape is far the larger. Stirling's does not."""
    from scipy.special import betaln, gammaln  # SciPy is slow to import

    small = np.minimum(a, b)
    large = np.maximum(a, b)
    log_gamma_ratio = (  # log Gamma(large) - log Gamma(small + large)
        small * (1 - np.log(large))
        - (small + large - 0.5) * np.log1p(small / large)
        + small / (12 * large * (small + large))
    )
    return np.where(large > 1e3, gammaln(small) + log_gamma_ratio, betaln(small, large))
