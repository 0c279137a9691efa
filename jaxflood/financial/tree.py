"""The tree of contracts: each node sums some losses, and pays its rule on the sum.

It is held level by level, so that all the nodes of a level are one array operation. Losses run
along the first axis, and any further axes (replicates, or locations) are worked on side by side.
A site's coverages sum to the site, and a treaty's occurrences sum to their year, in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Int

from jaxflood.financial.rule import Money, Rule
from jaxflood.numerics.arrays import AnyArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouping:
    """The node to which each loss belongs. By default each loss is a node of its own."""

    node: Int[AnyArray, " losses"] | None = None
    nodes: int = field(default=0, metadata={"static": True})

    def total(self, losses: Money) -> Money:
        if self.node is None:
            return losses
        shape = (self.nodes, *losses.shape[1:])
        if isinstance(losses, jax.Array):
            return jnp.zeros(shape, losses.dtype).at[self.node].add(losses)
        if losses.ndim == 2:  # several times faster than `add.at`
            ones = np.ones(len(losses)), (self.node, np.arange(len(losses)))
            return scipy.sparse.csr_array(ones, shape=(self.nodes, len(losses))) @ losses
        totals = np.zeros(shape)
        np.add.at(totals, self.node, losses)
        return totals

    def largest(self, losses: Money) -> Money:
        """Of losses that are not negative. A node with none has 0."""
        if self.node is None:
            return losses
        shape = (self.nodes, *losses.shape[1:])
        if isinstance(losses, jax.Array):
            return jnp.zeros(shape, losses.dtype).at[self.node].max(losses)
        maxima = np.zeros(shape)
        np.maximum.at(maxima, self.node, losses)
        return maxima


UNGROUPED = Grouping()


class Level(NamedTuple):
    """Some nodes side by side. The arrays of `rule` run over them along the first axis."""

    rule: Rule
    grouping: Grouping = UNGROUPED
    """Of what the level below pays."""


Tree = Sequence[Level]  # from the leaves up


class Flow(NamedTuple):
    """The money at each node of one level."""

    entering: Money
    paid: Money


def flows(tree: Tree, losses: Money) -> list[Flow]:
    """At each level, from the losses at the leaves."""
    levels = []
    for level in tree:
        entering = level.grouping.total(losses)
        losses = level.rule.pay(entering)
        levels.append(Flow(entering, losses))
    return levels


def pay(tree: Tree, losses: Money) -> Money:
    """What each node of the top level pays. A tree with no level pays the losses themselves."""
    return flows(tree, losses)[-1].paid if tree else losses
