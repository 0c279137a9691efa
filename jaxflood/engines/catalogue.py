"""What the engines share that work on a catalogue of years, which is all but the Poisson one."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.engines.base import Engine, Progress, ignore_progress, part_of
from jaxflood.engines.kept import Kept
from jaxflood.engines.peril_cover import must_part, parted
from jaxflood.engines.phrases import listed
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Solution
from jaxflood.losses.factors import is_full
from jaxflood.model.model import Model
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import MARGINAL

FEW_IN_TAIL = 2.5  # replicates beyond an end of the interval
HELD_ROWS = 2**20  # the most that are kept in memory for the segments
KEPT_BYTES = 2**30  # of draws that a CPU keeps for other treaties


@dataclass(frozen=True, eq=False)
class CatalogueEngine(Engine):
    """A subclass sets the class's attributes, and writes `solve_problem`."""

    bound_names: ClassVar[Sequence[str]] = ()
    """The bounds that it takes, with its default first."""
    follows_dependence: ClassVar[bool] = False
    """Whether it follows common factors, weighted years, repeated events and treaties."""

    summary: Summary
    model: Model | None = None
    shared_by: int = 1
    """How many engines share one allowance of cheap draws, as the segments of a portfolio do."""

    @abstractmethod
    def solve_problem(self, problem: Problem) -> Solution: ...

    def solve_problems(self, problems: Sequence[Problem]) -> list[Solution]:
        """They differ only in their treaties and perspective."""
        return [self.solve_problem(problem) for problem in problems]

    def solve(self, request: Request, progress: Progress = ignore_progress) -> Solution:
        (solution,) = self.solve_together([request], progress)
        return solution

    def solve_together(
        self, requests: Sequence[Request], progress: Progress = ignore_progress
    ) -> list[Solution]:
        if any(must_part(self.summary, request.programme) for request in requests):
            assert all(request.programme for request in requests)
            return self._by_peril.solve_together(requests, progress)
        periods = self.usable_periods(requests[0])
        hardware = Hardware.current()
        problems = [
            Problem(
                summary=self.summary,
                model=self.model,
                request=request,
                periods=periods or [1],  # the other figures are wanted even so
                hardware=hardware,
                progress=part_of(progress, number, len(requests)),
                shared_by=self.shared_by,
            )
            for number, request in enumerate(requests)
        ]
        if len(problems) > 1:
            problems = _sharing_draws(problems)
        solutions = [
            solution._replace(warnings=[*solution.warnings, *problem.order_warnings])
            for problem, solution in zip(problems, self.solve_problems(problems), strict=True)
        ]
        figures = [
            (solution.levels, solution.reached, solution.recoveries) for solution in solutions
        ]
        if not all(np.isfinite(figure).all() for figure in jax.tree.leaves(figures)):
            raise FloatingPointError("A return level is not finite. This is a fault in jaxflood.")
        return solutions if periods else [solution._replace(warnings=()) for solution in solutions]

    @cached_property
    def _by_peril(self) -> Self:
        """Only for requests with treaties, which join the perils of an event again."""
        summary, model = parted(self.summary, self.model, self.needs_rows)
        return replace(self, summary=summary, model=model)

    def usable_periods(self, request: Request) -> list[float]:
        """Those that the catalogue can answer, each once."""
        distinct = dict.fromkeys(request.return_periods)
        return [period for period in distinct if period <= self.longest_period]

    def warnings(self, request: Request) -> list[str]:
        warnings = list(self.summary.warnings)
        distinct = dict.fromkeys(request.return_periods)
        too_long = [period for period in distinct if period > self.longest_period]
        if too_long:
            years = "1 year" if self.summary.years == 1 else f"{self.summary.years:,} years"
            warnings.append(
                f"A catalogue of {years} cannot give {listed(too_long)}. Nothing is extrapolated."
            )
        _, blocks = self.summary.by_dependence
        if not self.needs_rows and any(is_full(block.axes) for block in blocks):
            warnings.append(
                "Some losses depend on several factors with correlations so near 1 that the grid "
                "of factors may be too coarse for them. Check the levels with --method standard."
            )
        if self.draws and request.replicates * (1 - request.level) / 2 < FEW_IN_TAIL:
            warnings.append(
                f"{request.replicates:,} replicates are too few to place the ends of a "
                f"{request.level * 100:g}% interval, which may be too narrow."
            )
        return warnings

    @property
    def source(self) -> Summary:
        return self.summary

    @property
    def segment_labels(self) -> Sequence[str]:
        return self.summary.segments

    def segment(self, label: str) -> Self:
        return replace(
            self,
            summary=self.summary.segment(label),
            model=self.model.segment(label) if self.model else None,
            shared_by=len(self.segment_labels),
        )

    @property
    def longest_period(self) -> float:
        return self.summary.longest_period

    @property
    def gross_sd(self) -> float:
        return self.summary.sd

    def holding_rows(self) -> Self:
        rows = self.summary.sums.filter(node=MARGINAL)["rows"].sum()
        if self.model is None or rows > HELD_ROWS:
            return self
        return replace(self, model=self.model.held_in_memory())

    def without_rows(self) -> Self | None:
        return None if self.model is None else replace(self, model=None)

    def average_by_risk(self) -> Float[np.ndarray, " risks"] | None:
        if self.model is None:
            return None
        years = self.summary.by_year["year"]
        averages = np.zeros(len(self.model.portfolio))
        for batch in self.model.batches():
            terms = batch.losses.terms()
            chance = batch.cells["year"].replace_strict(years, self.summary.chances, default=0.0)
            means = terms.count * terms.mean * chance.to_numpy()[batch.cell]
            averages += np.bincount(batch.risk, means, len(averages))
        return averages


def _sharing_draws(problems: Sequence[Problem]) -> list[Problem]:
    hardware = problems[0].hardware
    kept = Kept(
        room=hardware.memory // 2 if hardware.accelerator else KEPT_BYTES,
        by_event=any(problem.layout == "oep" for problem in problems),
        bytes_per_draw=max(problem.accounting.bytes_per_draw for problem in problems),
    )
    return [replace(problem, kept=kept) for problem in problems]
