"""Correlation for any loss model with `exceedance` and `exceeded`, by one factor in each event.

If S(x) is a loss's chance of passing x, then given the factor z that chance is
G(S(x), z) = Phi((Phi^-1(S(x)) + sqrt(rho) z) / sqrt(1 - rho)).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.base import Claims, LossModel
from jaxflood.losses.claim_quadrature import quadratures
from jaxflood.losses.factors import Axis, Conditional, Factors, axes_for
from jaxflood.losses.node_integrals import (
    EMPTY,
    Integrals,
    Places,
    integrate,
    score_given,
    terms_kernel,
)
from jaxflood.losses.terms import Terms
from jaxflood.numerics.ragged import owners_in_pieces, slices

FACTOR = 0
MAX_CORRELATION = 0.999  # past it, the nodes of the factor cannot follow a loss
_WORK = 1 << 17  # array elements at a time

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Correlated(LossModel):
    """The rows of `marginal`, with the same laws, and a correlation of `rho` within an event."""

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
            score = scipy.special.ndtri(np.asarray(terms.chance)[rows, None])
            chance = scipy.special.ndtr(score_given(score, z, self.rho))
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
        one_group = np.zeros(len(self._terms.mean), int)
        for rows, terms in self.at_nodes(one_group, tile=1, finish=cached(terms_kernel)):
            filled = np.flatnonzero(rows != EMPTY)
            yield Conditional(
                axes=(self.axis,),
                rows=rows[filled],
                case=np.arange(len(filled)),
                size=np.ones(len(filled)),
                terms=Terms._make(field.T[filled] for field in terms),
            )

    @property
    def axis(self) -> Axis:
        (axis,) = axes_for({FACTOR: self.rho})
        return axis

    def at_nodes(
        self, group: Int[np.ndarray, " rows"], tile: int, finish: Callable[[Integrals], T]
    ) -> Iterator[tuple[Places, T]]:
        """Every row once, through the kernel `finish`, in tiles that each hold one group."""
        in_order = np.argsort(group, kind="stable")
        for quadrature in quadratures(self.marginal, self._terms, in_order, self.rho):
            yield from integrate(quadrature, self.rho, self.axis, group, tile, finish)

    @cached_property
    def _terms(self) -> Terms:
        return self.marginal.terms()
