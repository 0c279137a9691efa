"""The pictures of a sensitivity study and of an allocation."""

from collections.abc import Mapping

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

    names = list(scenarios)
    if len("".join(names)) > 24:
        ax.set_xticks(centres, names, rotation_mode="anchor", rotation=40, ha="right")
    else:
        ax.set_xticks(centres, names, rotation_mode="anchor")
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


def changes(ax: Axes | None, rows: Rows) -> Axes:
    """A bar for each scenario at each of the longest periods, with the range of its change."""
    ax = styled(ax, "Change in the return level from the base")
    rows = [row for row in rows if row["change"] is not None and row["scenario"] != _BASE_SCENARIO]
    if not rows:
        return left_empty(ax, "No change from the base to show")
    names = list(dict.fromkeys(row["scenario"] for row in rows))
    periods = sorted({row["return_period"] for row in rows})[-len(_PERIOD_COLOURS) :]
    height = 0.8 / len(periods)
    for position, years in enumerate(periods):
        at_period = [row for row in rows if row["return_period"] == years]
        centres = np.array([names.index(row["scenario"]) for row in at_period])
        places = centres + (position + 0.5) * height - 0.4
        ax.barh(
            places,
            width=[row["change"] for row in at_period],
            height=height,
            color=_PERIOD_COLOURS[position],
            label=f"{period(years)} years",
        )
        for place, row in zip(places, at_period, strict=True):
            _annotate_change(ax, place, row)

    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(names)), [_SCENARIOS.get(name, name) for name in names])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel="Change in the median, with its bounds")
    ax.grid(False, axis="y")
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(lambda share, _: _signed_percent(share))
    _legend_under_title(ax, columns=len(periods))
    return ax


def _annotate_change(ax: Axes, place: float, row: dict) -> None:
    """Draw a bar's range, and write its value in the margin."""
    upper = row["change"] if row["change_upper"] is None else row["change_upper"]
    ax.hlines(place, row["change_lower"], upper, colors="black", linewidth=0.8)
    ax.annotate(
        change(row["change"]),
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
