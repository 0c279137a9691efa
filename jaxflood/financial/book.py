"""A book's tree of contracts, and how it pays an event's losses, in pure JAX.

A leaf is one coverage of one location, under one peril. A strand is one loss under one contract:
a leaf under a policy layer, or such an insured loss under a treaty. At each step, a node sums some
strands, pays its clause on the sum, and shares the payment back among them. So a later step may
group the strands in any other way.

Losses run along the first axis, and any further axes, such as replicates, are paid side by side.
A run pays the book's ledger (`ledger.py`). `settle` is the plain way, which that must agree with.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxflood.financial.clause import Clause, Withheld
from jaxflood.financial.rule import Money
from jaxflood.financial.sharing import share_of
from jaxflood.financial.tree import Grouping
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray

NO_TERMS = 0  # the first node of every step, which passes its strands on as they are


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Step:
    """Some nodes side by side."""

    node: Int[np.ndarray, " strands"]
    clause: Clause
    name: str = field(metadata={"static": True})
    """For messages, such as "Pol6All"."""
    has_bounds: bool = field(metadata={"static": True})
    """Whether the book's step has a minimum or a maximum deductible at any node."""

    @classmethod
    def of(cls, name: str, node: np.ndarray, clause: Clause) -> "Step":
        """From each strand's position among the clauses, or -1 for none. Idle nodes are dropped."""
        count = len(clause.rule.deductible)
        clause = clause.broadcast(count)
        has_node = np.append(clause.acts, False)[node]
        used, position = ragged.compress(node[has_node], count)
        renumbered = np.full(len(node), NO_TERMS, np.int32)
        renumbered[has_node] = position + 1
        clause = Clause.concatenate([Clause().broadcast(1), clause.take(used)])
        return cls(renumbered, clause, name, has_bounds=bool(clause.has_bounds.any()))

    @property
    def nodes(self) -> int:
        return len(self.clause.franchise)

    @property
    def grouping(self) -> Grouping:
        return Grouping(self.node, self.nodes)

    def total(self, amounts: Money) -> Money:
        """From strands to nodes."""
        return self.grouping.total(amounts)


def with_terms(steps: Iterable[Step]) -> tuple[Step, ...]:
    """The steps that have a node which does something."""
    return tuple(step for step in steps if step.nodes > 1)


class Contracts(NamedTuple):
    """Contracts that all see the same losses: a book's policies, or treaties of one priority."""

    origin: Int[np.ndarray, " strands"]
    """The loss that each strand starts from, in rising order."""
    contract: Int[np.ndarray, " strands"]
    """The number of each strand's policy layer or treaty."""
    steps: tuple[Step, ...]

    def spread(self, amounts: Money) -> Money:
        """A copy of its origin's amount for each strand."""
        return amounts[self.origin]

    def collect(self, amounts: Money, origins: int) -> Money:
        """The sum of the strands' amounts, for each origin."""
        totals = jnp.zeros((origins, *amounts.shape[1:]), amounts.dtype)
        return totals.at[self.origin].add(amounts)


class Book(NamedTuple):
    """All the terms on each event. It is built in NumPy, and passes to `jit` as a pytree."""

    value: Float[np.ndarray, " leaves"]
    sites: tuple[Step, ...]
    """The steps that all policies share. Their strands are the leaves themselves."""
    policies: Contracts
    """Their origins are the leaves."""
    treaties: tuple[Contracts, ...] = ()
    """In the order in which they inure. Their origins are the strands of `policies`."""

    def before_reinsurance(self) -> "Book":
        return self._replace(treaties=())

    def by_leaf(self, amounts: Money) -> Money:
        """From the strands of the policies."""
        return self.policies.collect(amounts, len(self.value))


class Payments(NamedTuple):
    insured: Money
    net: Money
    """Both are by strand of the policies."""
    ceded: tuple[Money, ...]
    """For each of `Book.treaties`, by its own strands."""


def settle(book: Book, losses: Float[AnyArray, " leaves *replicates"]) -> Payments:
    """Pay the ground-up losses of one event, or of several that `selection.take` has set apart."""
    losses = jnp.asarray(losses)
    policies = book.policies
    needed_later = any(step.has_bounds for step in policies.steps)
    losses, withheld = _climb(book.sites, losses, withheld=None, needed_later=needed_later)
    withheld = jax.tree.map(policies.spread, withheld)
    insured, _ = _climb(policies.steps, policies.spread(losses), withheld, needed_later=False)

    net = insured
    ceded = []
    for treaties in book.treaties:
        paid, _ = _climb(treaties.steps, treaties.spread(net), withheld=None, needed_later=False)
        net = jnp.maximum(net - treaties.collect(paid, len(net)), 0)
        ceded.append(paid)
    return Payments(insured, net, tuple(ceded))


def _climb(
    steps: Sequence[Step], losses: Money, withheld: Withheld | None, *, needed_later: bool
) -> tuple[Money, Withheld | None]:
    """Pay the steps in turn. What is withheld is costly, so it is kept only while it is needed."""
    for height, step in enumerate(steps):
        clause = beside(step.clause, losses)
        if needed_later or any(above.has_bounds for above in steps[height:]):
            nothing = jnp.zeros_like(losses)
            earlier = withheld or Withheld(nothing, nothing, nothing)
            losses, withheld = pay_and_withhold(step.grouping, clause, losses, earlier)
        else:
            entering = step.total(losses)
            losses = losses * share_of(clause.pay(entering), entering)[step.node]
    return losses, withheld if needed_later else None


def pay_and_withhold(
    nodes: Grouping, clause: Clause, losses: Money, earlier: Withheld
) -> tuple[Money, Withheld]:
    """Pay one step, and share back both the payment and what is withheld."""
    entering = nodes.total(losses)
    before = jax.tree.map(nodes.total, earlier)
    paid, after = clause.pay_after(entering, before)

    def share_out(amount: Money, weights: Money, total_weight: Money) -> Money:
        return weights * share_of(amount, total_weight)[nodes.node]

    # A refund goes to the strands with room under their limits, or else to all that bore some.
    refund = jnp.maximum(before.deducted - after.deducted, 0)
    by_room = jnp.where(after.refundable > 0, refund, 0)
    refunds = share_out(by_room, earlier.refundable, before.refundable)
    refunds += share_out(refund - by_room, earlier.deducted, before.deducted)
    restored = losses + refunds

    def by_loss(amount: Money) -> Money:
        return share_out(amount, restored, entering + refund)

    def follow(amounts: Money, old_total: Money, new_total: Money) -> Money:
        """A rise is shared by loss, and a fall by what each strand had."""
        kept = jnp.minimum(old_total, new_total)
        return share_out(kept, amounts, old_total) + by_loss(new_total - kept)

    newly_deducted = jnp.maximum(after.deducted - before.deducted, 0)
    withheld = Withheld(
        deducted=earlier.deducted - refunds + by_loss(newly_deducted),
        over_limit=follow(earlier.over_limit, before.over_limit, after.over_limit),
        refundable=follow(earlier.refundable, before.refundable, after.refundable),
    )
    return by_loss(paid), withheld


def beside(clause: Clause, losses: Money) -> Clause:
    """The clause in the losses' precision, with an axis for each further axis of theirs."""

    def fit(amounts: AnyArray) -> jax.Array:
        dtype = bool if amounts.dtype == bool else losses.dtype
        return jnp.expand_dims(jnp.asarray(amounts, dtype), range(1, losses.ndim))

    return jax.tree.map(fit, clause)
