"""Rows that have several possible depths, each with its own Beta law of damage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxflood.financial.rule import Rule
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.device import by_rows
from jaxflood.losses.terms import ByTerm, Terms, mixed
from jaxflood.numerics import ragged

ByDepth = Float[np.ndarray, " depths"]  # the depths of all the rows, end to end

_DEPTHS_AT_A_TIME = 1 << 14  # so that temporaries stay in cache
_RATIO_TOLERANCE = 1e-13  # of a quantile that is found as a root


@dataclass(frozen=True, eq=False)
class DepthMixture(LossModel):
    """Each subrisk of a row meets at most one of its depths, and loses by that depth's law.

    The fields mean what they do in `BetaLosses`, but the last three run over depths.
    """

    value: ByRow
    subrisks: ByRow
    depths: Int[np.ndarray, " rows"]
    """How many each row has, which is at least 1."""
    probability: ByDepth
    """It is 0 where a depth does no damage. Those of a row sum to at most 1."""
    damage_mean: ByDepth
    spread: ByDepth

    def terms(self) -> Terms:
        return self._mixed(self._flooded().terms())

    def layered(self, layer: Rule) -> Terms:
        return self._mixed(self._flooded().layered(layer.take(self._row_of_depth)))

    def damage_slopes(self, layer: Rule | None = None) -> Terms:
        flooded = self._flooded()
        if layer is None:
            by_depth = flooded.terms()
        else:
            layer = layer.take(self._row_of_depth)
            by_depth = flooded.layered(layer)
        slopes = flooded.damage_slopes(layer)

        table = np.empty((len(Terms._fields), len(self.value)))
        for rows, depth in self._tables():
            arguments = jax.tree.map(partial(_padded, depth), (by_depth, slopes, self.probability))
            rows_at_a_time = max(_DEPTHS_AT_A_TIME // _padded_count(len(depth)), 1)
            table[:, rows] = np.stack(by_rows(_mixed_slopes, *arguments, rows=rows_at_a_time))
        return Terms._make(table)

    def take(self, rows: slice | Int[np.ndarray, " taken"]) -> "DepthMixture":
        depth = ragged.ranges(self._first_depth[rows], self.depths[rows])
        return DepthMixture(
            value=self.value[rows],
            subrisks=self.subrisks[rows],
            depths=self.depths[rows],
            probability=self.probability[depth],
            damage_mean=self.damage_mean[depth],
            spread=self.spread[depth],
        )

    def shifted(self, shift: float, *, balanced: bool = False) -> "DepthMixture":
        by_depth = np.broadcast_to(shift, self.depths.shape).repeat(self.depths)
        ratios = self._ratios.shifted(by_depth, balanced=balanced)  # type: ignore[arg-type]
        return replace(self, damage_mean=ratios.damage_mean)

    def exceedance(self, x: Points) -> Points:
        value = self.value / self.subrisks
        chance = self._ratio_exceedance(x / np.where(value > 0, value, 1))
        return np.where(value > 0, chance, 0)

    def exceeded(self, chance: ByRow) -> ByRow:
        from scipy.optimize.elementwise import find_root  # SciPy is slow to import

        chance_of_damage = self._ratio_exceedance(np.zeros(len(self.value)))
        chance = np.minimum(np.maximum(chance, np.finfo(float).tiny), chance_of_damage)
        ratio = np.where(chance > 0, self._atom_at(chance), 0)

        def excess(trial_ratio: ByRow, rows: np.ndarray) -> ByRow:
            return self.take(rows)._ratio_exceedance(trial_ratio) / chance[rows] - 1

        between_atoms = np.flatnonzero(np.isnan(ratio))
        if len(between_atoms):
            tolerances = {"xatol": _RATIO_TOLERANCE}
            with np.errstate(over="ignore", invalid="ignore"):  # it then bisects
                root = find_root(excess, (0.0, 1.0), args=(between_atoms,), tolerances=tolerances)
            ratio[between_atoms] = root.x
        return ratio * (self.value / self.subrisks)

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        """Draw which subrisks flood, as if each lost all its value; then each depth and ratio."""
        wet_chance = np.add.reduceat(self.probability, self._first_depth)
        total_losses = BetaLosses(
            probability=np.minimum(wet_chance, 1),
            value=self.value,
            subrisks=self.subrisks,
            damage_mean=np.ones(len(self.value)),
            spread=np.zeros(len(self.value)),
        )
        cumulative = np.empty(len(self.probability))
        for _, depth in self._tables():
            cumulative[depth] = self.probability[depth].cumsum(axis=0)

        for claims in total_losses.draw(rng, replicates):
            first = self._first_depth[claims.row]
            last = first + self.depths[claims.row] - 1
            uniform = rng.random(len(first)) * cumulative[last]
            depth = ragged.search(cumulative, first, last, uniform)
            ratio = self._ratios.take(depth).draw_damage(rng, np.arange(len(depth)))
            yield claims._replace(amount=claims.amount * ratio)

    @cached_property
    def _first_depth(self) -> Int[np.ndarray, " rows"]:
        return ragged.starts(self.depths)

    @cached_property
    def _row_of_depth(self) -> Int[np.ndarray, " depths"]:
        return ragged.owners(self.depths)

    @cached_property
    def _ratios(self) -> BetaLosses:
        """A row for each depth, whose loss is the damage ratio."""
        ones = np.ones(len(self.probability))
        return BetaLosses(
            probability=self.probability,
            value=ones,
            subrisks=ones,
            damage_mean=self.damage_mean,
            spread=self.spread,
        )

    def _flooded(self) -> BetaLosses:
        """A row for each depth, whose loss is that of a subrisk which meets it."""
        return BetaLosses(
            probability=np.ones(len(self.probability)),
            value=self.value[self._row_of_depth],
            subrisks=self.subrisks[self._row_of_depth],
            damage_mean=self.damage_mean,
            spread=self.spread,
        )

    def _tables(self) -> Iterator[tuple[Int[np.ndarray, " rows"], Int[np.ndarray, "depths rows"]]]:
        """Groups of rows that have equally many depths, and the positions of those depths."""
        for count in np.flatnonzero(np.bincount(self.depths)).tolist():
            group = np.flatnonzero(self.depths == count)
            for piece in ragged.slices(len(group), max(_DEPTHS_AT_A_TIME // count, 1)):
                rows = group[piece]
                yield rows, self._first_depth[rows] + np.arange(count)[:, None]

    def _mixed(self, by_depth: Terms) -> Terms:
        table = np.empty((len(Terms._fields), len(self.value)))
        for rows, depth in self._tables():
            alternatives = Terms._make(field.take(depth) for field in by_depth)
            table[:, rows] = np.stack(mixed(alternatives, self.probability.take(depth)))
        return Terms._make(table)

    def _ratio_exceedance(self, ratio: Points) -> Points:
        ratio = np.broadcast_to(ratio, (*np.shape(ratio)[:-1], len(self.value)))
        by_depth = self._ratios.exceedance(ratio[..., self._row_of_depth])
        return np.minimum(np.add.reduceat(by_depth, self._first_depth, axis=-1), 1)

    def _atom_at(self, chance: ByRow) -> ByRow:
        """The ratio at which each row's exceedance jumps past `chance`, or NaN if there is none."""
        is_atom = ~self._ratios.has_density() & (self.probability > 0)
        atoms = np.where(self.spread == 1, 1, self.damage_mean)
        ratio = np.full(len(self.value), np.nan)
        for place in range(self.depths.max(initial=0)):
            rows = np.flatnonzero(self.depths > place)
            rows = rows[is_atom[self._first_depth[rows] + place]]
            atom = atoms[self._first_depth[rows] + place]
            either_side = np.stack([np.nextafter(atom, 0), atom])
            before, after = self.take(rows)._ratio_exceedance(either_side)
            jumps_past = (after < chance[rows]) & (chance[rows] <= before)
            ratio[rows[jumps_past]] = atom[jumps_past]
        return ratio


def _padded_count(depths: int) -> int:
    """A power of two, so that few shapes are compiled."""
    return 1 << (depths - 1).bit_length()


def _padded(depth: Int[np.ndarray, "depths rows"], field: ByDepth) -> np.ndarray:
    """The field at these depths, and then zeros, which stand for depths that cannot happen."""
    return np.pad(field.take(depth), [(0, _padded_count(len(depth)) - len(depth)), (0, 0)])


def _mixed_slopes(by_depth: Terms, slopes: Terms, probability: ByTerm) -> Terms:
    _, mixed_slopes = jax.jvp(partial(mixed, probability=probability), (by_depth,), (slopes,))
    return mixed_slopes
