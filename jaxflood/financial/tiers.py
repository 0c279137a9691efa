"""Tiers: any terms on one loss, as shares of layers that lie one above another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxflood.errors import InputError
from jaxflood.financial.rule import Rule

Amounts = Float[np.ndarray, "*points rows"]


@dataclass(frozen=True, eq=False)
class Tiers:
    """A non-decreasing, piecewise linear payment for each row.

    A plain deductible and limit are one tier: `Tiers([Rule(deductible, limit)])`.
    """

    rules: Sequence[Rule]
    """Disjoint layers, lowest first. A row that needs fewer has some with a limit of 0."""

    def __post_init__(self) -> None:
        for rule in self.rules:
            if rule.limit_share is not None or np.any(rule.covered != 1):
                raise InputError(
                    "A tier has only a deductible, a limit and a share. "
                    "Turn other terms into tiers with financial.folding.fold."
                )

    def pay(self, loss: Amounts) -> Amounts:
        paid = self.rules[0].pay(loss)
        for rule in self.rules[1:]:
            paid = paid + rule.pay(loss)
        return paid

    def threshold(self, paid: Amounts) -> Amounts:
        """The greatest loss that is paid no more than `paid`, or infinity."""
        loss = np.asarray(np.inf)
        for rule in self.rules:
            pays = rule.share > 0
            capacity = rule.share * np.where(pays, rule.limit, 0)
            inside = (paid >= 0) & (paid < capacity)
            loss = np.where(inside, rule.deductible + paid / np.where(pays, rule.share, 1), loss)
            paid = paid - capacity
        return loss

    def take(self, rows: slice | np.ndarray) -> "Tiers":
        return Tiers([rule.take(rows) for rule in self.rules])
