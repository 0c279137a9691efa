"""Bound the integrals of falling functions, and bracket their roots, from their values alone.

Between two nodes a falling function lies between its values at them. So its integral lies between
two staircases, and no smoothness is assumed. A cell adds gap = width * fall to their difference,
and gap / k once it is cut in k. The fewest nodes come from k in proportion to sqrt(gap).

Where no bound is wanted, parabolas through the same nodes estimate the integral from far fewer.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

MAX_PASSES = 16
MAX_NODES = 2**14  # a function with this many has its area left as it is
MAX_PIECES = 64  # of a cell in one pass, as its fall may lie in a small part of it
TRIAL_SHARES = np.linspace(1, 0.3, 8)  # of the number of nodes that is sure to be enough
TINY = np.finfo(float).tiny
AIM = 0.95  # of the gap allowed, so that one more pass is seldom needed
SAFETY = 3  # a jump at the very end of a cell errs by this many times the parabolas' difference
NARROW = 1e-3  # of a cell's width: a neighbour under this may be a jump, and gives no slope

Nodes = Float[np.ndarray, " nodes"]
Pair = Float[np.ndarray, " 2"]  # one for each target
Pieces = Float[np.ndarray, " cells"]  # how many each cell is to be cut into
ByCell = Float[np.ndarray, " cells"]
Tolerances = Callable[[float, Pair, Pair], tuple[float, Pair]]


class Staircase(NamedTuple):
    """A right-continuous function that never rises, from its first node to its last."""

    s: Nodes
    f: Nodes

    @property
    def least(self) -> float:
        """A lower bound on the integral."""
        return float((np.diff(self.s) * self.f[1:]).sum())

    @property
    def most(self) -> float:
        """An upper bound on the integral."""
        return float((np.diff(self.s) * self.f[:-1]).sum())

    def area(self, sign: int) -> float:
        """The integral, erring downwards for `sign` -1 and upwards for 1."""
        return self.most if sign > 0 else self.least

    def roots(self, targets: Pair) -> tuple[Pair, Pair]:
        """A point below and a point above the one where f first falls to each target."""
        node = self._first_reaching(targets)
        above = self.s[np.minimum(node, len(self.s) - 1)]
        just_past_previous = np.nextafter(self.s[node - 1], np.inf)
        return np.minimum(just_past_previous, above), above

    def _first_reaching(self, targets: Pair) -> Int[np.ndarray, " 2"]:
        """The first node at or under each target, or else the number of nodes."""
        return np.searchsorted(-np.minimum.accumulate(self.f), -targets)

    def next_nodes(self, jumps: Nodes, targets: Pair, tolerances: Tolerances) -> Nodes:
        """The nodes to add next, in order. `jumps` lists, in order, where f may jump."""
        below, above = self.roots(targets)
        area_tolerance, root_tolerance = tolerances(self.most, below, above)
        width = above - below
        narrowing = width / np.maximum(root_tolerance, width / MAX_PIECES**2 + TINY)
        within_one_pass = narrowing <= MAX_PIECES

        # The area's tolerance depends on the roots, so the area waits until they are near.
        if within_one_pass.all() and area_tolerance < np.inf:
            pieces = self._pieces_for_area(area_tolerance)
        else:
            pieces = np.ones(len(self.s) - 1)

        # Two passes of sqrt(n) nodes find a root as closely as one pass of n.
        root_pieces = np.ceil(np.where(within_one_pass, narrowing, narrowing**0.5))
        root_cells = self._first_reaching(targets) - 1
        too_wide = narrowing > 1
        np.maximum.at(pieces, root_cells[too_wide], root_pieces[too_wide])

        # A root on a jump can be found exactly, so its bracket may not keep a jump inside it.
        jumps_inside = jumps.searchsorted(above, side="right") - jumps.searchsorted(below)
        if jumps_inside.any():
            may_be_on_jump = (jumps_inside > 0) & (width > 0) & np.isfinite(root_tolerance)
            np.maximum.at(pieces, root_cells[may_be_on_jump], jumps_inside[may_be_on_jump] + 1)

        if not (pieces > 1).any():
            return np.zeros(0)
        return self._cut(pieces.clip(1, MAX_PIECES).astype(int), jumps)

    def _pieces_for_area(self, tolerance: float) -> Pieces:
        """As few pieces of each cell as will bring the whole gap within `tolerance`."""
        gap = np.diff(self.s) * np.abs(np.diff(self.f))
        needs_nodes = gap.sum() > tolerance > 0
        if not needs_nodes or len(self.s) >= MAX_NODES:
            return np.ones_like(gap)
        root_gap = np.sqrt(gap)
        enough_nodes = min((root_gap / tolerance).sum() * root_gap.sum() / AIM, MAX_NODES)

        # Rounding up gives more than is asked, so fewer nodes may do. Each row is one trial.
        cell_shares = root_gap / root_gap.sum()
        trials = np.ceil(np.outer(TRIAL_SHARES * enough_nodes, cell_shares)).clip(1)
        suffices = (gap / trials).sum(axis=1) <= AIM * tolerance
        last_to_suffice = max(suffices.sum() - 1, 0)
        return trials[last_to_suffice]

    def _cut(self, pieces: Int[np.ndarray, " cells"], jumps: Nodes) -> Nodes:
        """New nodes that cut each cell equally, and at its jumps if those are fewer than pieces."""
        cell = np.repeat(np.arange(len(pieces)), pieces - 1)
        cut_in_cell = np.arange(len(cell)) - np.searchsorted(cell, cell) + 1
        equal_cuts = self.s[cell] + cut_in_cell / pieces[cell] * np.diff(self.s)[cell]

        jumps_up_to_node = jumps.searchsorted(self.s, side="right")
        jumps_in_cell = np.diff(jumps_up_to_node)
        jumps_in_range = jumps[jumps_up_to_node[0] : jumps_up_to_node[-1]]
        among_few = np.repeat(jumps_in_cell < pieces, jumps_in_cell)
        jump_cuts = around(jumps_in_range[among_few])
        cuts = np.unique(np.concatenate([equal_cuts, jump_cuts]))
        next_node = self.s.take(self.s.searchsorted(cuts), mode="clip")
        return cuts[cuts != next_node]

    def including(self, s: Nodes, f: Nodes) -> Self:
        """This staircase with the further nodes `s`, at which the function is `f`."""
        s = np.concatenate([self.s, s], dtype=float)
        f = np.concatenate([self.f, f], dtype=float)
        order = s.argsort(kind="stable")  # which merges two sorted runs
        return self._replace(s=s[order], f=f[order])


class Parabolas(Staircase):
    """The same nodes, for an integral whose error is estimated and not bounded.

    A parabola through a cell's ends and the next node gives its area. There is one on each side:
    their mean is taken, and their difference is the error. A hidden jump bends them opposite ways.
    """

    def area(self, sign: int) -> float:
        """The integral, with its estimated error times `sign` added. `sign` may be 0."""
        areas, errors = self._cells()
        return float(np.clip(areas.sum() + sign * errors.sum(), self.least, self.most))

    def _cells(self) -> tuple[ByCell, ByCell]:
        """Each cell's area and error. Neither is let outside the cell's two steps."""
        width = np.diff(self.s)
        half_gap = width * np.abs(np.diff(self.f)) / 2
        from_left = _bulge(self.s, self.f)
        from_right = _bulge(-self.s[::-1], self.f[::-1])[::-1]

        # With one parabola its whole bulge is in doubt, and with none the whole cell.
        one_sided = np.fmax(from_left, from_right)
        has_both = ~np.isnan(from_left + from_right)
        bulge = np.where(has_both, (from_left + from_right) / 2, one_sided)
        error = np.abs(np.where(has_both, from_left - from_right, one_sided))
        trapezium = width * (self.f[:-1] + self.f[1:]) / 2
        bulge = np.where(np.isnan(bulge), 0, bulge).clip(-half_gap, half_gap)
        return trapezium + bulge, np.fmin(SAFETY * error, half_gap)

    def _pieces_for_area(self, tolerance: float) -> Pieces:
        """A cell's error falls as 1 / k^3 once it is cut in k, so k goes as its fourth root."""
        _, error = self._cells()
        needs_nodes = error.sum() > tolerance > 0
        if not needs_nodes or len(self.s) >= MAX_NODES:
            return np.ones_like(error)
        root_error = (error / tolerance) ** 0.25
        pieces = root_error * (2 * root_error.sum()) ** (1 / 3)  # aims at half the tolerance
        return np.ceil(pieces * min(MAX_NODES / pieces.sum(), 1))


def _bulge(s: Nodes, f: Nodes) -> ByCell:
    """What the parabola through the node before each cell adds to its trapezium, or NaN.

    That is -width^3 / 6 times the second divided difference, written in ratios of widths.
    """
    width = np.diff(s)
    rise = np.diff(f)
    bulge = np.full_like(width, np.nan)
    cell = np.flatnonzero(width[:-1] > NARROW * width[1:]) + 1
    ratio = width[cell] / width[cell - 1]
    bend = rise[cell] - ratio * rise[cell - 1]
    bulge[cell] = -width[cell] * bend * ratio / (1 + ratio) / 6
    return bulge


def around(jumps: Nodes) -> Nodes:
    """Each jump and the number just before it. Between the two, the area is lost in rounding."""
    return np.concatenate([np.nextafter(jumps, -np.inf), jumps])


def refine(
    f: Callable[[list[Nodes]], list[Nodes]],
    first: list[Nodes],
    jumps: Nodes,
    targets: Float[np.ndarray, "functions 2"],
    tolerances: list[Tolerances],
    rule: type[Staircase] = Staircase,
) -> list[Staircase]:
    """Add to the `first` nodes of several functions, which `f` evaluates together.

    `tolerances(area, below, above)` gives the gap allowed in the area, and in each root. If the
    passes or the nodes run out first, the bounds are wider and still hold.
    """
    stairs = [rule(s, values) for s, values in zip(first, f(first), strict=True)]
    new_nodes = list(first)
    for _ in range(MAX_PASSES):
        for i, staircase in enumerate(stairs):
            if len(new_nodes[i]):  # a function that needed no nodes last time is finished
                new_nodes[i] = staircase.next_nodes(jumps, targets[i], tolerances[i])
        if not any(len(nodes) for nodes in new_nodes):
            break
        stairs = [
            staircase.including(s, values)
            for staircase, s, values in zip(stairs, new_nodes, f(new_nodes), strict=True)
        ]
    return stairs
