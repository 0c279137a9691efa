"""From many replicates of the catalogue to estimates and bounds of its return levels."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxflood.engines.layers import layer_spreads, sum_recoveries
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Measures, Years
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.surprises import Surprises
from jaxflood.engines.solution import Bounds, Bracket, Estimates, Figure, LayerSpread, Range
from jaxflood.financial.annual import Annual, Catalogues

POOLED = 2**21  # years that are kept, which is plenty for the catalogue interval

T = TypeVar("T")


class Sides(NamedTuple):
    """The replicates of a lower and an upper law, which enclose the true one."""

    measures: Range[Measures]
    means: Range[Annual]
    margins: Margins

    def bounds(self, tail: float, surprises: Surprises) -> Bounds:
        """They allow for sampling error. `tail` lies beyond each end of the interval."""
        lower, upper = self.measures

        def within(ends: Range, measure: str) -> Range:
            least, most = (getattr(side, measure) for side in surprises.possible)
            return Range(np.clip(ends.lower, least, most), np.clip(ends.upper, least, most))

        def surprise(measure: str) -> Range:
            return Range(*(getattr(side, measure) for side in surprises.measures))

        def on_mean(measure: str) -> Range:
            draws = getattr(lower, measure), getattr(upper, measure)
            return within(self.margins.on_mean(*draws, surprise(measure)), measure)

        def on_quantiles(tail: float) -> Range:
            ends = self.margins.on_quantiles(lower.level, upper.level, tail, surprise("level"))
            return within(ends, "level")

        return Bounds(
            mean=on_mean("level"),
            median=on_quantiles(0.5),
            interval=on_quantiles(tail),
            tvar=None if lower.tvar is None else on_mean("tvar"),
        )

    def with_errors(self, estimates: Estimates, surprises: Surprises) -> Estimates:
        """The estimates, with the sampling error that these sides' brackets allow for."""

        def error(lower: np.ndarray, upper: np.ndarray, fall: float, rise: float) -> np.ndarray:
            return self.margins.error(lower, upper, Range(fall, rise))

        errors = jax.tree.map(error, *self.measures, *surprises.measures)
        level = estimates.level._replace(sampling_error=errors.level)
        tvar = estimates.tvar and estimates.tvar._replace(sampling_error=errors.tvar)
        return estimates._replace(level=level, tvar=tvar)

    def brackets(self, estimates: Annual, surprises: Surprises) -> Annual[Bracket]:
        """On each mean over the years, round its mean over the replicates of `estimates`."""

        def bracket(
            lower: np.ndarray, estimate: np.ndarray, upper: np.ndarray, fall: float, rise: float
        ) -> Bracket:
            ends = self.margins.on_mean(lower, upper, Range(fall, rise))
            return Bracket(ends.lower, estimate.mean(axis=0), ends.upper)

        lower, upper = self.means
        return jax.tree.map(bracket, lower, estimates, upper, *surprises.means)


class Replicates(NamedTuple):
    """What is kept of the replicates from one law."""

    measures: Measures
    means: Annual
    pooled: Years
    """Every year of the first replicates."""
    margins: Margins
    spreads: Sequence[LayerSpread]

    @classmethod
    def of(cls, problem: Problem, batches: Iterable[Catalogues], margins: Margins) -> "Replicates":
        years_in_catalogue = problem.summary.years
        room = max(POOLED // years_in_catalogue, 1)
        measures = []
        means = []
        pooled = []
        recovered = []
        for batch in batches:
            years = np.asarray(batch.years)[:, :years_in_catalogue]
            measures.append(problem.ranking.measure(years, problem.request.tvar))
            means.append(batch.means)
            pooled.append(years[:room].copy())
            room -= len(pooled[-1])
            recovered.append(sum_recoveries(problem, batch.recoveries))
        drawn = concatenated(measures)
        return cls(
            measures=drawn,
            means=concatenated(means),
            pooled=np.concatenate(pooled),
            margins=margins,
            spreads=layer_spreads(problem, recovered, replicates=len(drawn.level)),
        )

    def estimates(self, problem: Problem, surprises: Surprises) -> Estimates:
        request = problem.request
        levels, tvars = self.measures
        falls, rises = surprises.measures

        def figure(draws: np.ndarray, surprise: Range) -> Figure:
            return Figure.of(draws.mean(axis=0), self.margins.plain_error(draws, surprise))

        chances = [(1 - request.level) / 2, (1 + request.level) / 2]
        return Estimates(
            level=figure(levels, Range(falls.level, rises.level)),
            interval=Range(*np.quantile(levels, chances, axis=0)),
            catalogue=problem.ranking.catalogue_interval(self.pooled, request.level),
            tvar=None if tvars is None else figure(tvars, Range(falls.tvar, rises.tvar)),
        )

    def as_both_sides(self) -> Sides:
        """For replicates of the true law."""
        return Sides(
            Range(self.measures, self.measures), Range(self.means, self.means), self.margins
        )


def concatenated(batches: Sequence[T]) -> T:
    """Join records of arrays, whose first axis runs over replicates."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *batches)


def first_replicates(record: T, count: int) -> T:
    return jax.tree.map(lambda array: array[:count], record)
