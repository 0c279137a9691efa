"""The compound Poisson law of a year's total, on grids that are fine enough where it is asked."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxflood.engines.poisson.law import FAR, PoissonLaw
from jaxflood.engines.solution import Range
from jaxflood.financial.treaties import ROUNDING, Programme
from jaxflood.numerics.compound import SizeRates, Vector, largest, total
from jaxflood.numerics.settings import run_in_threads

POINTS = 6000  # of a grid, for each event of a year and for a few more
MOST_POINTS = 2**21
COVER = 4  # a grid serves the losses down to its top over this
_SCAN = 2.0 ** np.arange(-64, 0.1, 0.25)  # shares of the furthest total


def law_of_largest(events: Range[SizeRates]) -> PoissonLaw:
    return PoissonLaw(largest(events.lower), largest(events.upper))


def law_of_total(
    events: Range[SizeRates],
    *,
    chances: Vector,
    losses: Sequence[float],
    payment: Callable[[Vector], Vector] | None,
    bends: Programme,
    points_per_event: int = POINTS,
) -> PoissonLaw:
    """Of the year's total, or of a `payment` on it that bends only where `bends` does.

    It is fine enough for the levels at `chances`, and for the chances of reaching `losses`.
    """
    lower, upper = events
    if not len(upper.size):
        return law_of_largest(events)
    # By Chernoff's bound, the total passes this with a chance under exp(-FAR).
    reach = 2 * upper.mean + FAR * upper.size.max()
    totals = reach * _SCAN
    paid = totals if payment is None else np.maximum.accumulate(payment(totals))
    passing = np.searchsorted(paid, np.array(losses) * (1 - ROUNDING), side="right")
    wanted = [*_rough_levels(upper, chances, reach), *totals[passing[passing < len(totals)]]]
    if payment is not None:
        wanted.append(_last_bend(bends, totals))

    tops = _grid_tops(wanted) or [upper.mean]
    points = int(min(points_per_event * (upper.rate.sum() + 8), MOST_POINTS))
    limit = upper.size.max()
    if len(losses) and limit == lower.size.max(initial=0):
        # A layer pays its whole limit with a real chance, so totals stand at its multiples.
        # With the limit over a power of 2 as the step, they are not rounded past `losses`.
        points = min(2 * points, MOST_POINTS)
        tops = [points * limit * 2 ** np.ceil(np.log2(top / points / limit)) for top in tops]

    below, above = run_in_threads(
        [partial(total, lower, tops, points, -1), partial(total, upper, tops, points, 1)]
    )
    if payment is not None:
        below = below.mapped(payment)
        above = above.mapped(payment)
    return PoissonLaw(below, above, reach=paid[-1])


def _grid_tops(wanted: Sequence[float]) -> list[float]:
    """The fewest that serve every wanted total, rising."""
    tops: list[float] = []
    for top in sorted(filter(None, wanted), reverse=True):
        if not tops or top < tops[-1] / COVER:
            tops.append(top)
    return tops[::-1]


def _last_bend(programme: Programme, totals: Vector) -> float:
    """A total past which no treaty attaches or is used up."""
    recoveries = programme.settle(totals).recoveries
    attached = [recovery.attached for recovery in recoveries]
    used_up = [recovery.used_up for recovery in recoveries]
    states = np.array(attached + used_up)
    if not states.any():
        return 0.0
    is_final = (states == states[:, -1:]).all(axis=0)
    return totals[np.argmax(is_final)] * (1 + 1e-6)


def _rough_levels(events: SizeRates, chances: Vector, reach: float) -> Vector:
    """Upper bounds on the levels: Cantelli's, and then from ever finer small grids."""
    sd = np.sqrt((events.rate * events.size**2).sum())
    levels = np.minimum(events.mean + sd / np.sqrt(chances), reach)
    points = int(2**11 + 16 * events.rate.sum())
    top = levels.max(initial=0)
    while top > reach * _SCAN[0]:
        levels = np.minimum(levels, total(events, [top], points, 1).level(chances))
        top = levels[levels < top / 16].max(initial=0)
    return levels
