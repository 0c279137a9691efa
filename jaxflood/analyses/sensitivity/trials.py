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
from jaxflood.engines.solution import Bracket, Range, Solution
from jaxflood.model.model import Model
from jaxflood.model.scenario import Scenario

LEAST_REPLICATES = 32  # of one perturbation, unless the whole run has fewer
ROUNDING = 1e-10  # the relative width of a bracket that counts as a point


class Draws(NamedTuple):
    """The replicates of some figures. A figure that is not drawn has just one."""

    values: Float[np.ndarray, "replicates ..."]
    group_size: int = 1
    """So many replicates in a row may depend on each other."""
    is_exact: bool = False
    ends: Range[Float[np.ndarray, "..."]] | None = None
    """Of a figure that is known only to lie in a bracket."""
    left_out: Float[np.ndarray, "groups ..."] | None = None
    """For a figure of drawn years, its value without each group of them in turn."""

    @classmethod
    def exactly(cls, value: np.ndarray | float) -> "Draws":
        return cls(np.asarray(value, float)[None], is_exact=True)

    @classmethod
    def within(cls, bracket: Bracket) -> "Draws":
        """It is exact only if the bracket is a point."""
        lower, estimate, upper = (np.asarray(side, float) for side in bracket)
        is_point = bool(np.allclose(lower, upper, rtol=ROUNDING, atol=0))
        return cls(estimate[None], is_exact=is_point, ends=Range(lower, upper))

    def at(self, position: int) -> "Draws":
        values = self.values[:, position]
        if self.ends is not None:
            lower, upper = self.ends
            return self.within(Bracket(lower[position], values[0], upper[position]))
        left_out = None if self.left_out is None else self.left_out[:, position]
        return self._replace(values=values, left_out=left_out)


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
        lower, upper = levels.bounds.median
        level = Draws.within(Bracket(lower, levels.estimates.level.value, upper))
        average = Draws.within(solution.aal.bracket)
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

    def direction(self, scenario: Scenario) -> int:
        """1 if no bracketed figure can fall, -1 if none can rise, and 0 if that is not known."""
        return 0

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
