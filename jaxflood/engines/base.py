"""What an engine must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float

from jaxflood.engines.request import Request
from jaxflood.engines.solution import Guarantee, Solution
from jaxflood.model.model import Model
from jaxflood.model.periods import PeriodModel
from jaxflood.model.rates import RatedModel
from jaxflood.summary.summary import Summary

# It is told the share of the work that is done.
Progress = Callable[[float], None]
# It shows the progress of some work while that lasts.
Watch = Callable[[], AbstractContextManager[Progress]]


def ignore_progress(done: float) -> None:
    """The progress of work that nobody watches."""


def part_of(progress: Progress, number: int, parts: int) -> Progress:
    """The progress of one of some equal parts of the work."""
    return lambda done: progress((number + done) / parts)


class Engine(ABC):
    """One input, and one way to its return levels."""

    guarantee: ClassVar[Guarantee]
    """What its ranges may be called. Any but "proved" draws replicates."""
    reported_as: ClassVar[str | None] = None
    """The method that a result names, for an engine that users do not choose by name."""
    needs_rows: ClassVar[bool] = False
    """Whether every request reads all the rows again, and so is slow."""
    on_host: ClassVar[bool] = False
    """Whether it works on the CPU, whatever JAX's device is."""

    model: Model | None
    """The rows, unless only a summary is at hand."""

    @classmethod  # noqa: B027 (most engines have nothing to start)
    def compile_ahead(cls, request: Request) -> None:
        """Start to compile, on another thread, any kernels that do not depend on the rows."""

    @abstractmethod
    def solve(self, request: Request, progress: Progress = ignore_progress) -> Solution: ...

    def alike(self, requests: Sequence[Request]) -> Sequence[Request]:
        """The requests as they must be, if their figures are to be compared."""
        return requests

    def solve_together(
        self, requests: Sequence[Request], progress: Progress = ignore_progress
    ) -> list[Solution]:
        """On the same draws. The requests may differ only in their treaties and perspective."""
        return [
            self.solve(request, part_of(progress, number, len(requests)))
            for number, request in enumerate(requests)
        ]

    @abstractmethod
    def warnings(self, request: Request) -> list[str]:
        """Those that hold for every curve and segment."""

    @property
    @abstractmethod
    def source(self) -> Summary | RatedModel | PeriodModel:
        """What it works from, with whatever it leaves out marked as omitted."""

    @property
    @abstractmethod
    def segment_labels(self) -> Sequence[str]: ...

    @abstractmethod
    def segment(self, label: str) -> Self:
        """The same engine on one segment of the portfolio."""

    @property
    @abstractmethod
    def longest_period(self) -> float:
        """The longest return period that it can answer."""

    @property
    @abstractmethod
    def gross_sd(self) -> float | None:
        """The standard deviation of a year's total loss before any treaties, if that is known."""

    @property
    def draws(self) -> bool:
        return self.guarantee != "proved"

    @property
    def is_correlated(self) -> bool:
        """Whether the losses of an event share any common factor."""
        return bool(self.source.factors)

    @property
    def tvar_is_free(self) -> bool:
        """Whether a TVaR costs next to nothing beside the levels."""
        return self.draws

    def holding_rows(self) -> Self:
        """The same engine, ready to be asked for its rows many times."""
        return self

    def without_rows(self) -> Self | None:
        """The engine on the summary alone, if it has both."""
        return None

    def average_by_risk(self) -> Float[np.ndarray, " risks"] | None:
        """Each risk's average annual loss before treaties, if its rows are here."""
        return None
