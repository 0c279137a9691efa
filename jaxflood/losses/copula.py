"""Any loss model with `exceedance` and `exceeded`, tied together by one factor in each event.

If S(x) is a loss's chance of passing x, then given the factor z that chance is
G(S(x), z) = Phi((Phi^-1(S(x)) + sqrt(rho) z) / sqrt(1 - rho)).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Float, Int

from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.factors import Axis, Conditional, Factors, axes_for
from jaxflood.losses.terms import Terms
from jaxflood.numerics.ragged import repeats, slices

FACTOR = 0
MAX_CORRELATION = 0.999  # past it, the nodes of the factor cannot follow a loss
POINTS = 12  # of the first rule for a row's moments, at no correlation
DOUBLINGS = 4
TOLERANCE = 5e-3  # of that rule, in a claim's mean and variance, as shares of its spread
_WORK = 1 << 17  # array elements at a time


@dataclass(frozen=True, eq=False)
class Correlated(LossModel):
    own: LossModel
    rho: float

    def terms(self) -> Terms:
        return self._terms

    def shifted(self, shift: float, *, balanced: bool = False) -> "Correlated":
        return replace(self, own=self.own.shifted(shift, balanced=balanced))

    def take(self, rows: slice | Int[np.ndarray, " some"]) -> "Correlated":
        return replace(self, own=self.own.take(rows))

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        """With all rows in one event."""
        factors = {FACTOR: rng.standard_normal((1, replicates))}
        return self.draw_given(rng, replicates, factors, np.zeros(len(self._terms.mean), int))

    def draw_given(
        self,
        rng: np.random.Generator,
        replicates: int,
        factors: Factors,
        cell: Int[np.ndarray, " rows"],
    ) -> Iterator[Claims]:
        """Count each row's claims, then draw each one's latent normal, given that it claims."""
        count, low, chance = self._terms.count, self._terms.low, self._terms.chance
        certain = np.flatnonzero(low)[:, None]
        yield Claims(certain, np.arange(replicates), np.tile((count * low)[certain], replicates))
        for rows in slices(len(cell), max(_WORK // max(replicates, 1), 1)):
            z = factors[FACTOR][cell[rows]]
            given = self._given(scipy.special.ndtri(chance[rows, None]), z)
            for claim in repeats(rng.binomial(count[rows, None].astype(int), given).ravel(), _WORK):
                row, replicate = np.divmod(claim, replicates)
                own = scipy.special.ndtri((1 - rng.random(len(claim))) * given[row, replicate])
                s = scipy.special.ndtr(
                    np.sqrt(1 - self.rho) * own - np.sqrt(self.rho) * z[row, replicate]
                )
                row += rows.start
                yield Claims(row, replicate, self.own.take(row).exceeded(s) - low[row])

    def conditional(self) -> Iterator[Conditional]:
        (axis,), size = axes_for({FACTOR: self.rho}), len(self._terms.mean)
        for part in slices(size, max(2 * _WORK // axis.nodes, 1)):
            rows = np.arange(size)[part]
            terms = self._at_nodes(rows, axis)
            yield Conditional((axis,), rows, rows - part.start, np.ones(len(rows)), terms)

    @cached_property
    def _terms(self) -> Terms:
        return self.own.terms()

    def _given(self, score: np.ndarray, z: np.ndarray) -> np.ndarray:
        """G, from Phi^-1(S)."""
        spread = np.sqrt(1 - self.rho)
        return scipy.special.ndtr(score / spread + z * (np.sqrt(self.rho) / spread))

    def _at_nodes(self, rows: Int[np.ndarray, " rows"], axis: Axis) -> Terms:
        """For Y the loss less an origin, E Y^k = start^k G(chance) + integral of k y^(k-1) G dy.

        Y is in units of the way to the end of the claims' bulk, which begins at `start`.
        """
        terms = Terms(*(np.asarray(x)[rows] for x in self._terms))
        p, (mean, sd, start, end) = np.asarray(terms.chance), _bulk(terms)
        origin = np.where(terms.chance >= 1, start, terms.low)  # so that moments do not cancel
        unit = np.where(end > origin, end - origin, 1)
        chance = self._given(scipy.special.ndtri(terms.chance)[:, None], axis.z)
        first, width = (start - origin) / unit, (end - start) / unit
        raw = np.cumprod([first] * 4, axis=0)[..., None] * chance
        for some, y, weight, s in self._rules(rows, p, mean, sd, start, end):
            y = first[some] + width[some] * y[:, None]
            kernel = np.stack([np.ones_like(y), 2 * y, 3 * y * y, 4 * y * y * y])
            kernel *= width[some] * weight[:, None]
            given = self._given(scipy.special.ndtri(s).T[..., None], axis.z)
            raw[:, some] += (kernel.transpose(2, 0, 1) @ given).swapaxes(0, 1)
            # Scale out the rule's error in the mean loss.
            found = first[some] * terms.chance[some] + (kernel[0] * s).sum(axis=0)
            unit[some] = (terms.mean - origin)[some] / found
        count, low, high = (
            np.broadcast_to(x[:, None], chance.shape) for x in (terms.count, terms.low, terms.high)
        )
        at = Terms.from_raw(count, raw, chance).scaled(unit[:, None]).moved(origin[:, None])
        return at._replace(mean=np.clip(at.mean, low, high), low=low, high=high)

    def _rules(
        self, rows: np.ndarray, chance: ByRow, mean: ByRow, sd: ByRow, start: ByRow, end: ByRow
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Points]]:
        """Some rows, a rule on [0, 1] for their bulk, and S at its points.

        The points are doubled until they give a claim's known mean and variance. Given the factor
        a claim is narrower, so they grow with the correlation too.
        """
        left = np.flatnonzero(end > start)
        for doubling in range(DOUBLINGS + 1):
            y, weight = _gauss(round(POINTS * 2**doubling / (1 - self.rho) ** 0.5 / 4) * 4)
            rough = [left[:0]]
            for some in (left[part] for part in slices(len(left), max(_WORK // 8 // len(y), 1))):
                a, width, m, spread = start[some], (end - start)[some], mean[some], sd[some]
                x = a + width * y[:, None]
                s = self.own.take(rows[some]).exceedance(x).clip(0, chance[some])
                area = weight[:, None] * width * (s / chance[some])
                drift = (a - m + area.sum(axis=0)) / np.minimum(spread, m - a + spread / 8)
                excess = ((a - m) ** 2 + (2 * (x - m) * area).sum(axis=0)) / spread**2 - 1
                good = (np.maximum(abs(drift), abs(excess)) < TOLERANCE) | (doubling == DOUBLINGS)
                rough.append(some[~good])
                good &= (s > 0).any(axis=0)
                yield some[good], y, weight, s[:, good]
            if not len(left := np.concatenate(rough)):
                return


def _bulk(terms: Terms) -> tuple[ByRow, ByRow, ByRow, ByRow]:
    """The mean and standard deviation of a claim, and the range that holds nearly all of them.

    A skewed claim has an exponential tail, of scale third / (2 variance) as for a gamma law.
    """
    low, high, p = (np.asarray(x) for x in (terms.low, terms.high, terms.chance))
    q = np.where(p > 0, p, 1)
    m = (terms.mean - low) / q
    variance = terms.variance / q - (1 - p) * m * m
    third = terms.third / q - (1 - p) * m * (3 * variance + m * m * (1 - 2 * p))
    varies = (variance > 1e-10 * (1 - p) * m * m) & (p > 0)
    sd = np.sqrt(variance * varies)
    tail = varies * third / np.where(varies, 2 * variance, 1)
    start = low + m - 6 * sd + 18 * np.minimum(tail, 0)
    end = low + m + 6 * sd + 18 * np.maximum(tail, 0)
    return low + m, sd, start.clip(low, high), end.clip(low, high)


@cache
def _gauss(points: int) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Gauss's rule in u, where y = sin^2(pi u / 2), which smooths a Beta law's two ends."""
    u, weight = scipy.special.roots_sh_legendre(points)
    return np.sin(np.pi * u / 2) ** 2, weight * np.sin(np.pi * u) * (np.pi / 2)
