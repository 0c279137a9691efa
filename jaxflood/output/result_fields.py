"""The figures of a result of `return_levels`, which its tables, files and report all read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from jaxflood.output.base import Output
from jaxflood.output.report_figures import ReportFigures
from jaxflood.output.rows import Row, Rows


@dataclass(frozen=True, eq=False, repr=False)
class ResultFields(Output):
    years: int | None  # None for an event loss table
    aal: float
    method: str
    bound: str | None
    curve: str
    level: float
    net: bool
    effective_sample_size: float | None
    levels: Rows
    perspective: str
    aal_lower: float
    aal_upper: float
    aal_exact: bool
    aal_standard_error: float | None
    # Each of these is None, and has no key, unless it was asked for.
    curves: dict[str, Rows] | None = None
    losses: Rows | None = None
    layers: Rows | None = None
    segments: Rows | None = None
    diversification: Rows | None = None
    _solve_for_report: Callable[[], ReportFigures] = field(kw_only=True)

    @property
    def guarantee(self) -> str:
        """What the ranges are: "proved", "sampled", "simulated", or "none" for part of a model."""
        return self._run.guarantee

    @property
    def currency(self) -> str | None:
        """The code of the portfolio's currency, if the input states it."""
        return self._run.source.currency

    @property
    def confidence(self) -> float | None:
        """The chance that a drawn range allows enough for its sampling error, if any is drawn."""
        return self._run.confidence

    def to_frame(self) -> pl.DataFrame:
        """The levels. Columns `curve` and `segment` are added if there are several."""
        whole = {"segment": None, "levels": self.levels, "curves": self.curves}
        rows = []
        for part in [whole, *(self.segments or ())]:
            part_rows = _rows_of(part)
            if self.segments is not None:
                part_rows = [row | {"segment": part["segment"]} for row in part_rows]
            rows += part_rows
        periods_are_whole = all(isinstance(row["return_period"], int) for row in self.levels)
        types = {
            "return_period": pl.Int64 if periods_are_whole else pl.Float64,
            "estimate_trusted": pl.Boolean,
            "tvar_trusted": pl.Boolean,
            "curve": pl.String,
            "segment": pl.String,
        }
        return pl.DataFrame(rows, {name: types.get(name, pl.Float64) for name in rows[0]})

    @cached_property
    def _for_report(self) -> ReportFigures:
        return self._solve_for_report()


def _rows_of(part: Row) -> Rows:
    if not part.get("curves"):
        return part["levels"]
    return [row | {"curve": curve} for curve, rows in part["curves"].items() for row in rows]
