"""Bounds on the law of the largest, and of the total, of a Poisson process's jumps in a year."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " points"]  # a vector on the host
SizeMap = Callable[[Vector], Vector]  # acts element by element

TILT = 11.0  # what wraps round the transform is damped by exp(-TILT)
EPS = float(np.finfo(float).eps)


class SizeRates(NamedTuple):
    """The sizes that a jump can have, none of them negative, and the Poisson rate of each."""

    size: Vector
    rate: Vector

    def mapped(self, function: SizeMap) -> "SizeRates":
        """The jumps of size `function(size)`, less those that have no size or no rate."""
        size = np.asarray(function(self.size))
        matters = (size > 0) & (self.rate > 0)
        return SizeRates(size[matters], self.rate[matters])

    @property
    def mean(self) -> float:
        """The mean of the total."""
        return float((self.size * self.rate).sum())


class ExceedanceCurve(NamedTuple):
    """One side of a bound on the law of some X >= 0, as far as the last of the points `x`."""

    x: Vector
    """Rising, from 0."""
    chance: Vector
    """Bounds P(X > s) for s from each point to the next. It never rises."""
    excess: Vector
    """Bounds E max(X - x, 0)."""

    @classmethod
    def of(cls, x: Vector, chance: Vector, beyond: float) -> "ExceedanceCurve":
        """Integrate `chance` to get the excess. `beyond` is the excess at the last point."""
        area_before_point = np.append(0, chance[:-1] * np.diff(x))
        return cls(x, chance, beyond + sums_after(area_before_point))

    def mapped(self, function: SizeMap) -> "ExceedanceCurve":
        """The tail of function(X).

        The function never falls, is 0 at 0, and is linear past the last point.
        """
        end = self.x[-1]
        y = np.maximum.accumulate(function(np.append(self.x, 2 * end)))
        last_slope = (y[-1] - y[-2]) / end if end else 0
        last_chance = self.chance[-1] if last_slope > 0 else 0.0
        chance = np.append(self.chance[:-1], last_chance)
        return ExceedanceCurve.of(y[:-1], chance, beyond=last_slope * self.excess[-1])

    def above(self, s: Vector) -> Vector:
        """P(X > s). Past the last point, only an upper bound still holds."""
        point = np.searchsorted(self.x, s, side="right") - 1
        return self.chance[point]

    def level(self, chance: Vector) -> Vector:
        """The least s with P(X > s) <= chance, or infinity if it is past the last point."""
        point = np.searchsorted(-self.chance, -chance)
        return np.append(self.x, np.inf)[point]

    def tail_mean(self, chance: Vector) -> Vector:
        """The mean of the worst `chance` of X, which is the least s + E max(X - s, 0) / chance."""
        return np.array([(self.x + self.excess / p).min() for p in chance])


class _Grid(NamedTuple):
    """One side of a bound on the total's law, at equally spaced points."""

    x: Vector
    chance: Vector  # bounds P(total > x)
    last_excess: float  # bounds E max(total - the last x, 0)


def largest(jumps: SizeRates) -> ExceedanceCurve:
    """The law of the largest jump: P(largest > s) = 1 - exp(-the rate of jumps above s)."""
    x, point = np.unique(np.append(jumps.size, 0), return_inverse=True)
    rate_at_point = np.bincount(point[:-1], weights=jumps.rate, minlength=len(x))
    chance = -np.expm1(-sums_after(rate_at_point))
    return ExceedanceCurve.of(x, chance, beyond=0)


def total(jumps: SizeRates, tops: Sequence[float], points: int, side: int) -> ExceedanceCurve:
    """The compound Poisson law, on a grid from 0 to each of the rising `tops`.

    `side` is -1 to err down, or 1 to err up. Each grid serves from where the finer one ends.
    """
    grid = _total_on_grid(jumps, top=tops[0], points=points, side=side)
    for top in tops[1:]:
        coarse = _total_on_grid(jumps, top=top, points=points, side=side)
        grid = _continued(grid, coarse)

    # The true chance never rises, so a bound at one point also holds on one side of that point.
    if side > 0:
        chance = np.minimum.accumulate(grid.chance)
    else:
        chance = np.maximum.accumulate(grid.chance[::-1])[::-1]
    return ExceedanceCurve.of(grid.x, chance, beyond=grid.last_excess)


def _continued(fine: _Grid, coarse: _Grid) -> _Grid:
    """The fine grid as far as it goes, and then the coarse one."""
    if coarse.x[-1] <= fine.x[-1]:
        return coarse
    join = np.searchsorted(coarse.x, fine.x[-1], side="right") - 1
    return _Grid(
        x=np.append(fine.x, coarse.x[join + 1 :]),
        chance=np.append(fine.chance[:-1], coarse.chance[join:]),
        last_excess=coarse.last_excess,
    )


def _total_on_grid(jumps: SizeRates, top: float, points: int, side: int) -> _Grid:
    """Bound the total's law from 0 to `top`, by rounding each jump to the grid towards `side`."""
    step = max(top / points, _common_unit(jumps.size))
    length = int(top / step) + 2
    round_outwards = np.ceil if side > 0 else np.floor
    steps = round_outwards(jumps.size / step)
    rate = np.where(steps > 0, jumps.rate, 0.0)
    lower, upper = _chances_by_transform(steps, rate, length)

    # The excess is the mean less the integral of P(total > x), so there the sides change places.
    chance = upper if side > 0 else lower
    opposite = lower if side > 0 else upper
    excess_in_steps = max((steps * rate).sum() - opposite[:-1].sum(), 0)
    return _Grid(x=np.arange(length) * step, chance=chance, last_excess=excess_in_steps * step)


def _chances_by_transform(steps: Vector, rate: Vector, length: int) -> tuple[Vector, Vector]:
    """Lower and upper bounds on P(total > k) for k < `length`, where jumps are whole `steps`.

    With f the rate of each size, the total has the transform exp(fft(f) - sum f). A jump past the
    grid is left out of fft(f), as it only takes the total off the grid. Tilting f by
    exp(-TILT k / n) damps the totals that wrap round, so that they add at most
    exp(-TILT) P(total > the last k) to any P(total <= k).
    """
    from scipy import fft  # SciPy is slow to import

    n = fft.next_fast_len(3 * length // 2, real=True)
    tilt = np.exp(np.arange(length) * (-TILT / n))
    on_grid = steps < length
    f = np.bincount(steps[on_grid].astype(np.intp), weights=rate[on_grid], minlength=length)
    tilted = f * tilt
    total_rate = rate.sum()

    log_transform = fft.rfft(tilted, n) - total_rate
    significant = log_transform.real > np.log(EPS)
    transform = np.exp(log_transform, out=np.zeros_like(log_transform), where=significant)
    chance = 1 - np.cumsum(fft.irfft(transform, n)[:length] / tilt)

    # Rounding in a transform is under 4 eps log2(n) in norm. Cauchy-Schwarz takes that to a sum.
    error_norm = EPS * (4 * np.log2(n) * (1 + np.sqrt((tilted * tilted).sum())) + 4 * total_rate)
    rounding = error_norm * np.sqrt(np.cumsum(1 / (tilt * tilt))) + EPS * length
    wrapped = (chance[-1] + rounding[-1]) / np.expm1(TILT)

    any_jump = -np.expm1(-total_rate)  # P(total > 0), exactly
    lower = np.clip(chance - rounding, 0, any_jump)
    upper = np.clip(chance + rounding + wrapped, 0, any_jump)
    lower[0] = any_jump
    upper[0] = any_jump
    return lower, upper


def _common_unit(size: Vector) -> float:
    """The largest whole number that divides every size, or 0. On that grid nothing is rounded."""
    if len(size) and size.max() < 2**53 and (size == np.floor(size)).all():
        return float(np.gcd.reduce(size.astype(np.int64)))
    return 0.0


def curve_of_draws(draws: Vector, z: float) -> ExceedanceCurve:
    """The empirical law of `draws`, moved by `z` standard errors."""
    n = len(draws)
    x, count = np.unique(np.append(draws, 0), return_counts=True)
    draws_above = sums_after(count)

    moved = draws_above + z * np.sqrt(draws_above * (1 - draws_above / n))
    if z > 0:  # as in Wilson's interval, a count of 0 does not show that the chance is 0
        moved = np.where(draws_above < n, moved + z**2, moved)
    chance = np.minimum.accumulate((moved / n).clip(0, 1))

    # E max(X - x, 0)^2 is twice the integral of the excess, which is linear between points.
    excess = ExceedanceCurve.of(x, draws_above / n, beyond=0).excess
    mean_square = sums_after(np.append(0, (excess[:-1] + excess[1:]) * np.diff(x)))
    standard_error = np.sqrt(np.maximum(mean_square - excess**2, 0) / n)
    return ExceedanceCurve(x=x, chance=chance, excess=np.maximum(excess + z * standard_error, 0))


def sums_after(values: Vector) -> Vector:
    """For each place, the sum of the values after it."""
    return np.append(np.cumsum(values[:0:-1])[::-1], 0)
