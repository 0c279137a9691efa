"""The cumulants of laws, added up over independent blocks whose integrals are shared and cached.

Y is a loss less its least. An array of cumulants has the order k on its first axis, for k = 1 to 4.
Order 0 holds log P(Y = 0), which also adds over independent blocks.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.special import binom

from jaxflood.losses.oasis.blocks import POWERS, Blocks, Structure, raw_moments
from jaxflood.losses.oasis.curves import Curves
from jaxflood.losses.oasis.grid import Grid
from jaxflood.losses.oasis.laws import Laws
from jaxflood.numerics import ragged

MAX_CACHED = 5_000_000  # numbers, for one model
_LOG_ZERO = -1e3  # finite, so that sums and products of it are never NaN
_CACHES: WeakKeyDictionary[Curves, "_Cache"] = WeakKeyDictionary()


class _Expansion(NamedTuple):
    """A block's k-th cumulant is `size`^k times the sum of `share` times those of `basis[part]`.

    `part` and `share` have shape (blocks, parts). The first part leaves no channel out.
    """

    size: np.ndarray
    basis: Blocks
    part: np.ndarray
    share: np.ndarray


def cumulants(curves: Curves, rule: int, laws: Laws, grid: Grid) -> np.ndarray:
    """The cumulants of Y, by order, law and node."""
    totals = np.zeros((POWERS, len(laws.live), grid.size))
    cache = _CACHES.setdefault(curves, _Cache())
    for structure, law, blocks in _split(rule, laws):
        expansion = _expand(structure, blocks)
        basis_cumulants = cache.cumulants(curves, structure, expansion.basis, grid)
        shape = (len(laws.live), len(expansion.basis.curve))
        for k in range(POWERS):
            if k == 0:  # P(Y = 0) is the same for every mix that leaves no channel out
                part = expansion.part[:, :1]
                coefficient = np.ones(part.shape)
            else:
                part = expansion.part
                coefficient = expansion.share * expansion.size[:, None] ** k
            entries = (np.repeat(law, part.shape[1]), part.ravel())
            matrix = sparse.csr_array((coefficient.ravel(), entries), shape=shape)
            totals[k] += matrix @ basis_cumulants[k]
    return totals


def to_raw_moments(stack: np.ndarray, offset: np.ndarray) -> None:
    """In place, turn the cumulants of Y into E[X^k; X > 0], where X = Y + offset."""
    log_none, mean, variance, third, fourth = stack
    mean += offset
    square = mean * mean
    fourth += mean * (4 * third + mean * (6 * variance + square)) + 3 * variance * variance
    third += mean * (3 * variance + square)
    variance += square
    log_none[:] = np.where(offset > 0, 1, -np.expm1(log_none))


def _from_raw_moments(raw: np.ndarray) -> np.ndarray:
    """The cumulants of Y by block, order and node, from E[Y^k; Y > 0] by k, block and node."""
    chance, m, m2, m3, m4 = raw
    log_none = np.log1p(-chance, out=np.full_like(chance, _LOG_ZERO), where=chance < 1)
    variance = m2 - m * m
    third = m3 - m * (3 * m2 - 2 * m * m)
    fourth = m4 - m * (4 * m3 - m * (6 * m2 - 3 * m * m)) - 3 * variance * variance
    return np.stack([log_none, m, variance, third, fourth], axis=1)


def _split(rule: int, laws: Laws) -> Iterator[tuple[Structure, np.ndarray, Blocks]]:
    """Split laws into blocks. For each structure, give its blocks and the law of each."""
    # An entry is a live member of a law. Its group and channel are numbered across all the laws.
    law, member = np.nonzero(laws.live)
    law_offset = law * laws.live.shape[1]
    group = law_offset + laws.group[law, member]
    channel = law_offset + laws.channel[law, member]
    block = ragged.connected(group, channel)
    by_block = np.argsort(block, kind="stable")
    _, starts, sizes = np.unique(block[by_block], return_index=True, return_counts=True)

    for size in np.unique(sizes):
        entries = by_block[starts[sizes == size, None] + np.arange(size)]  # (blocks, members)
        at = (law[entries], member[entries])
        blocks = laws.members.take(at)
        factor = laws.factor[at]
        capped = laws.capped[at]
        leader = ragged.first_equal_column(group[entries])
        other_factor = np.take_along_axis(factor, leader, axis=1) != factor
        other_rho = np.take_along_axis(blocks.rho, leader, axis=1) != blocks.rho
        mixed = (other_factor | other_rho).any(axis=1)
        group_number = _numbered(leader)
        channel_number = _numbered(ragged.first_equal_column(channel[entries]))

        _, structure_of = ragged.distinct(
            np.column_stack([mixed, group_number, channel_number, capped, factor])
        )
        for alike in ragged.partition(structure_of):
            example = alike[0]
            structure = Structure(
                rule=rule,
                mixed=bool(mixed[example]),
                group=tuple(group_number[example].tolist()),
                channel=tuple(channel_number[example].tolist()),
                capped=tuple(capped[example].tolist()),
                factor=tuple(factor[example].tolist()),
            )
            yield structure, law[entries[alike, 0]], blocks.take(alike)


def _numbered(first: np.ndarray) -> np.ndarray:
    """Number the sets of each row from 0, given the first column of each column's set."""
    count = np.cumsum(first == np.arange(first.shape[1]), axis=1)
    return np.take_along_axis(count, first, axis=1) - 1


def _expand(structure: Structure, blocks: Blocks) -> _Expansion:
    """Write the cumulants of many blocks in terms of those of a few.

    With weights w that sum to 1, a cumulant is a polynomial in w of degree at most 4. So it is
    fixed by its values at the mixes b / 4, for whole numbers b, and Lagrange's formula gives it:
    the share of b is the product over the channels of binomial(4 w, b).
    """
    channel = np.array(structure.channel)
    _, first_members = np.unique(channel, return_index=True)
    channels = len(first_members)
    weight = blocks.weight[:, first_members]
    size = weight.sum(axis=1)
    mix = weight / size[:, None]

    # A pattern is all that describes a block but its weights.
    patterns, pattern = ragged.distinct(
        np.hstack([blocks.curve, blocks.rho, blocks.scale, blocks.gain, blocks.low])
    )
    pairs, pair = ragged.distinct(np.column_stack([pattern, mix]))
    lattice_size = binom(channels + 3, 4)
    if len(pairs) <= 2 * lattice_size * len(patterns):  # so few that each can be integrated
        example = _examples(pair, len(pairs))
        basis = blocks.take(example)._replace(weight=mix[example][:, channel])
        return _Expansion(size, basis, part=pair[:, None], share=np.ones((len(pair), 1)))

    picks = combinations_with_replacement(range(channels), 4)
    lattice = np.array([np.bincount(pick, minlength=channels) for pick in picks])
    even_mix = np.full(channels, 1 / channels)  # only for P(Y = 0), so its share is 0
    basis_mixes = np.vstack([even_mix, lattice / 4])[:, channel]
    example = _examples(pattern, len(patterns)).repeat(len(basis_mixes))
    lagrange = binom(4 * mix[:, None], lattice).prod(axis=2)
    return _Expansion(
        size=size,
        basis=blocks.take(example)._replace(weight=np.tile(basis_mixes, (len(patterns), 1))),
        part=pattern[:, None] * len(basis_mixes) + np.arange(len(basis_mixes)),
        share=np.pad(lagrange, [(0, 0), (1, 0)]),
    )


def _examples(label: np.ndarray, labels: int) -> np.ndarray:
    """For each label from 0, the position of one row that has it."""
    example = np.empty(labels, np.intp)
    example[label] = np.arange(len(label))
    return example


class _Cache:
    """The cumulants of the blocks met lately, since batch after batch meets the same ones."""

    def __init__(self) -> None:
        self._tables: dict[tuple[Structure, Grid], dict[bytes, np.ndarray]] = {}
        self._numbers = 0

    def cumulants(
        self, curves: Curves, structure: Structure, blocks: Blocks, grid: Grid
    ) -> np.ndarray:
        """The cumulants of Y, by order, block and node."""
        if self._numbers > MAX_CACHED:
            self._tables = {}  # not cleared, since another thread may still be using it
            self._numbers = 0
        table = self._tables.setdefault((structure, grid), {})
        keys = [row.tobytes() for row in np.hstack(blocks)]
        missing = [index for index, key in enumerate(keys) if key not in table]
        if missing:
            raw = raw_moments(curves, structure, blocks.take(np.array(missing)), grid)
            computed = _from_raw_moments(raw)
            table.update(zip((keys[index] for index in missing), computed, strict=True))
            overhead = len(keys[0]) // 8 + 32  # of an entry, counted in numbers
            self._numbers += computed.size + len(missing) * overhead
        return np.stack([table[key] for key in keys], axis=1)
