"""Index arithmetic for lists of unequal length, held end to end in flat arrays."""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise

import numpy as np


def starts(counts: np.ndarray) -> np.ndarray:
    """Where each list begins."""
    return np.cumsum(counts) - counts


def ranges(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges from each `first`, of length `counts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(first - starts(counts), counts)


def owners(counts: np.ndarray) -> np.ndarray:
    """For each element, the list that it is in."""
    return np.repeat(np.arange(len(counts)), counts)


def slices_by_cost(cost: np.ndarray, budget: int) -> list[slice]:
    """Consecutive slices, each of which costs less than `budget` plus its last element."""
    budgets_spent = starts(cost) // budget
    cuts = np.flatnonzero(np.diff(budgets_spent, prepend=-1))
    return [slice(start, stop) for start, stop in pairwise([*cuts, len(cost)])]


def run_starts(*labels: np.ndarray) -> np.ndarray:
    """Where each run starts, in which none of the `labels` changes."""
    if not len(labels[0]):
        return np.zeros(0, np.intp)
    changes = reduce(np.logical_or, (label[1:] != label[:-1] for label in labels))
    return np.append(0, np.flatnonzero(changes) + 1)


def slices(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of `step` elements, which cover `length` of them."""
    return (slice(start, start + step) for start in range(0, length, step))


def owners_in_pieces(counts: np.ndarray, step: int) -> Iterator[np.ndarray]:
    """The result of `owners(counts)`, in pieces of at most `step` elements."""
    edges = np.concatenate([[0], np.cumsum(counts)])
    for piece in slices(edges[-1], step):
        first_list, last_list = np.searchsorted(edges, [piece.start, piece.stop], side="right") - 1
        edges_in_piece = edges[first_list : last_list + 2].clip(piece.start, piece.stop)
        counts_in_piece = np.diff(edges_in_piece)
        lists = np.arange(first_list, first_list + len(counts_in_piece))
        yield np.repeat(lists, counts_in_piece)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix's sorted distinct rows, and where each row went. Far faster than `np.unique`."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    inverse = np.empty(len(rows), np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return ordered[is_new], inverse


def search(upper: np.ndarray, first: np.ndarray, last: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The first position from `first` to `last` whose `upper` exceeds `u`, or else `last`.

    It is a binary search of many sorted lists at once.
    """
    longest = int((last - first).max(initial=0))
    position = np.broadcast_to(first, u.shape)
    for power in reversed(range(longest.bit_length())):
        stride = 2**power
        probe = np.minimum(position + (stride - 1), last)
        is_further = upper.take(probe) <= u
        position = position + is_further * stride  # `np.where` is slower on random flags
    return np.minimum(position, last)


def partition(labels: np.ndarray) -> list[np.ndarray]:
    """The positions that hold each distinct label, in order of label."""
    order = np.argsort(labels, kind="stable")
    cuts = np.flatnonzero(np.diff(labels[order])) + 1
    return np.split(order, cuts)


def first_equal_column(rows: np.ndarray) -> np.ndarray:
    """For each element of a matrix, the first column of its row that holds the same value."""
    order = np.argsort(rows, axis=1, kind="stable")
    ordered = np.take_along_axis(rows, order, axis=1)
    is_new = np.pad(ordered[:, 1:] != ordered[:, :-1], [(0, 0), (1, 0)])
    columns = np.arange(rows.shape[1])
    run_start = np.maximum.accumulate(np.where(is_new, columns, 0), axis=1)
    first_in_order = np.take_along_axis(order, run_start, axis=1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, first_in_order, axis=1)
    return first


def connected(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Label the connected components of a bipartite graph, link by link.

    Link i joins the node `one[i]` to the node `other[i]`. Links that share a node, directly or
    through other links, get the same label.
    """
    label = one
    while True:
        previous = label
        label = _least_at_node(other, label)[other]
        least = _least_at_node(one, label)
        label = least[one]
        label = least[label]  # a label is a node too, and following it shortens long chains
        if (label == previous).all():
            return label


def _least_at_node(node: np.ndarray, label: np.ndarray) -> np.ndarray:
    """For each node, the least label of the links that meet there."""
    least = np.full(node.max(initial=0) + 1, label.max(initial=0))
    np.minimum.at(least, node, label)
    return least


def compress(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `keys`, which are below `size`, in order; and each key's position among them."""
    if size > 16 * len(keys):  # the keys are so sparse that sorting is faster than a table
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(size, bool)
    seen[keys] = True
    position = np.cumsum(seen, dtype=np.int32) - 1
    return np.flatnonzero(seen), position[keys]
