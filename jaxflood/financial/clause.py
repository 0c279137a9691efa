"""A rule with the terms that accounts add: franchises, and minimum and maximum deductibles.

A minimum or maximum is on all the deductibles taken so far, so what they withheld travels up the
tree with the loss. The arithmetic is Oasis's, and docs/accounts.md sets it out.
"""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflood.financial.rule import Money, Rule

Flag = Any  # true or false, or an array of them


class Withheld(NamedTuple):
    """What earlier terms kept back from a loss."""

    deducted: Money
    over_limit: Money
    refundable: Money
    """The part of `deducted` that could be paid after all, without passing a limit."""


class Clause(NamedTuple):
    """What a node pays on its sum. In a book, each field is an array by node."""

    rule: Rule = Rule(limit_share=1.0)
    franchise: Money = 0.0
    """A loss up to this is paid nothing."""
    reverse_franchise: Money = inf
    """A loss above this is paid nothing."""
    minimum: Money = 0.0
    maximum: Money = inf
    """Of this deductible and the earlier ones together."""
    counts: Flag = True
    """Whether a later minimum or maximum sees these terms. It does not see a layer's."""

    def pay(self, loss: Money) -> Money:
        """The payment of a clause that has no minimum or maximum."""
        is_paid = (loss > self.franchise) & (loss <= self.reverse_franchise)
        return jnp.where(is_paid, self.rule.pay(loss), 0)

    def pay_after(self, loss: Money, earlier: Withheld) -> tuple[Money, Withheld]:
        """The payment of any clause, and all that has then been withheld."""
        rule = self.rule
        paid, withheld = self._deduct(loss, earlier)
        by_share = jnp.where(self.has_limit_share, rule.limit_share * loss, inf)
        limit = jnp.minimum(rule.limit, by_share)
        limited = jnp.minimum(paid, limit)
        withheld = Withheld(
            deducted=withheld.deducted,
            over_limit=withheld.over_limit + (paid - limited),
            refundable=jnp.minimum(withheld.refundable, limit - limited),
        )
        paid = jnp.where(loss <= self.reverse_franchise, rule.share * limited, 0)
        return paid, _choose(self.counts, withheld, earlier)

    def _deduct(self, loss: Money, earlier: Withheld) -> tuple[Money, Withheld]:
        deductible = self.rule.deductible + (1 - self.rule.covered) * loss
        deductible = jnp.where(loss <= self.franchise, loss, deductible)
        total = earlier.deducted + deductible
        outcome = _deduct_plainly(loss, earlier, deductible)
        raised = _raise_to_minimum(loss, earlier, deductible, self.minimum)
        lowered = _lower_to_maximum(loss, earlier, self.maximum)
        outcome = _choose(total < self.minimum, raised, outcome)
        return _choose(total > self.maximum, lowered, outcome)

    @property
    def has_limit_share(self) -> Flag:
        return self.rule.limit_share != 1

    @property
    def has_bounds(self) -> Flag:
        """Whether there is a minimum or a maximum deductible."""
        return (self.minimum > 0) | (self.maximum < inf)

    @property
    def mixes(self) -> Flag:
        """Whether what one part of the sum is paid depends on the others."""
        rule = self.rule
        bends = (rule.deductible > 0) | (rule.limit < inf) | self.has_limit_share
        jumps = (self.franchise > 0) | (self.reverse_franchise < inf)
        return bends | jumps | self.has_bounds

    @property
    def is_proportional(self) -> Flag:
        """Whether it pays a fixed share, so that each part of the sum could be paid alone."""
        return np.logical_not(self.mixes)

    @property
    def acts(self) -> Flag:
        """Whether the payment can differ from the loss."""
        is_whole = (self.rule.covered == 1) & (self.rule.share == 1)
        return np.logical_not(self.is_proportional & is_whole)

    def take(self, nodes: np.ndarray) -> "Clause":
        return jax.tree.map(lambda field: field[nodes], self)

    def broadcast(self, nodes: int) -> "Clause":
        """With an array for every field, where some may have been one number for all."""
        return jax.tree.map(lambda field: np.broadcast_to(field, nodes), self)

    @staticmethod
    def concatenate(clauses: Sequence["Clause"]) -> "Clause":
        return jax.tree.map(lambda *fields: np.concatenate(fields), *clauses)


def _choose(condition: Flag, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), chosen, otherwise)


def _deduct_plainly(loss: Money, earlier: Withheld, deductible: Money) -> tuple[Money, Withheld]:
    taken = jnp.minimum(loss, deductible)
    withheld = Withheld(earlier.deducted + taken, earlier.over_limit, earlier.refundable + taken)
    return loss - taken, withheld


def _lower_to_maximum(loss: Money, earlier: Withheld, maximum: Money) -> tuple[Money, Withheld]:
    """Refund what was deducted beyond the maximum, as far as the limits allow."""
    excess = earlier.deducted - maximum
    refund = jnp.clip(excess, -loss, earlier.refundable)
    withheld = Withheld(
        deducted=jnp.minimum(maximum, earlier.deducted + loss),
        over_limit=earlier.over_limit + jnp.maximum(excess - earlier.refundable, 0),
        refundable=earlier.refundable - refund,
    )
    return loss + refund, withheld


def _raise_to_minimum(
    loss: Money, earlier: Withheld, deductible: Money, minimum: Money
) -> tuple[Money, Withheld]:
    """Take the shortfall from the loss that limits cut off, and then from the loss itself."""
    shortfall = minimum - earlier.deducted - deductible
    from_loss = jnp.maximum(shortfall - earlier.over_limit, 0)
    passes = loss > deductible
    # Where the loss over the limits meets the whole shortfall, Oasis waives the node's deductible.
    waived = passes & (from_loss == 0)
    paid = jnp.where(waived, loss, jnp.maximum(loss - deductible - from_loss, 0))
    from_over_limit = shortfall + jnp.where(passes, 0, deductible)
    withheld = Withheld(
        deducted=jnp.minimum(minimum, earlier.deducted + loss + earlier.over_limit),
        over_limit=jnp.maximum(earlier.over_limit - from_over_limit, 0),
        refundable=earlier.refundable + jnp.where(paid > 0, from_loss, loss),
    )
    return paid, withheld
