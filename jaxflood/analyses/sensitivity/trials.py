"""What a study needs from a changed model, whatever kind of input it is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.engines.base import Engine
from jaxflood.engines.bounded import LevelLaw
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.engine import GOLDEN
from jaxflood.engines.solution import STANDARD_ERRORS, Range, Solution
from jaxflood.model.model import Model
from jaxflood.model.scenario import Scenario

LEAST_REPLICATES = 32  # of one perturbation, unless the whole run has fewer


class Draws(NamedTuple):
    """The replicates of some figures. A figure that is not drawn has just one."""

    values: Float[np.ndarray, "replicates ..."]
    group_size: int = 1
    """So many replicates in a row may depend on each other."""
    is_exact: bool = False
    unpaired_error: Float[np.ndarray, "..."] | None = None
    """The standard error of a figure that was drawn elsewhere, on random numbers of its own."""

    @classmethod
    def exactly(cls, value: np.ndarray | float) -> "Draws":
        return cls(np.asarray(value, float)[None], is_exact=True)

    def at(self, position: int) -> "Draws":
        error = None if self.unpaired_error is None else self.unpaired_error[position]
        return self._replace(values=self.values[:, position], unpaired_error=error)


class Figures(NamedTuple):
    periods: Sequence[float]
    """Those that have an answer."""
    levels: Draws
    average: Draws

    def level(self, period: float) -> Draws:
        return self.levels.at(self.periods.index(period))


class Trial(NamedTuple):
    """One run of one model."""

    figures: Figures
    laws: Range[LevelLaw]
    """Two laws that enclose that of each level."""
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, solution: Solution) -> "Trial":
        """From a solution whose levels are numbers, as those of fixed losses and of rates are."""
        levels = solution.levels
        estimate = levels.estimates.level
        aal = solution.aal.bracket
        level = Draws.exactly(estimate.value)
        average = Draws.exactly(aal.estimate)
        if solution.drawn_years:
            level = Draws(level.values, unpaired_error=estimate.sampling_error)
        if solution.drawn_years and not solution.aal.is_exact:
            error = (aal.upper - aal.lower) / (2 * STANDARD_ERRORS)
            average = Draws(average.values, unpaired_error=np.array(error))
        laws = Range(*(equally_likely(side[None]) for side in levels.bounds.median))
        return cls(Figures(list(levels.periods), level, average), laws, solution.warnings)


class Perturbation(NamedTuple):
    trial: Trial
    base: Figures
    """Those of the model as it stands, on the same random numbers."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Trials(ABC):
    """One way to run a model under every scenario, on the same random numbers."""

    engine: Engine
    """That of the model as it stands."""
    request: Request
    model: Model
    changed: Mapping[Scenario, Model]
    """Under each scenario that tosses no coins, the base included."""

    @abstractmethod
    def run(self, scenario: Scenario) -> Trial:
        """For a scenario that tosses no coins."""

    @abstractmethod
    def perturbations(self, scenario: Scenario, count: int) -> Iterator[Perturbation]:
        """For one that does. Each has its own random numbers."""

    @property
    def drawn_years(self) -> int | None:
        """How many years the treaties needed to be drawn from rates."""
        return None

    def perturbation_request(self, number: int, count: int) -> Request:
        """The perturbations share out the replicates between them."""
        request = self.request
        share = max(-(-request.replicates // count), LEAST_REPLICATES)
        seed = (request.seed + number * GOLDEN) % 2**63
        return replace(request, replicates=min(share, request.replicates), seed=seed)


def equally_likely(levels: Float[np.ndarray, "replicates periods"]) -> LevelLaw:
    return LevelLaw(levels.T, weights=np.full(levels.T.shape, 1 / len(levels)))
