"""The direct and standard methods under account terms. They draw once, and answer many requests."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np

from jaxflood.engines.accounts.events import EventLosses, draw_events
from jaxflood.engines.accounts.inuring import draw_in_stages, yearly_treaties_inure
from jaxflood.engines.accounts.pools import pooled, summarise_pools
from jaxflood.engines.accounts.years import catalogues, figures_between
from jaxflood.engines.averages import solution_from_totals
from jaxflood.engines.base import Watch
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.consistency import consistent
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.replicates import Replicates, Sides, concatenated
from jaxflood.engines.sampling.simulated import simulated_levels
from jaxflood.engines.sampling.strata import group_size
from jaxflood.engines.sampling.surprises import Outcome, Surprises
from jaxflood.engines.solution import Bracket, Levels, Range, Solution
from jaxflood.financial.book import Book
from jaxflood.losses.given import GivenTerms
from jaxflood.losses.terms import Terms
from jaxflood.model.batch import Batch
from jaxflood.model.model import Model
from jaxflood.summary.batch_sums import batch_sums
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import CELL, merged

# The average loss gets a warning if its bracket passes it by more than both of these shares:
UNSURE = 0.5  # of itself
MATERIAL = 0.1  # of the average before the book's terms


@dataclass(frozen=True, eq=False, kw_only=True)
class Accounts(CatalogueEngine):
    """Its `summary` has the sample moments of the insured losses, for tables and pictures."""

    follows_dependence = True

    ground_up: Summary
    """Of the rows, which are net only of the terms that were folded into them."""
    sides: list[EventLosses]
    """The true losses; or the lower, the estimated and the upper."""
    ceiling: np.ndarray
    """By cell, an amount that no insured loss passes."""
    margins: Margins

    @classmethod
    def of(
        cls,
        model: Model,
        request: Request,
        summarise: Callable[[Model], Summary],
        watch: Watch,
    ) -> Self:
        model, pools = pooled(model)
        bound = None if yearly_treaties_inure(request.programme) else request.bound
        ground_up, bounded = summarise_pools(model, pools, replace(request, bound=bound), summarise)
        problem = Problem(summary=ground_up, model=None, request=request, periods=[1])
        with watch() as progress:
            draw = partial(draw_events, model, ground_up, request, pools=pools, bounded=bounded)
            sides = draw_in_stages(problem, lambda share: draw(progress=progress, paid_share=share))
        ceiling = _ceiling(pools.book, ground_up)
        ceiling = np.maximum(ceiling, sides[-1].insured.sum(axis=1).max(axis=1))
        labels = model.segments.labels if model.segments else ()
        summary = _sampled_summary(ground_up, np.asarray(_estimated(sides).insured), labels)
        return cls(
            replace(summary, by=model.by),
            ground_up=ground_up,
            sides=sides,
            ceiling=ceiling,
            margins=Margins(group_size(request.replicates)),
        )

    @property
    def is_correlated(self) -> bool:
        return bool(self.ground_up.factors)

    def warnings(self, request: Request) -> list[str]:
        """Only the summary of the rows has the grid of factors."""
        return CatalogueEngine.warnings(replace(self, summary=self.ground_up), request)

    def segment(self, label: str) -> Self:
        position = self.segment_labels.index(label)
        sides = [EventLosses(side.insured[:, [position]], None, None) for side in self.sides]
        return replace(self, summary=self.summary.segment(label), sides=sides)

    def replicates(self, problem: Problem) -> tuple[Replicates, Sides]:
        """Those of the estimate, and those of its two bounds."""
        blocks = (block for (block,) in catalogues(problem, [_estimated(self.sides)]))
        drawn = Replicates.of(problem, blocks, self.margins)
        return drawn, self._enclose(problem) if len(self.sides) > 1 else drawn.as_both_sides()

    def solve_problem(self, problem: Problem) -> Solution:
        request = problem.request
        drawn, sides = self.replicates(problem)
        surprises = self._surprises(problem, drawn)
        if request.bound is None:
            levels = simulated_levels(problem, drawn, surprises)
        else:
            estimates = drawn.estimates(problem, surprises)
            estimates = drawn.as_both_sides().with_errors(estimates, surprises)
            bounds = sides.bounds(request.tail, surprises)
            levels = consistent(problem, Levels(problem.periods, bounds, estimates))
        means = sides.brackets(drawn.means, surprises)
        solution = solution_from_totals(problem, levels, means, drawn)
        return solution._replace(warnings=self._rare_claims(solution.aal.bracket))

    def _rare_claims(self, average: Bracket[float]) -> list[str]:
        """The bracket allows for claims that no replicate holds, but the estimates lack them."""
        margin = average.upper - average.estimate
        if margin <= max(UNSURE * average.estimate, MATERIAL * self.ground_up.aal):
            return []
        return [
            "The replicates hold too few claims of the largest risks, so the estimates may be far "
            "too low. The brackets allow for that. Use more replicates."
        ]

    def _enclose(self, problem: Problem) -> Sides:
        measures = []
        means = []
        for lower, upper in catalogues(problem, [self.sides[0], self.sides[-1]]):
            least = np.asarray(lower.years)
            most = np.asarray(upper.years)
            measures.append(problem.ranking.enclose(least, most, problem.request.tvar))
            means.append(Range(lower.means, upper.means))
        return Sides(concatenated(measures), concatenated(means), self.margins)

    def _surprises(self, problem: Problem, drawn: Replicates) -> Surprises:
        """Their size comes from the ground-up summary, which no replicate can miss."""

        def filled(by_cell: np.ndarray) -> EventLosses:
            def like(figure: np.ndarray) -> np.ndarray:
                return np.broadcast_to(by_cell, figure[..., :1].T.shape).T

            return jax.tree.map(like, self.sides[0])

        ends = [filled(np.zeros_like(self.ceiling)), filled(self.ceiling)]
        least, most = (
            Outcome(ranked.T[:, : self.summary.years], annual)
            for ranked, annual in figures_between(problem, ends, problem.any_order)
        )
        return Surprises.between(
            replace(problem, summary=self.ground_up), least, most, years=drawn.pooled
        )


class DirectAccounts(Accounts):
    guarantee = "sampled"


class StandardAccounts(Accounts):
    guarantee = "simulated"


METHODS = {"direct": DirectAccounts, "standard": StandardAccounts}


def _estimated(sides: list[EventLosses]) -> EventLosses:
    return sides[len(sides) // 2]


def _ceiling(book: Book, ground_up: Summary) -> np.ndarray:
    """No layer pays more than the ground-up loss, and nor do the layers more than their limits."""
    policies = book.policies
    layers = np.bincount(policies.origin).max(initial=0)
    most = layers * ground_up.cells["high"].to_numpy()
    if not policies.steps:
        return most
    top = policies.steps[-1]
    rule = top.clause.rule.take(np.unique(top.node))
    return np.minimum(most, (np.where(rule.share > 0, rule.limit, 0) * rule.share).sum())


def _sampled_summary(ground_up: Summary, insured: np.ndarray, labels: tuple[str, ...]) -> Summary:
    """Each cell of each segment is one term, with the moments of its replicates."""
    cells = ground_up.cells.select(CELL)
    sums = [cells]
    for position, label in enumerate(labels or [""]):
        if len(cells):
            terms = GivenTerms(_sample_terms(insured[:, position].astype(float)))
            rows = np.arange(len(cells))
            batch = Batch(terms, cells.with_columns(segment=np.full(len(cells), label)), rows, rows)
            sums.append(batch_sums(batch, correlated=False))
    return replace(ground_up, sums=merged(sums), by=None, segments=labels, batch_claims=())


def _sample_terms(draws: np.ndarray) -> Terms:
    least = draws.min(axis=1)
    width = draws.max(axis=1) - least
    y = (draws - least[:, None]) / np.where(width > 0, width, 1)[:, None]
    y2 = y * y
    raw = np.stack([power.mean(axis=1) for power in (y, y2, y2 * y, y2 * y2)])
    terms = Terms.from_raw(np.ones(len(draws)), raw, chance=(y > 0).mean(axis=1))
    return terms.scaled(width).moved(least)
