"""What a method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.financial.treaties import Programme
from jaxflood.methods.ranks import Ranks
from jaxflood.methods.view import View
from jaxflood.methods.weighted import Weighted
from jaxflood.model.model import Model
from jaxflood.numerics.hardware import Hardware
from jaxflood.options import Options
from jaxflood.summary.layout import Padded, certified, padded_size
from jaxflood.summary.summary import Summary

Columns = dict[str, Float[np.ndarray, " periods"]]
Progress = Callable[[float], None]
Guarantee = Literal["proved", "sampled", "simulated", "none"]


@dataclass(frozen=True, eq=False)
class Job:
    """All that a method is given."""

    summary: Summary
    model: Model | None
    """The rows, unless only the summary is at hand."""
    options: Options
    periods: Sequence[float]
    """The return periods that the catalogue can answer. There is at least one."""
    hardware: Hardware = field(default_factory=lambda: Hardware.current())
    progress: Progress = lambda _: None
    programme: Programme | None = None
    among: int = 1
    """How many jobs share one allowance of cheap draws, as the segments of a portfolio do."""

    @cached_property
    def ranks(self) -> Ranks:
        return Ranks.of(self.summary.years, self.periods)

    @cached_property
    def chances(self) -> Float[np.ndarray, " years"]:
        """Of every year. Those with no row come last, and share what the others leave."""
        known = self.summary.chances
        empty = self.summary.years - len(known)
        return np.append(known, np.full(empty, max(1 - known.sum(), 0) / max(empty, 1)))

    @cached_property
    def ranking(self) -> Ranks | Weighted:
        """How drawn years become return levels."""
        if self.summary.event_set.weights is None:
            return self.ranks
        return Weighted(self.chances, 1 / np.array(self.periods, float))

    @property
    def joint(self) -> bool:
        """Whether the years are not independent sums of equal weight, and so must be drawn."""
        summary = self.summary
        return bool(
            summary.factors
            or summary.event_set.weights
            or summary.event_set.recurring
            or self.programme
        )

    @property
    def is_total(self) -> bool:
        """Whether a year's loss is the sum of its terms, whose mean is known."""
        return self.options.curve == "aep" and not self.programme

    @property
    def layout(self) -> str:
        """The curve whose layout the losses take."""
        return "oep" if self.programme and self.programme.by_event else self.options.curve

    @cached_property
    def view(self) -> View:
        options, years = self.options, self.summary.years
        chances = np.pad(self.chances, (0, padded_size(years) - years))
        perspective = options.perspective if self.programme else ""
        losses = np.array(options.losses, float)
        return View(options.curve, perspective, chances, losses, self.programme)

    @cached_property
    def losses(self) -> Padded:
        return certified(self.summary, self.layout)


class Found(NamedTuple):
    columns: Columns
    """Every one of `FIELDS`, and with `options.tvar` of `TVAR_FIELDS`. Any of `NOTES` too."""
    warnings: Sequence[str] = ()
    effective_sample_size: float | None = None
    tallies: Float[np.ndarray, "3 tallies"] | None = None
    """The lower end, the estimate and the upper end of each mean that `job.view` takes."""
    yearly: Float[np.ndarray, " years"] | None = None
    """With treaties, each year's mean loss."""
    squares: Float[np.ndarray, " years"] | None = None
    """And the mean of its square."""


FIELDS = (
    *("mean_lower", "mean_upper", "median_lower", "median_upper"),
    *("interval_lower", "interval_upper", "estimate", "estimate_lower", "estimate_upper"),
    *("catalogue_lower", "catalogue_upper"),
)
TVAR_FIELDS = ("tvar_lower", "tvar_estimate", "tvar_upper")
# What is said of each estimate, unless a method says otherwise.
NOTES = {"estimate_trusted": True, "sampling_error": 0.0}
TVAR_NOTES = {"tvar_trusted": True, "tvar_sampling_error": 0.0}


class Method(ABC):
    """A way to return levels. All that differs between methods is an attribute of the class."""

    guarantee: ClassVar[Guarantee]
    """What its ranges may be called. Any but "proved" draws replicates."""
    bounds: ClassVar[Sequence[str]] = ()
    """The bounds that it takes, with its default first."""
    needs_rows: ClassVar[bool] = False
    joint: ClassVar[bool] = False
    """Whether it follows common factors, period weights, repeated events and treaties."""

    @property
    def draws(self) -> bool:
        return self.guarantee != "proved"

    @abstractmethod
    def levels(self, job: Job) -> Found:
        """The columns of the result."""
