"""Integrate over the laws of the ranked years, for the brackets and for the estimate.

The host chooses the points, lists the years that are undecided at each, and sums the staircases.
The devices evaluate those years' laws, and count them.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxflood.engines.analytic import order_statistics
from jaxflood.engines.analytic.kernels import Blocks
from jaxflood.engines.analytic.order_statistics import Integrand
from jaxflood.engines.analytic.tiles import ByRow, Counter, LawTable
from jaxflood.engines.problem import Problem
from jaxflood.engines.solution import Range
from jaxflood.laws.base import NEGLIGIBLE, possible_atoms
from jaxflood.numerics import ragged, staircase
from jaxflood.numerics.staircase import ByFunction, ByNode, ByTarget, Nodes, Staircases
from jaxflood.summary.layout import PaddedLosses

GAP = 8e-3  # between a level's two staircases, over the distance between its roots
FIRST_NODES = 32
FEW_JUMPS = 32  # up to this many in an integral's range are all nodes from the start
MAX_FIXED = 1024  # a sum over up to this many fixed losses is exact
MAX_PAIRS = 2**19  # of a block and a loss, looked at together

# For each integrand, the values at which it passes a lower and an upper loss that are wanted.
Targets = Mapping[Integrand, Range]
NO_ROOTS = Range(0.0, 0.0)

Integers = Int[np.ndarray, " n"]
ByBlock = Float[np.ndarray, "blocks points"]


class Integrated(NamedTuple):
    """The integrand falls to each target somewhere from `below` to `above`."""

    area: Float[np.ndarray, " ranks"]
    neglected: Float[np.ndarray, " ranks"]
    """The most that the losses can add to the area, or take from it, outside their ranges."""
    below: Float[np.ndarray, "ranks 2"]
    above: Float[np.ndarray, "ranks 2"]


class RankedYears:
    """The years under a side of `bound` for `sign` -1 or 1, or under the estimate for None and 0.

    A year's loss is the largest of the losses that belong to it.
    """

    def __init__(
        self, problem: Problem, losses: PaddedLosses, bound: str | None, sign: int
    ) -> None:
        self.years = problem.summary.years
        self.sign = sign
        self.counter = Counter(sign, problem.hardware)
        self.laws = laws = LawTable(
            losses.moments,
            losses.certificate,
            bound=bound,
            sign=sign,
            precision=problem.request.precision,
            hardware=problem.hardware,
        )
        size = len(laws.top)
        self.year = np.arange(size) if losses.year is None else np.asarray(losses.year)
        self.in_year_order = np.argsort(self.year, kind="stable")
        year_bottom = np.zeros(size)
        year_top = np.zeros(size)
        np.maximum.at(year_bottom, self.year, laws.bottom)
        np.maximum.at(year_top, self.year, laws.top)
        self.bottom_of_its_year = year_bottom[self.year]
        self.bottoms = np.sort(year_bottom)[::-1]
        self.tops = np.sort(year_top)[::-1]
        self.jumps = np.unique(possible_atoms(laws.law, laws.bottom, laws.top))
        self.fixed_losses = np.unique(year_top[year_bottom == year_top])

    def integrate(
        self, ranks: Integers, targets: Targets, rule: type[Staircases]
    ) -> dict[Integrand, Integrated]:
        """Each integrand at each rank. The areas already err towards the side of `sign`."""
        integrand = np.repeat(list(targets), len(ranks))
        rank = np.tile(ranks, len(targets))
        target = np.concatenate([_by_rank(ends, len(ranks)) for ends in targets.values()])
        is_sum = integrand == Integrand.TOP_SUM
        is_count = integrand == Integrand.MEAN_COUNT
        # Outside [start, end], the ends of the years' ranges already decide the integrand.
        first, last = np.where(is_count, target.T.astype(int), rank - 1)
        start = self.bottoms[first]
        end = self.tops[np.where(is_sum, 0, last)]
        known_area = start * np.where(is_sum, rank, 1)
        tolerance = _Tolerance(integrand, self._area_shares(rank, is_sum, rule), known_area, end)

        stairs = staircase.refine(
            partial(self.evaluate, integrand, rank),
            first=self._first_nodes(start, end),
            jumps=self.jumps,
            targets=target,
            tolerances=tolerance.allowed,
            rule=rule,
        )
        area = known_area + stairs.areas(self.sign)
        below, above = stairs.roots(target)
        integrated = Integrated(area, np.where(area > 0, self._neglected(), 0), below, above)
        return {
            kind: Integrated(*(field[integrand == kind] for field in integrated))
            for kind in targets
        }

    def evaluate(self, integrands: Integers, ranks: Integers, nodes: Nodes) -> ByNode:
        """The value at each node, where function i is `integrands[i]` at `ranks[i]`."""
        width = self.laws.points
        place = np.arange(len(nodes.s)) - nodes.function.searchsorted(nodes.function)
        block_start = np.flatnonzero(place % width == 0)
        block_stop = np.append(block_start[1:], len(nodes.s))
        node = block_start[:, None] + np.arange(width)
        s = nodes.s[np.minimum(node, block_stop[:, None] - 1)]  # a short block repeats its last
        function = nodes.function[block_start]
        integrand = integrands[function]
        rank = ranks[function].astype(np.int64)

        values = np.empty_like(s)
        at_once = max(MAX_PAIRS // len(self.year), 1)
        for span in ragged.slices(len(s), at_once):
            values[span] = self._evaluate_blocks(integrand[span], rank[span], s[span])
        return values[node < block_stop[:, None]]

    def _evaluate_blocks(self, integrand: Integers, rank: Integers, s: ByBlock) -> ByBlock:
        block, chances = self._undecided_years(s)
        edges = np.searchsorted(block, np.arange(len(s) + 1))
        sure = len(self.bottoms) - np.searchsorted(self.bottoms[::-1], s.max(axis=1), side="right")
        mean = _sum_runs(chances, edges)
        variance = _sum_runs(chances * (1 - chances), edges)
        values = sure[:, None] + mean  # E N, which needs no counting

        is_counted = integrand != Integrand.MEAN_COUNT
        if not is_counted.all():
            chances = chances[is_counted[block]]
        lengths = np.diff(edges)[is_counted]
        blocks = Blocks(
            start=np.cumsum(lengths) - lengths,
            stop=np.cumsum(lengths),
            sure=sure[is_counted],
            rank=rank[is_counted],
            is_sum=integrand[is_counted] == Integrand.TOP_SUM,
            mean=mean[is_counted],
            variance=variance[is_counted],
        )
        values[is_counted] = self.counter.count(chances, blocks)
        return values

    def _undecided_years(self, s: ByBlock) -> tuple[Integers, ByRow]:
        """A row for each year that is undecided in each block: the block, and P(loss > s)."""
        order = self.in_year_order
        may_pass = self.laws.top[order] > s.min(axis=1, keepdims=True)
        may_fall_short = self.bottom_of_its_year[order] <= s.max(axis=1, keepdims=True)
        block, place = np.divmod(np.flatnonzero(may_pass & may_fall_short), len(order))
        loss = order[place]
        chances = self.laws.survival(loss, block, s)
        first_of_year = ragged.run_starts(block * len(order) + self.year[loss])
        return block[first_of_year], chance_of_any(chances, first_of_year)

    def _area_shares(
        self, rank: Integers, is_sum: np.ndarray, rule: type[Staircases]
    ) -> np.ndarray:
        """For each integral, the `share` of `_Tolerance`."""
        if rule is not Staircases:
            return order_statistics.TOLERANCE * np.where(is_sum, 1 / 1000, 1)
        # At short periods a point costs the most, and the bracket is the widest anyway.
        gap = GAP * np.minimum(1 + 20 * rank / self.years, 3)
        return gap * np.where(is_sum, 1 / 25, 1)

    def _neglected(self) -> float:
        laws = self.laws
        above = np.minimum(laws.law.chance, NEGLIGIBLE) * (laws.law.high - laws.top)
        below = NEGLIGIBLE * (laws.bottom - laws.law.low)
        return float((above + below).sum())

    def _first_nodes(self, starts: ByFunction, ends: ByFunction) -> Nodes:
        by_function = [
            np.union1d(even, staircase.around(self._first_jumps(even[0], even[-1])))
            for even in np.linspace(starts, ends, FIRST_NODES, axis=-1)
        ]
        function = np.arange(len(starts)).repeat([len(s) for s in by_function])
        return Nodes(function, np.concatenate(by_function))

    def _first_jumps(self, start: float, end: float) -> np.ndarray:
        for jumps, most in (self.jumps, FEW_JUMPS), (self.fixed_losses, MAX_FIXED):
            inside = jumps[(jumps > start) & (jumps <= end)]
            if len(inside) <= most:
                return inside
        return np.zeros(0)


class _Tolerance(NamedTuple):
    """How closely each integral is wanted."""

    integrand: Integers
    share: ByFunction
    """Of a sum's whole area, or of the distance between a level's roots."""
    known_area: ByFunction
    end: ByFunction

    def allowed(
        self, area: ByFunction, below: ByTarget, above: ByTarget
    ) -> tuple[ByFunction, ByTarget]:
        """The error in each area, and in each root, given what is known of them so far."""
        is_sum = self.integrand == Integrand.TOP_SUM
        total = self.known_area + area
        roots = (below + above) / 2
        spread = roots[:, 1] - roots[:, 0]
        for_area = np.where(is_sum, total, np.clip(spread, total / 1000, total / 25))
        for_area[self.integrand == Integrand.MEAN_COUNT] = np.inf
        for_roots = np.clip(spread[:, None], above / 1e5, above / 25) + self.end[:, None] * 1e-30
        for_roots[is_sum] = np.inf
        return self.share * for_area, order_statistics.TOLERANCE * for_roots


def chance_of_any(chances: ByRow, starts: Integers) -> ByRow:
    """For each run of rows, the chance that any of them happens. It overwrites `chances`.

    Neighbours are merged in pairs, as p + q (1 - p), which keeps the digits of a small chance.
    """
    if len(starts) == len(chances):
        return chances
    lengths = np.diff(starts, append=len(chances))
    place = np.arange(len(chances)) - starts.repeat(lengths)
    rows_after = lengths.repeat(lengths) - place - 1
    step = 1
    while step < lengths.max():
        left = np.flatnonzero((place % (2 * step) == 0) & (rows_after >= step))
        p = chances[left]
        chances[left] = p + chances[left + step] * (1 - p)
        step *= 2
    return chances[starts]


def _sum_runs(rows: ByRow, edges: Integers) -> ByRow:
    """The sum of the rows from each edge to the next, where the last edge is their end."""
    sums = np.zeros((len(edges) - 1, rows.shape[1]))
    has_rows = np.diff(edges) > 0
    sums[has_rows] = np.add.reduceat(rows, edges[:-1][has_rows])
    return sums


def _by_rank(ends: Range, ranks: int) -> Float[np.ndarray, "ranks 2"]:
    return np.broadcast_to(np.stack(ends, axis=-1), (ranks, 2))
