"""The part of a book that some leaves or strands touch."""

from dataclasses import replace

import numpy as np

from jaxflood.financial.book import NO_TERMS, Book, Contracts, Step
from jaxflood.numerics import ragged


def take(book: Book, leaves: np.ndarray, event: np.ndarray | None = None) -> Book:
    """The book whose leaf i is `leaves[i]`, struck by `event[i]`. It pays as if the rest lost 0.

    Each event gets nodes of its own, so one call of `settle` pays them all. Events count from 0,
    and none may have a leaf twice. The cost follows the leaves taken, and not the whole book.
    """
    event = np.zeros(len(leaves), np.int64) if event is None else event.astype(np.int64)
    sites = tuple(_take_step(step, leaves, event) for step in book.sites)
    policies, strands = _take_contracts(book.policies, leaves, event)
    event = event[policies.origin]
    treaties = tuple(_take_contracts(stage, strands, event)[0] for stage in book.treaties)
    return Book(book.value[leaves], sites, policies, treaties)


def strands_from(origin: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in the sorted `origin` of each chosen value, and which of `chosen` each has."""
    chosen = chosen.astype(origin.dtype)  # or NumPy would convert the whole book's array
    first = np.searchsorted(origin, chosen, side="left")
    counts = np.searchsorted(origin, chosen, side="right") - first
    return ragged.ranges(first, counts), ragged.owners(counts)


def keep_strands(contracts: Contracts, is_kept: np.ndarray) -> Contracts:
    """The contracts on only some strands, such as those of the treaties in force on a date."""
    strands = np.flatnonzero(is_kept)
    event = np.zeros(len(strands), np.int64)
    steps = tuple(_take_step(step, strands, event) for step in contracts.steps)
    return Contracts(contracts.origin[strands], contracts.contract[strands], steps)


def _take_contracts(
    contracts: Contracts, origins: np.ndarray, event: np.ndarray
) -> tuple[Contracts, np.ndarray]:
    """The contracts on these origins, and the number that each of their strands had."""
    strands, origin = strands_from(contracts.origin, origins)
    steps = tuple(_take_step(step, strands, event[origin]) for step in contracts.steps)
    return Contracts(origin.astype(np.int32), contracts.contract[strands], steps), strands


def _take_step(step: Step, strands: np.ndarray, event: np.ndarray) -> Step:
    node = step.node[strands]
    keys = np.where(node == NO_TERMS, NO_TERMS, event * step.nodes + node)
    size = (int(event.max(initial=0)) + 1) * step.nodes
    distinct, position = ragged.compress(np.append(NO_TERMS, keys), size)
    clause = step.clause.take(distinct % step.nodes)
    return replace(step, node=position[1:].astype(np.int32), clause=clause)
