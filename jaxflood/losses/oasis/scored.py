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
from jaxflood.losses.oasis.cases import Cases
from jaxflood.losses.oasis.curves import RELATIVE
from jaxflood.losses.oasis.hits import Links
from jaxflood.losses.oasis.sites import SiteLosses
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray

MAX_MEMBERS = 12  # each is compiled apart
FEW_PIECES = 24  # so many are tried in turn, which is faster than a search
LEAST_TABLE = 1024
WORTH_SPLITTING = 20_000  # members that then need not be drawn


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


class LiveMember(NamedTuple):
    """A member that can be damaged, and which of a row's scores it takes."""

    member: int
    damage_score: int
    hazard_score: int | None
    """None if every intensity is certain."""


def _static() -> Any:
    return field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class SiteLaw:
    """What the rows of one batch share."""

    intensities: _Intensities
    pieces: _Pieces
    members: int = _static()
    live: tuple[LiveMember, ...] = _static()
    most_intensities: int = _static()
    most_pieces: int = _static()
    rule: int = _static()
    coverages: tuple[tuple[int, ...], ...] = _static()
    """The live members of each capped coverage."""

    def losses(
        self, rows: SiteRows, scores: Float[Array, "scores rows replicates"]
    ) -> dict[int, Float[Array, "rows replicates"]]:
        """For each live member."""
        uniforms = jnp.clip(0.5 + 0.5 * jax.lax.erf(scores * 0.5**0.5), 0, 1)
        ratios = {}
        for member, damage_score, hazard_score in self.live:
            intensity = rows.first[:, member, None]
            if hazard_score is not None:
                intensity = _search(
                    self.intensities.upper,
                    first=intensity,
                    last=rows.last[:, member, None],
                    u=uniforms[hazard_score],
                    longest=self.most_intensities,
                )
            damage = self._damage(intensity, uniforms[damage_score])
            ratios[member] = rows.ratio[:, member, None] * damage
        for members in self.coverages:
            shared_back = caps.share_back(self.rule, [ratios[member] for member in members])
            ratios.update(zip(members, shared_back, strict=True))
        return {member: ratio * rows.value[:, member, None] for member, ratio in ratios.items()}

    def _damage(self, intensity: AnyArray, u: Array) -> Array:
        first = _read(self.intensities.first, intensity)
        last = _read(self.intensities.last, intensity)
        is_plain = self.most_intensities == 1 and self.pieces.a is None
        if not is_plain or self.most_pieces > FEW_PIECES:
            piece = _search(self.pieces.upper, first, last, u, longest=self.most_pieces)
            return self._within(piece, u)
        piece = jnp.minimum(first + jnp.arange(self.most_pieces, dtype=first.dtype)[None], last)
        at = jax.tree.map(lambda table: _read(table, piece).T[..., None], self.pieces)
        slope = at.width * at.density
        damage = jnp.zeros_like(u)
        for step in range(self.most_pieces):
            above = u - at.lower[step]
            damage = jnp.where(above >= 0, at.start[step] + slope[step] * above, damage)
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


def by_live_members(losses: SiteLosses) -> list[Int[np.ndarray, " rows"]]:
    """The rows in which only the usual members can be damaged, and the rest, if both are many."""
    is_live = losses.cases.hits.live[losses.cases.hit[losses.case]]
    is_rare = is_live.mean(axis=0) < 0.5
    has_rare = is_live[:, is_rare].any(axis=1)
    if has_rare.all() or np.count_nonzero(~has_rare) * is_rare.sum() < WORTH_SPLITTING:
        return [np.arange(len(is_live))]
    return ragged.partition(has_rare)


def scored_sites(losses: SiteLosses) -> ScoredSites | None:
    """None for sites with too many members."""
    cases = losses.cases
    hits = cases.hits
    struck = np.unique(cases.hit[losses.case])
    live = np.flatnonzero(hits.live[struck].any(axis=0)).tolist()
    if not 0 < len(live) <= MAX_MEMBERS:
        return None
    members = hits.first.shape[1]
    most_intensities = int(hits.number[struck].max())
    hazard = hits.hazard._replace(leader=hits.hazard.leader + members)
    links = Links._make(map(np.hstack, zip(hits.damage, hazard, strict=True)))

    # Draws that have the same uniform in every hit share a score.
    draws = live if most_intensities == 1 else [*live, *(members + member for member in live)]
    columns = [column.tobytes() for column in np.vstack(links.take(struck)).T[draws]]
    example, place = np.unique([columns.index(column) for column in columns], return_inverse=True)
    score = dict(zip(draws, place.tolist(), strict=True))
    coverages = [np.intersect1d(coverage, live).tolist() for coverage in cases.coverages]
    intensities, pieces = _tables(cases)
    law = SiteLaw(
        intensities=jax.tree.map(_on_device, intensities),
        pieces=jax.tree.map(_on_device, pieces),
        members=members,
        live=tuple(LiveMember(at, score[at], score.get(members + at)) for at in live),
        # These two are rounded up, so that kernels recur.
        most_intensities=1 << (most_intensities - 1).bit_length(),
        most_pieces=4 * (int((intensities.last - intensities.first).max()) // 4 + 1),
        rule=cases.rule,
        coverages=tuple(tuple(coverage) for coverage in coverages if coverage),
    )
    return ScoredSites(law, Links._make(column[:, np.take(draws, example)] for column in links))


def _tables(cases: Cases) -> tuple[_Intensities, _Pieces]:
    """Of the curves that the cases use."""
    curves = cases.curves
    options = cases.hits.options
    used, curve = np.unique(options.curve, return_inverse=True)
    counts = (curves.last - curves.first + 1)[used]
    first = ragged.starts(counts)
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
    return _Intensities(options.upper, first[curve], (first + counts - 1)[curve]), pieces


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
