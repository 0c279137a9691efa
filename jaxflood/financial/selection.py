"""The part of a book that some events touch, as flat arrays padded to one shape."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxflood.financial.book import NO_TERMS, PADDING, Book, Contracts, Step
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


def pad_alike(books: Sequence[Book]) -> list[Book]:
    """Parts of one book, with each array padded to a power of two that fits them all.

    Pad the losses to `len(book.value)` with zeros. Padded strands are paid 0.
    """

    def room(*arrays: np.ndarray) -> int:
        longest = max(1, *map(len, arrays))
        return 1 << (longest - 1).bit_length()

    lengths = jax.tree.map(room, *books)
    return [pad(book, lengths) for book in books]


def pad(book: Book, lengths: Book) -> Book:
    """Pad each array to its entry in `lengths`, which is `jax.tree.map(len, a_larger_book)`."""

    def with_zeros(array: np.ndarray, length: int) -> np.ndarray:
        return np.pad(array, (0, length - len(array)))

    def marked(padded: Contracts, unpadded: Contracts) -> Contracts:
        is_real = np.arange(len(padded.origin)) < len(unpadded.origin)
        return padded._replace(origin=np.where(is_real, padded.origin, PADDING))

    # A padded strand has the node NO_TERMS, which is 0, and no strand has a padded node.
    padded = jax.tree.map(with_zeros, book, lengths)
    return padded._replace(
        policies=marked(padded.policies, book.policies),
        treaties=tuple(map(marked, padded.treaties, book.treaties)),
    )
