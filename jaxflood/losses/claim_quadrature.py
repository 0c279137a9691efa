"""Points at which to integrate over the size of a claim, for moments under a correlation."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Bool, Float, Int

from jaxflood.losses.base import ByRow, LossModel, Points
from jaxflood.losses.terms import Terms
from jaxflood.numerics.ragged import slices

POINTS = 12  # of the first quadrature, at no correlation
DOUBLINGS = 4
TOLERANCE = 5e-3  # in a claim's mean and variance, as shares of its spread
_WORK = 1 << 14  # array elements at a time


class Bulk(NamedTuple):
    """Each row's chance of a claim, its mean and sd, and the range that holds nearly all claims."""

    chance: ByRow
    mean: ByRow
    sd: ByRow
    start: ByRow
    end: ByRow

    @classmethod
    def of(cls, terms: Terms) -> "Bulk":
        """A skewed claim has an exponential tail, of scale third / (2 variance) as a gamma has."""
        low = np.asarray(terms.low)
        p = np.asarray(terms.chance)
        divisor = np.where(p > 0, p, 1)
        # The moments of a claim less `low`, given that there is one.
        m = (terms.mean - low) / divisor
        variance = terms.variance / divisor - (1 - p) * m * m
        third = terms.third / divisor - (1 - p) * m * (3 * variance + m * m * (1 - 2 * p))

        varies = (variance > 1e-10 * (1 - p) * m * m) & (p > 0)
        sd = np.sqrt(np.where(varies, variance, 0))
        tail = np.where(varies, third, 0) / np.where(varies, 2 * variance, 1)
        mean = low + m
        start = mean - 6 * sd + 18 * np.minimum(tail, 0)
        end = mean + 6 * sd + 18 * np.maximum(tail, 0)
        return cls(
            chance=p,
            mean=mean,
            sd=sd,
            start=start.clip(low, terms.high),
            end=end.clip(low, terms.high),
        )

    def take(self, rows: np.ndarray) -> "Bulk":
        return Bulk._make(field[rows] for field in self)


class Quadrature(NamedTuple):
    """Points on [0, 1], which stands for the bulk of each row in a group."""

    group: Int[np.ndarray, " rows"]
    points: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]
    exceedance: Float[np.ndarray, "points rows"]


def quadratures(
    losses: LossModel, rows: Int[np.ndarray, " rows"], bulk: Bulk, rho: float
) -> Iterator[Quadrature]:
    """A quadrature for each of these rows of `losses` whose claim varies. Groups index `rows`.

    The points are doubled until they give a claim's known mean and variance. Given the factor a
    claim is narrower, so they grow with the correlation too.
    """
    pending = np.flatnonzero(bulk.end > bulk.start)
    for doubling in range(DOUBLINGS + 1):
        if not len(pending):
            return
        wanted = POINTS * 2**doubling / (1 - rho) ** 0.5
        points, weights = _gauss(4 * round(wanted / 4))
        too_rough = []
        for piece in slices(len(pending), max(_WORK // len(points), 1)):
            group = pending[piece]
            claims = bulk.take(group)
            x = claims.start + (claims.end - claims.start) * points[:, None]
            s = losses.take(rows[group]).exceedance(x).clip(0, claims.chance)
            accepted = _is_accurate(claims, x, weights, s) | (doubling == DOUBLINGS)
            too_rough.append(group[~accepted])
            accepted &= (s > 0).any(axis=0)
            yield Quadrature(group[accepted], points, weights, s[:, accepted])
        pending = np.concatenate(too_rough)


def _is_accurate(
    bulk: Bulk, x: Points, weights: Float[np.ndarray, " points"], s: Points
) -> Bool[np.ndarray, " rows"]:
    """Whether the chances `s` of passing the losses `x` give a claim's mean and variance."""
    area = weights[:, None] * (bulk.end - bulk.start) * (s / bulk.chance)
    lead = bulk.mean - bulk.start
    mean_error = (area.sum(axis=0) - lead) / np.minimum(bulk.sd, lead + bulk.sd / 8)
    variance = lead**2 + (2 * (x - bulk.mean) * area).sum(axis=0)
    variance_error = variance / bulk.sd**2 - 1
    return np.maximum(abs(mean_error), abs(variance_error)) < TOLERANCE


@cache
def _gauss(points: int) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Gauss's rule in u, where y = sin^2(pi u / 2), which smooths a Beta law's two ends."""
    u, weight = scipy.special.roots_sh_legendre(points)
    return np.sin(np.pi * u / 2) ** 2, weight * np.sin(np.pi * u) * (np.pi / 2)
