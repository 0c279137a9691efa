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
from jaxflood.output import sensitivity_rows, wording
from jaxflood.output.base import Output
from jaxflood.output.record import Run
from jaxflood.output.rows import Row, Rows
from jaxflood.output.sensitivity_rows import PooledLevel
from jaxflood.output.text import MISSING, Panel, change, percent, period, printable, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Perturbations that a box plot shows:
BOXES_OF_ONE = 30
BOXES_OF_EACH = 8


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Output):
    """Return levels under each scenario: one of `levels` for each scenario and return period."""

    levels: Rows
    _boxes: dict[tuple[str, float], np.ndarray]  # by scenario and period

    _name = "sensitivity"

    @classmethod
    def _of(
        cls,
        run: Run,
        counts: Mapping[Scenario, int],
        pooled: Mapping[tuple[Scenario, float], PooledLevel],
        base: Scenario,
        *,
        warnings: Sequence[str],
    ) -> "Sensitivity":
        """`counts` has the perturbations of each scenario that is to be shown."""
        levels = [
            sensitivity_rows.row(
                years, scenario, count, pooled.get((scenario, years)), pooled.get((base, years))
            )
            for years in run.request.return_periods
            for scenario, count in counts.items()
        ]
        boxes = {
            (scenario.name, years): level.boxes
            for (scenario, years), level in pooled.items()
            if scenario in counts
        }
        warnings = [*warnings, *sensitivity_rows.vague_changes(levels)]
        return cls(warnings=warnings, levels=levels, _boxes=boxes, _run=run)

    def to_dict(self) -> dict[str, Any]:
        request = self._run.request
        return {
            "years": self._run.source.years,
            "method": request.method,
            "bound": request.bound,
            "curve": request.curve,
            "level": request.level,
            "net": self._run.source.net,
            "warnings": list(self.warnings),
            "levels": [dict(row) for row in self.levels],
            "guarantee": self._run.guarantee,
            "inputs": self.inputs,
        }

    def to_frame(self) -> pl.DataFrame:
        frame = pl.DataFrame(self.levels, infer_schema_length=None)
        return frame.cast({pl.Null: pl.Float64})

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        return_period: float | None = None,
        scenario: str | None = None,
    ) -> "Axes":
        """Draw each scenario's change from the base.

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
        run = self._run
        has_coins = any(row["coin"] for row in self.levels)
        header = ["Period", "Scenario", "Change", "Median", wording.interval_title(run)]
        rows = [_cells(row) for row in self.levels]
        notes = {row["scenario"]: _meaning(row) for row in self.levels}
        notes["Change"] = "in the middle of the median's bounds, from that of P0; an approximation."
        notes["Median"] = "bounds on the median level."
        interval = wording.interval(run)
        notes[interval.name] = interval.meaning
        if has_coins and not run.has_catalogue:
            share = percent(run.request.level)
            notes[interval.name] += f" In a row with perturbations, it holds {share} of them."
        elif has_coins:
            header.append("Between/within")
            for cells, row in zip(rows, self.levels, strict=True):
                cells.append(_variance_ratios(row))
            notes["Between/within"] = (
                "the level's variance between perturbations, over its variance within one; for "
                "the lower bound, then the upper."
            )
        heading = [f"Sensitivity: {wording.basis(run)}", f"{wording.method(run)}."]
        return [Panel(heading, header, rows, list(notes.items()))]

    def _other_files(self, name: str | None) -> dict[str, bytes]:
        from jaxflood.output import plots, report

        periods = {years for _, years in self._boxes}
        scenarios = {scenario for scenario, _ in self._boxes}
        bars = len(scenarios) * min(len(periods), 4)
        height = float(np.clip(1.2 + 0.22 * bars, 3.4, 30))
        files = {
            "sensitivity.png": plots.render(self.plot, size=(plots.SIZE[0], height)),
            "sensitivity.html": report.of_study(self, "Sensitivity study", name, height),
        }
        for years in periods:
            draw = partial(self.plot, return_period=years)
            files[f"sensitivity_{years:.10g}.png"] = plots.render(draw)
        return files


def _cells(row: Row) -> list[str]:
    return [
        period(row["return_period"]),
        printable(row["scenario"], 14),
        change(row["change"]),
        span(row["median_lower"], row["median_upper"], outwards=True),
        span(row["interval_lower"], row["interval_upper"], outwards=True),
    ]


def _variance_ratios(row: Row) -> str:
    if not row["coin"] or row["median_lower"] is None:
        return MISSING
    return f"{_ratio(row['variance_ratio_lower'])}, {_ratio(row['variance_ratio_upper'])}"


def _ratio(value: float | None) -> str:
    if value is None:
        return MISSING
    return f"1/{1 / value:,.0f}" if 1e-5 < value < 0.2 else f"{value:.2f}"


def _meaning(row: Row) -> str:
    if row["depth_shift"]:
        return f"every flood's depth {row['depth_shift']:+g}."
    if row["correlation"] is not None:
        return f"a latent correlation of {row['correlation']:g} between the subrisks of an event."
    if row["coin"]:
        return (
            f"each risk's damage ratio up or down {percent(row['shift'])} at random; "
            f"{row['perturbations']:,} perturbations pooled."
        )
    return f"every mean damage ratio {row['shift'] * 100:+g}%." if row["shift"] else "no change."
