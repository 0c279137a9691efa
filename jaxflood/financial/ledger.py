"""A book as a list of postings between the lines of one array, and how they are paid, in pure JAX.

`book.settle` carries every strand through every step. A posting reads only the lines that its step
acts on, and writes one new line for all the strands that the rest of the book treats alike. So a
thousand houses are one line once their own terms are paid. `postings.py` writes them from a book.

A line that a later minimum or maximum deductible needs is followed by three more, which hold what
was withheld from it. The first four lines are always 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.financial.book import beside, pay_and_withhold
from jaxflood.financial.clause import Clause, Withheld
from jaxflood.financial.sharing import share_of
from jaxflood.financial.tree import Grouping
from jaxflood.numerics.arrays import AnyArray

ZERO = 0  # the line that padding reads and writes
WITH_WITHHELD = 1 + len(Withheld._fields)  # lines
SUBJECT = -1  # in place of a treaty, for a loss that no treaty has paid

Lines = Float[Array, "lines replicates"]
ByLink = Int[np.ndarray, " links"]  # on the host, until `jit` takes it


class Kind(Enum):
    ADD = "add"
    PAY = "pay"
    WITHHOLD = "withhold"
    """Pay, and follow what is withheld."""
    RETAIN = "retain"
    """Take what the treaties pay off their subject, and leave no less than 0."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Posting:
    """Each link takes a `source` line through a `node`, and adds its share to a `target` line."""

    source: ByLink
    node: ByLink
    target: ByLink
    withheld: ByLink
    """The source, if what was withheld from it is kept, and otherwise `ZERO`."""
    treaty: ByLink
    """The treaty that paid the source, or `SUBJECT`."""
    event: ByLink
    clause_of_node: Int[np.ndarray, " nodes"]
    kind: Kind = field(metadata={"static": True})
    keeps_withheld: bool = field(metadata={"static": True})
    """Whether each target is followed by what has been withheld from it."""
    is_whole: bool = field(metadata={"static": True})
    """Whether all the links of each node have one target, so that nothing need be shared back."""
    is_bounded: bool = field(metadata={"static": True})
    """Whether it depends on a leaf that is known only to lie between two ends."""


class Readings(NamedTuple):
    """The lines that hold one kind of payment."""

    line: ByLink
    segment: ByLink
    treaty: ByLink
    event: ByLink


class Ledger(NamedTuple):
    postings: tuple[Posting, ...]
    """None that is not bounded reads a line that a bounded one writes."""
    insured: Readings
    net: Readings
    ceded: Readings
    """The last two are empty for a book with no treaties."""


class Interval(NamedTuple):
    least: Lines
    most: Lines


# Each posting with the clauses of its step, if it has any.
Postings = Sequence[tuple[Posting, Clause | None]]


def post(
    postings: Postings,
    lines: Lines,
    paid_share: Float[AnyArray, "events treaties replicates"] | None = None,
) -> Lines:
    """Pay the postings in turn. Only the `paid_share` of a recovery is taken off the net loss."""
    for posting, clause in postings:
        losses = _read(lines, posting.source)
        if posting.kind is Kind.ADD:
            lines = _add(lines, posting.target, losses)
        elif posting.kind is Kind.RETAIN:
            share = 1 if paid_share is None else paid_share[posting.event, posting.treaty]
            lines = _retain(posting, lines, subject=losses, recovered=share * losses)
        elif posting.kind is Kind.PAY:
            lines = _pay(posting, _terms(posting, clause, lines), lines, losses)
        else:
            lines = _withhold(posting, _terms(posting, clause, lines), lines, losses)
    return lines


def post_between(postings: Postings, lines: Interval) -> Interval:
    """The least and the most of every line, for postings that `take_intervals`.

    A strand is paid `pay(x + r) * x / (x + r)`, where x is its own loss and r that of the rest of
    its node. The payment rises with x and r, and the share rises with x and falls with r. So the
    ends of each give ends for the strand, even where a treaty takes only a part of a payment.
    """
    for posting, clause in postings:
        lines = Interval(
            least=_one_end(posting, clause, lines.least, other_end=lines.most),
            most=_one_end(posting, clause, lines.most, other_end=lines.least),
        )
    return lines


def take_intervals(postings: Postings) -> bool:
    """Whether each bounded node's payment depends on its sum alone, and never falls as it rises."""
    for posting, clause in postings:
        if not posting.is_bounded or clause is None:
            continue
        has_reverse_franchise = np.isfinite(clause.reverse_franchise[posting.node]).any()
        if posting.kind is Kind.WITHHOLD or has_reverse_franchise:
            return False
    return True


def _one_end(posting: Posting, clause: Clause | None, end: Lines, other_end: Lines) -> Lines:
    losses = _read(end, posting.source)
    opposite = _read(other_end, posting.source)
    if posting.kind is Kind.ADD:
        return _add(end, posting.target, losses)
    if posting.kind is Kind.RETAIN:
        return _retain(posting, end, subject=losses, recovered=opposite)
    terms = _terms(posting, clause, end)
    nodes = _nodes(posting)
    if posting.is_whole:
        return _pay(posting, terms, end, losses)
    rest = jnp.maximum(nodes.total(opposite)[posting.node] - opposite, 0)
    shared_back = terms.pay(nodes.total(losses))[posting.node] * share_of(losses, losses + rest)
    in_proportion = losses * (terms.rule.covered * terms.rule.share)[posting.node]
    paid = jnp.where(terms.mixes[posting.node], shared_back, in_proportion)
    return _add(end, posting.target, paid)


def _pay(posting: Posting, clause: Clause, lines: Lines, losses: Lines) -> Lines:
    entering = _nodes(posting).total(losses)
    paid = clause.pay(entering)
    if posting.is_whole:
        return _add(lines, _target_of_node(posting), paid)
    return _add(lines, posting.target, losses * _read(share_of(paid, entering), posting.node))


def _withhold(posting: Posting, clause: Clause, lines: Lines, losses: Lines) -> Lines:
    places = range(1, WITH_WITHHELD)
    earlier = Withheld._make(_read(lines, posting.withheld + place) for place in places)
    nodes = _nodes(posting)
    if posting.is_whole:
        target = _target_of_node(posting)
        paid, withheld = clause.pay_after(nodes.total(losses), jax.tree.map(nodes.total, earlier))
    else:
        target = jnp.asarray(posting.target)
        paid, withheld = pay_and_withhold(nodes, clause, losses, earlier)
    written = [paid, *withheld] if posting.keeps_withheld else [paid]
    for place, amounts in enumerate(written):
        lines = _add(lines, target + place, amounts)
    return lines


def _retain(posting: Posting, lines: Lines, *, subject: Lines, recovered: Lines) -> Lines:
    signed = jnp.where((posting.treaty == SUBJECT)[:, None], subject, -recovered)
    return _add(lines, _target_of_node(posting), jnp.maximum(_nodes(posting).total(signed), 0))


def _target_of_node(posting: Posting) -> Array:
    """Of a posting that `is_whole`. A padded node's is `ZERO`."""
    targets = jnp.zeros(len(posting.clause_of_node), posting.target.dtype)
    return targets.at[posting.node].max(posting.target)


def _nodes(posting: Posting) -> Grouping:
    return Grouping(posting.node, len(posting.clause_of_node))


def _terms(posting: Posting, clause: Clause | None, lines: Lines) -> Clause:
    assert clause is not None
    by_node = jax.tree.map(lambda amounts: jnp.asarray(amounts)[posting.clause_of_node], clause)
    return beside(by_node, lines)


def _read(lines: Lines, chosen: AnyArray) -> Lines:
    return lines.at[chosen].get(mode="promise_in_bounds")


def _add(lines: Lines, target: AnyArray, amounts: Lines) -> Lines:
    return lines.at[target].add(amounts, mode="promise_in_bounds")
