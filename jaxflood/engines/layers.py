"""What a price needs of each treaty beyond its mean recovery: how that varies from year to year."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from jaxtyping import Float

from jaxflood.engines.problem import Problem
from jaxflood.engines.solution import DecidingYears, LayerSpread
from jaxflood.numerics.arrays import AnyArray
from jaxflood.summary.summary import Summary


class Recovered(NamedTuple):
    """Sums over some replicates, by year, for one treaty."""

    paid: Float[np.ndarray, " years"]
    squared: Float[np.ndarray, " years"]
    reinstated: Float[np.ndarray, " years"]
    """The reinstatement premium, as a share of the premium."""


class _CatalogueYears(NamedTuple):
    """The years that have a row, each once however many samples of it were pooled."""

    labels: pl.Series
    chances: Float[np.ndarray, " years"]
    means: Float[np.ndarray, " years"]

    @classmethod
    def of(cls, summary: Summary, means: Float[np.ndarray, " pooled"]) -> "_CatalogueYears":
        """Sample 2 of year 7 has the label "7/2". A sample with no row has no loss."""
        labels = summary.by_year["year"]
        samples = summary.provenance.samples
        if samples == 1:
            return cls(labels, summary.chances, means)
        pooled = pl.DataFrame(
            {"year": labels.str.replace(r"/\d+$", ""), "chance": summary.chances, "mean": means}
        )
        years = pooled.group_by("year", maintain_order=True).agg(
            chance=pl.col("chance").first() * samples, mean=pl.col("mean").sum() / samples
        )
        return cls(years["year"], years["chance"].to_numpy(), years["mean"].to_numpy())


def sum_recoveries(
    problem: Problem, recoveries: Sequence[Float[AnyArray, "replicates years"]]
) -> list[Recovered]:
    """`recoveries` has what each treaty pays."""
    sums = []
    for draws, rules in zip(recoveries, problem.request.reinstatement_rules, strict=True):
        paid = np.asarray(draws)
        reinstated = np.zeros(paid.shape[1])
        for rule in rules:
            reinstated += rule.pay(paid).sum(axis=0)
        sums.append(Recovered(paid.sum(axis=0), np.einsum("ry,ry->y", paid, paid), reinstated))
    return sums


def layer_spreads(
    problem: Problem, batches: Sequence[list[Recovered]], replicates: int
) -> list[LayerSpread]:
    """From the sums of each batch of replicates."""
    by_treaty = jax.tree.map(lambda *sums: sum(sums), *batches)
    return [_layer_spread(problem, sums, replicates) for sums in by_treaty]


def _layer_spread(problem: Problem, sums: Recovered, replicates: int) -> LayerSpread:
    """The variance is that within each year, and that between the years' means."""
    summary = problem.summary
    chances = problem.accounting.year_chances
    means = sums.paid / replicates
    within = (sums.squared / replicates - means**2).clip(0)
    between = (means - means @ chances) ** 2
    listed = means[: len(summary.chances)]
    return LayerSpread(
        sd=float(np.sqrt((within + between) @ chances)),
        reinstated=float(sums.reinstated @ chances / replicates),
        catalogue_error=catalogue_error(summary, listed),
        deciding=_deciding_years(summary, listed),
    )


def catalogue_error(summary: Summary, means: Float[np.ndarray, " years"]) -> float | None:
    """The standard error of an average over so few years, from the `means` of those with rows."""
    years = summary.years // summary.provenance.samples
    if years == 1:
        return None
    _, chances, means = _CatalogueYears.of(summary, means)
    average = means @ chances
    deviations = (means - average) * chances
    empty_chance = max(1 - chances.sum(), 0)
    variance = deviations @ deviations + (empty_chance * average) ** 2 / max(years - len(means), 1)
    return float(np.sqrt(variance * years / (years - 1)))


def _deciding_years(summary: Summary, means: Float[np.ndarray, " years"]) -> DecidingYears | None:
    """Years with shares s of the mean recovery are worth 1 / sum(s^2) equal ones."""
    years = _CatalogueYears.of(summary, means)
    parts = years.means * years.chances
    if not parts.any():
        return None
    shares = parts / parts.sum()
    largest = int(shares.argmax())
    return DecidingYears(
        effective_count=float(1 / (shares @ shares)),
        largest_year=years.labels[largest],
        largest_share=float(shares[largest]),
    )
