"""The losses of groups of Oasis items: their terms, and plain Monte Carlo."""

from dataclasses import dataclass, replace

import numpy as np

from jaxflood.core.terms import Terms
from jaxflood.inputs.oasis import moments, ragged
from jaxflood.inputs.oasis.curves import Curves


@dataclass(frozen=True)
class GroupLosses:
    """Each row is one group in one event, where the hazard picks one of the group's laws.

    A law is a case times the group's value. A case is a weighted sum of curves that share one
    uniform. Many rows share each law, and many laws each case.
    """

    curves: Curves
    # For each case and member of the group:
    curve: np.ndarray
    weight: np.ndarray
    # For each law:
    case: np.ndarray
    size: np.ndarray
    # For each outcome of the hazard, row after row:
    law: np.ndarray
    probability: np.ndarray
    # For each row, its number of outcomes:
    outcomes: np.ndarray

    def terms(self) -> Terms:
        cases = moments.comonotonic(self.curves, self.curve, self.weight)
        laws = Terms(*(field[self.case] for field in cases)).scaled(self.size)
        terms = Terms(*(field[self.law] for field in laws))
        if len(self.law) == len(self.outcomes):
            return terms
        return moments.mixture(terms, self.probability, self.outcomes)

    def shifted(self, shift: float, *, balanced: bool = False) -> "GroupLosses":
        """Every loss times `1 + shift`. Nothing caps it, so `balanced` changes nothing."""
        return replace(self, size=self.size * (1 + shift))

    def simulate(
        self, rng: np.random.Generator, cell: np.ndarray, cells: int, replicates: int
    ) -> np.ndarray:
        totals = np.zeros((cells, replicates))
        bounds = np.r_[0, np.cumsum(self.outcomes)]
        cumulative = np.cumsum(self.probability)
        below = np.r_[0, cumulative]
        order = np.argsort(cell, kind="stable")
        step = max(1, moments.WORK // max(1, replicates))
        for rows in np.split(order, range(step, len(order), step)):
            shape = (len(rows), replicates)
            outcome, last = bounds[rows, None], bounds[rows + 1, None] - 1
            if (last > outcome).any():
                outcome = ragged.search(
                    cumulative, outcome, last, below[outcome] + rng.random(shape)
                )
            law = self.law[outcome]
            case, u, loss = self.case[law], rng.random(shape), np.zeros(shape)
            for curve, weight in zip(self.curve.T, self.weight.T, strict=True):
                loss += weight[case] * self.curves.damage(self.curves.piece(curve[case], u), u)
            present, first = np.unique(cell[rows], return_index=True)
            totals[present] += np.add.reduceat(loss * self.size[law], first)
        return totals
