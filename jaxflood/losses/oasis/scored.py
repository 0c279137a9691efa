"""The loss of each member of an Oasis site as a function of normal scores, in pure JAX.

It is the arithmetic of `SiteLosses.simulate_members`, in single precision, as Oasis's own is.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.losses.oasis import caps
from jaxflood.losses.oasis.curves import RELATIVE
from jaxflood.losses.oasis.hits import Links
from jaxflood.losses.oasis.sites import SiteLosses
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray

MAX_MEMBERS = 12  # each is compiled apart
FEW_PIECES = 24  # so many are tried in turn, which is faster than a search
LEAST_TABLE = 1024


class SiteRows(NamedTuple):
    """A row of zeros loses nothing."""

    first: Int[AnyArray, "rows members"]
    last: Int[AnyArray, "rows members"]
    """The member's run of intensities."""
    ratio: Float[AnyArray, "rows members"]
    """The share of its value that one unit of damage takes."""
    value: Float[AnyArray, "rows members"]
    """With any amplification."""


class _Intensities(NamedTuple):
    upper: Float[AnyArray, " intensities"]
    first: Int[AnyArray, " intensities"]
    last: Int[AnyArray, " intensities"]
    """The run of pieces of its curve."""


class _Pieces(NamedTuple):
    lower: Float[AnyArray, " pieces"]
    upper: Float[AnyArray, " pieces"]
    density: Float[AnyArray, " pieces"]
    start: Float[AnyArray, " pieces"]
    width: Float[AnyArray, " pieces"]
    a: Float[AnyArray, " pieces"] | None
    """As in `Bins`, or None if damage is uniform within every bin."""


def _static() -> Any:
    return field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class SiteLaw:
    """What the rows of one batch share."""

    intensities: _Intensities
    pieces: _Pieces
    damage_score: tuple[int, ...] = _static()
    hazard_score: tuple[int, ...] = _static()
    """Which score each member takes. There is none of hazard if every intensity is certain."""
    most_intensities: int = _static()
    most_pieces: int = _static()
    rule: int = _static()
    coverages: tuple[tuple[int, ...], ...] = _static()

    def losses(
        self, rows: SiteRows, scores: Float[Array, "scores rows replicates"]
    ) -> Float[Array, "members rows replicates"]:
        uniforms = [0.5 + 0.5 * jax.lax.erf(score * 0.5**0.5) for score in scores]
        ratios = []
        for member, score in enumerate(self.damage_score):
            intensity = rows.first[:, member, None]
            if self.hazard_score:
                intensity = _search(
                    self.intensities.upper,
                    first=intensity,
                    last=rows.last[:, member, None],
                    u=uniforms[self.hazard_score[member]],
                    longest=self.most_intensities,
                )
            ratios.append(rows.ratio[:, member, None] * self._damage(intensity, uniforms[score]))
        for members in self.coverages:
            shared_back = caps.share_back(self.rule, [ratios[member] for member in members])
            for member, ratio in zip(members, shared_back, strict=True):
                ratios[member] = ratio
        return jnp.stack([ratio * rows.value[:, at, None] for at, ratio in enumerate(ratios)])

    def _damage(self, intensity: AnyArray, u: Array) -> Array:
        first = _read(self.intensities.first, intensity)
        last = _read(self.intensities.last, intensity)
        if self.hazard_score or self.pieces.a is not None or self.most_pieces > FEW_PIECES:
            piece = _search(self.pieces.upper, first, last, u, longest=self.most_pieces)
            return self._within(piece, u)
        damage = self._within(first, u)
        for step in range(1, self.most_pieces):
            piece = jnp.minimum(first + step, last)
            damage = jnp.where(u >= _read(self.pieces.lower, piece), self._within(piece, u), damage)
        return damage

    def _within(self, piece: Array, u: Array) -> Array:
        """As `Curves.damage`."""
        at = jax.tree.map(lambda table: _read(table, piece), self.pieces)
        s = (u - at.lower) * at.density
        if at.a is not None:
            b = 1 - at.a
            root = jnp.sqrt(jnp.maximum(b * b + 4 * at.a * s, 0))
            s = jnp.where(b > 0, 2 * s, root - b) / jnp.where(b > 0, b + root, 2 * at.a)
        return at.start + at.width * s


class ScoredSites(NamedTuple):
    law: SiteLaw
    links: Links
    """By hit and score. The leaders of the hazard are numbered after those of the damage."""

    def rows(self, losses: SiteLosses) -> SiteRows:
        cases = losses.cases
        hit = cases.hit[losses.case]
        value = cases.mixes[cases.mix[losses.case], :, RELATIVE]
        return SiteRows(
            first=cases.hits.first[hit].astype(np.int32),
            last=(cases.hits.first + cases.hits.number - 1)[hit].astype(np.int32),
            ratio=(cases.unit_losses(losses.case) / value).astype(np.float32),
            value=(value * cases.hits.gain[hit] * losses.size[:, None]).astype(np.float32),
        )


def scored_sites(losses: SiteLosses) -> ScoredSites | None:
    """None for sites with too many members."""
    cases = losses.cases
    hits = cases.hits
    members = hits.first.shape[1]
    if members > MAX_MEMBERS:
        return None
    links = hits.damage
    if (hits.number > 1).any():
        hazard = hits.hazard._replace(leader=hits.hazard.leader + members)
        links = Links._make(map(np.hstack, zip(hits.damage, hazard, strict=True)))
    # Members that have the same uniform in every hit share a score.
    columns = [column.tobytes() for column in np.vstack(links).T]
    example, score = np.unique([columns.index(column) for column in columns], return_inverse=True)

    curves = cases.curves
    used, curve = np.unique(hits.options.curve, return_inverse=True)
    counts = (curves.last - curves.first + 1)[used]
    first = ragged.starts(counts)
    intensities = _Intensities(hits.options.upper, first[curve], (first + counts - 1)[curve])
    piece = ragged.ranges(curves.first[used], counts)
    bin_ = curves.bin[piece]
    pieces = _Pieces(
        lower=curves.lower[piece],
        upper=curves.upper[piece],
        density=1 / curves.probability[piece].clip(min=1e-30),
        start=curves.bins.start[bin_],
        width=curves.bins.width[bin_],
        a=curves.bins.a[bin_] if curves.bins.a.any() else None,
    )
    law = SiteLaw(
        intensities=jax.tree.map(_on_device, intensities),
        pieces=jax.tree.map(_on_device, pieces),
        damage_score=tuple(score[:members].tolist()),
        hazard_score=tuple(score[members:].tolist()),
        most_intensities=1 << int(hits.number.max() - 1).bit_length(),
        most_pieces=4 * -(-int(counts.max()) // 4),  # rounded up, so that kernels recur
        rule=cases.rule,
        coverages=tuple(tuple(coverage.tolist()) for coverage in cases.coverages),
    )
    return ScoredSites(law, Links._make(column[:, example] for column in links))


def _on_device(table: np.ndarray) -> Array:
    length = max(1 << (len(table) - 1).bit_length(), LEAST_TABLE)
    dtype = np.float32 if table.dtype.kind == "f" else np.int32
    return jax.device_put(np.pad(table.astype(dtype), (0, length - len(table))))


def _read(table: AnyArray, position: AnyArray) -> Array:
    return jnp.asarray(table).at[position.astype(jnp.uint32)].get(mode="promise_in_bounds")


def _search(upper: AnyArray, first: AnyArray, last: AnyArray, u: Array, longest: int) -> Array:
    """As `ragged.search`, in lists of up to `longest`."""
    position = jnp.broadcast_to(first, u.shape)
    for power in reversed(range((longest - 1).bit_length())):
        stride = 2**power
        probe = jnp.minimum(position + (stride - 1), last)
        position = jnp.where(_read(upper, probe) <= u, position + stride, position)
    return jnp.minimum(position, last)
