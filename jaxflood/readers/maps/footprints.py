"""The exact share of each footprint's area that lies in each cell of a grid.

By Green's theorem, a polygon's area in a row of cells is a sum over its edges. Cut the edges at the
grid's lines. A piece that rises by dy then adds dy to every cell on its right, and to its own cell
dy times the share of that cell's width which is on its right.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from jaxflood.numerics import ragged

_CELLS_AT_A_TIME = 1 << 17
_SLIVER = 1e-9  # a smaller share of a footprint is rounding


class Outlines(NamedTuple):
    """The corners of some footprints, ring after ring. A ring ends where it began."""

    x: np.ndarray
    y: np.ndarray
    closes: np.ndarray
    """Whether each corner is the last of its ring."""
    in_hole: np.ndarray
    """Whether each corner is of a hole."""
    corner_counts: np.ndarray
    """For each footprint."""
    building: np.ndarray
    """For each footprint."""

    @classmethod
    def of(cls, shapes: np.ndarray, building: np.ndarray) -> "Outlines":
        """From Shapely's polygons and multipolygons."""
        corner_counts = shapely.get_num_coordinates(shapes)
        x, y = shapely.get_coordinates(shapes).T
        # Taking shapes apart is slow. Most have one ring, and so return to their first corner
        # only at their last.
        footprint = ragged.owners(corner_counts)
        first = ragged.starts(corner_counts)[footprint]
        is_at_first = (x == x[first]) & (y == y[first])
        visits = np.bincount(footprint[is_at_first], minlength=len(shapes))
        is_simple = (visits == 2) & is_at_first[np.cumsum(corner_counts) - 1]

        others = np.flatnonzero(~is_simple)
        parts, owner = shapely.get_parts(shapes[others], return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        order = np.argsort(np.append(np.flatnonzero(is_simple), others[owner[part]]), kind="stable")
        ring_sizes = np.append(corner_counts[is_simple], shapely.get_num_coordinates(rings))
        is_hole = np.append(np.zeros(is_simple.sum(), bool), np.diff(part, prepend=-1) == 0)
        closes = np.zeros(len(x), bool)
        closes[np.cumsum(ring_sizes[order]) - 1] = True
        in_hole = np.repeat(is_hole[order], ring_sizes[order])
        return cls(x, y, closes, in_hole, corner_counts, building)


class Cells(NamedTuple):
    """Cells of a grid, each with a building and the share of that building which lies in it."""

    building: np.ndarray
    row: np.ndarray
    column: np.ndarray
    share: np.ndarray

    def take(self, chosen: np.ndarray) -> "Cells":
        """Positions shrink to 32 bits, since a footprint may have many cells."""
        return Cells(
            building=self.building[chosen].astype(np.int32),
            row=self.row[chosen].astype(np.int32),
            column=self.column[chosen].astype(np.int32),
            share=self.share[chosen],
        )


class Boxes(NamedTuple):
    """The block of cells round each footprint, with one spare column on its right."""

    left: np.ndarray
    top: np.ndarray
    width: np.ndarray
    height: np.ndarray

    @classmethod
    def round(cls, outlines: Outlines) -> "Boxes":
        first = ragged.starts(outlines.corner_counts)
        left = np.floor(np.minimum.reduceat(outlines.x, first))
        top = np.floor(np.minimum.reduceat(outlines.y, first))
        right = np.floor(np.maximum.reduceat(outlines.x, first))
        bottom = np.floor(np.maximum.reduceat(outlines.y, first))
        return cls(left, top, width=right - left + 2, height=bottom - top + 1)


def covered_cells(outlines: Outlines, boxes: Boxes, chosen: np.ndarray) -> Iterator[Cells]:
    """The cells of the footprints at the positions `chosen`. x counts columns, and y rows."""
    first_corner = ragged.starts(outlines.corner_counts)
    cell_counts = (boxes.width * boxes.height)[chosen].astype(np.intp)
    for chunk in ragged.slices_by_cost(cell_counts, _CELLS_AT_A_TIME):
        footprints = chosen[chunk]
        corner_counts = outlines.corner_counts[footprints]
        corners = ragged.ranges(first_corner[footprints], corner_counts)
        footprint = ragged.owners(corner_counts)
        box = Boxes._make(field[footprints].astype(np.intp) for field in boxes)
        edges = _edges(
            x=outlines.x[corners] - box.left[footprint],
            y=outlines.y[corners] - box.top[footprint],
            closes=outlines.closes[corners],
            in_hole=outlines.in_hole[corners],
            footprint=footprint,
        )
        cells = _shares(_cut(_cut(edges).transposed()).transposed(), box)
        yield cells._replace(building=outlines.building[footprints][cells.building])


class _Edges(NamedTuple):
    x0: np.ndarray
    y0: np.ndarray
    x1: np.ndarray
    y1: np.ndarray
    footprint: np.ndarray
    sign: np.ndarray
    """It makes an outer ring's area positive and a hole's negative, whichever way each runs."""

    def transposed(self) -> "_Edges":
        return self._replace(x0=self.y0, y0=self.x0, x1=self.y1, y1=self.x1)


def _edges(
    *, x: np.ndarray, y: np.ndarray, closes: np.ndarray, in_hole: np.ndarray, footprint: np.ndarray
) -> _Edges:
    start = np.flatnonzero(~closes)
    end = start + 1
    ring_starts = ragged.run_starts(np.cumsum(closes)[start])
    area = np.add.reduceat((x[start] + x[end]) * (y[start] - y[end]), ring_starts)
    sign = np.repeat(np.sign(area), np.diff(ring_starts, append=len(start)))
    sign[in_hole[start]] *= -1
    return _Edges(x[start], y[start], x[end], y[end], footprint[start], sign)


def _cut(edges: _Edges) -> _Edges:
    """The edges in pieces, none of which crosses a whole value of x."""
    first = np.floor(np.minimum(edges.x0, edges.x1)).astype(np.intp)
    counts = np.floor(np.maximum(edges.x0, edges.x1)).astype(np.intp) - first + 1
    column = ragged.ranges(first, counts)
    whole = _Edges._make(np.repeat(field, counts) for field in edges)
    x0 = np.clip(whole.x0, column, column + 1)
    x1 = np.clip(whole.x1, column, column + 1)
    run = whole.x1 - whole.x0
    slope = (whole.y1 - whole.y0) / np.where(run == 0, 1, run)
    lowest = np.minimum(whole.y0, whole.y1)
    highest = np.maximum(whole.y0, whole.y1)
    y0 = np.clip(whole.y0 + slope * (x0 - whole.x0), lowest, highest)
    y1 = np.clip(whole.y1 + slope * (x1 - whole.x1), lowest, highest)
    return whole._replace(x0=x0, y0=y0, x1=x1, y1=y1)


def _shares(pieces: _Edges, box: Boxes) -> Cells:
    """From pieces that each lie in one cell. A building is here a position among the boxes."""
    sizes = box.width * box.height
    first_cell = ragged.starts(sizes)
    middle_x = (pieces.x0 + pieces.x1) / 2
    column = middle_x.astype(np.intp)
    row = ((pieces.y0 + pieces.y1) / 2).astype(np.intp)
    cell = first_cell[pieces.footprint] + row * box.width[pieces.footprint] + column
    dy = pieces.sign * (pieces.y1 - pieces.y0)
    dy_on_left = dy * (middle_x - column)
    steps = np.bincount(cell, dy - dy_on_left, sizes.sum())
    steps += np.bincount(cell + 1, dy_on_left, sizes.sum())
    # Each row's steps sum to 0, so one running sum serves all. Rounding must not pass from one
    # footprint to the next, which may be a tiny part of a cell.
    footprint = ragged.owners(sizes)
    area = np.cumsum(steps)
    area = np.abs(area - (area - steps)[first_cell][footprint])
    share = area / np.add.reduceat(area, first_cell)[footprint]

    kept = np.flatnonzero(share > _SLIVER)
    footprint = footprint[kept]
    row, column = np.divmod(kept - first_cell[footprint], box.width[footprint])
    return Cells(footprint, row + box.top[footprint], column + box.left[footprint], share[kept])
