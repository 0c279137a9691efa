"""Enclose a mixture of very many scaled Beta laws between two discrete ones.

Let R(t) be the rate of jumps whose logarithm is above t. An incomplete Beta function for each law
at each t would be far too slow. But the density of the logarithm is smooth, so on a panel of t it
is a polynomial with a bounded error, and the polynomials of all the laws add. Each law halves its
panels until that bound is small. Every error is then added outwards.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev

from jaxflood.numerics.beta_density import LARGE_SHAPE, NODES, ROUNDING, RateDensity
from jaxflood.numerics.compound import SizeRates, Vector, sums_after
from jaxflood.numerics.ragged import compress, owners, ranges, slices
from jaxflood.numerics.settings import run_in_threads

Index = Int[np.ndarray, " panels"]

HALVINGS = 15  # from the widest panel to one step
WIDEST = 2**HALVINGS  # in steps
STEP = 2.0**-13  # of the grid, in logarithms
MAX_PANELS = 12  # of the widest
TOLERANCE = 2e-3  # relative, in R. It sets the work, and the bounds hold whatever it is
LAWS_AT_ONCE = 2**13  # so that temporaries stay in cache


class Betas(NamedTuple):
    """Jumps of `scale` times a Beta variable, each kind with its own Poisson rate."""

    rate: Vector
    scale: Vector
    alpha: Vector
    beta: Vector

    @property
    def mean(self) -> Vector:
        return self.scale * self.alpha / (self.alpha + self.beta)

    def take(self, rows: slice | np.ndarray) -> "Betas":
        return Betas._make(column[rows] for column in self)


def enclose(laws: Betas, rarest: float) -> tuple[SizeRates, SizeRates]:
    """Jumps that are surely smaller, and surely larger. They are close down to a rate `rarest`."""
    narrow = laws.take(laws.alpha > LARGE_SHAPE)
    wide = laws.take(laws.alpha <= LARGE_SHAPE)

    # By Chernoff's bound, a narrow law strays further from its mean with a chance under 1e-17.
    spread = 9 / np.sqrt(narrow.alpha)
    narrow_lower = SizeRates(narrow.mean * (1 - spread), narrow.rate)
    narrow_upper = SizeRates(narrow.mean * (1 + spread), narrow.rate)
    if not len(wide.rate):
        return narrow_lower, narrow_upper

    wide_lower, wide_upper = _enclose_on_grid(wide, rarest)
    return _joined(narrow_lower, wide_lower), _joined(narrow_upper, wide_upper)


def _joined(first: SizeRates, second: SizeRates) -> SizeRates:
    return SizeRates(np.append(first.size, second.size), np.append(first.rate, second.rate))


class _Grid(NamedTuple):
    t: Vector  # logarithms of sizes, one STEP apart
    allowed: Vector  # the error in R that one law may make on a panel that ends here


def _enclose_on_grid(laws: Betas, rarest: float) -> tuple[SizeRates, SizeRates]:
    """Bound R at each point of a grid, and put a jump wherever the bound falls."""
    by_mean = np.argsort(laws.mean)
    grid = _make_grid(laws, by_mean, rarest)

    # Alternate laws make two halves of like cost, one for each thread.
    halves = [laws.take(by_mean[0::2]), laws.take(by_mean[1::2])]
    first, second = run_in_threads([partial(_sum_laws, half, grid) for half in halves])
    lower, upper = first.plus(second).rates_above()

    # R never rises, and lies between 0 and the rate of all the jumps.
    total_rate = laws.rate.sum()
    lower = (lower * (1 - ROUNDING)).clip(0, total_rate)
    upper = (upper * (1 + ROUNDING)).clip(0, total_rate)
    lower = np.maximum.accumulate(lower[::-1])[::-1]
    upper = np.minimum.accumulate(upper)
    return (
        SizeRates(size=np.exp(grid.t - 1e-12), rate=-np.diff(lower, append=0)),
        SizeRates(size=np.exp(grid.t + 1e-12), rate=-np.diff(upper, prepend=total_rate)),
    )


def _make_grid(laws: Betas, by_mean: np.ndarray, rarest: float) -> _Grid:
    """A grid from about a millionth of the mean jump to the largest possible one."""
    mean_total = (laws.rate * laws.mean).sum()
    start = np.log(1e-6 * mean_total / laws.rate.sum())
    end = np.log(laws.scale.max()) + 1e-9
    panels = int(min(np.ceil((end - start) / (STEP * WIDEST)), MAX_PANELS))
    t = end - STEP * np.arange(panels * WIDEST, -1, -1)

    # The error allowed follows a rough R: the one that the laws would have with no variance.
    rate_from_law = np.append(np.cumsum(laws.rate[by_mean][::-1])[::-1], 0)
    rough_rate = rate_from_law[np.searchsorted(np.log(laws.mean[by_mean]), t)]
    least_rate = rarest * np.minimum(1, 10 * mean_total * np.exp(-t))
    return _Grid(t=t, allowed=TOLERANCE / len(by_mean) * (rough_rate + least_rate))


class _Polynomials(NamedTuple):
    """The summed density on some panels of one width, by its values at the nodes."""

    width: int  # in steps
    panel: Index  # counted in widths, from the start of the grid
    values: Float[np.ndarray, "nodes panels"]


@dataclass
class _Sums:
    """What the laws have put on the grid. A lump counts towards R at every earlier point."""

    polynomials: list[_Polynomials]
    lower_lumps: Vector
    upper_lumps: Vector

    def add_polynomials(self, width: int, panel: Index, values: Iterable[Vector]) -> None:
        self.polynomials.append(self._sum_by_panel(width, panel, values))

    def add_lower_lumps(self, point: Index, rate: Vector) -> None:
        np.add.at(self.lower_lumps, point, rate)

    def add_upper_lumps(self, point: Index, rate: Vector) -> None:
        np.add.at(self.upper_lumps, point, rate)

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(
            polynomials=self.polynomials + other.polynomials,
            lower_lumps=self.lower_lumps + other.lower_lumps,
            upper_lumps=self.upper_lumps + other.upper_lumps,
        )

    def rates_above(self) -> tuple[Vector, Vector]:
        """The lower and the upper bound on R, at each point of the grid."""
        rate_in_step = np.zeros(len(self.lower_lumps))  # in the step that ends at each point
        for width in sorted({batch.width for batch in self.polynomials}):
            batches = [batch for batch in self.polynomials if batch.width == width]
            summed = self._sum_by_panel(
                width,
                panel=np.hstack([batch.panel for batch in batches]),
                values=np.hstack([batch.values for batch in batches]),
            )
            by_panel = rate_in_step[1:].reshape(-1, width)  # a view
            by_panel[summed.panel] += _integrate_steps(summed)
        lower = sums_after(rate_in_step + self.lower_lumps)
        upper = sums_after(rate_in_step + self.upper_lumps)
        return lower, upper

    def _sum_by_panel(self, width: int, panel: Index, values: Iterable[Vector]) -> _Polynomials:
        distinct, position = compress(panel, len(self.lower_lumps) // width)
        position = position.astype(np.intp)
        sums = np.stack([np.bincount(position, at_node) for at_node in values])
        return _Polynomials(width=width, panel=distinct, values=sums)


def _integrate_steps(polynomials: _Polynomials) -> Float[np.ndarray, "panels steps"]:
    """The integral of each panel's polynomial over each of its steps."""
    width = polynomials.width
    to_coefficients = np.linalg.inv(chebyshev.chebvander(NODES, len(NODES) - 1))
    integral = chebyshev.chebint(to_coefficients @ polynomials.values, scl=width * STEP / 2)
    basis_at_points = chebyshev.chebvander(np.linspace(-1, 1, width + 1), len(NODES))
    return np.einsum("kp,ks->ps", integral, np.diff(basis_at_points.T))


def _sum_laws(laws: Betas, grid: _Grid) -> _Sums:
    points = len(grid.t)
    sums = _Sums(polynomials=[], lower_lumps=np.zeros(points), upper_lumps=np.zeros(points))
    for rows in slices(len(laws.rate), LAWS_AT_ONCE):
        _add_laws(laws.take(rows), grid, sums)
    return sums


class _Panels(NamedTuple):
    """Panels of one width, each with the law that it belongs to. u is t - log(scale)."""

    width: int  # in steps
    left: Index  # points of the grid
    right: Index  # or the law's last point, if that comes first
    centre: Vector  # in u
    mean: Vector  # the u of the law's mean
    rate: Vector
    density: RateDensity


def _add_laws(laws: Betas, grid: _Grid, sums: _Sums) -> None:
    """Cover each law with the widest panels, and halve them until every one is settled."""
    density = RateDensity.of(laws.rate, laws.alpha, laws.beta)
    log_scale = np.log(laws.scale)
    log_mean = np.log(laws.mean / laws.scale)
    last_point = np.searchsorted(grid.t, log_scale)  # the first that the law cannot pass

    width = WIDEST
    panel_counts = -(-last_point // width)  # rounded up
    law = owners(panel_counts)
    left = ranges(np.zeros_like(panel_counts), panel_counts) * width
    while len(law):  # a panel of one step is always settled
        panels = _Panels(
            width=width,
            left=left,
            right=np.minimum(left + width, last_point[law]),
            centre=grid.t[left] + width * STEP / 2 - log_scale[law],
            mean=log_mean[law],
            rate=laws.rate[law],
            density=density.take(law),
        )
        settled = _settle(panels, grid.allowed[panels.right], sums)

        width //= 2
        first_half = np.flatnonzero(~settled)
        second_half = first_half[left[first_half] + width < panels.right[first_half]]
        law = np.append(law[first_half], law[second_half])
        left = np.append(left[first_half], left[second_half] + width)


def _settle(panels: _Panels, allowed: Vector, sums: _Sums) -> Bool[np.ndarray, " panels"]:
    """Add to `sums` each panel that can be bounded closely enough, and say which those are."""
    half = panels.width * STEP / 2
    with np.errstate(all="ignore"):  # a bound that does not apply is infinite or NaN
        nearest_to_mean = np.clip(panels.mean, panels.centre - half, panels.centre + half)
        in_no_tail = (nearest_to_mean == panels.mean) | (nearest_to_mean >= 0)
        rate_bound = np.where(in_no_tail, np.inf, panels.density.tail_bound(nearest_to_mean))
        density, density_error = panels.density.interpolation(panels.centre, half)
        rough_rate = 2 * half * density
        error = 2 * half * density_error

    # So far out in a tail, the rate is 0 for the lower side and its bound for the upper.
    slight = rate_bound <= allowed
    sums.add_upper_lumps(panels.right[slight], rate_bound[slight])

    smooth = ~slight & (error <= allowed + TOLERANCE / 60 * rough_rate) & (error < np.inf)
    if smooth.any():
        _add_as_polynomials(panels, np.flatnonzero(smooth), error, sums)

    # At its top a law is not smooth. A lump there moves little, or not far.
    lumped = ~slight & ~smooth
    if panels.width > 1:
        holds_top = panels.centre > -half
        lumped &= holds_top & (2 * half * rate_bound <= allowed)
    if lumped.any():
        _add_as_lumps(panels, np.flatnonzero(lumped), sums)
    return slight | smooth | lumped


def _add_as_polynomials(panels: _Panels, rows: Index, error: Vector, sums: _Sums) -> None:
    """Interpolate the density, and move each side outwards by the most that this can err."""
    width = panels.width
    values = panels.density.take(rows).at_nodes(panels.centre[rows], width * STEP / 2)
    sums.add_polynomials(width, panels.left[rows] // width, values)
    sums.add_lower_lumps(panels.right[rows], -error[rows])
    sums.add_upper_lumps(panels.right[rows], error[rows])


def _add_as_lumps(panels: _Panels, rows: Index, sums: _Sums) -> None:
    """Put a panel's exact rate at its left end for the lower side, and its right for the upper."""
    from scipy.special import betainc  # SciPy is slow to import

    half = panels.width * STEP / 2
    density = panels.density.take(rows)
    centre = panels.centre[rows]
    below_left = betainc(density.a, density.b, np.exp(np.minimum(centre - half, 0)))
    below_right = betainc(density.a, density.b, np.exp(np.minimum(centre + half, 0)))
    rate = panels.rate[rows] * (below_right - below_left)
    sums.add_lower_lumps(panels.left[rows], rate)
    sums.add_upper_lumps(panels.right[rows], rate)
