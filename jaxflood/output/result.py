"""Return levels, as users get them."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxflood.engines.solution import Curves, Segmentation
from jaxflood.errors import InputError
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.output import result_tables, rows
from jaxflood.output.chance_warnings import loose_chances
from jaxflood.output.layer_rows import layer_rows
from jaxflood.output.layer_warnings import OF_GROUND_UP, layer_warnings
from jaxflood.output.record import Run
from jaxflood.output.report_figures import ReportFigures
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.segment_rows import diversification_rows, segment_rows
from jaxflood.output.text import Panel
from jaxflood.summary.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALWAYS = (
    "years",
    "aal",
    "method",
    "bound",
    "curve",
    "level",
    "net",
    "effective_sample_size",
    "warnings",
    "levels",
    "guarantee",
    "perspective",
    "aal_lower",
    "aal_upper",
    "aal_exact",
    "aal_standard_error",
    "currency",
)
_IF_ASKED = "curves", "losses", "layers", "segments", "diversification"


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultFields):
    """Return levels. Each key of `to_dict()` is also an attribute."""

    _name = "result"

    @classmethod
    def _of(
        cls,
        run: Run,
        whole: Curves,
        *,
        warnings: Sequence[str],
        treaties: Reinsurance | None,
        segments: Segmentation | None,
        report_figures: Callable[[], ReportFigures],
    ) -> "Result":
        request = run.request
        periods = request.return_periods
        solution = whole.first
        losses = None
        if request.losses and solution.reached:
            losses = rows.loss_rows(request.losses, solution.reached)
        layers = layer_rows(treaties, solution) if treaties else None

        warnings = [*warnings, *whole.warnings]
        if treaties:
            warnings += [*treaties.warnings, *layer_warnings(treaties, solution)]
        if treaties and request.perspective == "ground-up":
            warnings.append(OF_GROUND_UP)
        if segments:
            warnings += segments.warnings
        if not run.has_catalogue:
            warnings += loose_chances(losses, layers)

        return cls(
            years=run.source.years,
            aal=solution.aal.bracket.estimate,
            method=str(run.method),
            bound=request.bound,
            curve=run.arguments["curve"],
            level=request.level,
            net=run.source.net,
            effective_sample_size=solution.effective_sample_size,
            warnings=warnings,
            levels=rows.level_rows(solution.levels, periods),
            perspective=request.perspective,
            aal_lower=solution.aal.bracket.lower,
            aal_upper=solution.aal.bracket.upper,
            aal_exact=solution.aal.is_exact,
            aal_standard_error=solution.aal.standard_error,
            curves=rows.rows_by_curve(whole, periods) if len(whole.solutions) > 1 else None,
            losses=losses,
            layers=layers,
            segments=segment_rows(segments, periods) if segments else None,
            diversification=diversification_rows(segments, periods) if segments else None,
            _run=run,
            _solve_for_report=report_figures,
        )

    def to_dict(self) -> dict[str, Any]:
        asked = [name for name in _IF_ASKED if getattr(self, name) is not None]
        return deepcopy(
            {name: getattr(self, name) for name in (*_ALWAYS, *asked, "inputs", "confidence")}
        )

    def plot(self, ax: "Axes | None" = None, *, year: object = None) -> "Axes":
        """Draw the exceedance curve, or with a `year`'s label its bounds side by side."""
        from jaxflood.output import plots, result_plots

        if year is None:
            return result_plots.asked_levels(ax, self)
        if not isinstance(self._run.source, Summary):
            raise InputError("An event loss table has no years to plot, and nor have maps.")
        return plots.year_bounds(ax, self._run.source, str(year))

    @property
    def _notes_on_files(self) -> list[str]:
        if not (self._run.request.is_reinsured and self._run.has_catalogue):
            return []
        return [
            f"The levels are {self.perspective}, but years.csv, melt.csv and mplt.csv are gross."
        ]

    def _panels(self) -> list[Panel]:
        return [table for tables in result_tables.by_title(self).values() for table in tables]

    def _other_files(self, name: str | None) -> dict[str, bytes]:
        from jaxflood.output.result_files import result_files

        return result_files(self, name)
