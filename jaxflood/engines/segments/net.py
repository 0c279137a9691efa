"""Estimate each segment's net average and levels, from draws of all the segments together."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Measures
from jaxflood.engines.sampling.replicates import concatenated
from jaxflood.engines.segments.pairs import ByPair, Pairs
from jaxflood.engines.solution import ByPeriod, Curves, Levels, NetFigures, NetLevels
from jaxflood.financial.sharing import share_of
from jaxflood.financial.treaties import ROUNDING
from jaxflood.numerics import ragged

YEARS_AT_ONCE = 2**21  # years times replicates

BySegment = Float[np.ndarray, " segments"]


class PairLosses(NamedTuple):
    gross: ByPair
    net: ByPair

    def seen_as(self, perspective: str) -> ByPair:
        if perspective == "ceded":
            return (self.gross - self.net).clip(0)
        return self.net if perspective == "net" else self.gross


class Drawn(NamedTuple):
    """What the replicates give on one curve. Each mapping is by perspective."""

    periods: Sequence[float]
    averages: Mapping[str, BySegment]
    measures: Mapping[str, Sequence[Measures]]
    """Of each segment."""


def measure_segments(
    problem: Problem, pairs: Pairs, blocks: Iterable[PairLosses], perspectives: Sequence[str]
) -> Drawn:
    """Rank each segment's years in every replicate, before the treaties and after them."""
    summary = problem.summary
    segments = len(summary.segments)
    chance = summary.chances[summary.year_of_cell[pairs.cell]]
    names = ["gross", *perspectives]
    totals = {name: np.zeros(segments) for name in names}
    measures: dict[str, list[list[Measures]]] = {name: [] for name in names}
    replicates = 0
    for block in blocks:
        replicates += block.gross.shape[1]
        for name in names:
            losses = block.seen_as(name)
            totals[name] += np.bincount(pairs.segment, chance * losses.sum(axis=1), segments)
            measures[name].append(list(_ranked(problem, pairs, losses)))
    return Drawn(
        periods=problem.periods,
        averages={name: totals[name] / replicates for name in names},
        measures={name: concatenated(measures[name]) for name in names},
    )


def _ranked(problem: Problem, pairs: Pairs, losses: ByPair) -> Iterator[Measures]:
    summary = problem.summary
    combine = np.add if problem.request.curve == "aep" else np.maximum
    year_of_pair = summary.year_of_cell[pairs.cell]
    starts = ragged.run_starts(pairs.segment, year_of_pair)
    by_year = combine.reduceat(losses, starts) if len(starts) else losses
    for segment in range(len(summary.segments)):
        rows = slice(*np.searchsorted(pairs.segment[starts], [segment, segment + 1]))
        measures = []
        for part in ragged.slices(losses.shape[1], max(YEARS_AT_ONCE // summary.years, 1)):
            listed = by_year[rows, part].T
            years = np.zeros((len(listed), summary.years))
            years[:, year_of_pair[starts[rows]]] = listed
            measures.append(problem.ranking.measure(years, problem.request.tvar))
        yield concatenated(measures)


def net_figures(
    drawn: Mapping[str, Drawn], gross: Sequence[Curves], whole_ceded: float
) -> list[dict[str, NetFigures]]:
    """For each segment, by perspective. `drawn` is by curve, and `gross` by segment.

    The figures are made to agree with the segments' gross ones, and with the whole's average.
    """
    first = next(iter(drawn.values()))
    exact = np.array([curves.first.aal.bracket.estimate for curves in gross])
    net = _net_averages(first, exact, whole_ceded)
    averages = {"net": net, "ceded": exact - net}
    perspectives = [name for name in first.measures if name != "gross"]

    def figures(segment: int, perspective: str) -> NetFigures:
        curves = {
            curve: _levels(drawn[curve], solution.levels, segment, perspective)
            for curve, solution in gross[segment].solutions.items()
        }
        return NetFigures(aal=float(averages[perspective][segment]), curves=curves)

    return [
        {name: figures(segment, name) for name in perspectives} for segment in range(len(gross))
    ]


def _net_averages(drawn: Drawn, gross: BySegment, whole_ceded: float) -> BySegment:
    """They add up to the whole's. Whichever side is too large is scaled down, so none is negative.

    A segment that loses nothing in any replicate cedes the share that the whole does.
    """
    whole_ceded = float(np.clip(whole_ceded, 0, gross.sum()))
    drawn_gross = drawn.averages["gross"]
    usual_share = 1 - whole_ceded / (gross.sum() or 1)
    kept = np.where(drawn_gross > 0, share_of(drawn.averages["net"], drawn_gross), usual_share)
    net = gross * kept.clip(0, 1)
    ceded = gross - net
    if ceded.sum() > whole_ceded:
        return gross - ceded * (whole_ceded / ceded.sum())
    return net * (gross.sum() - whole_ceded) / (net.sum() or 1)


def _levels(drawn: Drawn, gross: Levels, segment: int, perspective: str) -> NetLevels:
    periods = [period for period in drawn.periods if period in gross.periods]
    in_drawn = [drawn.periods.index(period) for period in periods]
    in_gross = [gross.periods.index(period) for period in periods]
    draws = drawn.measures[perspective][segment], drawn.measures["gross"][segment]
    after, before = jax.tree.map(lambda measure: measure[:, in_drawn], draws)
    level = _steadied(after.level, before.level, gross.estimates.level.value[in_gross])
    if gross.estimates.tvar is None:
        return NetLevels(periods, level, tvar=None)
    tvar = _steadied(after.tvar, before.tvar, gross.estimates.tvar.value[in_gross])
    return NetLevels(periods, level, tvar=np.maximum(tvar, level))


def _steadied(
    after: Float[np.ndarray, "replicates periods"],
    before: Float[np.ndarray, "replicates periods"],
    estimate: ByPeriod,
) -> ByPeriod:
    """The mean after treaties, less the error that the gross `estimate` shows the draws to have.

    It moves by its slope on the gross figure. So a quota share leaves exactly its share of that
    figure, and a level that is held at a retention stays there.
    """
    mean = before.mean(axis=0)
    deviations = before - mean
    variance = (deviations**2).mean(axis=0)
    slope = np.where(
        variance > (ROUNDING * mean) ** 2,
        share_of((after * deviations).mean(axis=0), variance),
        share_of(after.mean(axis=0), mean),
    )
    return (after.mean(axis=0) + np.clip(slope, 0, 1) * (estimate - mean)).clip(0, estimate)
