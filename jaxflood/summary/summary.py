"""The summary: the moments of every event of every year, under the user's own labels."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.atomic import write_files
from jaxflood.errors import InputError
from jaxflood.model.source import REPEATED_EVENTS, LossSource, Provenance
from jaxflood.numerics.ragged import owners
from jaxflood.summary import merging, stored
from jaxflood.summary.blocks import Block, blocks_of
from jaxflood.summary.holdings import Holding
from jaxflood.summary.integration import integrate_factors
from jaxflood.summary.moments import Moments
from jaxflood.summary.nodes import block_axes
from jaxflood.summary.sums import (
    CELL,
    EVENT,
    FIELDS,
    MARGINAL,
    label_runs,
    merged,
    merged_runs,
    moments_of,
)


def check_years(labels: Collection[str] | pl.Series, years: int, *, so_far: bool = False) -> None:
    """Refuse more year labels than the catalogue has years. With `so_far`, more may follow."""
    if len(labels) <= years:
        return
    shown = sorted(map(str, labels), key=lambda label: (len(label), label))
    if len(shown) >= 6:
        shown = [*shown[:3], "...", shown[-1]]
    count = f"at least {len(labels):,}" if so_far else f"{len(labels):,}"
    raise InputError(
        f"The input has {count} distinct years ({', '.join(shown)}), but years is {years:,}. "
        "Set --years to the length of the whole catalogue, years with no loss included, "
        "and give each year one label."
    )


class Joined(NamedTuple):
    """What a summary whose perils have cells of their own knows of the whole events."""

    whole_cell: Int[np.ndarray, " cells"]
    """The event's position in the summary that was parted."""
    first_of_event: Int[np.ndarray, " cells"]
    first_of_factors: Int[np.ndarray, " cells"]
    sd: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary(LossSource):
    """All that the fast methods need from a model. Its size does not depend on the portfolio's.

    A cell is one event of one year.
    """

    sums: pl.DataFrame = field(repr=False)
    """One row for each distinct label, in natural order, with the columns of `sums.SCHEMA`."""
    members: tuple[str, ...] = field(default=(), repr=False)
    """The checksum of each summary that was merged into this one."""
    batch_claims: tuple[float, ...] = field(default=(), repr=False)
    """The expected claims in each batch of the model, by which a simulation plans its work."""
    value: float | None = field(default=None, repr=False)
    """The insured value of its risks, each counted once, where that is known."""
    by: str | None = None
    """The portfolio's column whose `segments` are kept apart."""
    segments: tuple[str, ...] = field(default=(), repr=False)
    holdings: tuple[Holding, ...] = field(default=(), repr=False)
    """The portfolios that make up `value`."""
    joined: Joined | None = field(default=None, repr=False)
    """Only while treaties are paid, and only if `perils.py` has parted its events."""

    def __post_init__(self) -> None:
        check_years(self.by_year["year"], self.years)
        _check_finite(self.by_year)
        _check_finite(self.sums)

    @cached_property
    def cells(self) -> pl.DataFrame:
        """The sums of each event of each year, with any factors integrated out term by term."""
        marginal = self.sums.filter(node=MARGINAL) if self.factors else self.sums
        return merged_runs(marginal, CELL)

    @cached_property
    def by_year(self) -> pl.DataFrame:
        """The sums of each year that has a row."""
        return merged_runs(self.cells, ["year"])

    @cached_property
    def year_of_cell(self) -> Int[np.ndarray, " cells"]:
        """For each cell, its position in `by_year`."""
        cell_counts = np.diff(label_runs(self.cells.select("year")), append=len(self.cells))
        return owners(cell_counts).astype(np.int32)

    @cached_property
    def twin(self) -> Int[np.ndarray, " cells"]:
        """For each cell, the first cell that shares its draw: itself, unless events recur."""
        first = pl.col("index")
        if self.event_set.recurring:
            first = first.first().over(EVENT)
        return self.cells.with_row_index().select(first).to_series().to_numpy().astype(np.int32)

    @property
    def factor_cell(self) -> Int[np.ndarray, " cells"]:
        """For each cell, the first cell that has the same values of the common factors."""
        return self.joined.first_of_factors if self.joined else self.twin

    @cached_property
    def factors(self) -> tuple[int, ...]:
        """The common factors on which any term depends."""
        blocks = self.sums.select(pl.col("block").unique()).to_series()
        return tuple(sorted({axis.factor for block in blocks for axis in block_axes(block)}))

    @cached_property
    def perils(self) -> tuple[str, ...]:
        """The perils that its sums keep apart, if there are several. One may be "", for unknown."""
        labels = self.sums["peril"].unique().sort()
        return tuple(labels) if any(labels) else ()

    @cached_property
    def by_dependence(self) -> tuple[Moments, tuple[Block, ...]]:
        """By cell: the sums of the terms that depend on no factor, and the blocks of the rest."""
        if not self.factors:
            return moments_of(self.cells), ()
        independent = merged([self.cells.select(CELL), self.sums.filter(block="")], CELL)
        return moments_of(independent), tuple(blocks_of(self.sums, self.cells))

    @cached_property
    def chances(self) -> Float[np.ndarray, " years"]:
        """The chance of each year in `by_year`."""
        weights = self.event_set.weights
        if weights is None:
            return np.full(len(self.by_year), 1 / self.years)
        return np.array([weights[year] for year in self.by_year["year"]], float)

    @property
    def longest_period(self) -> float:
        """The longest return period that the catalogue can answer."""
        weights = self.event_set.weights
        if not weights:
            return self.years
        least_chance = min(chance for chance in weights.values() if chance)
        return (1 + 1e-9) / least_chance

    @cached_property
    def checksums(self) -> tuple[str, ...]:
        """Two summaries that share one of these hold the same losses."""
        if self.members:
            return self.members
        return (stored.identity(self.cells),) if self.aal > 0 else ()

    @cached_property
    def aal(self) -> float:
        """The exact average annual loss."""
        means = self.by_year["mean"].to_numpy()
        if self.event_set.weights is None:
            return float(means.sum() / self.years)
        return float(means @ self.chances)

    @property
    def sd(self) -> float:
        """The standard deviation of a year's total loss."""
        if self.joined:
            return self.joined.sd
        means = self._year_cumulants["mean"].to_numpy()
        variances = self._year_cumulants["variance"].to_numpy()
        squared_deviations = variances + (means - self.aal) ** 2
        chance_of_no_row = max(1 - self.chances.sum(), 0)
        return float(np.sqrt(squared_deviations @ self.chances + chance_of_no_row * self.aal**2))

    @cached_property
    def cell_cumulants(self) -> pl.DataFrame:
        """`cells`, with the variance and third cumulant allowing for common factors."""
        if not self.factors:
            return self.cells
        independent, blocks = self.by_dependence
        cumulants = integrate_factors(independent, blocks)
        varies = self.cells["variance"].to_numpy() > 0
        return self.cells.with_columns(
            variance=np.where(varies, cumulants.variance, 0),
            third=np.where(varies, cumulants.third, 0),
        )

    @cached_property
    def _year_cumulants(self) -> pl.DataFrame:
        """`by_year`, allowing for common factors and for an event that occurs twice in a year."""
        if not self.event_set.recurring:
            return merged_runs(self.cell_cumulants, ["year"])
        # The r-th cumulant of n copies of one draw is n^r times its own: n^(r-1) for each copy.
        copies = pl.len().over("year", pl.Series(self.twin)).cast(pl.Float64)
        cells = self.cell_cumulants.with_columns(
            variance=pl.col("variance") * copies,
            third=pl.col("third") * copies**2,
        )
        return merged_runs(cells, ["year"])

    def to_frame(self) -> pl.DataFrame:
        """The moments and range of each year that has a row.

        They are exact, except that under correlation `sd` and `skewness` are numerical integrals.
        """
        variance = pl.col("variance")
        return self._year_cumulants.select(
            "year",
            "mean",
            sd=variance.sqrt(),
            skewness=pl.when(variance > 0).then(pl.col("third") / variance / variance.sqrt()),
            minimum="low",
            maximum="high",
            expected_claims="claims",
        )

    def segment(self, label: str) -> "Summary":
        """One segment's summary. It keeps every cell, so that all segments share their shapes."""
        rows = self.sums.filter(segment=label).drop("segment")
        sums = merged([self.cells.select(CELL), rows])
        return replace(self, sums=sums, by=None, segments=(), members=(), value=None, holdings=())

    def drawn_afresh(self, warning: str) -> "Summary":
        """With a new draw at each occurrence of an event, which voids the guarantee."""
        event_set = replace(self.event_set, recurring=False)
        return self.without(REPEATED_EVENTS, warning, event_set=event_set)

    def merge(self, *others: "Summary") -> "Summary":
        """The summary of this portfolio and `others` together. They must share one event set."""
        return merging.merge([self, *others])

    def save(self, path: str | os.PathLike) -> None:
        """Write one Parquet file, which `load` opens. An earlier file is replaced atomically."""
        header = stored.Header(
            event_set=self.event_set,
            basis=self.basis,
            warnings=self.warnings,
            members=self.members,
            value=self.value,
            by=self.by,
            segments=self.segments,
            holdings=self.holdings,
        )
        content = stored.encode(self.sums, header)
        write_files({Path(os.path.expanduser(path)): content}, keep=self.sources)


def open_summary(path: Path) -> Summary:
    """Read what `Summary.save` wrote, in any version of the format."""
    sums, header = stored.decode(path)
    return Summary(
        event_set=header.event_set,
        basis=header.basis,
        provenance=Provenance(files=(path,)),
        warnings=header.warnings,
        sums=merged([sums]),  # in order, whichever version wrote it
        members=header.members,
        value=header.value,
        by=header.by,
        segments=header.segments,
        holdings=header.holdings,
    )


def _check_finite(sums: pl.DataFrame) -> None:
    if not all(np.isfinite(sums[name].to_numpy()).all() for name in FIELDS):
        overflowed = sums.filter(~pl.all_horizontal(pl.col(FIELDS).is_finite()))
        raise InputError(
            f"The losses of year {overflowed['year'][0]} are too large to sum. "
            "Check the values, or give them in a larger unit of money."
        )
