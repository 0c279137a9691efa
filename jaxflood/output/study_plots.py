"""The pictures of a sensitivity study and of an allocation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxflood.output.plots import (
    BLUE,
    GREEN,
    LEGEND_BESIDE,
    ORANGE,
    RED,
    SKY,
    left_empty,
    money_ticks,
    styled,
)
from jaxflood.output.rows import Rows
from jaxflood.output.text import change, percent, period, printable

_BASE_SCENARIO = "P0"
_SCENARIOS = {"P1": "P1: all +5%", "P2": "P2: all -5%", "P3": "P3: each ±5%", "P4": "P4: each ±25%"}
_PERIOD_COLOURS = (SKY, BLUE, ORANGE, GREEN)
_AVERAGE = "Average"
_AVERAGE_COLOUR = "0.55"
_BOX_QUANTILES = ("whislo", "q1", "med", "q3", "whishi")  # as Matplotlib names them


def boxes(ax: Axes | None, scenarios: Mapping[str, np.ndarray], years: float, level: float) -> Axes:
    """Box plots of the lower and upper bounds on one return level, under each perturbation.

    Each scenario's array has shape (five quantiles, perturbations, lower and upper).
    """
    title = f"Bounds on the {period(years)}-year level: quartiles and {percent(level)} range"
    ax = styled(ax, title)
    start = 0.0
    centres = []
    for quantiles in scenarios.values():
        places = start + np.arange(quantiles.shape[1])
        lower, upper = quantiles.T
        _draw_boxes(ax, lower, places - 0.21, BLUE)
        _draw_boxes(ax, upper, places + 0.21, RED)
        centres.append(places.mean())
        start = places[-1] + 2.5

    names = [printable(name, 20) for name in scenarios]
    if len("".join(names)) > 24:
        ax.set_xticks(
            centres, names, rotation_mode="anchor", rotation=40, ha="right", parse_math=False
        )
    else:
        ax.set_xticks(centres, names, rotation_mode="anchor", parse_math=False)
    ax.set(xlabel="Scenario, with a pair of boxes for each perturbation shown", ylabel="Loss")
    ax.grid(False, axis="x")
    money_ticks(ax.yaxis)
    keys = [Patch(color=BLUE, label="Lower bound"), Patch(color=RED, label="Upper bound")]
    ax.legend(handles=keys, reverse=True, handlelength=1, **LEGEND_BESIDE)
    return ax


def _draw_boxes(ax: Axes, quantiles: np.ndarray, places: np.ndarray, colour: str) -> None:
    """A box at each of the `places`, from a row of five `quantiles`."""
    ax.bxp(
        [dict(zip(_BOX_QUANTILES, box, strict=True)) for box in quantiles],
        positions=places,
        widths=0.34,
        showfliers=False,
        showcaps=False,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": colour, "edgecolor": colour},
        whiskerprops={"color": colour},
        medianprops={"color": "black"},
    )


class _Bar(NamedTuple):
    scenario: str
    change: float
    error: float | None


def changes(ax: Axes | None, rows: Rows) -> Axes:
    """A bar for each scenario at each of the longest periods, and one for its average."""
    ax = styled(ax, "Change from the base")
    series = _series([row for row in rows if row["scenario"] != _BASE_SCENARIO])
    if not series:
        return left_empty(ax, "No change from the base to show")
    shown = {bar.scenario for bars in series.values() for bar in bars}
    names = list(dict.fromkeys(row["scenario"] for row in rows if row["scenario"] in shown))
    height = 0.8 / len(series)
    for position, (label, bars) in enumerate(series.items()):
        centres = np.array([names.index(bar.scenario) for bar in bars])
        places = centres + (position + 0.5) * height - 0.4
        ax.barh(
            places,
            width=[bar.change for bar in bars],
            height=height,
            color=_AVERAGE_COLOUR if label == _AVERAGE else _PERIOD_COLOURS[position],
            label=label,
        )
        for place, bar in zip(places, bars, strict=True):
            _annotate_change(ax, place, bar)

    ax.axvline(0, color="black", linewidth=0.8)
    labels = [printable(_SCENARIOS.get(name, name), 20) for name in names]
    ax.set_yticks(range(len(names)), labels, parse_math=False)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="Change, ± 2 standard errors")
    ax.grid(False, axis="y")
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(lambda share, _: _signed_percent(share))
    _legend_under_title(ax, columns=len(series))
    return ax


def _series(rows: Rows) -> dict[str, list[_Bar]]:
    """The bars of each colour, by their label in the legend."""
    changed = [row for row in rows if row["change"] is not None]
    periods = sorted({row["return_period"] for row in changed})[-len(_PERIOD_COLOURS) :]
    series = {
        f"{period(years)} years": [
            _Bar(row["scenario"], row["change"], row["change_error"])
            for row in changed
            if row["return_period"] == years
        ]
        for years in periods
    }
    averages = {
        row["scenario"]: _Bar(row["scenario"], row["aal_change"], row["aal_change_error"])
        for row in rows
        if row["aal_change"] is not None
    }
    if averages:
        series[_AVERAGE] = list(averages.values())
    return series


def _annotate_change(ax: Axes, place: float, bar: _Bar) -> None:
    """Draw a bar's error, and write its value in the margin."""
    if bar.error:
        reach = 2 * bar.error
        ax.hlines(place, bar.change - reach, bar.change + reach, colors="black", linewidth=0.8)
    ax.annotate(
        change(bar.change),
        xy=(1.02, place),
        xycoords=ax.get_yaxis_transform(),
        verticalalignment="center",
        fontsize="small",
    )


def _signed_percent(share: float) -> str:
    return f"{share * 100:+.6g}%" if abs(share) > 1e-12 else "0"


def _legend_under_title(ax: Axes, columns: int) -> None:
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 1.09),
        frameon=False,
        ncols=columns,
        fontsize="small",
        handlelength=1,
        columnspacing=1,
    )
    ax.set_title(ax.get_title("left"), loc="left", fontsize="medium", pad=24)


def contributors(ax: Axes | None, frame: pl.DataFrame, measure: str) -> Axes:
    """A bar for each row of an allocation, whose first column holds the labels."""
    ax = styled(ax, f"Largest contributions to the {measure}")
    if not (frame["contribution"] != 0).any():
        return left_empty(ax, "No loss to allocate")
    labels = frame.to_series(0)
    places = -np.arange(len(frame))
    bars = ax.barh(places, frame["contribution"], color=BLUE)
    ax.bar_label(bars, [f"{share or 0:.2%}" for share in frame["share"]], padding=3)
    ax.set_yticks(places, [printable(label, 20) for label in labels], parse_math=False)
    ax.set_ylabel(printable(labels.name), parse_math=False)
    ax.set_xlabel("Contribution")
    ax.grid(False, axis="y")
    ax.margins(x=0.16)
    ax.locator_params(axis="x", nbins=6)
    money_ticks(ax.xaxis)
    return ax
