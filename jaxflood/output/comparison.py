"""`Comparison`, which `compare` returns: its rows, its printed tables and its files."""

from dataclasses import asdict, dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from jaxflood.output.base import Printed
from jaxflood.output.text import (
    Panel,
    change,
    money,
    period,
    printable,
    yes_or_no,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SCHEMA = pl.Schema(
    {
        "measure": pl.String,
        "curve": pl.String,
        "segment": pl.String,
        "return_period": pl.Float64,
        "a": pl.Float64,
        "a_lower": pl.Float64,
        "a_upper": pl.Float64,
        "b": pl.Float64,
        "b_lower": pl.Float64,
        "b_upper": pl.Float64,
        "change": pl.Float64,
        "relative_change": pl.Float64,
        "exceeds_brackets": pl.Boolean,
        "exceeds_catalogue": pl.Boolean,
    }
)
_HEADER = ["Figure", "A", "B", "Change", "Past brackets", "Past catalogue"]
_NOTES = (
    ("Change", "from A's estimate to B's."),
    (
        "Past brackets",
        "the two brackets do not overlap: for a level its interval, and for the average loss "
        "and a TVaR the bounds on its mean. 'no' does not show that nothing changed.",
    ),
    (
        "Past catalogue",
        "nor do the two catalogue intervals. That matters if the event sets differ.",
    ),
)


@dataclass(frozen=True)
class ComparedRun:
    """How one of the two results was run. The fields are the keys of the JSON."""

    name: str
    years: int | None
    method: str
    level: float
    perspective: str
    guarantee: str | None
    currency: str | None


@dataclass(frozen=True)
class Change:
    """One figure in both results. The fields are the columns of the CSV."""

    measure: str  # "aal", "level" or "tvar"
    curve: str | None
    segment: str | None  # None for the whole portfolio
    return_period: float | None
    a: float
    a_lower: float | None
    a_upper: float | None
    b: float
    b_lower: float | None
    b_upper: float | None
    change: float
    relative_change: float | None
    exceeds_brackets: bool | None
    exceeds_catalogue: bool | None


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printed):
    """The change from result `a` to result `b`. Each key of `to_dict()` is also an attribute."""

    _run_a: ComparedRun
    _run_b: ComparedRun
    _changes: list[Change]
    _sources: tuple[Path, ...]

    _name = "comparison"

    @property
    def a(self) -> dict[str, Any]:
        """The first result's `name`, `years`, `method`, `perspective` and `guarantee`."""
        return asdict(self._run_a)

    @property
    def b(self) -> dict[str, Any]:
        """The same of the second."""
        return asdict(self._run_b)

    @property
    def changes(self) -> list[dict[str, Any]]:
        """One row for each average loss, level and TVaR that both have."""
        return [asdict(row) for row in self._changes]

    def to_dict(self) -> dict[str, Any]:
        return {"a": self.a, "b": self.b, "warnings": list(self.warnings), "changes": self.changes}

    def to_frame(self) -> pl.DataFrame:
        return pl.DataFrame(self.changes, schema=_SCHEMA)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the whole portfolio's levels in A and in B, with their intervals."""
        from jaxflood.output import plots

        levels = [row for row in self._changes if row.measure == "level" and row.segment is None]
        first_curve = [asdict(row) for row in levels if row.curve == levels[0].curve]
        return plots.compared(ax, first_curve)

    def _panels(self) -> list[Panel]:
        panels = []
        for segment, rows in groupby(self._changes, key=lambda row: row.segment):
            if segment is None:
                title = [_heading("A", self._run_a), _heading("B", self._run_b)]
            else:
                title = [f"Segment {printable(segment, 60)}"]
            panels.append(Panel(title, _HEADER, [_cells(row) for row in rows]))
        panels[-1] = panels[-1]._replace(notes=_NOTES)
        return panels

    @property
    def _input_files(self) -> tuple[Path, ...]:
        return self._sources

    def _files(self, name: str | None) -> dict[str, bytes]:
        from jaxflood.output import plots, report

        page = report.of_study(self, "Comparison of two results", name)
        return {"comparison.png": plots.render(self.plot), "comparison.html": page}


def _heading(letter: str, run: ComparedRun) -> str:
    """Such as "A: before (1,000 years, gross, method analytic)"."""
    settings = []
    if run.years:
        settings.append(f"{run.years:,} years")
    settings.append("gross" if run.perspective == "insured" else run.perspective)
    settings.append(f"method {run.method}")
    return printable(f"{letter}: {run.name} ({', '.join(settings)})", 240)


def _label(row: Change) -> str:
    """Such as "AEP TVaR 200"."""
    if row.curve is None or row.return_period is None:
        return "Average loss"
    if row.measure == "tvar":
        return f"{row.curve.upper()} TVaR {period(row.return_period)}"
    return f"{row.curve.upper()} {period(row.return_period)}"


def _cells(row: Change) -> list[str]:
    return [
        _label(row),
        money(row.a),
        money(row.b),
        change(row.relative_change),
        yes_or_no(row.exceeds_brackets),
        yes_or_no(row.exceeds_catalogue),
    ]
