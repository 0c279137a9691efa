"""Decide which claims are the few: those whose drawing narrows the result most for its cost.

The claims of each loss are ordered by their octave of size, and those above a cut are drawn. What
is left keeps its bound, whose two sides lie apart by about

    width = sd * min(3, 6 * lumpiness^1.5) + max(largest claim - sd, 0) / 2,

with lumpiness = sum E|X|^3 / variance^1.5. The second term is for a rare giant, which adds little
variance and yet decides a remote layer. Every loss takes the cut with the least
weight * width + price * cost, at the lowest price that keeps the whole within the budget.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from jaxflood.engines.problem import Problem
from jaxflood.numerics import ragged
from jaxflood.summary.layout import loss_of_cell, positions
from jaxflood.summary.sums import MARGINAL, OCTAVES, moments_of

# Costs are in draws of one subrisk on the device, which take about 20 ns on a CPU.
BUDGET = 1.6e8  # over all replicates
TABLE_COST = 1000  # of a row's table of quantiles, which all replicates share
HOST_ROW_COST = 2
HOST_CLAIM_COST = 6
HOST_CORRELATED_CLAIM_COST = 100  # it inverts its law
SITE_COST = 12  # of a row with no table, such as an Oasis site
LEAST_REPLICATES = 256  # a tile on the device has so many, however few are asked for
KEPT_COST = 4  # of each loss that has any of the few, whose draws are kept
LEAST_GAIN = 0.03  # the weighted width that a whole budget must take off
WIDE = 0.18  # the weighted width past which the few are drawn for the brackets' sake


class Cuts(NamedTuple):
    octave: Int[np.ndarray, " losses"]
    """Each loss's last octave that is not drawn."""
    cost: float
    """For each replicate."""


class Candidates(NamedTuple):
    """Every cut of every loss, in order of loss and octave. A loss's last cut draws nothing."""

    loss: Int[np.ndarray, " cuts"]
    octave: Int[np.ndarray, " cuts"]
    width: Float[np.ndarray, " cuts"]
    """Times the loss's weight, so that the sum over the losses is a share of a level."""
    cost: Float[np.ndarray, " cuts"]

    @classmethod
    def of(
        cls, problem: Problem, *, shortest_period: int = 2, has_tables: bool = True
    ) -> "Candidates":
        """Years below the level of `shortest_period` count no more for being smaller.

        Without tables of their quantiles, the rows must be drawn on the host.
        """
        groups = _by_octave(problem, has_tables)
        loss = groups["loss"].to_numpy()
        variance = groups["variance"].to_numpy()
        sd = np.sqrt(variance)
        lumpiness = groups["absolute"].to_numpy() / np.maximum(variance * sd, 1e-300)
        largest_claim = np.where(variance > 0, 2.0 ** groups["octave"].to_numpy(), 0)
        width = sd * np.minimum(3, 6 * np.minimum(lumpiness, 1) ** 1.5)
        width += np.maximum(largest_claim - sd, 0) / 2
        cost = groups["cost"].to_numpy()
        return cls(
            loss=loss,
            octave=groups["octave"].to_numpy(),
            width=width * _weights(problem, shortest_period)[loss],
            cost=cost + np.where(cost > 0, KEPT_COST, 0),
        )

    def best(self, problem: Problem) -> Cuts:
        budget = BUDGET / problem.shared_by / max(problem.request.replicates, LEAST_REPLICATES)
        cheap = LEAST_GAIN / budget
        chosen = self._at_price(cheap)
        if self.cost[chosen].sum() > budget:
            dear = self.width.max() + cheap  # at which nothing is drawn
            while dear > 1.02 * cheap:
                price = np.sqrt(cheap * dear)
                if self.cost[self._at_price(price)].sum() > budget:
                    cheap = price
                else:
                    dear = price
            chosen = self._at_price(dear)
        octave = np.full(len(problem.losses.moments.mean), OCTAVES[-1])
        octave[self.loss[chosen]] = self.octave[chosen]
        twin = problem.losses.twin
        if twin is not None:  # the occurrences of an event share their claims, and so their cut
            np.minimum.at(octave, twin, octave.copy())
            octave = octave[twin]
        return Cuts(octave, float(self.cost[chosen].sum()))

    def _at_price(self, price: float) -> Bool[np.ndarray, " cuts"]:
        """The best cut of each loss."""
        value = self.width + price * self.cost
        starts = ragged.run_starts(self.loss)
        least = np.minimum.reduceat(value, starts).repeat(np.diff(starts, append=len(value)))
        best = np.flatnonzero(value == least)
        is_chosen = np.zeros(len(value), bool)
        is_chosen[best[ragged.run_starts(self.loss[best])]] = True
        return is_chosen


def is_wide(problem: Problem) -> bool:
    """Whether the bounds from 5 years up are so loose that a second pass over the rows will pay."""
    candidates = Candidates.of(problem, shortest_period=5)
    return bool(candidates.width[candidates.cost == 0].sum() > WIDE)


def device_cost(rows: Any, subrisks: Any, replicates: int) -> Any:
    """The device draws every subrisk, from a table for each row."""
    return subrisks + rows * (TABLE_COST / max(replicates, LEAST_REPLICATES))


def host_cost(rows: Any, claims: Any, *, is_correlated: bool) -> Any:
    """The host counts each row's claims, and then draws only those."""
    claim_cost = HOST_CORRELATED_CLAIM_COST if is_correlated else HOST_CLAIM_COST
    return HOST_ROW_COST * rows + claim_cost * claims


def _by_octave(problem: Problem, has_tables: bool) -> pl.DataFrame:
    """For each cut: the variance and absolute moment of the many, and the cost of the few."""
    summary = problem.summary
    sums = summary.sums.filter(pl.col("node") == MARGINAL, pl.col("variance") > 0)
    sums = sums.with_columns(loss=positions(sums, summary, problem.layout))
    # The summary does not count subrisks, but their ranges tell about how many there are.
    subrisks = (pl.col("high") - pl.col("low")) ** 2 / pl.col("ranges")
    subrisks = pl.max_horizontal("rows", subrisks.fill_nan(0))
    on_device = device_cost(pl.col("rows"), subrisks, problem.request.replicates)
    on_host = host_cost(pl.col("rows"), pl.col("claims"), is_correlated=bool(summary.factors))
    cost = pl.min_horizontal(on_device, on_host)
    if not has_tables:
        cost = SITE_COST * pl.col("rows")
    sums = sums.select("loss", "octave", "absolute", "variance", cost=cost)
    # The lowest octave stands for the cut that draws every claim.
    figures = "absolute", "variance", "cost"
    everything = sums.unique("loss").with_columns(pl.col(figures) * 0, octave=OCTAVES[0])
    groups = (
        pl.concat([sums, everything.cast(sums.schema)])  # type: ignore[arg-type]
        .group_by("loss", "octave")
        .agg(pl.col(figures).sort().sum())
        .sort("loss", "octave")
    )
    return groups.with_columns(
        pl.col("absolute", "variance").cum_sum().over("loss"),
        cost=pl.col("cost").shift(-1, fill_value=0).cum_sum(reverse=True).over("loss"),
    )


def _weights(problem: Problem, shortest_period: int) -> Float[np.ndarray, " losses"]:
    """What a unit of money in each loss adds to the levels near its year, as a share of them.

    The k-th largest year shares the deciding of a level with about k others.
    """
    summary = problem.summary
    years = moments_of(summary.by_year)
    size = years.mean + np.sqrt(years.variance)
    order = np.argsort(-size, kind="stable")
    rank = np.empty(len(size))
    rank[order] = np.arange(1, len(size) + 1)

    def level(period: int) -> float:
        return float(size[order[: max(summary.years // period, 1)]].min(initial=np.inf))

    least = max(level(shortest_period), level(5) / 20, 1e-300)  # a 2-year level may be nearly 0
    by_year = 1 / (rank * np.maximum(size, least))
    weights = np.zeros(len(problem.losses.moments.mean))
    by_event = np.bincount(summary.twin, by_year[summary.year_of_cell])  # over its occurrences
    weights[loss_of_cell(summary, problem.layout)] = by_event[summary.twin]
    return weights
