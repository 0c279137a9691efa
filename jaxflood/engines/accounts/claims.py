"""Draw the claims of a tile's rows, and add them to its entries.

On the device, a claim is a rising function of a normal score, which depends only on the seed, the
row's number and the replicate. So other treaties, segments or damage leave its score as it was.
The host draws only the subrisks that claim, which is faster for very many rows that seldom do.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Array, Float, Int, UInt32

from jaxflood.engines.accounts.scoring import Scoring
from jaxflood.engines.accounts.tiles import Feed
from jaxflood.engines.sampling.strata import normal_scores
from jaxflood.financial.dependence import scramble
from jaxflood.kernel_cache import cached
from jaxflood.losses.beta.singles import draw_singles
from jaxflood.losses.factors import Factors
from jaxflood.numerics import ragged

HOST_LINKS = 1024  # at a time, so that temporaries stay in cache
DEVICE_COPIES = 256  # in one call

Claims = Float[Array, "entries replicates"]


class Law(Protocol):
    def losses(self, rows: Any, scores: Array) -> dict[int, Float[Array, "rows replicates"]]:
        """For each member that can lose anything."""


class _Scores(NamedTuple):
    """Each is sqrt(rho) Z + sqrt(1 - rho) e, where the `key` names e."""

    key: UInt32[np.ndarray, "2 scores copies"]
    rho: Float[np.ndarray, "scores copies"]
    factor: Int[np.ndarray, "scores copies"]
    """A row of the tile's table of Z."""


class _Shares(NamedTuple):
    """Each entry gains a share of one member of one copy. An idle link has a share of 0."""

    entry: Int[np.ndarray, "copies members links"]
    share: Float[np.ndarray, "copies members links"]


class _DevicePart(NamedTuple):
    law: Law
    rows: Any
    scores: _Scores
    shares: _Shares


# These are kept apart: fused, a CPU works each score out again at every one of its many uses.


@jax.jit
def scores_kernel(
    scores: _Scores, z: Float[Array, "factors replicates"], first_replicate: Array
) -> Float[Array, "scores copies replicates"]:
    replicate = first_replicate + jnp.arange(z.shape[1], dtype=jnp.uint32)
    bits = _mix(_mix(scores.key[0, ..., None] + replicate[None, None]) ^ scores.key[1, ..., None])
    rho = scores.rho[..., None]
    return jnp.sqrt(rho) * z[scores.factor] + jnp.sqrt(1 - rho) * normal_scores(bits)


@partial(jax.jit, donate_argnums=0)
def add_kernel(claims: Claims, law: Law, rows: Any, scores: Array, shares: _Shares) -> Claims:
    for member, losses in law.losses(rows, scores).items():
        added = shares.share[:, member, :, None] * losses[:, None].astype(claims.dtype)
        claims = claims.at[shares.entry[:, member]].add(added, mode="promise_in_bounds")
    return claims


def _mix(bits: Array) -> Array:
    """A permutation of the 32-bit words, in which each bit moves half of the others."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x21F0AAAD)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x735A2D97)
    return bits ^ (bits >> 15)


@dataclass(frozen=True, eq=False, kw_only=True)
class Drawer:
    """What the draws of all tiles share."""

    seed: int
    factors: Factors
    scorings: Sequence[Scoring | None]
    """For each batch of held rows. None is for one that the host draws."""
    entries: int
    events: int
    """The most in a tile, with padding."""
    width: int
    """Replicates at a time."""
    dtype: str

    def blocks(self, feeds: list[Feed], cells: np.ndarray, replicates: int) -> Iterator[Claims]:
        """The claims of each `width` of replicates in turn. The last may run past the end."""
        on_host = []
        on_device: list[_DevicePart] = []
        for feed in feeds:
            scoring = self.scorings[feed.batch]
            if scoring is None:
                on_host.append(feed)
            else:
                on_device.extend(self._device_parts(feed, scoring, cells))
        rng = np.random.Generator(np.random.SFC64([self.seed, int(cells[0])]))
        for first in range(0, replicates, self.width):
            block = range(replicates)[first : first + self.width]
            claims = self._from_host(on_host, rng, block)
            z = jax.device_put(self._factor_table(cells, block))
            for part in on_device:
                scores = cached(scores_kernel)(part.scores, z, np.uint32(first))
                claims = cached(add_kernel)(claims, part.law, part.rows, scores, part.shares)
            yield claims

    def _from_host(self, feeds: list[Feed], rng: np.random.Generator, block: range) -> Claims:
        if not feeds:
            return jnp.zeros((self.entries, self.width), self.dtype)
        claims = np.zeros((self.entries, self.width))
        factors = {factor: z[:, block.start : block.stop] for factor, z in self.factors.items()}
        for feed in feeds:
            add = _add_members if feed.links.member.any() else _add_claims
            add(claims, feed, rng, len(block), factors)
        return jax.device_put(claims.astype(self.dtype, copy=False))

    def _factor_table(self, cells: np.ndarray, block: range) -> np.ndarray:
        """A row for each factor and event in turn."""
        table = np.zeros((max(len(self.factors), 1), self.events, self.width), np.float32)
        for place, factor in enumerate(sorted(self.factors)):
            z = self.factors[factor][cells, block.start : block.stop]
            table[place, : len(cells), : len(block)] = z
        return table.reshape(-1, self.width)

    def _device_parts(
        self, feed: Feed, scoring: Scoring, cells: np.ndarray
    ) -> Iterator[_DevicePart]:
        """Each subrisk is a copy of its row, with scores of its own."""
        rows = feed.rows
        scored = scoring.of(rows.losses)
        row_of_copy = ragged.owners(scored.copies)
        copy = np.arange(len(row_of_copy)) - ragged.starts(scored.copies)[row_of_copy]
        row_names = scramble(scramble(np.array([self.seed])) + rows.number)
        names = scramble(row_names[row_of_copy] + copy.astype(np.uint64))
        event = np.searchsorted(cells, rows.cell)
        place = np.searchsorted(sorted(self.factors), scored.ties.factor)
        factor = np.where(scored.ties.rho > 0, place * self.events + event[:, None], 0)
        shares = _shares(feed, scoring.members, self.dtype)

        for part in ragged.slices(len(row_of_copy), DEVICE_COPIES):
            row = row_of_copy[part]
            ties = scored.ties.take(row)
            key = scramble(names[part, None] + ties.leader.astype(np.uint64))
            scores = _Scores(
                key=np.stack([key, key >> np.uint64(32)], axis=-1).astype(np.uint32),
                rho=ties.rho.astype(np.float32),
                factor=factor[row].astype(np.int32),
            )
            of_copies = partial(np.take, indices=row, axis=0)
            yield _DevicePart(
                law=scoring.law,
                rows=_padded(jax.tree.map(of_copies, scored.rows)),
                scores=jax.tree.map(np.transpose, _padded(scores)),
                shares=_padded(jax.tree.map(of_copies, shares)),
            )


def _shares(feed: Feed, members: int, dtype: str) -> _Shares:
    """By row."""
    links = feed.links
    source = links.row * members + links.member
    order = np.argsort(source, kind="stable")
    source = source[order]
    place = np.arange(len(source)) - np.searchsorted(source, source)
    shape = len(feed.rows.cell), members, feed.most_links
    shares = _Shares(np.zeros(shape, np.int32), np.zeros(shape, dtype))
    at = links.row[order], links.member[order], place
    shares.entry[at] = links.entry[order]
    shares.share[at] = links.share[order]
    return shares


def _add_claims(
    claims: np.ndarray, feed: Feed, rng: np.random.Generator, replicates: int, factors: Factors
) -> None:
    """For rows of one member, whose cost follows the claims alone."""
    rows = feed.rows
    shares = _shares(feed, members=1, dtype="float64")
    starts = shares.entry[:, 0].T.astype(np.intp) * claims.shape[1]
    drawn = draw_singles(rows.losses, rng, replicates)
    drawn = drawn or rows.losses.draw_given(rng, replicates, factors, rows.cell)
    for row, replicate, amount in drawn:
        for start, share in zip(starts, shares.share[:, 0].T, strict=True):
            place, added = np.broadcast_arrays(start[row] + replicate, share[row] * amount)
            np.add.at(claims.ravel(), place.ravel(), added.ravel())


def _add_members(
    claims: np.ndarray, feed: Feed, rng: np.random.Generator, replicates: int, factors: Factors
) -> None:
    link_counts = np.bincount(feed.links.row, minlength=len(feed.rows.cell))
    for part in ragged.slices_by_cost(link_counts, HOST_LINKS):
        rows = feed.rows.take(part)
        links = feed.links.take(slice(*np.searchsorted(feed.links.row, [part.start, part.stop])))
        by_member = rows.losses.simulate_members(rng, rows.cell, replicates, factors)
        by_member = by_member.reshape(-1, replicates)
        entries, entry = np.unique(links.entry, return_inverse=True)
        source = links.member * len(rows.cell) + links.row - part.start
        shape = len(entries), len(by_member)
        matrix = scipy.sparse.csr_array((links.share, (entry, source)), shape=shape)
        claims[entries, :replicates] += matrix @ by_member


def _padded(arrays: Any) -> Any:
    def with_zeros(array: np.ndarray) -> np.ndarray:
        longer = np.zeros((DEVICE_COPIES, *array.shape[1:]), array.dtype)
        longer[: len(array)] = array
        return longer

    return jax.tree.map(with_zeros, arrays)
