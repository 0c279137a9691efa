"""The return levels of an event loss table, as users get them."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import polars as pl

from jaxflood.errors import InputError
from jaxflood.output import ord_tables, panels
from jaxflood.output.base import csv_text
from jaxflood.output.result import Result
from jaxflood.output.text import Panel, money, percent, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FULL_UNCERTAINTY = 2  # ORD's EPCalc for quantiles of a year's loss


@dataclass(frozen=True, eq=False, repr=False)
class RatedResult(Result):
    """It has no catalogue, so its run's summary holds no losses."""

    _drawn_years: int | None = field(kw_only=True)
    _sds: list[float | None] = field(kw_only=True)  # of a year: the whole, then each segment

    @property
    def guarantee(self) -> str:
        return (
            "none"
            if self._summary.basis.omitted
            else "simulated"
            if self._drawn_years
            else "proved"
        )

    @property
    def _span(self) -> str:
        return "Poisson rates"

    @property
    def _interval(self) -> tuple[str, str]:
        if self._drawn_years:
            often = f"about {percent(self.level)} of the time"
            return "Simulated", f"holds the figure {often}, from {self._drawn_years:,} drawn years."
        holds = "holds the figure, if events arrive independently at their rates"
        if self._summary.basis.omitted:
            return "Indicative", f"{holds}, and the total of each one's rows has a Beta law."
        return "Guaranteed", f"{holds}."

    @property
    def _bracket(self) -> tuple[str, bool]:
        return self._interval[0], True

    def plot(self, ax: "Axes | None" = None, *, year: object = None) -> "Axes":
        if year is not None:
            raise InputError("An event loss table has no years to plot.")
        return super().plot(ax)

    def _level_tables(self) -> list[Panel]:
        known = "exact" if self.aal_exact else span(self.aal_lower, self.aal_upper, outwards=True)
        heading = [
            f"Return levels: {self._basis}",
            f"Average annual loss {money(self.aal)} ({known}).",
        ]
        name = self._interval[0]
        tables: list[Panel] = []
        for curve, rows in (self.curves or {"": self.levels}).items():
            header = [f"{curve.upper()} period" if curve else "Return period", "Level ", name]
            cells = [row[:3] for row in panels.levels(rows, "estimate", True)]
            if self._options.tvar:
                header += ["TVaR ", name]
                tvars = panels.levels(rows, "tvar", True)
                cells = [row + more[1:3] for row, more in zip(cells, tvars, strict=True)]
            tables.append(Panel([] if tables else heading, header, cells))
        notes = [("Level", "the loss that a year passes with a chance of 1 / the period.")]
        notes += [("TVaR", "the mean loss of that share of years, the worst.")] * self._options.tvar
        tables[-1] = tables[-1]._replace(notes=[*notes, self._interval])
        return tables

    def _other_files(self, name: str | None) -> dict[str, bytes]:
        from jaxflood.output import plots, report

        labels = [row["segment"] for row in self.segments or ()]
        ept = ord_tables.ept(self.to_frame(), self._options.curve, labels)
        means = [self.aal, *(row["aal"] for row in self.segments or ())]
        alt = pl.DataFrame({"SampleType": 2, "MeanLoss": means, "SDLoss": self._sds})
        tables = {"summary_info.csv": ord_tables.info(labels)} if labels else {}
        tables["ept.csv"] = ept.with_columns(EPCalc=FULL_UNCERTAINTY)
        tables["alt.csv"] = alt.with_row_index("SummaryId", ord_tables.SUMMARY_ID)
        return {file: csv_text(table).encode() for file, table in tables.items()} | {
            "curve.png": plots.render(partial(self._smooth, list(self.curves or [self.curve]))),
            "report.html": report.of_result(self, name),
        }
