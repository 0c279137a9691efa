"""Find where a book could pay less, or retain less, as a ground-up loss rises.

Bounds pass through whatever has no such reason. The search errs on the safe side: it may give a
reason where the amounts happen to do no harm.

A payment that is shared back can rise in all while one strand's share falls. So we follow blocks:
sets of strands whose sum is known not to fall. A node is safe if it sums whole blocks.
"""

from collections.abc import Sequence
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from jaxflood.financial.book import Book, Contracts, Step
from jaxflood.financial.dependence import alike_nodes, any_within, hash_sets, varies_within
from jaxflood.financial.selection import strands_from
from jaxflood.numerics import ragged

_ROUNDING = 1e-6  # of shares and amounts, which may have been stored in single precision


class Fall(IntFlag):
    """The reasons why a loss could fall. An array of them is 0 where there is none."""

    REVERSE_FRANCHISE = 1
    BOUNDED_DEDUCTIBLE = 2
    REGROUPED = 4
    CEDED_JUMP = 8
    OVER_CEDED = 16

    def reasons(self) -> list[str]:
        return [text for reason, text in _REASONS.items() if reason in self]


_REASONS = {
    Fall.REVERSE_FRANCHISE: "a reverse franchise stops paying above its amount",
    Fall.BOUNDED_DEDUCTIBLE: "a minimum or maximum deductible lies above other terms",
    Fall.REGROUPED: "a term applies to only a part of what an earlier term paid",
    Fall.CEDED_JUMP: "a treaty's franchise makes its recovery jump",
    Fall.OVER_CEDED: "treaties of one priority may cede more than 100% of a loss",
}


class Falls(NamedTuple):
    """Arrays of `Fall`, which include the reasons of everything below."""

    nodes: dict[Step, np.ndarray]
    """For each step of the book, by node."""
    sites: list[np.ndarray]
    """By leaf, after each of the book's first steps."""
    insured: np.ndarray
    net: list[np.ndarray]
    """Both by strand of the policies, the second after each of `Book.treaties`."""

    @property
    def overall(self) -> Fall:
        """The reasons why the book's total, after any treaties, could fall."""
        return Fall(int(np.bitwise_or.reduce([self.insured, *self.net][-1], initial=0)))


class _Strands(NamedTuple):
    block: np.ndarray
    fall: np.ndarray
    is_limited: np.ndarray
    is_irregular: np.ndarray
    """Whether it has met anything but ordinary deductibles and limits in money."""
    varies: np.ndarray
    """Whether its block depends on a leaf that rises. No other can fall."""

    def take(self, strands: np.ndarray) -> "_Strands":
        return _Strands._make(column[strands] for column in self)

    @property
    def blocks(self) -> int:
        return int(self.block.max(initial=0)) + 1


def find_falls(book: Book, rising: np.ndarray | None = None) -> Falls:
    """`rising` flags the leaves whose losses may rise, which by default are all."""
    leaves = len(book.value)
    never = np.zeros(leaves, bool)
    rising = ~never if rising is None else rising
    strands = _Strands(np.arange(leaves), np.zeros(leaves, np.uint8), never, never, rising)
    nodes: dict[Step, np.ndarray] = {}
    sites = []
    for step in book.sites:
        strands = _climb([step], strands, nodes)
        sites.append(strands.fall)
    strands = _climb(book.policies.steps, _spread(book.policies, strands), nodes)
    insured = strands.fall

    net = []
    for treaties in book.treaties:
        ceded = _climb(treaties.steps, _spread(treaties, strands), nodes)
        strands = _retain(treaties, strands, ceded)
        net.append(strands.fall)
    return Falls(nodes, sites, insured, net)


def may_cede_too_much(book: Book) -> bool:
    """Whether treaties of one priority may together take more than the loss that they see."""
    share_a_stage = any(len(np.unique(stage.contract)) > 1 for stage in book.treaties)
    return share_a_stage and Fall.OVER_CEDED in find_falls(book).overall


def _where(condition: np.ndarray, reason: Fall) -> np.ndarray:
    return np.where(condition, np.uint8(reason), np.uint8(0))


def _spread(contracts: Contracts, origins: _Strands) -> _Strands:
    """Each contract gets its own copy of a block, and must take the whole of it."""
    strands = origins.take(contracts.origin)
    count = int(contracts.contract.max(initial=0)) + 1
    keys = strands.block.astype(np.int64) * count + contracts.contract
    _, block = ragged.compress(keys, origins.blocks * count)
    is_part = np.bincount(block)[block] < np.bincount(origins.block)[strands.block]
    fall = strands.fall | _where(is_part & strands.varies, Fall.REGROUPED)
    return strands._replace(block=block, fall=fall)


def _climb(steps: Sequence[Step], strands: _Strands, nodes: dict[Step, np.ndarray]) -> _Strands:
    """Follow the strands through the steps, and note each node's reasons in `nodes`."""
    for step in steps:
        clause = step.clause
        rule = clause.rule
        is_split = varies_within(strands.block, alike_nodes(step)[step.node], strands.blocks)
        entering = strands.fall | _where(is_split[strands.block] & strands.varies, Fall.REGROUPED)

        has_deductible = (rule.deductible > 0) | (rule.covered < 1) | (clause.franchise > 0)
        may_waive = has_deductible & (clause.minimum > rule.deductible)
        is_unsafe = may_waive & any_within(step.node, strands.is_limited, step.nodes)
        is_unsafe |= clause.has_bounds & any_within(step.node, strands.is_irregular, step.nodes)
        is_unsafe |= clause.has_bounds & (clause.franchise > 0)
        of_clause = _where(is_unsafe, Fall.BOUNDED_DEDUCTIBLE)
        of_clause |= _where(clause.reverse_franchise < np.inf, Fall.REVERSE_FRANCHISE)
        varies = any_within(step.node, strands.varies, step.nodes)
        nodes[step] = np.where(varies, of_clause, 0) | _gather(step.node, entering, step.nodes)

        mixes = ~clause.is_proportional[step.node]
        is_irregular = clause.has_bounds | (clause.franchise > 0) | ~clause.counts
        is_irregular |= (rule.share != 1) | clause.has_limit_share
        block = np.where(mixes, strands.blocks + step.node, strands.block)
        strands = _Strands(
            block=ragged.compress(block, strands.blocks + step.nodes)[1],
            fall=np.where(mixes, nodes[step][step.node], entering),
            is_limited=strands.is_limited | (rule.limit < np.inf)[step.node],
            is_irregular=strands.is_irregular | is_irregular[step.node],
            varies=np.where(mixes, varies[step.node], strands.varies),
        )
    return strands


def _gather(group: np.ndarray, fall: np.ndarray, groups: int) -> np.ndarray:
    """All the reasons of each group's members."""
    reasons = np.zeros(groups, np.uint8)
    np.bitwise_or.at(reasons, group[fall > 0], fall[fall > 0])
    return reasons


def _retain(treaties: Contracts, subject: _Strands, ceded: _Strands) -> _Strands:
    """What is left can fall if the recoveries can rise faster than the loss."""
    count = len(subject.block)
    fall = ceded.fall | _where(_over_ceded(treaties, count), Fall.OVER_CEDED)
    for step in treaties.steps:
        jumps = (step.clause.franchise > 0) | step.clause.has_bounds
        fall |= _where(jumps[step.node], Fall.CEDED_JUMP)

    block = subject.block
    if len(treaties.origin):  # the blocks that one treaty's node joins become one
        linked = subject.block[treaties.origin]
        joined = np.arange(subject.blocks)
        joined[linked] = ragged.connected(linked, ceded.block)
        block = joined[block]
    fall = subject.fall | _gather(treaties.origin, fall, count)
    varies = any_within(block, subject.varies, subject.blocks)[block]
    fall = np.where(varies, _gather(block, fall, subject.blocks)[block], 0)
    return subject._replace(block=block, fall=fall, varies=varies)


def _over_ceded(treaties: Contracts, origins: int) -> np.ndarray:
    """By strand: whether the treaties that can pay at once on its origin take over 100%."""
    strands = len(treaties.origin)
    slope = np.ones(strands)
    start = np.zeros(strands)
    end = np.full(strands, np.inf)
    layer_on = np.zeros(strands, np.uint64)  # a hash of the sum under the strand's first layer
    for step in treaties.steps:
        rule = step.clause.rule.take(step.node)
        slope = slope * rule.covered
        is_first = ~step.clause.is_proportional[step.node] & (layer_on == 0) & (slope > 0)
        is_plain = is_first & (rule.limit_share == 1)
        is_plain &= ~varies_within(step.node, slope, step.nodes)[step.node]
        np.divide(rule.deductible, slope, out=start, where=is_plain)
        np.divide(rule.deductible + rule.limit, slope, out=end, where=is_plain)
        sums = hash_sets(step.node, treaties.origin, step.nodes)
        layer_on = np.where(is_first, sums[step.node], layer_on)
        slope = slope * rule.share

    most = np.bincount(treaties.origin, weights=slope, minlength=origins)
    doubtful = np.flatnonzero(most[treaties.origin] > 1 + _ROUNDING)
    other, position = strands_from(treaties.origin, treaties.origin[doubtful])
    strand = doubtful[position]
    opening = start[strand] * (1 + _ROUNDING)
    overlaps = (start[other] <= opening) & (opening < end[other])
    overlaps |= layer_on[other] != layer_on[strand]
    together = np.bincount(strand, weights=slope[other] * overlaps, minlength=strands)
    return together > 1 + _ROUNDING
