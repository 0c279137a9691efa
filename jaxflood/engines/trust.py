"""Whether an estimate can be trusted: the gamma law behind it cannot follow a few large claims."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxflood.engines.analytic.tiles import LawTable
from jaxflood.engines.phrases import listed
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Years
from jaxflood.engines.solution import Bracket, Levels, Range, Solution
from jaxflood.financial.treaties import ROUNDING
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.layout import by_event, positions
from jaxflood.summary.moments import Moments
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import MARGINAL, moments_of

# An estimate is trusted if the level is this many typical claims. scripts/accuracy.py tests it.
FEW_CLAIMS = 12
# Where a claim is more than this share of its year's standard deviation, the gamma law can be a
# whole claim out. It then counts for more, by the square of the excess, up to `MOST_WEIGHT` times.
LUMPY = 0.2
MOST_WEIGHT = 10
GIANT = 2  # standard deviations of its year: the gamma law's tail misses a larger claim
# A bracket this narrow, as a share of its estimate, vouches for it:
CLOSE = 0.01
NEAR = 0.04  # for a level or TVaR that no giant can reach, whose estimate errs by far less
SLIGHT = 1e-4  # a loss with less weight than this does not bear on a level

ByLevel = Float[np.ndarray, " levels"]
ByLoss = Float[np.ndarray, " losses"]


class Doubts(NamedTuple):
    """Which estimates rest on claims that are too few, and were not drawn."""

    levels: Bool[np.ndarray, " periods"]
    tvars: Bool[np.ndarray, " periods"]
    given_losses: bool
    recoveries: bool
    deciding_losses: Bool[np.ndarray, " losses"]
    """Those that bear on the levels, in doubt or not."""
    cells: Bool[np.ndarray, " cells"]
    """Those that bear on a figure that is in doubt."""

    def any(self) -> bool:
        return bool(self.levels.any() or self.tvars.any() or self.given_losses or self.recoveries)

    def __and__(self, other: "Doubts") -> "Doubts":
        return self._replace(
            levels=self.levels & other.levels,
            tvars=self.tvars & other.tvars,
            given_losses=self.given_losses and other.given_losses,
            recoveries=self.recoveries and other.recoveries,
        )

    def marked(self, levels: Levels) -> Levels:
        estimates = levels.estimates
        estimates = estimates._replace(level=estimates.level._replace(trusted=~self.levels))
        if estimates.tvar is not None:
            estimates = estimates._replace(tvar=estimates.tvar._replace(trusted=~self.tvars))
        return levels._replace(estimates=estimates)

    def warnings(self, problem: Problem) -> Iterator[str]:
        if problem.model is None:
            remedy = (
                "This summary has no claims to draw. For one number, run the input that made it."
            )
        else:
            remedy = "For one number, use run --method standard."
        for measure, in_doubt in ("level", self.levels), ("TVaR", self.tvars):
            if in_doubt.any():
                yield warning(listed(np.array(problem.periods)[in_doubt].tolist(), measure), remedy)
        if self.given_losses:
            yield warning("the return period of a given loss", remedy)
        if self.recoveries:
            yield warning("what the treaties recover", remedy)


def warning(subject: str, remedy: str) -> str:
    return (
        f"The years that decide {subject} hold too few claims for the estimate to be trusted. "
        f"The bounds are not affected. {remedy}"
    )


def doubts(problem: Problem, solution: Solution, drawn_years: Years | None) -> Doubts:
    """A figure is in doubt if claims that were not drawn could move it, and its bracket is wide.

    `drawn_years` are the replicates behind the estimate, if it was drawn.
    """
    request = problem.request
    claims = UndrawnClaims.of(problem, drawn_years)
    _, bounds, estimates = solution.levels
    level = estimates.level.value
    above = claims.chances_above(level)
    # A year decides a level as far as it may fall on either side, and a TVaR if it lies above.
    either_side = above * (1 - above)
    levels = claims.doubt(either_side, level, bounds.mean)
    tvars = np.zeros_like(levels)
    if estimates.tvar is not None and bounds.tvar is not None:
        tvar = estimates.tvar.value
        tvars = claims.doubt(above, tvar, bounds.tvar)

    given_losses = False
    if request.losses and solution.reached is not None:
        losses = (1 - ROUNDING) * np.array(request.losses)
        can_move = claims.are_few(claims.chances_above(losses), losses)
        can_move = can_move | claims.giant_reaches(losses)
        is_wide = _is_wide(solution.reached, solution.reached.estimate)
        given_losses = bool((can_move & is_wide).any())
    paid = [recovery.paid for recovery in solution.recoveries]
    bears_on_levels = ((above if request.tvar else either_side) > SLIGHT).any(axis=0)
    recoveries = claims.has_giant and any(_is_wide(mean, mean.estimate) for mean in paid)
    bears_on_doubt = (either_side[levels] > SLIGHT).any(axis=0)
    bears_on_doubt |= (above[tvars] > SLIGHT).any(axis=0)
    bears_on_doubt |= (claims.giant_reach > 0) | given_losses | recoveries
    return Doubts(
        levels=levels,
        tvars=tvars,
        given_losses=given_losses,
        recoveries=recoveries,
        deciding_losses=bears_on_levels & np.asarray(claims.whole.variance > 0),
        cells=bears_on_doubt[claims.loss_of_cell],
    )


class UndrawnClaims(NamedTuple):
    """The claims that the gamma law stands for, in each year or else in each loss."""

    whole: Moments
    """Of all the claims, drawn or not."""
    loss_of_cell: Int[np.ndarray, " cells"]
    typical: ByLoss
    giant_reach: ByLoss
    """How far a giant claim could take the loss, or 0 if it has none."""
    has_giant: bool
    """Whether one could reach the larger years."""
    drawn_years: Years | None
    reinsured: bool
    hardware: Hardware

    @classmethod
    def of(cls, problem: Problem, drawn_years: Years | None = None) -> "UndrawnClaims":
        summary = problem.summary
        many = problem.partition.many if problem.partition else summary
        is_by_event = drawn_years is None and by_event(summary, problem.layout)
        whole = moments_of(summary.cells if is_by_event else summary.by_year)
        undrawn = moments_of(many.cells if is_by_event else many.by_year)
        loss = np.arange(len(summary.cells)) if is_by_event else summary.year_of_cell
        typical = _typical_claim(whole, undrawn)
        if problem.request.programme:
            # A level after treaties may be small though its years hold many claims.
            typical = np.where(FEW_CLAIMS * typical > whole.mean, typical, 0)

        sd = np.sqrt(whole.variance)
        largest = _largest_claim(many, loss, len(sd))
        is_giant = (largest > GIANT * sd) & ~_is_two_valued(undrawn)
        giant_reach = np.where(is_giant, whole.mean + GIANT * sd + largest, 0)
        larger_years = np.sort(whole.mean + sd)[::-1][: max(summary.years // 20, 1)]
        return cls(
            whole=whole,
            loss_of_cell=loss,
            typical=typical,
            giant_reach=giant_reach,
            has_giant=bool(giant_reach.max(initial=0) > larger_years.min(initial=np.inf)),
            drawn_years=drawn_years,
            reinsured=problem.request.is_reinsured,
            hardware=problem.hardware,
        )

    def chances_above(self, levels: ByLevel) -> Float[np.ndarray, "levels losses"]:
        if self.drawn_years is not None:
            years = self.drawn_years[:, : len(self.typical)]
            return np.stack([(years > level).mean(axis=0) for level in levels])
        if not len(self.typical):
            return np.zeros((len(levels), 0))
        laws = LawTable(
            self.whole, None, bound=None, sign=0, precision="float64", hardware=self.hardware
        )
        return laws.survival_of_all(levels).T

    def doubt(
        self, weights: Float[np.ndarray, "levels losses"], values: ByLevel, bracket: Range
    ) -> Bool[np.ndarray, " levels"]:
        """Whether each level or TVaR is in doubt. `weights` say how far each loss decides it."""
        by_few = self.are_few(weights, values) & _is_wide(bracket, values, NEAR)
        by_giant = self.giant_reaches(values) & _is_wide(bracket, values)
        return by_few | by_giant

    def giant_reaches(self, values: ByLevel) -> Bool[np.ndarray, " levels"]:
        if self.reinsured:  # the values are not on the scale of the years' own losses
            return np.full(len(values), self.has_giant)
        return self.has_giant & (self.giant_reach.max(initial=0) > values)

    def are_few(
        self, weights: Float[np.ndarray, "levels losses"], values: ByLevel
    ) -> Bool[np.ndarray, " levels"]:
        """Whether each value is only a few typical claims of the losses that decide it."""
        typical = weights @ self.typical / np.maximum(weights.sum(axis=1), 1e-300)
        return FEW_CLAIMS * typical > values


def _typical_claim(whole: Moments, undrawn: Moments) -> ByLoss:
    """sum E|X|^3 / sum E X^2, in which the claims that drive the variance count most.

    One dominant risk among many small ones is thus seen for what it is. Claims that are drawn add
    to the variance, which smooths the rest, but add nothing above the line.
    """
    variance = np.where(whole.variance > 0, whole.variance, 1)
    claim = np.where(_is_two_valued(undrawn), 0, undrawn.absolute / variance)
    return claim * np.clip(claim / (LUMPY * np.sqrt(variance)), 1, MOST_WEIGHT**0.5) ** 2


def _is_two_valued(moments: Moments) -> Bool[np.ndarray, " losses"]:
    """Whether a loss is always at one of its ends, so that the estimate has its exact law."""
    most_variance = (moments.high - moments.mean) * (moments.mean - moments.low)
    return np.asarray(moments.variance >= most_variance * (1 - 1e-9))


def _largest_claim(summary: Summary, loss_of_cell: np.ndarray, losses: int) -> ByLoss:
    """The size of the highest octave of each loss."""
    sums = summary.sums.filter(pl.col("node") == MARGINAL, pl.col("variance") > 0)
    size = np.minimum(2.0 ** sums["octave"].to_numpy(), sums["up"].to_numpy())
    largest = np.zeros(losses)
    np.maximum.at(largest, loss_of_cell[positions(sums, summary, "oep")], size)
    return largest


def _is_wide(
    bracket: Range | Bracket, estimate: ByLevel | float, share: float = CLOSE
) -> Bool[np.ndarray, " levels"]:
    return np.asarray(bracket.upper - bracket.lower > share * estimate)
