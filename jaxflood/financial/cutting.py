"""Cut a book in two: the terms that fold into single losses, and those on pools of such losses.

    folded = cut.below.by_leaf(settle(cut.below, losses).net)
    pools = Grouping(cut.pool, len(cut.above.value)).total(folded)

The net losses of `settle(cut.above, pools)` then have the same total as those of the whole book.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxflood.financial.book import NO_TERMS, Book, Contracts, Step, with_terms
from jaxflood.financial.dependence import (
    MANY,
    any_within,
    hash_contracts,
    hash_paths,
    scramble,
    sole_sources,
)
from jaxflood.financial.falling import find_falls
from jaxflood.financial.selection import keep_strands, strands_from, take


class Cut(NamedTuple):
    below: Book
    """It has the book's leaves, each with one strand. No node of it that bends mixes sources."""
    above: Book
    """Its leaves are the pools."""
    pool: Int[np.ndarray, " leaves"]
    height: Int[np.ndarray, " leaves"]
    """How much of the book is below the cut, as `foldable_heights` counts."""
    label: Int[np.ndarray, " strands"]
    """For the policies of `above`."""


def without_idle_cessions(book: Book) -> Book:
    """Leave out of each treaty the risks that are too small to reach it, so that they can pool.

    No leaf may lose more than its value.
    """
    most = book.value[book.policies.origin]
    for step in book.policies.steps:  # a refund may be shared back in any way
        most = np.where(step.clause.has_bounds[step.node], np.inf, most)
    treaties = []
    for stage in book.treaties:
        is_idle = np.zeros(len(stage.origin), bool)
        if stage.steps and not any(step.has_bounds for step in stage.steps):
            first = stage.steps[0]
            is_idle = (first.total(most[stage.origin]) <= first.clause.rule.deductible)[first.node]
        treaties.append(keep_strands(stage, ~is_idle))
    return book._replace(treaties=tuple(treaties))


def foldable_heights(book: Book, source: Int[np.ndarray, " leaves"]) -> Int[np.ndarray, " leaves"]:
    """How far up the book each leaf's loss stays a non-decreasing function of its source alone.

    Each of `book.sites` counts 1, then the policies count 1, then each of `book.treaties`. The
    leaves of a source have one height. Only a leaf with one policy layer folds past the sites.
    """
    leaves = len(source)
    origin = book.policies.origin
    sources = sole_sources(book, source)
    falls = find_falls(book)
    is_stopped = np.zeros(leaves, bool)
    height = np.zeros(leaves, np.int32)
    for sole, fall in zip(sources.sites, falls.sites, strict=True):
        is_stopped |= (sole == MANY) | (fall > 0)
        height += ~is_stopped
    is_stopped |= np.bincount(origin, minlength=leaves) != 1
    stages = zip([sources.insured, *sources.net], [falls.insured, *falls.net], strict=True)
    for sole, fall in stages:
        is_stopped |= any_within(origin, (sole == MANY) | (fall > 0), leaves)
        height += ~is_stopped
    height = _least_by_source(height, source)

    # A minimum or maximum deductible needs what the terms below it withheld, which a cut loses.
    is_needed = np.zeros(leaves, bool)
    for position, step in enumerate(book.sites):
        is_needed |= step.clause.has_bounds[step.node] & (height <= position)
    for step in book.policies.steps:
        is_bounded = any_within(origin, step.clause.has_bounds[step.node], leaves)
        is_needed |= is_bounded & (height <= len(book.sites))
    return _least_by_source(np.where(is_needed, 0, height), source)


def _least_by_source(height: np.ndarray, source: np.ndarray) -> np.ndarray:
    least = np.full(source.max(initial=0) + 1, height.max(initial=0))
    np.minimum.at(least, source, height)
    return least[source]


def cut_book(book: Book, height: np.ndarray, label: np.ndarray | None = None) -> Cut:
    """Cut at `foldable_heights`, or at 0 for the sources that are to stay whole.

    Leaves join a pool if all the terms above treat them alike, and their strands under the policies
    have the same `label`.
    """
    leaves = len(book.value)
    origin = book.policies.origin
    strand_height = height[origin] - len(book.sites)  # 1 takes in the policies
    sites = list(enumerate(book.sites))
    treaties = list(enumerate(book.treaties, 1))

    is_folded = strand_height > 0
    strand_of_leaf = np.zeros(leaves, int)
    strand_of_leaf[origin] = np.arange(len(origin))
    folded_steps = [
        _only(replace(step, node=step.node[strand_of_leaf]), height > len(book.sites))
        for step in book.policies.steps
    ]
    folded_treaties = [
        keep_strands(stage, strand_height[stage.origin] > number) for number, stage in treaties
    ]
    below = Book(
        value=book.value,
        sites=with_terms(_only(step, height > position) for position, step in sites),
        policies=Contracts(
            origin=np.arange(leaves, dtype=np.int32),
            contract=np.zeros(leaves, np.int32),
            steps=with_terms(folded_steps),
        ),
        treaties=tuple(stage._replace(origin=origin[stage.origin]) for stage in folded_treaties),
    )

    open_steps = with_terms(_only(step, ~is_folded) for step in book.policies.steps)
    rest = Book(
        value=book.value,
        sites=with_terms(_only(step, height <= position) for position, step in sites),
        policies=book.policies._replace(steps=open_steps),
        treaties=tuple(
            keep_strands(stage, strand_height[stage.origin] <= number) for number, stage in treaties
        ),
    )
    label = np.zeros(len(origin), int) if label is None else label
    hashes = _hash_leaves(rest, label)
    _, first_leaf, pool = np.unique(hashes, return_index=True, return_inverse=True)
    above = take(rest, first_leaf)._replace(value=np.bincount(pool, weights=book.value))
    strands, _ = strands_from(origin, first_leaf)
    return Cut(below, above, pool, height, label[strands])


def _only(step: Step, is_kept: np.ndarray) -> Step:
    """The step with no terms for the other strands."""
    return Step.of(step.name, np.where(is_kept, step.node, NO_TERMS), step.clause)


def _hash_leaves(book: Book, label: np.ndarray) -> np.ndarray:
    """A hash of all that the book does to each leaf."""
    leaves = len(book.value)
    reinsured = scramble(label)
    for treaties in book.treaties:
        of_treaty = scramble(treaties.contract)  # so that each treaty's recovery is kept too
        reinsured = scramble(reinsured) + hash_contracts(treaties, len(reinsured), of_treaty)
    insured = hash_contracts(book.policies, leaves, reinsured)
    return scramble(hash_paths(book.sites, leaves)) + insured
