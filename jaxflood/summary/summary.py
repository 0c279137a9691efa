"""The summary: the moments of every event of every year, under the user's own labels."""

import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, starmap
from pathlib import Path

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.atomic import write_files
from jaxflood.errors import InputError
from jaxflood.model.source import (
    REPEATED_EVENTS,
    UNDRAWN_YEARS,
    Basis,
    EventSet,
    LossSource,
    Provenance,
)
from jaxflood.summary import stored
from jaxflood.summary.blocks import Block, blocks_of, integrated
from jaxflood.summary.moments import Moments
from jaxflood.summary.nodes import block_axes
from jaxflood.summary.sums import CELL, FIELDS, MARGINAL, merged, moments_of

ROUNDING = 1e-6  # relative, between two summaries of one input
EVENT = pl.col("event").str.split("#").list.first()


def check_years(labels: Collection[str], years: int, *, so_far: bool = False) -> None:
    if len(labels) > years:
        ordered = sorted(labels, key=lambda label: (len(label), label))
        shown = ordered if len(ordered) < 6 else [*ordered[:3], "...", ordered[-1]]
        raise InputError(
            f"The input has {'at least ' * so_far}{len(labels):,} distinct years "
            f"({', '.join(shown)}), but years is {years:,}. Set --years to the length of the whole "
            "catalogue, years with no loss included, and give each year one label."
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary(LossSource):
    """All that the fast methods need from a model. Its size does not depend on the portfolio's."""

    sums: pl.DataFrame = field(repr=False)
    """Merged, with the columns of `sums.SCHEMA`."""
    members: tuple[str, ...] = field(default=(), repr=False)
    """The checksum of each summary that was merged into this one."""
    batch_claims: tuple[float, ...] = field(default=(), repr=False)
    """The expected claims in each batch of the model, by which a simulation plans its work."""
    value: float | None = field(default=None, repr=False)
    """The portfolio's insured value, unless it was saved in version 1."""
    by: str | None = None
    """The portfolio's column whose `segments` are kept apart."""
    segments: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        check_years(self.by_year["year"].to_list(), self.years)
        for frame in self.by_year, self.sums:
            for year in frame.filter(~pl.all_horizontal(pl.col(FIELDS).is_finite()))["year"][:1]:
                raise InputError(
                    f"The losses of year {year} are too large to sum. "
                    "Check the values, or give them in a larger unit of money."
                )

    @cached_property
    def cells(self) -> pl.DataFrame:
        """The sums of each event of each year, with any factors integrated out term by term."""
        return merged([self.sums.filter(node=MARGINAL)], CELL)

    @cached_property
    def by_year(self) -> pl.DataFrame:
        return merged([self.cells], ["year"])

    @cached_property
    def year_of_cell(self) -> Int[np.ndarray, " cells"]:
        """For each cell, its position in `by_year`."""
        return self.cells["year"].rle_id().to_numpy().astype(np.int32)

    @cached_property
    def twin(self) -> Int[np.ndarray, " cells"]:
        """For each cell, the first that shares its draw."""
        first = pl.col("index").first().over(EVENT) if self.event_set.recurring else pl.col("index")
        return self.cells.with_row_index().select(first).to_series().to_numpy().astype(np.int32)

    @cached_property
    def factors(self) -> tuple[int, ...]:
        names = self.sums["block"].unique()
        return tuple(sorted({axis.factor for name in names for axis in block_axes(name)}))

    @cached_property
    def split(self) -> tuple[Moments, tuple[Block, ...]]:
        """By cell: the sums of the terms that depend on no factor, and the blocks of the rest."""
        if not self.factors:
            return moments_of(self.cells), ()
        free = merged([self.cells.select(CELL), self.sums.filter(block="")], CELL)
        return moments_of(free), tuple(blocks_of(self.sums, self.cells))

    @cached_property
    def chances(self) -> Float[np.ndarray, " years"]:
        """Of each year in `by_year`."""
        if self.event_set.weights is None:
            return np.full(len(self.by_year), 1 / self.years)
        return np.array([self.event_set.weights[year] for year in self.by_year["year"]], float)

    @property
    def longest_period(self) -> float:
        """That the catalogue can answer."""
        return (
            (1 + 1e-9) / min(filter(None, self.event_set.weights.values()))
            if self.event_set.weights
            else self.years
        )

    @cached_property
    def checksums(self) -> tuple[str, ...]:
        """Two summaries that share one of these hold the same losses."""
        return self.members or (stored.identity(self.cells),) * (self.aal > 0)

    @cached_property
    def aal(self) -> float:
        """The exact average annual loss."""
        means = self.by_year["mean"].to_numpy()
        return float(
            means.sum() / self.years if self.event_set.weights is None else means @ self.chances
        )

    @property
    def sd(self) -> float:
        """The standard deviation of a year's total loss."""
        chances, years = self.chances, self._cumulants
        spread = years["variance"].to_numpy() + (years["mean"].to_numpy() - self.aal) ** 2
        return float(np.sqrt(spread @ chances + max(1 - chances.sum(), 0) * self.aal**2))

    @cached_property
    def cell_cumulants(self) -> pl.DataFrame:
        """`cells`, with the variance and third cumulant allowing for common factors."""
        if not self.factors:
            return self.cells
        _, variance, third = integrated(*self.split)
        varies = self.cells["variance"].to_numpy() > 0
        return self.cells.with_columns(variance=variance * varies, third=third * varies)

    @cached_property
    def _cumulants(self) -> pl.DataFrame:
        """`by_year`, allowing for common factors and for an event that occurs twice in a year."""
        copies = pl.len().over("year", pl.Series(self.twin)).cast(pl.Float64)
        more = pl.col("variance") * copies, pl.col("third") * copies**2
        return merged([self.cell_cumulants.with_columns(more)], ["year"])

    def to_frame(self) -> pl.DataFrame:
        """The moments and range of each year that has a row.

        They are exact, except that under correlation `sd` and `skewness` are numerical integrals.
        """
        variance = pl.col("variance")
        return self._cumulants.select(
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
        sums = merged([self.cells.select(CELL), self.sums.filter(segment=label).drop("segment")])
        return replace(self, sums=sums, by=None, segments=(), members=(), value=None)

    def drawn_afresh(self, warning: str) -> "Summary":
        """With a new draw at each occurrence of an event, which voids the guarantee."""
        event_set = replace(self.event_set, recurring=False)
        return self.without(REPEATED_EVENTS, warning, event_set=event_set)

    def merge(self, *others: "Summary") -> "Summary":
        """The summary of this portfolio and `others` together. They must share one event set."""
        every = (self, *others)
        _check_event_sets(every)
        has_events = all(each.has_events for each in every)
        segmented = len({each.by for each in every}) == 1
        frames = (each.sums if segmented else each.sums.drop("segment") for each in every)
        values = [each.value for each in every if each.value is not None]
        members = [checksum for each in every for checksum in each.checksums]
        warnings = [warning for each in every for warning in each.warnings]
        if len(set(members)) < len(members) or any(starmap(_alike, combinations(every, 2))):
            warnings.append(
                "Two of the merged summaries hold the same losses, which now count twice."
            )
        if len({each.net for each in every}) > 1:
            warnings.append("Only some of the merged summaries are net of deductibles and limits.")
        if not segmented:
            warnings.append("The merged summaries are not split by one column: segments are lost.")
        has_terms = any(each.net for each in every)
        whole = Summary(
            event_set=EventSet(
                years=self.years,
                has_events=has_events,
                weights=self.event_set.weights,
                recurring=any(each.event_set.recurring for each in every),
            ),
            basis=Basis(
                has_terms=has_terms,
                terms_ignored=any(each.basis.terms_ignored for each in every) and not has_terms,
                as_given=any(each.basis.as_given for each in every),
                currency=next(filter(None, (each.currency for each in every)), None),
                peril=self.basis.peril if len({each.basis.peril for each in every}) == 1 else None,
                omitted=tuple(dict.fromkeys(part for each in every for part in each.basis.omitted)),
            ),
            provenance=Provenance(files=tuple(path for each in every for path in each.sources)),
            warnings=tuple(dict.fromkeys(warnings)),
            sums=merged(f if has_events else f.with_columns(event=pl.lit("")) for f in frames),
            members=tuple(members),
            value=sum(values) if len(values) == len(every) else None,
            by=self.by if segmented else None,
            segments=tuple(dict.fromkeys(x for each in every for x in each.segments if segmented)),
        )
        if whole.event_set.recurring and not (has_events and all(map(_can_recur, every))):
            warning = (
                "Only some of the merged summaries repeat the draw of an event that occurs twice, "
                "so every occurrence is drawn afresh."
            )
            return whole.drawn_afresh(warning)
        return whole

    def save(self, path: str | os.PathLike) -> None:
        """Write one Parquet file, which `load` opens. An earlier file is replaced atomically."""
        about = {
            "years": self.years,
            "has_events": self.has_events,
            "net": self.net,
            "warnings": self.warnings,
            "members": self.members,
            "weights": self.event_set.weights,
            "recurring": self.event_set.recurring,
            "omitted": self.basis.omitted,
            "currency": self.currency,
            "value": self.value,
            "by": self.by,
            "segments": self.segments,
            "as_given": self.basis.as_given,
            "stripped": self.basis.terms_ignored,
            "peril": self.basis.peril,
        }
        content = stored.encode(self.sums, about)
        write_files({Path(os.path.expanduser(path)): content}, keep=self.sources)


def open_summary(path: Path) -> Summary:
    """What `Summary.save` wrote, in any version of the format."""
    sums, about = stored.decode(path)
    return Summary(
        event_set=EventSet(
            years=about["years"],
            has_events=about["has_events"],
            weights=about.get("weights"),
            recurring=about.get("recurring", False),
        ),
        basis=Basis(
            has_terms=about["net"],
            terms_ignored=about.get("stripped", False),
            as_given=about.get("as_given", False),
            currency=about.get("currency"),
            peril=about.get("peril"),
            omitted=about["omitted"],
        ),
        provenance=Provenance(files=(path,)),
        warnings=about["warnings"],
        sums=sums,
        members=about["members"],
        value=about.get("value"),
        by=about.get("by"),
        segments=about.get("segments", ()),
    )


def _alike(one: Summary, other: Summary) -> bool:
    """Whether they differ only by rounding, as two passes over one input can."""
    a, b = one.by_year, other.by_year
    if len(a) != len(b) or not abs(one.aal - other.aal) < ROUNDING * one.aal:
        return False
    x, y = (each.select("mean", "variance", "high").to_numpy() for each in (a, b))
    return a["year"].equals(b["year"]) and np.allclose(x, y, rtol=ROUNDING, atol=0)


def _can_recur(summary: Summary) -> bool:
    """Whether one draw for each event label is right for it."""
    return summary.event_set.recurring or not summary.cells.select(EVENT).is_duplicated().any()


def _check_event_sets(summaries: tuple[Summary, ...]) -> None:
    rule, first = "Summaries merge only if they share one event set, but these", summaries[0]
    if len(summaries) > 1 and any(UNDRAWN_YEARS in each.basis.omitted for each in summaries):
        raise InputError(
            f"{rule} have years that were drawn from rates. Give the event loss tables together."
        )
    if any(each.years != first.years for each in summaries):
        years = " and ".join(f"{each.years:,}" for each in summaries)
        raise InputError(f"{rule} have {years} years.")
    if len(currencies := {each.currency for each in summaries if each.currency}) > 1:
        raise InputError(f"Summaries in {' and '.join(sorted(currencies))} cannot be merged.")
    if any(each.event_set.weights != first.event_set.weights for each in summaries):
        raise InputError(f"{rule} give their years different weights.")
    if any(each.factors for each in summaries) and not all(each.has_events for each in summaries):
        raise InputError(
            "One summary is correlated within each event, but another has no events. "
            "Summarise that one again with an event_id column."
        )
