"""What the replicates may have missed: how far one year that surprises could move each figure.

An outcome with a chance of 1 in 10,000 is seldom among 1000 replicates, and their spread then says
nothing of it. The summary does: it has each year's range, spread and largest claim.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Measures, Years
from jaxflood.engines.sampling.margins import UNSEEN
from jaxflood.engines.solution import Range
from jaxflood.financial.annual import Annual
from jaxflood.summary.sums import moments_of

TRIED = 64  # replicates in which a surprise is tried out
BAD_YEAR = 3  # standard deviations

ByYear = Float[np.ndarray, " years"]


class Surprises(NamedTuple):
    """Each `Range` is how far a figure may fall, and rise."""

    measures: Range[Measures]
    means: Range[Annual]
    possible: Range[Measures]
    """The least and the most that each measure can be."""

    @classmethod
    def of(cls, problem: Problem, years: Years | None = None) -> "Surprises":
        """`years` are some replicates of the ranked losses, if any have been drawn."""
        if years is None:
            years = Outcome.between(problem, "mean", "mean").upper.ranked
        least, most = Outcome.between(problem, "low", "high")
        return cls.between(problem, least, most, years)

    @classmethod
    def between(
        cls, problem: Problem, least: "Outcome", most: "Outcome", years: Years
    ) -> "Surprises":
        """Where no catalogue can be below `least`, or above `most`."""
        steps = _steps(problem)
        possible = problem.ranking.enclose(least.ranked, most.ranked, problem.request.tvar)
        possible = jax.tree.map(lambda measure: measure[0], possible)
        return cls(
            measures=_on_measures(problem, years[:TRIED].astype(float), steps, possible),
            means=Range(*(_on_means(problem, least.annual, most.annual, step) for step in steps)),
            possible=possible,
        )


class Outcome(NamedTuple):
    """The catalogue in which every loss takes one of its sums, such as its maximum."""

    ranked: Float[np.ndarray, "1 years"]
    annual: Annual

    @classmethod
    def between(cls, problem: Problem, least: str, most: str) -> Range["Outcome"]:
        """The ends of each figure, in any order of events that the dates allow."""
        years = problem.summary.years
        ends = problem.between(least, most)
        return Range(*(cls(ranked.T[:, :years], annual) for ranked, annual in ends))


def _steps(problem: Problem) -> Range[ByYear]:
    """How far each year may fall or rise: a bad year's spread, and its largest claim on top.

    By Cauchy-Schwarz, outcomes of chance p add at most sqrt(p * variance) to a mean. So a claim
    counts as no larger than sqrt(variance / p), for the p that the replicates can miss.
    """
    summary = problem.summary
    years = moments_of(summary.by_year)
    missed = min(UNSEEN / problem.request.replicates, problem.request.tail)
    largest = np.sqrt(years.variance.sum() / missed)
    spread = BAD_YEAR * np.sqrt(years.variance)
    _, blocks = summary.by_dependence
    for block in blocks:  # the nodes span some ten standard deviations of a factor
        by_cell = np.ptp(block.sums.mean, axis=1) * BAD_YEAR / 10
        spread = spread + np.bincount(summary.year_of_cell[block.loss], by_cell, len(spread))
    if problem.can_leap:  # at a franchise, or with the order of events
        spread = spread + years.mean
    padding = 0, len(problem.accounting.year_chances) - len(spread)
    return Range(
        lower=np.pad(spread + np.minimum(years.down, largest), padding),
        upper=np.pad(spread + np.minimum(years.up, largest), padding),
    )


def _on_means(problem: Problem, least: Annual, most: Annual, step: ByYear) -> Annual:
    """The most that one year adds to each mean over the years. No contract magnifies a step."""
    chances = problem.accounting.year_chances

    def effect(least: np.ndarray, most: np.ndarray) -> np.ndarray:
        room = most[..., 0].astype(float) - least[..., 0]
        if most.dtype != bool:
            room = np.minimum(room, step)
        return (chances * room).max(axis=-1, initial=0)

    return jax.tree.map(effect, least, most)


def _on_measures(
    problem: Problem, years: Years, steps: Range[ByYear], possible: Range[Measures]
) -> Range[Measures]:
    """Send one year of each replicate to the bottom, or past the top, and see what moves."""
    replicate = np.arange(len(years))
    chances = problem.year_chances
    is_likely = chances >= chances.mean() * (1 - 1e-9)
    fall = float(steps.lower.max())
    rise = float(steps.upper.max())
    lowered = years.copy()
    lowered[replicate, years.argmax(axis=1)] = 0
    raised = years.copy()
    raised[replicate, np.where(is_likely, years, np.inf).argmin(axis=1)] = years.max(axis=1) + rise

    def measure(years: Years) -> Measures:
        return problem.ranking.measure(years, problem.request.tvar)

    drawn = measure(years)
    room = jax.tree.map(np.subtract, possible.upper, possible.lower)
    second_chance = min(UNSEEN / problem.request.replicates, 1)

    def effect(moved: Measures, step: float) -> Measures:
        def of_one(drawn: np.ndarray, moved: np.ndarray, room: np.ndarray) -> np.ndarray:
            most = np.minimum(room, step)
            # A level that one year cannot move may still be moved by two, which is rarer yet.
            return np.clip(np.abs(moved - drawn).max(axis=0), second_chance * most, most)

        return jax.tree.map(of_one, drawn, moved, room)

    return Range(
        lower=effect(measure(lowered), fall),
        upper=effect(measure(raised), rise),
    )
