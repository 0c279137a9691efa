"""The law of a year's loss under Poisson rates, through any treaties.

A loss that is a non-decreasing map of the total of a non-decreasing map of each event has a
compound Poisson law, and is bounded. Any other is drawn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.errors import InputError
from jaxflood.financial.treaties import ROUNDING, Programme, Recovery, Treaty
from jaxflood.model.rates import MAX_OCCURRENCES, systematic
from jaxflood.numerics.compound import Jumps, Line, Map, Tail, largest, sampled, total
from jaxflood.numerics.settings import together
from jaxflood.options import MAX_YEARS

Ends = Float[np.ndarray, "3 *values"]  # lower, estimate, upper

POINTS = 6000  # of a grid, for each event of a year and for a few more
MOST_POINTS = 2**21
COVER = 4  # a grid serves the losses down to its top over this
DRAWS = 4_000_000  # events, unless the user gives the years
FAR = 40
_SCAN = 2.0 ** np.arange(-64, 0.1, 0.25)


class Law(NamedTuple):
    lower: Tail
    upper: Tail
    drawn: Tail | None = None  # with it, the others are not bounds but ends of an interval
    reach: float = np.inf  # a loss that is passed with a chance under exp(-FAR)

    def ends(self, measure: str, at: Sequence[float] | Line) -> Ends:
        """A measure of `Tail`, at some chances or losses."""
        lower, upper, *drawn = (getattr(x, measure)(np.array(at, float)) for x in self[:3] if x)
        lower = np.minimum(lower, upper)  # rounding can cross them
        return np.stack([lower, drawn[0] if drawn else (lower + upper) / 2, upper])

    def reaching(self, losses: Sequence[float]) -> Ends:
        at = np.array(losses) * (1 - ROUNDING)
        ends = self.ends("above", at) + 0.0  # never -0
        far = at >= self.reach  # where no grid goes
        ends[:, far] = ends[:, far].clip(0, [[0], [0], [np.exp(-FAR)]])
        ends[1] *= (ends[0] > 0) | bool(self.drawn)  # the upper end alone may be only rounding
        return ends

    @property
    def mean(self) -> Ends:
        lower, upper = self.lower.excess[0], self.upper.excess[0]
        return np.array([lower, self.drawn.excess[0] if self.drawn else (lower + upper) / 2, upper])


@dataclass(frozen=True, eq=False)
class Year:
    """The events of a year, and the treaties on them."""

    jumps: tuple[Jumps, Jumps]  # lower and upper
    programme: Programme
    years: int | None  # to draw, if need be
    seed: int
    level: float

    def law(self, perspective: str, curve: str, chances: Line, losses: Sequence[float]) -> Law:
        """Fine enough for the levels at `chances`, and for the chances of `losses`."""
        treaties, ceded = self.programme.treaties, perspective == "ceded"
        if perspective not in ("net", "ceded"):
            treaties = ()
        early, late = _parted(treaties)
        each: Map = partial(_ceded if ceded else _net, early)
        if curve == "oep":  # for which aggregate terms have been refused
            return self._largest(each)
        if ceded and len(treaties) == 1 and late:
            early, late, each = (), (_on_total(treaties[0]),), treaties[0].occurrence
        elif ceded and late and not Programme(early).by_event:
            early, late, each = (), treaties, partial(_net, ())
        if Programme(late).by_event or (ceded and early and late):
            gross, recoveries = self._drawn
            paid = np.sum([recovery.paid for recovery in recoveries], axis=0)
            return self._sampled(paid if ceded else (gross - paid).clip(0))
        then = partial(_ceded if ceded else _net, late) if late else None
        return self._total(each, then, late, chances, losses)

    def layers(self) -> list[Float[np.ndarray, "4 3"]]:
        """For each treaty, the ends of the mean of each field of `Recovery`."""
        return [np.stack(self._layer(i, x)) for i, x in enumerate(self.programme.treaties)]

    @property
    def drawn_years(self) -> int | None:
        """How many were drawn, if any have been."""
        return len(self._drawn[0]) if "_drawn" in vars(self) else None

    def _layer(self, i: int, treaty: Treaty) -> list[Ends]:
        before = tuple(x for x in self.programme.treaties if x.priority < treaty.priority)
        early, late = _parted(before)
        if Programme(late).by_event:
            return [self._sampled(x * 1.0).mean for x in self._drawn[1][i]]

        def due(loss: Line) -> Line:
            return treaty.occurrence(_net(early, loss))

        # After aggregate terms a treaty has no occurrence terms, so it sees only the total.
        each = partial(_net, early) if late else due
        own = treaty if late else _on_total(treaty)

        def paid(total: Line) -> Line:
            return own.aggregate(own.ceded * _net(late, total))

        events = self._largest(due)
        exhausted, law = events.reaching([treaty.limit])[:, 0], events
        if late or treaty.by_year:
            law = self._total(each, paid, (*late, own), np.zeros(0), [0, treaty.aggregate_limit])
            mean = law.mean
        else:
            lower, upper = (side.mapped(due).mean for side in self.jumps)
            mean = np.array([lower, (lower + upper) / 2, upper])
        slight = ROUNDING * (treaty.attachment + treaty.aggregate_attachment)
        attached, used_up = law.reaching([slight, treaty.aggregate_limit]).T
        return [treaty.placed * mean, attached, exhausted, used_up]

    def _largest(self, each: Map) -> Law:
        lower, upper = (largest(side.mapped(each)) for side in self.jumps)
        return Law(lower, upper)

    def _total(
        self,
        each: Map,
        then: Map | None,
        terms: tuple[Treaty, ...],
        chances: Line,
        losses: Sequence[float],
    ) -> Law:
        """Of then(the total of each(loss)). `terms` are the treaties at which `then` bends."""
        lower, upper = (side.mapped(each) for side in self.jumps)
        if not len(upper.size):
            return self._largest(each)
        # By Chernoff's bound, the total passes this with a chance under exp(-FAR).
        reach = 2 * upper.mean + FAR * upper.size.max()
        scan = reach * _SCAN
        values = np.maximum.accumulate(then(scan)) if then else scan
        passing = np.searchsorted(values, np.array(losses) * (1 - ROUNDING), side="right")
        wanted = [*_rough_levels(upper, chances, reach), *scan[passing[passing < len(scan)]]]
        wanted += [_last_bend(terms, scan)] if then else []
        tops: list[float] = []
        for top in sorted(filter(None, wanted), reverse=True) or [upper.mean]:
            tops += [top] * bool(not tops or top < tops[-1] / COVER)
        points = int(min(POINTS * (upper.rate.sum() + 8), MOST_POINTS))
        if len(losses) and (most := upper.size.max()) == lower.size.max(initial=0):
            # A layer pays its whole limit with a real chance, so totals stand at its multiples.
            # With the limit over a power of 2 as the step, they are not rounded past `losses`.
            points = min(2 * points, MOST_POINTS)
            tops = [points * most * 2 ** np.ceil(np.log2(top / points / most)) for top in tops]
        jobs = [
            partial(total, *x)
            for x in ((lower, tops[::-1], points, -1), (upper, tops[::-1], points, 1))
        ]
        below, above = (tail.mapped(then) if then else tail for tail in together(jobs))
        return Law(below, above, reach=values[-1])

    @cached_property
    def _drawn(self) -> tuple[Line, list[Recovery]]:
        """Each year's gross total, and each treaty's recovery."""
        size, rate = self.jumps[1]
        years = self.years or int(np.clip(DRAWS / max(rate.sum(), 1), 100, MAX_YEARS))
        if years * rate.sum() > MAX_OCCURRENCES:
            raise InputError(
                f"These treaties need years, and {years:,} of them would hold more than "
                f"{MAX_OCCURRENCES:,} events. Give fewer with --years."
            )
        rng, order = np.random.default_rng([self.seed, 1]), np.argsort(size)
        events = size[order[systematic(rate[order] * years, rng)]]
        year = rng.integers(years, size=len(events))

        def add(x: Line) -> Line:
            return np.bincount(year, x, years).astype(float)

        def most(x: Line) -> Line:
            np.maximum.at(found := np.zeros(years), year, x)
            return found

        return add(events), self.programme.apply(events, add, most)[1]

    def _sampled(self, draws: Line) -> Law:
        z = NormalDist().inv_cdf((1 + self.level) / 2)
        return Law(sampled(draws, -z), sampled(draws, z), sampled(draws, 0))


def _parted(treaties: tuple[Treaty, ...]) -> tuple[tuple[Treaty, ...], tuple[Treaty, ...]]:
    """Those whose priority comes before any aggregate term, and the rest."""
    first = min((x.priority for x in treaties if x.by_year), default=np.inf)
    count = sum(x.priority < first for x in treaties)
    return treaties[:count], treaties[count:]


def _on_total(x: Treaty) -> Treaty:
    """The aggregate terms alone."""
    return Treaty(
        x.priority, False, True, 1, 0, np.inf, x.aggregate_attachment, x.aggregate_limit, x.placed
    )


def _ceded(treaties: tuple[Treaty, ...], loss: Line) -> Line:
    return sum((x.paid for x in Programme(treaties).apply(loss)[1]), np.zeros_like(loss))


def _net(treaties: tuple[Treaty, ...], loss: Line) -> Line:
    return (loss - _ceded(treaties, loss)).clip(0) if treaties else loss


def _last_bend(treaties: tuple[Treaty, ...], scan: Line) -> float:
    """A total past which no treaty attaches or is used up."""
    found = Programme(treaties).apply(scan)[1]
    states = np.array([state for x in found for state in (x.attached, x.used_up)])
    return scan[np.argmax((states == states[:, -1:]).all(axis=0))] * (1 + 1e-6) * states.any()


def _rough_levels(jumps: Jumps, chances: Line, reach: float) -> Line:
    """Upper bounds on the levels: Cantelli's, and then from ever finer small grids."""
    sd = np.sqrt((jumps.rate * jumps.size**2).sum())
    levels = np.minimum(jumps.mean + sd / np.sqrt(chances), reach)
    points, top = int(2**11 + 16 * jumps.rate.sum()), levels.max(initial=0)
    while top > reach * _SCAN[0]:
        levels = np.minimum(levels, total(jumps, [top], points, 1).level(chances))
        top = levels[levels < top / 16].max(initial=0)
    return levels
