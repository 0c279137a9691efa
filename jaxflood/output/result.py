"""Return levels, as users get them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import polars as pl

from jaxflood.output import ord_tables
from jaxflood.output.base import Output, csv_text
from jaxflood.output.text import Table, money, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result(Output):
    """Return levels. Each key of `to_dict()` is also an attribute."""

    years: int
    aal: float
    method: str
    bound: str | None
    curve: str
    level: float
    net: bool
    effective_sample_size: float | None
    levels: list[dict[str, Any]]

    _name = "result"

    def to_dict(self) -> dict[str, Any]:
        names = ("years", "aal", "method", "bound", "curve", "level", "net")
        return {name: getattr(self, name) for name in (*names, "effective_sample_size")} | {
            "warnings": list(self.warnings),
            "levels": [dict(row) for row in self.levels],
        }

    def to_frame(self) -> pl.DataFrame:
        whole = all(isinstance(row["return_period"], int) for row in self.levels)
        types = {"return_period": pl.Int64 if whole else pl.Float64, "estimate_trusted": pl.Boolean}
        return pl.DataFrame(self.levels, {k: types.get(k, pl.Float64) for k in self.levels[0]})

    def plot(self, ax: "Axes | None" = None, *, year: object = None) -> "Axes":
        """Draw the exceedance curve, or with a `year`'s label its bounds side by side."""
        from jaxflood.output import plots

        if year is not None:
            return plots.year_bounds(ax, self._summary, str(year))
        return plots.curve(ax, self.levels, self._basis, self._guarantee, self.level)

    @property
    def _guarantee(self) -> str:
        return "Simulated" if self.method == "standard" else "Guaranteed"

    def _tables(self) -> list[Table]:
        percent, guaranteed = f"{self.level * 100:g}%", self.method != "standard"
        how = [f"Method {self.method}"] + [f"bound {self.bound}"] * guaranteed
        if self.method != "analytic":
            how.append(f"{self._options.replicates:,} replicates")
        if self.effective_sample_size is not None:
            how.append(f"effective sample size at least {self.effective_sample_size:,.0f}")
        heading = [
            f"Return levels: {self._basis}",
            f"Average annual loss {money(self.aal)} (exact). {', '.join(how)}.",
        ]
        holds = f"holds the level at least {percent} of the time, for this event set."
        if self.method != "analytic":
            holds = f"holds the level {percent} of the time{' or more' * guaranteed}, for this "
            holds += "event set, up to sampling error."
        notes = [
            ("Estimate", "the best single figure for the mean level; an approximation."),
            (self._guarantee, holds),
            ("Catalogue", f"adds the luck of having only {self.years:,} years; not guaranteed."),
        ]
        if not guaranteed:
            notes[0] = ("Estimate", "the mean level over the replicates.")
        if any(row["estimate_trusted"] is False for row in self.levels):
            notes.append(("*", "too few claims to trust the estimate; use --method standard."))

        def rows(estimate: str, bracket: str) -> list[list[str]]:
            return [
                [
                    f"{row['return_period']:,.10g}",
                    money(row[estimate]) + ("*" if row["estimate_trusted"] is False else " "),
                    span(row[f"{bracket}_lower"], row[f"{bracket}_upper"], outwards=guaranteed),
                    span(row["catalogue_lower"], row["catalogue_upper"]),
                ]
                for row in self.levels
            ]

        header = ["Return period", "Estimate ", f"{self._guarantee} {percent}"]
        tables = [Table(heading, [*header, f"Catalogue {percent}"], rows("estimate", "interval"))]
        if self._options.tvar:
            shown = 3 if guaranteed else 2
            header = ["Return period", "TVaR ", "Guaranteed bracket"][:shown]
            tables.append(Table([], header, [r[:shown] for r in rows("tvar_estimate", "tvar")]))
            notes.append(("TVaR", "the mean loss of the years at or past the return level."))
        return [*tables[:-1], tables[-1]._replace(notes=notes)]

    def _other_files(self) -> dict[str, bytes]:
        from jaxflood.output import plots, report

        years = self._summary.to_frame()
        worst = years["year"][years["mean"].arg_max() or 0] if len(years) else None
        return {
            "ept.csv": csv_text(ord_tables.ept(self.to_frame(), self.curve)).encode(),
            "alt.csv": csv_text(ord_tables.alt(self._summary)).encode(),
            "years.csv": csv_text(years).encode(),
            "curve.png": plots.render(self.plot),
            "year.png": plots.render(lambda ax: plots.year_bounds(ax, self._summary, worst)),
            "report.html": report.page(
                self.to_dict(), self._tables(), self._run, self.plot
            ).encode(),
        }
