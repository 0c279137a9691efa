"""The result of `allocate`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import polars as pl

from jaxflood.model.segments import UNLABELLED, as_argument, joined
from jaxflood.options import SHOWN
from jaxflood.output import wording
from jaxflood.output.base import Output
from jaxflood.output.text import MISSING, Panel, money, period, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AS_GRADIENT = (
    "its part of the estimate, which is an approximation. Writing 1% more of an exposure "
    "adds about 1% of its contribution."
)
_AS_PART = (
    "its part of the loss in the years that decide the estimate. What a policy or a treaty pays "
    "is shared in proportion to the losses under it."
)


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Output):
    """What each risk, or group, adds to one estimate. The contributions sum to it."""

    return_period: float
    estimate: float
    elasticity_damage: float | None
    elasticity_probability: float | None
    deciding_years: float
    """About how many years the estimate rests on: 1 / the sum of their squared shares."""
    _frame: pl.DataFrame  # the labels' columns first, and the largest contribution first
    _is_gradient: bool = True

    _name = "allocation"

    def to_dict(self) -> dict[str, Any]:
        return {
            "years": self._run.source.years,
            "curve": self._run.request.curve,
            "tvar": self._run.request.tvar,
            "net": self._run.source.net,
            "by": as_argument(self._columns),
            "return_period": self.return_period,
            "estimate": self.estimate,
            "elasticity_damage": self.elasticity_damage,
            "elasticity_probability": self.elasticity_probability,
            "warnings": list(self.warnings),
            "contributions": self._frame.to_dicts(),
            "deciding_years": self.deciding_years,
            "inputs": self.inputs,
            "perspective": self.perspective,
        }

    @property
    def perspective(self) -> str:
        return self._run.request.perspective

    def to_frame(self) -> pl.DataFrame:
        return self._frame.clone()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Bars for the largest contributors."""
        from jaxflood.output import study_plots

        return study_plots.contributors(ax, self._largest, self._measure)

    @property
    def _columns(self) -> list[str]:
        return self._frame.columns[: self._frame.get_column_index("value")]

    @property
    def _largest(self) -> pl.DataFrame:
        """The rows that are shown, with all their labels in the first column."""
        shown = self._frame.head(SHOWN)
        labels = shown.select(map(shown.get_column, self._columns)).fill_null(UNLABELLED).rows()
        label = pl.Series(joined(self._columns), list(map(joined, labels)), pl.String)
        return shown.select(label, "value", "contribution", "share")

    @property
    def _measure(self) -> str:
        measure = "TVaR" if self._run.request.tvar else "level"
        return f"{period(self.return_period)}-year {measure}"

    def _panels(self) -> list[Panel]:
        def cells(label: str, value: float, contribution: float) -> list[str]:
            share = f"{contribution / self.estimate:.2%}" if self.estimate else MISSING
            return [label, money(value), money(contribution), share]

        column = joined(self._columns)
        rows = [
            cells(printable(row[column]), row["value"], row["contribution"])
            for row in self._largest.to_dicts()
        ]
        others = self._frame.slice(SHOWN)
        if len(others):
            totals = others.select("value", "contribution").sum().row(0, named=True)
            rows.append(cells(f"{len(others):,} more", totals["value"], totals["contribution"]))

        estimate = f"The {self._measure} is estimated at {money(self.estimate)}."
        if self.estimate:
            estimate += f" About {self.deciding_years:.1f} years decide it."
        heading = [f"Allocation: {wording.basis(self._run)}", estimate]
        header = [printable(column), "Value", "Contribution", "Share"]
        return [Panel(heading, header, rows, self._notes())]

    def _notes(self) -> list[tuple[str, str]]:
        notes = [("Contribution", _AS_GRADIENT if self._is_gradient else _AS_PART)]
        if self._columns == ["risk_id"]:
            notes.append(("risk_id", "for an Oasis model, the group_id. Group risks with --by."))
        if self.elasticity_damage is not None:
            note = f"1% more on every damage ratio adds {self.elasticity_damage:.2f}%"
            if self.elasticity_probability is not None:
                note += f", and on every flood probability {self.elasticity_probability:.2f}%"
            notes.append(("Elasticity", f"{note}."))
        return notes

    def _other_files(self, name: str | None) -> dict[str, bytes]:
        from jaxflood.output import plots, report

        page = report.of_study(self, f"Allocation of the {self._measure}", name)
        return {"allocation.png": plots.render(self.plot), "allocation.html": page}
