"""Years that are drawn from rates once, and serve every scenario whose treaties need them.

An occurrence keeps its year, its place in the year and the quantile of its loss. A lower rate
thins an event's occurrences, and a higher rate adds further ones.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxflood.analyses.sensitivity.trials import Draws, Figures, Trial, equally_likely
from jaxflood.engines.averages import remainder
from jaxflood.engines.phrases import listed
from jaxflood.engines.poisson.engine import Poisson
from jaxflood.engines.poisson.in_order import settle_drawn
from jaxflood.engines.poisson.law import PoissonLaw
from jaxflood.engines.poisson.year import DRAWS, needs_years
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Bracket, Range
from jaxflood.financial.tree import Grouping
from jaxflood.model.rates import Events, RatedModel
from jaxflood.numerics.ragged import owners
from jaxflood.options import MAX_YEARS

GROUPS = 50  # of years, for the jackknife
UNCERTAIN_DRAWS = 1_000_000  # each inverts a Beta law, which is slow
TAIL_YEARS = 100  # past the longest period, for which more uncertain losses are drawn if need be
FEWEST_YEARS = 100
NORMAL_SHAPE = 1e6  # a Beta law with both shapes above this is taken as normal

ByYear = Float[np.ndarray, " years"]
ByOccurrence = Float[np.ndarray, " occurrences"]


def years_to_draw(base: RatedModel, changed: Iterable[RatedModel], longest_period: float) -> int:
    """The same number must serve the scenario with the most events."""
    events = base.events()
    uncertain_rate = events.rate[events.sd > 0].sum()
    highest_rate = max(model.events().rate.sum() for model in changed)
    affordable = max(UNCERTAIN_DRAWS / max(uncertain_rate, 1e-9), TAIL_YEARS * longest_period)
    return int(np.clip(min(DRAWS / max(highest_rate, 1), affordable), FEWEST_YEARS, MAX_YEARS))


class _Occurrences(NamedTuple):
    event: Int[np.ndarray, " occurrences"]
    year: Int[np.ndarray, " occurrences"]
    quantile: ByOccurrence
    """Of its loss, in its event's law."""
    needed_rate: ByOccurrence
    """It happens only if its event's rate is above this."""

    @classmethod
    def drawn(cls, rate: np.ndarray, years: int, rng: np.random.Generator) -> "_Occurrences":
        event = owners(rng.poisson(rate * years))
        return cls(
            event=event,
            year=rng.integers(years, size=len(event)),
            quantile=rng.random(len(event)),
            needed_rate=rate[event] * rng.random(len(event)),
        )


@dataclass(frozen=True, eq=False)
class PairedYears:
    base: RatedModel
    request: Request
    years: int

    def trial(self, model: RatedModel) -> Trial:
        """Of the base, or of a `model` that a scenario has made from it."""
        request = self.request
        assert request.programme is not None
        losses, years = self._losses_of(model)
        is_oep = request.curve == "oep"
        ledger = settle_drawn(request.programme, losses, years, request.seed, ranks_events=is_oep)
        is_ceded = request.perspective == "ceded"
        if is_oep:
            ranked = years.largest(ledger.ceded_events if is_ceded else ledger.net_events)
        else:
            ranked = ledger.ceded if is_ceded else ledger.net
        ranked = np.asarray(ranked)

        periods = np.array(request.return_periods, float)
        interval = PoissonLaw.from_draws(ranked).levels(1 / periods)
        is_resolved = interval.upper < np.inf
        figures = Figures(
            periods=list(compress(request.return_periods, is_resolved)),
            levels=_levels(ranked, periods[is_resolved]),
            average=self._average(model, np.asarray(ledger.ceded)),
        )
        ends = interval.lower, interval.upper
        laws = Range(*(equally_likely(end[None, is_resolved]) for end in ends))
        unresolved = list(compress(request.return_periods, ~is_resolved))
        if not unresolved:
            return Trial(figures, laws)
        warning = f"Chances that small cannot be resolved, for {listed(unresolved)}."
        return Trial(figures, laws, [warning])

    def _average(self, model: RatedModel, ceded: ByYear) -> Draws:
        """The recoveries may have exact laws, though the loss that is ranked has none."""
        is_ceded = self.request.perspective == "ceded"
        gross_request = replace(self.request, perspective="insured", curve="oep")
        if needs_years(gross_request):
            return _drawn_average(ceded, model.aal, is_ceded=is_ceded)
        recoveries = Poisson.of(model, gross_request).solve(gross_request).recoveries
        paid = np.sum([recovery.paid for recovery in recoveries], axis=0)
        bracket = Bracket(*paid.clip(0, model.aal))
        return Draws.within(bracket if is_ceded else remainder(model.aal, bracket))

    @cached_property
    def _events(self) -> Events:
        return _every_event(self.base)

    @cached_property
    def _occurrences(self) -> _Occurrences:
        rng = np.random.default_rng([self.request.seed, 3])
        return _Occurrences.drawn(self._events.rate, self.years, rng)

    @cached_property
    def _losses(self) -> ByOccurrence:
        return _quantiles(self._events, self._occurrences.event, self._occurrences.quantile)

    def _losses_of(self, model: RatedModel) -> tuple[ByOccurrence, Grouping]:
        """Those that do not happen stay, with no loss, so that the rest keep their order."""
        base = self._events
        events = _every_event(model)
        shared = self._occurrences
        happens = shared.needed_rate < events.rate[shared.event]
        has_other_law = (events.mean != base.mean) | (events.sd != base.sd)
        has_other_law |= events.maximum != base.maximum
        is_changed = happens & has_other_law[shared.event]
        losses = np.where(happens, self._losses, 0)
        losses[is_changed] = _quantiles(
            events, shared.event[is_changed], shared.quantile[is_changed]
        )

        rng = np.random.default_rng([self.request.seed, 4])
        added = _Occurrences.drawn((events.rate - base.rate).clip(0), self.years, rng)
        losses = np.append(losses, _quantiles(events, added.event, added.quantile))
        return losses, Grouping(np.append(shared.year, added.year), self.years)


def _every_event(model: RatedModel) -> Events:
    """In the order of the model's rates. An event with no rate or no loss is all 0."""
    occurs = (model.rate > 0) & (model.event_means()["mean"].to_numpy() > 0)
    columns = np.zeros((len(Events._fields), len(occurs)))
    columns[:, occurs] = model.events()
    return Events(*columns)


def _quantiles(
    events: Events, event: Int[np.ndarray, " occurrences"], quantile: ByOccurrence
) -> ByOccurrence:
    """The loss of each occurrence, by the inverse of its event's Beta law."""
    from scipy.special import betaincinv, ndtri  # SciPy is slow to import

    losses = events.mean[event]
    is_uncertain = ((events.sd > 0) & (events.mean < events.maximum))[event]
    _, mean, sd, maximum = (column[event[is_uncertain]] for column in events)
    u = quantile[is_uncertain]
    ratio = mean / maximum
    spread = np.maximum(sd * sd / (mean * (maximum - mean)), 1e-200)
    concentration = 1 / spread - 1  # alpha + beta
    alpha = ratio * concentration
    beta = (1 - ratio) * concentration

    is_all_or_nothing = spread > 1 - 1e-12
    is_narrow = np.minimum(alpha, beta) > NORMAL_SHAPE
    is_wide = ~is_all_or_nothing & ~is_narrow
    damage = (u > 1 - ratio).astype(float)
    damage[is_narrow] = ratio[is_narrow] + (sd / maximum)[is_narrow] * ndtri(u[is_narrow])
    damage[is_wide] = betaincinv(alpha[is_wide], beta[is_wide], u[is_wide])
    losses[is_uncertain] = maximum * damage.clip(0, 1)
    return losses


def _drawn_average(ceded: ByYear, gross: float, *, is_ceded: bool) -> Draws:
    """The `gross` average is exact, so only what is ceded is drawn."""
    group = np.arange(len(ceded)) % GROUPS
    left_out = (ceded.sum() - np.bincount(group, ceded)) / (len(ceded) - np.bincount(group))

    def in_perspective(mean: np.ndarray) -> np.ndarray:
        return mean.clip(0, gross) if is_ceded else gross - mean.clip(0, gross)

    return Draws(in_perspective(np.array([ceded.mean()])), left_out=in_perspective(left_out))


def _levels(ranked: ByYear, periods: Float[np.ndarray, " periods"]) -> Draws:
    years = len(ranked)
    largest_first = np.argsort(-ranked)[: int(2 * years / periods.min(initial=np.inf)) + GROUPS]
    tail = ranked[largest_first]
    group = largest_first % GROUPS
    group_sizes = np.bincount(np.arange(years) % GROUPS)
    left_out = [
        [_level(tail[group != number], years - size, period) for period in periods]
        for number, size in enumerate(group_sizes)
    ]
    levels = [_level(tail, years, period) for period in periods]
    return Draws(np.array([levels]), left_out=np.array(left_out))


def _level(tail: Float[np.ndarray, " largest"], years: int, period: float) -> float:
    """The mean over the ranks within two standard errors of the level's own.

    At one rank alone a small change would be that of one year, and the jackknife would fail.
    """
    rank = years / period
    reach = min(2 * math.sqrt(rank * (1 - 1 / period)), rank / 2, (years - rank) / 2)
    first = int(rank - reach)
    near = tail[first : int(rank + reach) + 1]
    edges = first + np.arange(len(near) + 1, dtype=float)
    weights = np.diff(edges.clip(rank - reach, rank + reach))
    return float(near[0] + np.average(near - near[0], weights=weights))
