"""Correlation for any loss model with `exceedance` and `exceeded`, by one factor in each event.

If S(x) is a loss's chance of passing x, then given the factor z that chance is
G(S(x), z) = Phi((Phi^-1(S(x)) + sqrt(rho) z) / sqrt(1 - rho)).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Int

from jaxflood.losses.base import Claims, LossModel
from jaxflood.losses.claim_quadrature import Bulk, quadratures
from jaxflood.losses.factors import Axis, Conditional, Factors, axes_for
from jaxflood.losses.terms import Terms
from jaxflood.numerics.ragged import owners_in_pieces, slices

FACTOR = 0
MAX_CORRELATION = 0.999  # past it, the nodes of the factor cannot follow a loss
_WORK = 1 << 17  # array elements at a time


@dataclass(frozen=True, eq=False)
class Correlated(LossModel):
    """The rows of `own`, with the same laws, and a correlation of `rho` within an event."""

    marginal: LossModel
    rho: float

    def terms(self) -> Terms:
        return self._terms

    def shifted(self, shift: float, *, balanced: bool = False) -> "Correlated":
        return replace(self, marginal=self.marginal.shifted(shift, balanced=balanced))

    def take(self, rows: slice | Int[np.ndarray, " taken"]) -> "Correlated":
        return replace(self, marginal=self.marginal.take(rows))

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        """Draw the rows as if all were in one event."""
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
        terms = self._terms
        certain = np.flatnonzero(terms.low)[:, None]
        least = (terms.count * terms.low)[certain]
        yield Claims(certain, np.arange(replicates), np.tile(least, replicates))

        for rows in slices(len(cell), max(_WORK // max(replicates, 1), 1)):
            z = factors[FACTOR][cell[rows]]
            chance = self._chance_given(np.asarray(terms.chance)[rows, None], z)
            claims = rng.binomial(terms.count[rows, None].astype(int), chance)
            for claim in owners_in_pieces(claims.ravel(), _WORK):
                row, replicate = np.divmod(claim, replicates)
                # G is uniform below the chance of a claim. Invert it for S.
                g = (1 - rng.random(len(claim))) * chance[row, replicate]
                s = scipy.special.ndtr(
                    np.sqrt(1 - self.rho) * scipy.special.ndtri(g)
                    - np.sqrt(self.rho) * z[row, replicate]
                )
                row += rows.start
                yield Claims(row, replicate, self.marginal.take(row).exceeded(s) - terms.low[row])

    def conditional(self) -> Iterator[Conditional]:
        (axis,) = axes_for({FACTOR: self.rho})
        all_rows = np.arange(len(self._terms.mean))
        for piece in slices(len(all_rows), max(2 * _WORK // axis.nodes, 1)):
            rows = all_rows[piece]
            yield Conditional(
                axes=(axis,),
                rows=rows,
                case=rows - piece.start,
                size=np.ones(len(rows)),
                terms=self._at_nodes(rows, axis),
            )

    @cached_property
    def _terms(self) -> Terms:
        return self.marginal.terms()

    def _chance_given(self, s: np.ndarray, z: np.ndarray) -> np.ndarray:
        """G(s, z)."""
        spread = np.sqrt(1 - self.rho)
        score = scipy.special.ndtri(s)
        return scipy.special.ndtr(score / spread + z * (np.sqrt(self.rho) / spread))

    def _at_nodes(self, rows: Int[np.ndarray, " rows"], axis: Axis) -> Terms:
        """The terms of some rows, given the factor at each of its nodes.

        Let Y be the loss less an origin, in units of the way to the end of the claims' bulk, which
        begins at Y = start. Then E Y^k = start^k G(chance) + integral of k y^(k-1) G dy.
        """
        terms = Terms._make(np.asarray(field)[rows] for field in self._terms)
        bulk = Bulk.of(terms)
        origin = np.where(bulk.chance >= 1, bulk.start, terms.low)  # so that moments do not cancel
        unit = np.where(bulk.end > origin, bulk.end - origin, 1)
        start = (bulk.start - origin) / unit
        width = (bulk.end - bulk.start) / unit

        chance = self._chance_given(bulk.chance[:, None], axis.z)
        raw = np.cumprod(np.tile(start, (4, 1)), axis=0)[..., None] * chance
        for group, points, weights, s in quadratures(self.marginal, rows, bulk, self.rho):
            y = start[group] + width[group] * points[:, None]
            kernel = np.stack([np.ones_like(y), 2 * y, 3 * y * y, 4 * y * y * y])
            kernel *= width[group] * weights[:, None]
            g = self._chance_given(s.T[..., None], axis.z)
            raw[:, group] += (kernel.transpose(2, 0, 1) @ g).swapaxes(0, 1)
            # Scale out the quadrature's error in the mean loss.
            mean_of_y = start[group] * bulk.chance[group] + (kernel[0] * s).sum(axis=0)
            unit[group] = (terms.mean - origin)[group] / mean_of_y

        count = np.broadcast_to(terms.count[:, None], chance.shape)
        low = np.broadcast_to(terms.low[:, None], chance.shape)
        high = np.broadcast_to(terms.high[:, None], chance.shape)
        at_nodes = Terms.from_raw(count, raw, chance).scaled(unit[:, None]).moved(origin[:, None])
        return at_nodes._replace(mean=np.clip(at_nodes.mean, low, high), low=low, high=high)
