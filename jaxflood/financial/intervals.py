"""Pay a book on losses that are known only to lie between two ends.

A strand is paid `pay(x + r) * x / (x + r)`, where x is its own loss and r that of the rest of its
node. The payment rises with x and r, and the share rises with x and falls with r. So the ends of
each give ends for the strand, even where a treaty takes only a part of what a policy paid.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxflood.financial.book import Book, Payments, Step, beside, ratio
from jaxflood.financial.rule import Money


class Interval(NamedTuple):
    least: Money
    most: Money


def takes_intervals(book: Book) -> bool:
    """Whether each node's payment depends on its sum alone, and never falls as that rises."""
    contracts = (book.policies, *book.treaties)
    steps = [*book.sites, *(step for stage in contracts for step in stage.steps)]
    return not any(
        step.has_bounds or np.isfinite(step.clause.reverse_franchise).any() for step in steps
    )


def settle_between(book: Book, losses: Interval) -> tuple[Payments, Payments]:
    """The least and the most of every payment, for a book that `takes_intervals`."""
    losses = _climb(book.sites, losses)
    insured = _climb(book.policies.steps, jax.tree.map(book.policies.spread, losses))
    net = insured
    ceded = []
    for treaties in book.treaties:
        paid = _climb(treaties.steps, jax.tree.map(treaties.spread, net))
        strands = len(net.least)
        net = Interval(
            least=jnp.maximum(net.least - treaties.collect(paid.most, strands), 0),
            most=jnp.maximum(net.most - treaties.collect(paid.least, strands), 0),
        )
        ceded.append(paid)
    return (
        Payments(insured.least, net.least, tuple(paid.least for paid in ceded)),
        Payments(insured.most, net.most, tuple(paid.most for paid in ceded)),
    )


def _climb(steps: Sequence[Step], losses: Interval) -> Interval:
    for step in steps:
        losses = Interval(
            least=_one_end(step, losses.least, other_end=losses.most),
            most=_one_end(step, losses.most, other_end=losses.least),
        )
    return losses


def _one_end(step: Step, end: Money, other_end: Money) -> Money:
    clause = beside(step.clause, end)
    rest = jnp.maximum(step.total(other_end)[step.node] - other_end, 0)
    shared_back = clause.pay(step.total(end))[step.node] * ratio(end, end + rest)
    in_proportion = end * (clause.rule.covered * clause.rule.share)[step.node]
    return jnp.where(clause.mixes[step.node], shared_back, in_proportion)
