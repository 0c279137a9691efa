"""Every picture. Importing this imports Matplotlib, so results do so only when they draw."""

import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, get_args

import jax
import matplotlib
import numpy as np
import polars as pl
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxflood.core.laws import Envelope
from jaxflood.core.moments import Moments
from jaxflood.errors import InputError
from jaxflood.options import Bound
from jaxflood.output.text import money, printable
from jaxflood.summary.summary import Summary, moments_of

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#666666",
)  # fmt: skip
BOUND_STYLES: dict[str, dict[str, Any]] = {
    "sharp": {"label": "sharp", "color": "black", "linewidth": 2.4},
    "b1": {"label": "B1", "color": BLUE, "linestyle": "-."},
    "b2": {"label": "B2", "color": PINK, "linestyle": ":", "linewidth": 2},
    "b3": {"label": "B3", "color": RED, "linestyle": "--"},
    "bennett": {"label": "Bennett", "color": ORANGE},
    "bernstein": {"label": "Bernstein", "color": SKY, "linestyle": "--"},
    "hoeffding": {"label": "Hoeffding", "color": GREEN},
}
SIZE = (7.5, 4.4)


def money_ticks(axis: Any) -> None:
    def label(value: float, _: int) -> str:
        text = money(value)
        number = text.rstrip("kMBT")
        trimmed = number.rstrip("0").rstrip(".") if "." in number and "e" not in number else number
        return trimmed + text[len(number) :]

    axis.set_major_formatter(ticker.FuncFormatter(label))


def _axes(ax: Axes | None, title: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize="medium", parse_math=False, wrap=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    return ax


def render(draw: Callable[[Axes], Any], form: str = "png", size: tuple = SIZE) -> bytes:
    """A picture as a file's bytes, the same each time, without touching pyplot's state."""
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with matplotlib.rc_context({"svg.hashsalt": "jaxflood"}):
        figure.savefig(buffer, format=form, dpi=150, metadata={"Date": None})
    return buffer.getvalue()


def curve(
    ax: Axes | None, levels: Sequence[Mapping[str, Any]], basis: str, band: str, level: float
) -> Axes:
    ax = _axes(ax, f"Return levels: {basis}")
    known = {row["return_period"]: row for row in levels if row["estimate"] is not None}
    k = sorted(known)

    def column(name: str) -> list[float]:
        return [known[period][name] for period in k]

    for name, label, colour, alpha in (
        ("catalogue", "Catalogue", ORANGE, 0.25),
        ("interval", band, BLUE, 0.5),
    ):
        ends = column(f"{name}_lower"), column(f"{name}_upper")
        style = {"color": colour, "alpha": alpha, "label": f"{label} {level * 100:g}% interval"}
        if len(k) == 1:
            ax.vlines(k, *ends, linewidth=14, **style)
        else:
            ax.fill_between(k, *ends, linewidth=0, **style)
    ax.plot(k, column("estimate"), "o-", color="black", ms=3.5, linewidth=1, label="Estimate")
    if doubtful := [period for period in k if not known[period]["estimate_trusted"]]:
        heights = [known[period]["estimate"] for period in doubtful]
        ax.plot(doubtful, heights, "x", color=RED, ms=8, label="Estimate not trusted")
    ax.set(xscale="log", xlabel="Return period (years)", ylabel="Loss")
    ticks: list[float] = []
    for period in k:  # leave out a label that would touch the one before
        if not ticks or np.log(period / ticks[-1]) > np.log(k[-1] / k[0]) / 11:
            ticks.append(period)
    ax.set_xticks(ticks, [f"{period:,g}" for period in ticks])
    ax.minorticks_off()
    ax.set_ylim(bottom=0)
    money_ticks(ax.yaxis)
    ax.legend(loc="upper left", frameon=False, reverse=True)
    return ax


@partial(jax.jit, static_argnames="bound")
def _survival(moments: Moments, s: jax.Array, bound: str) -> jax.Array:
    return Envelope.of(moments, bound, 1, s.dtype).survival(s)


def year_bounds(ax: Axes | None, summary: Summary, year: str | None) -> Axes:
    """Every bound on the upper tail of one year's total. No `year` gives empty axes."""
    if year is None:
        return _axes(ax, "No year has a loss")
    row = summary.by_year.filter(pl.col("year") == year)
    if row.is_empty():
        raise InputError(f"No row of the input has year {year!r}, so it has no loss to bound.")
    m = moments_of(row)
    ax = _axes(
        ax, f"Bounds on the loss of year {printable(year)}, whose mean is {money(m.mean[0])}"
    )
    sd = np.sqrt(m.variance[0]) or max(m.mean[0], 1) / 100
    end = min(m.mean[0] + 7 * sd + 3 * m.up[0], m.high[0] + sd / 2)
    s = np.linspace(max(m.mean[0] - sd, 0), end, 400)
    with jax.enable_x64(True):
        for bound in reversed(get_args(Bound)):
            chance = np.maximum(np.asarray(_survival(m, s, bound)), 1e-12)
            ax.plot(s, chance, **BOUND_STYLES[bound])
    ax.set(yscale="log", ylim=(1e-6, 2), xlabel="Loss", ylabel="Chance of a larger loss, at most")
    money_ticks(ax.xaxis)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def boxes(
    ax: Axes | None, scenarios: Mapping[str, np.ndarray], period: float, level: float
) -> Axes:
    """Each scenario's boxes have shape (five quantiles, perturbations, lower and upper)."""
    ax = _axes(ax, f"The {period:g}-year level: quartiles and {level * 100:g}% range")
    names, sides = ("whislo", "q1", "med", "q3", "whishi"), ((BLUE, "Lower"), (RED, "Upper"))
    start, centres = 0.0, []
    for quantiles in scenarios.values():
        places = start + np.arange(quantiles.shape[1])
        for side, (colour, _) in enumerate(sides):
            ax.bxp(
                [dict(zip(names, box, strict=True)) for box in quantiles[:, :, side].T],
                places + 0.42 * side - 0.21,
                widths=0.34,
                showfliers=False,
                showcaps=False,
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": colour, "linewidth": 0},
                whiskerprops={"color": colour},
                medianprops={"color": "white"},
            )
        centres.append(places.mean())
        start = places[-1] + 2.5
    ax.set_xticks(centres, [name.replace(" ", "\n") for name in scenarios])
    ax.set_ylabel("Loss")
    ax.grid(False, axis="x")
    money_ticks(ax.yaxis)
    keys = [Patch(color=colour, label=f"{side} bound") for colour, side in sides]
    ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False)
    return ax


def contributors(ax: Axes | None, frame: pl.DataFrame, measure: str) -> Axes:
    ax = _axes(ax, f"Largest contributions to the {measure}")
    places = -np.arange(len(frame))
    bars = ax.barh(places, frame["contribution"], color=BLUE)
    ax.bar_label(bars, [f"{share or 0:.2%}" for share in frame["share"]], padding=3)
    ax.set_yticks(places, [printable(label) for label in frame[:, 0]], parse_math=False)
    ax.set_ylabel(printable(frame.columns[0]), parse_math=False)
    ax.set_xlabel("Contribution")
    ax.grid(False, axis="y")
    ax.margins(x=0.12)
    money_ticks(ax.xaxis)
    return ax
