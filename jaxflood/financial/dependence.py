"""Which of a book's losses depend on just one random number, and which it treats alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxflood.financial.book import Book, Contracts, Step
from jaxflood.numerics import ragged

MANY = -1  # in place of a source, for a loss that depends on several


class Sources(NamedTuple):
    """For each loss, the one random number that it depends on, or MANY."""

    sites: list[Int[np.ndarray, " leaves"]]
    """After each of the book's first steps."""
    insured: Int[np.ndarray, " strands"]
    net: list[Int[np.ndarray, " strands"]]
    """After each of `Book.treaties`, by strand of the policies."""


def sole_sources(book: Book, source: Int[np.ndarray, " leaves"]) -> Sources:
    """`source` numbers the random number behind each leaf. A plain share mixes no sources."""
    sites = []
    for step in book.sites:
        source = _through([step], source)
        sites.append(source)
    insured = _through(book.policies.steps, source[book.policies.origin])

    net = []
    source = insured
    for treaties in book.treaties:
        ceded = _through(treaties.steps, source[treaties.origin])
        source = source.copy()
        source[treaties.origin[ceded == MANY]] = MANY
        net.append(source)
    return Sources(sites, insured, net)


def _through(steps: Sequence[Step], source: np.ndarray) -> np.ndarray:
    for step in steps:
        is_mixed = varies_within(step.node, source, step.nodes) & ~step.clause.is_proportional
        source = np.where(is_mixed[step.node], MANY, source)
    return source


def varies_within(group: np.ndarray, label: np.ndarray, groups: int) -> Bool[np.ndarray, " groups"]:
    """Whether the members of each group have more than one label."""
    any_label = np.zeros(groups, label.dtype)
    any_label[group] = label
    return any_within(group, label != any_label[group], groups)


def any_within(group: np.ndarray, flag: np.ndarray, groups: int) -> Bool[np.ndarray, " groups"]:
    is_flagged = np.zeros(groups, bool)
    is_flagged[group[flag]] = True
    return is_flagged


def alike_nodes(step: Step) -> Int[np.ndarray, " nodes"]:
    """For each node, the first that treats a strand in the same way.

    That is the node itself, unless it only takes a share, when any with that share will do.
    """
    rule = step.clause.rule
    shares = np.flatnonzero(step.clause.is_proportional)
    terms = np.stack([rule.covered, rule.share, step.clause.counts], axis=1)[shares]
    _, kind = ragged.distinct(terms)
    _, first = np.unique(kind, return_index=True)
    alike = np.arange(step.nodes)
    alike[shares] = shares[first[kind]]
    return alike


def scramble(numbers: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash. Two sums of hashes agree by chance about once in 2^64."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hash_sets(group: np.ndarray, member: np.ndarray, groups: int) -> np.ndarray:
    """A hash of the members of each group, whatever their order."""
    hashes = np.zeros(groups, np.uint64)
    np.add.at(hashes, group, scramble(member))
    return hashes


def hash_paths(steps: Sequence[Step], strands: int) -> np.ndarray:
    """A hash of the nodes that each strand passes through."""
    hashes = np.zeros(strands, np.uint64)
    for step in steps:
        hashes = scramble(hashes + scramble(alike_nodes(step))[step.node])
    return hashes


def hash_contracts(contracts: Contracts, origins: int, later: np.ndarray) -> np.ndarray:
    """A hash of all that the contracts do to each origin. `later` is a hash for each strand."""
    paths = hash_paths(contracts.steps, len(contracts.origin))
    return hash_sets(contracts.origin, scramble(paths) + later, origins)
