"""A summary laid out for one request: its losses as arrays, and how its years are ranked."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxflood.engines.base import Progress, ignore_progress
from jaxflood.engines.kept import Kept
from jaxflood.engines.ranking.equal import Ranks
from jaxflood.engines.ranking.weighted import WeightedRanks
from jaxflood.engines.request import Request
from jaxflood.financial.annual import Accounting
from jaxflood.model.model import Model
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.layout import PaddedLosses, certified, padded_size
from jaxflood.summary.summary import Summary


def unsupported_in_closed_form(source: Model | Summary, request: Request) -> list[str]:
    """What stops the years from being independent sums of equal weight."""
    features = {
        "correlated losses": source.factors,
        "years of unequal weight": source.event_set.weights,
        "treaties": request.programme,
        "account terms": isinstance(source, Model) and source.insurance,
    }
    return [name for name, present in features.items() if present]


def must_be_drawn(source: Model | Summary, request: Request) -> bool:
    """Whether the closed form would be wrong: also if an event repeats its draw in two years."""
    return bool(unsupported_in_closed_form(source, request)) or source.event_set.recurring


class Partition(NamedTuple):
    """The many, which are bounded, and the few, whose claims have been drawn."""

    many: Summary
    many_losses: PaddedLosses
    few_losses: Int[np.ndarray, " few"]
    """The losses that have any of the few."""
    few_draws: Float[np.ndarray, "few replicates"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    summary: Summary
    model: Model | None
    """The rows, unless only the summary is at hand."""
    request: Request
    periods: Sequence[float]
    """The return periods that the catalogue can answer. There is at least one."""
    hardware: Hardware = field(default_factory=lambda: Hardware.current())
    progress: Progress = ignore_progress
    shared_by: int = 1
    """How many problems share one allowance of cheap draws."""
    partition: Partition | None = None
    kept: Kept = field(default_factory=Kept)
    """What it shares with the problems of other treaties."""

    @property
    def whole(self) -> "Problem":
        """The same, with no claim drawn apart."""
        return replace(self, partition=None)

    def few_claims(self, replicates: AnyArray) -> Float[np.ndarray, "replicates losses"] | None:
        """What the few add to `losses` in the numbered replicates, if there are any."""
        if self.partition is None:
            return None
        claims = np.zeros((len(replicates), len(self.losses.moments.mean)))
        draws = self.partition.few_draws.take(replicates, axis=1, mode="clip")
        claims[:, self.partition.few_losses] = draws.T
        return claims if self.losses.twin is None else claims[:, self.losses.twin]

    @property
    def must_be_drawn(self) -> bool:
        return must_be_drawn(self.summary, self.request)

    @property
    def layout(self) -> str:
        """The curve whose losses are needed: each year's for "aep", and each event's for "oep"."""
        programme = self.request.programme
        if self.kept.by_event or (programme and programme.has_occurrence_terms):
            return "oep"
        return self.request.curve

    @cached_property
    def losses(self) -> PaddedLosses:
        """All of them, or after a partition those of the many."""
        if self.partition is not None:
            return self.partition.many_losses
        return self.kept.get("losses", lambda: certified(self.summary, self.layout))

    @cached_property
    def year_chances(self) -> Float[np.ndarray, " years"]:
        """Those with no row come last, and share what the others leave."""
        listed = self.summary.chances
        empty_years = self.summary.years - len(listed)
        left = max(1 - listed.sum(), 0)
        return np.append(listed, np.full(empty_years, left / max(empty_years, 1)))

    @cached_property
    def ranks(self) -> Ranks:
        return Ranks.of(self.summary.years, self.periods)

    @cached_property
    def ranking(self) -> Ranks | WeightedRanks:
        """How drawn years become return levels."""
        if self.summary.event_set.weights is None:
            return self.ranks
        return WeightedRanks(self.year_chances, 1 / np.array(self.periods, float))

    @cached_property
    def accounting(self) -> Accounting:
        years = self.summary.years
        request = self.request
        return Accounting(
            curve=request.curve,
            perspective=request.perspective if request.is_reinsured else "insured",
            year_chances=np.pad(self.year_chances, (0, padded_size(years) - years)),
            given_losses=np.array(request.losses, float),
            programme=request.programme,
        )
