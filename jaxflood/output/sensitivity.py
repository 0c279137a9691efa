"""The result of `sensitivity`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.scenario import Scenario
from jaxflood.options import RETURN_PERIOD
from jaxflood.output import sensitivity_rows
from jaxflood.output.base import Output
from jaxflood.output.record import Run
from jaxflood.output.rows import Rows
from jaxflood.output.sensitivity_rows import Effect
from jaxflood.output.sensitivity_tables import averages_panel, levels_panel
from jaxflood.output.text import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Perturbations that a box plot shows:
BOXES_OF_ONE = 30
BOXES_OF_EACH = 8


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Output):
    """Losses under each scenario: one of `levels` for each scenario and return period."""

    levels: Rows
    _boxes: dict[tuple[str, float], np.ndarray]  # by scenario and period

    _name = "sensitivity"

    @classmethod
    def _of(
        cls,
        run: Run,
        counts: Mapping[Scenario, int],
        effects: Mapping[Scenario, Effect],
        base: Scenario,
        *,
        warnings: Sequence[str],
    ) -> "Sensitivity":
        """`counts` has the perturbations of each scenario that is to be shown."""
        levels = [
            sensitivity_rows.row(years, scenario, count, effects[scenario], effects[base])
            for years in run.request.return_periods
            for scenario, count in counts.items()
        ]
        boxes = {
            (scenario.name, years): level.bounds.boxes
            for scenario in counts
            for years, level in effects[scenario].levels.items()
        }
        return cls(warnings=list(warnings), levels=levels, _boxes=boxes, _run=run)

    def to_dict(self) -> dict[str, Any]:
        request = self._run.request
        return {
            "years": self._run.source.years,
            "method": self._run.method,
            "bound": request.bound,
            "curve": request.curve,
            "level": request.level,
            "net": self._run.source.net,
            "warnings": list(self.warnings),
            "levels": [dict(row) for row in self.levels],
            "guarantee": self._run.guarantee,
            "inputs": self.inputs,
            "perspective": request.perspective,
        }

    def to_frame(self) -> pl.DataFrame:
        frame = pl.DataFrame(self.levels, infer_schema_length=None)
        frame = frame.cast({"exact": pl.Boolean, "drop": pl.String, "reweight": pl.String})
        return frame.cast({pl.Null: pl.Float64})

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        return_period: float | None = None,
        scenario: str | None = None,
    ) -> "Axes":
        """Draw each scenario's change from the base, in the levels and in the average.

        With a `return_period` or a `scenario`, draw box plots of the first perturbations instead.
        """
        from jaxflood.output import study_plots

        if return_period is None and scenario is None:
            return study_plots.changes(ax, self.levels)
        periods = [years for _, years in self._boxes]
        usual = RETURN_PERIOD if RETURN_PERIOD in periods else max(periods)
        chosen = return_period or usual
        boxes = {name: box for (name, years), box in self._boxes.items() if years == chosen}
        if not boxes or (scenario and scenario not in boxes):
            raise InputError(f"The study has no {scenario or 'scenario'} at {chosen:g} years.")
        count = BOXES_OF_ONE if scenario else BOXES_OF_EACH
        shown = {
            name: box[:, :count]
            for name, box in boxes.items()
            if scenario in (None, name) or name == "P0"
        }
        return study_plots.boxes(ax, shown, chosen, self._run.request.level)

    def _panels(self) -> list[Panel]:
        return [levels_panel(self._run, self.levels), averages_panel(self.levels)]

    def _other_files(self, name: str | None) -> dict[str, bytes]:
        from jaxflood.output import plots, report

        periods = {years for _, years in self._boxes}
        scenarios = {scenario for scenario, _ in self._boxes}
        bars = len(scenarios) * (min(len(periods), 4) + 1)  # the last is the average's
        height = float(np.clip(1.2 + 0.22 * bars, 3.4, 30))
        files = {
            "sensitivity.png": plots.render(self.plot, size=(plots.SIZE[0], height)),
            "sensitivity.html": report.of_study(self, "Sensitivity study", name, height),
        }
        for years in periods:
            draw = partial(self.plot, return_period=years)
            files[f"sensitivity_{years:.10g}.png"] = plots.render(draw)
        return files
