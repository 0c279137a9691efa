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

from jaxflood.numerics import ragged

MAX_PASSES = 16
MAX_NODES = 2**14  # a function with this many has its area left as it is
MAX_PIECES = 64  # of a cell in one pass, as its fall may lie in a small part of it
NEAR = 96  # tolerances: across a cell this narrow, a straight line nearly finds a smooth root
GUESSES = np.array([-1.5, -0.5, 0.5, 1.5])  # tolerances from there, at which nodes are tried
NEAR_PIECES = 5  # of such a cell, in case the function is not smooth
TRIAL_SHARES = np.linspace(1, 0.3, 8)  # of the number of nodes that is sure to be enough
TINY = np.finfo(float).tiny
AIM = 0.95  # of the error allowed, so that one more pass is seldom needed
SAFETY = 3  # a jump at the very end of a cell errs by this many times the parabolas' difference
NARROW = 1e-3  # of a cell's width: a neighbour under this may be a jump, and gives no slope

ByNode = Float[np.ndarray, " nodes"]
ByCell = Float[np.ndarray, " nodes"]  # each node starts a cell, and a function's last is empty
ByFunction = Float[np.ndarray, " functions"]
ByTarget = Float[np.ndarray, "functions 2"]
Jumps = Float[np.ndarray, " jumps"]  # in order
Tolerances = Callable[[ByFunction, ByTarget, ByTarget], tuple[ByFunction, ByTarget]]


class Nodes(NamedTuple):
    """Points of several functions, in order of function and then of `s`."""

    function: Int[np.ndarray, " nodes"]
    s: ByNode


class _Cuts(NamedTuple):
    """New nodes, in order."""

    cell: Int[np.ndarray, " cuts"]
    s: Float[np.ndarray, " cuts"]


class Staircases:
    """Right-continuous functions that never rise, each from its first node to its last."""

    def __init__(self, nodes: Nodes, f: ByNode) -> None:
        self.function, self.s = nodes
        self.f = f
        self._first = ragged.run_starts(self.function)
        self._last = np.append(self._first[1:], len(f)) - 1
        self._next = np.arange(1, len(f) + 1)
        self._next[self._last] = self._last
        self._width = self.s[self._next] - self.s
        self._rise = f[self._next] - f

    @property
    def least(self) -> ByFunction:
        """A lower bound on each integral."""
        return self._total(self._width * self.f[self._next])

    @property
    def most(self) -> ByFunction:
        """An upper bound on each integral."""
        return self._total(self._width * self.f)

    def areas(self, sign: int) -> ByFunction:
        """The integrals, erring downwards for `sign` -1 and upwards for 1."""
        return self.most if sign > 0 else self.least

    def roots(self, targets: ByTarget) -> tuple[ByTarget, ByTarget]:
        """A point below and a point above the one where f first falls to each target."""
        return self._bracket(self._root_cells(targets))

    def next_cuts(self, jumps: Jumps, targets: ByTarget, tolerances: Tolerances) -> _Cuts:
        """The nodes to add next. `jumps` lists where the functions may jump."""
        root_cells = self._root_cells(targets)
        below, above = self._bracket(root_cells)
        area_tolerance, root_tolerance = tolerances(self.most, below, above)
        width = above - below
        narrowing = width / np.maximum(root_tolerance, width / MAX_PIECES**2 + TINY)
        is_near = narrowing <= NEAR

        # The area's tolerance depends on the roots, so the area waits until they are near.
        has_room = self._last - self._first + 1 < MAX_NODES
        is_due = is_near.all(axis=1) & has_room & (area_tolerance > 0)
        pieces = self._pieces_for_area(np.where(is_due, area_tolerance, np.inf))

        to_come_near = narrowing / (NEAR * 0.7)  # with room, as the tolerance may yet shrink
        root_pieces = np.ceil(np.where(is_near, np.minimum(narrowing, NEAR_PIECES), to_come_near))
        # A root on a jump can be found exactly, so its bracket may not keep a jump inside it.
        jumps_inside = jumps.searchsorted(above, side="right") - jumps.searchsorted(below)
        root_pieces = np.maximum(root_pieces, jumps_inside + 1)
        is_open = (width > 0) & np.isfinite(root_tolerance)
        np.maximum.at(pieces, root_cells[is_open], root_pieces[is_open])

        to_guess = is_near & (narrowing > NEAR_PIECES)
        guesses = self._guesses(root_cells[to_guess], targets[to_guess], root_tolerance[to_guess])
        return self._cut(pieces.clip(1, MAX_PIECES).astype(int), jumps, guesses)

    def including(self, cuts: _Cuts, f: ByNode) -> Self:
        """These staircases with further nodes, at which the functions are `f`."""
        place = cuts.cell + 1
        nodes = Nodes(
            function=np.insert(self.function, place, self.function[cuts.cell]),
            s=np.insert(self.s, place, cuts.s),
        )
        return type(self)(nodes, np.insert(self.f, place, f))

    def _total(self, by_cell: ByCell) -> ByFunction:
        return np.add.reduceat(by_cell, self._first, axis=-1)

    def _root_cells(self, targets: ByTarget) -> Int[np.ndarray, "functions 2"]:
        """The cell before the first node at or under each target.

        It is the function's last, empty cell if there is no such node, and -1 if that is its first.
        """
        is_reached = self.f <= targets.T[:, self.function]
        node = np.where(is_reached, np.arange(len(self.f)), self._last[self.function] + 1)
        first_reached = np.minimum.reduceat(node, self._first, axis=-1)
        return np.where(first_reached > self._first, first_reached - 1, -1).T

    def _bracket(self, root_cells: Int[np.ndarray, "functions 2"]) -> tuple[ByTarget, ByTarget]:
        is_at_start = root_cells < 0
        above = self.s[np.where(is_at_start, self._first[:, None], self._next[root_cells])]
        just_inside = np.minimum(np.nextafter(self.s[root_cells], np.inf), above)
        return np.where(is_at_start, above, just_inside), above

    def _guesses(self, cell: np.ndarray, target: np.ndarray, tolerance: np.ndarray) -> _Cuts:
        """Nodes round the point where a straight line across each cell meets its target."""
        crossing = self.s[cell] + (target - self.f[cell]) / self._rise[cell] * self._width[cell]
        s = crossing[:, None] + AIM * tolerance[:, None] * GUESSES
        return _Cuts(cell.repeat(len(GUESSES)), s.ravel())

    def _shares(self, errors: ByCell, tolerance: ByFunction) -> ByCell:
        """Each cell's error over its function's tolerance, or 0 where that is met already."""
        is_unmet = self._total(errors) > tolerance
        return errors / np.where(is_unmet, tolerance, np.inf)[self.function]

    def _pieces_for_area(self, tolerance: ByFunction) -> ByCell:
        """As few pieces of each cell as will bring each whole gap within its `tolerance`."""
        gap = self._shares(self._width * np.abs(self._rise), tolerance)
        root_gap = np.sqrt(gap)
        root_total = self._total(root_gap)
        per_root_gap = np.minimum(root_total / AIM, MAX_NODES / np.maximum(root_total, 1))
        enough_pieces = root_gap * per_root_gap[self.function]

        # Rounding up gives more than is asked, so fewer nodes may do. Each row is one trial.
        trials = np.maximum(np.ceil(np.outer(TRIAL_SHARES, enough_pieces)), 1)
        suffices = self._total(gap / trials) <= AIM
        last_to_suffice = np.maximum(suffices.sum(axis=0) - 1, 0)
        return trials[last_to_suffice[self.function], np.arange(len(gap))]

    def _cut(self, pieces: Int[np.ndarray, " nodes"], jumps: Jumps, guesses: _Cuts) -> _Cuts:
        """Cut each cell equally, at any guesses, and at its jumps if it has more pieces."""
        cut_cells = np.flatnonzero(pieces > 1)
        counts = pieces[cut_cells]
        cell = cut_cells.repeat(counts - 1)
        cut_in_cell = ragged.ranges(np.ones_like(counts), counts - 1)
        equal_cuts = self.s[cell] + cut_in_cell / pieces[cell] * self._width[cell]

        first_jump = jumps.searchsorted(self.s[cut_cells], side="right")
        jump_counts = jumps.searchsorted(self.s[self._next[cut_cells]], side="right") - first_jump
        jump_counts[jump_counts >= counts] = 0
        jump_cell = cut_cells.repeat(jump_counts)
        jump_cuts = around(jumps[ragged.ranges(first_jump, jump_counts)])

        cell = np.concatenate([cell, jump_cell, jump_cell, guesses.cell])
        s = np.concatenate([equal_cuts, jump_cuts, guesses.s])
        inside = np.flatnonzero((s > self.s[cell]) & (s < self.s[self._next[cell]]))
        in_order = inside[np.lexsort((s[inside], cell[inside]))]
        distinct = in_order[ragged.run_starts(cell[in_order], s[in_order])]
        return _Cuts(cell[distinct], s[distinct])


class Parabolas(Staircases):
    """The same nodes, for integrals whose error is estimated and not bounded.

    A parabola through a cell's ends and the next node gives its area. There is one on each side:
    their mean is taken, and their difference is the error. A hidden jump bends them opposite ways.
    """

    def areas(self, sign: int) -> ByFunction:
        """The integrals, with their estimated errors times `sign` added. `sign` may be 0."""
        areas, errors = self._cells()
        return np.clip(self._total(areas + sign * errors), self.least, self.most)

    def _cells(self) -> tuple[ByCell, ByCell]:
        """Each cell's area and error. Neither is let outside the cell's two steps."""
        half_gap = self._width * np.abs(self._rise) / 2
        left_bend, from_left = _parabola(self._width, self._rise)
        right_bend, from_right = np.flip(_parabola(self._width[::-1], -self._rise[::-1]), axis=1)

        # With one parabola its whole bulge is in doubt, and with none the whole cell.
        one_sided = np.fmax(from_left, from_right)
        has_both = ~np.isnan(from_left + from_right)
        bulge = np.where(has_both, (from_left + from_right) / 2, one_sided)
        bulge = np.where(np.isnan(bulge), 0, bulge).clip(-half_gap, half_gap)
        error = np.abs(np.where(has_both, from_left - from_right, one_sided))
        trapezium = self._width * (self.f + self._rise / 2)

        # Beside wider cells a jump hardly shows in the bulges, but it is the size of both bends.
        is_steepest = (left_bend < 0) & (right_bend > 0)
        hidden_jump = np.where(is_steepest, np.minimum(-left_bend, right_bend), 0)
        error = np.maximum(SAFETY * error, self._width * hidden_jump / 2)
        return trapezium + bulge, np.fmin(error, half_gap)

    def _pieces_for_area(self, tolerance: ByFunction) -> ByCell:
        """A cell's error falls as 1 / k^3 once it is cut in k, so k goes as its fourth root."""
        _, error = self._cells()
        root_error = self._shares(error, tolerance) ** 0.25
        root_total = self._total(root_error)
        for_half_the_tolerance = np.cbrt(2 * root_total)
        per_root_error = np.minimum(for_half_the_tolerance, MAX_NODES / np.maximum(root_total, 1))
        return np.ceil(root_error * per_root_error[self.function])


def _parabola(width: ByCell, rise: ByCell) -> tuple[ByCell, ByCell]:
    """The bend and the bulge of the parabola through the node before each cell, or NaN.

    The bend is the cell's rise, less what the slope before it would give. The bulge is what the
    parabola adds to the trapezium: -width^3 / 6 times the second divided difference.
    """
    ratio = np.full_like(width, np.nan)
    cell = np.flatnonzero(width[:-1] > NARROW * width[1:]) + 1
    ratio[cell] = width[cell] / width[cell - 1]
    bend = rise - ratio * np.roll(rise, 1)
    return bend, -width * bend * ratio / (1 + ratio) / 6


def around(jumps: Jumps) -> Float[np.ndarray, " nodes"]:
    """Each jump and the number just before it. Between the two, the area is lost in rounding."""
    return np.concatenate([np.nextafter(jumps, -np.inf), jumps])


def refine(
    f: Callable[[Nodes], ByNode],
    first: Nodes,
    jumps: Jumps,
    targets: ByTarget,
    tolerances: Tolerances,
    rule: type[Staircases] = Staircases,
) -> Staircases:
    """Add to the `first` nodes of several functions, which `f` evaluates together.

    `tolerances(areas, below, above)` gives the error allowed in each area, and in each root. If
    the passes or the nodes run out first, the bounds are wider and still hold.
    """
    stairs = rule(first, f(first))
    for _ in range(MAX_PASSES):
        cuts = stairs.next_cuts(jumps, targets, tolerances)
        if not len(cuts.s):
            break
        stairs = stairs.including(cuts, f(Nodes(stairs.function[cuts.cell], cuts.s)))
    return stairs
