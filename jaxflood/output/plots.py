"""The pictures of return levels. This imports Matplotlib, so results import it only to draw."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxflood.errors import InputError
from jaxflood.laws import BOUNDS
from jaxflood.laws.base import envelope
from jaxflood.numerics.certificate import Certificate
from jaxflood.numerics.settings import own_settings
from jaxflood.output.rows import Rows
from jaxflood.output.text import money, percent, period, plain_money, printable
from jaxflood.output.wording import AS_GIVEN
from jaxflood.summary.blocks import conditioned
from jaxflood.summary.certificates import certificates
from jaxflood.summary.moments import Moments
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import merged, moments_of

# Mostly Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"
PURPLE = "#5E3C99"
GREY = "#666666"
# A perspective has its colour in every picture and page.
COLOURS = {"ground-up": PURPLE, "gross": BLUE, "ceded": ORANGE, "net": GREEN, AS_GIVEN: GREY}


Style = dict[str, Any]  # keywords for Matplotlib

BOUND_STYLES: dict[str, Style] = {
    "sharp": {"label": "sharp", "color": "black", "linewidth": 2.4},
    "b1": {"label": "B1", "color": BLUE, "linestyle": "-."},
    "b2": {"label": "B2", "color": PINK, "linestyle": ":", "linewidth": 2},
    "b3": {"label": "B3", "color": RED, "linestyle": "--"},
    "bennett": {"label": "Bennett", "color": ORANGE},
    "bernstein": {"label": "Bernstein", "color": SKY, "linestyle": "--"},
    "hoeffding": {"label": "Hoeffding", "color": GREEN},
}
SIZE = (7.5, 4.4)  # inches
LEGEND_BESIDE: Style = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
_LINE: Style = {"markersize": 3.5, "linewidth": 1.6}
_CROSS: Style = {"color": RED, "markersize": 5, "markeredgewidth": 1.2, "clip_on": False}
_MOST_MARKERS = 12
_LEGEND_ROW = 0.075  # of the height of small axes


class Line(NamedTuple):
    """The levels of one perspective and curve."""

    label: str
    rows: Rows
    colour: str
    is_dashed: bool = False
    has_bands: bool = False


def money_ticks(axis: Any) -> None:
    """Label ticks with as few digits as each needs: 120M, or 120.05M on a narrow axis."""
    axis.set_major_formatter(lambda value, _: plain_money(value))


def styled(ax: Axes | None, title: str) -> Axes:
    """The axes, or new ones, with a title and in our style."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=SIZE, layout="constrained")
    # Wrapping measures text as mathematics, whatever `parse_math` says, so we escape it instead.
    escaped = title.replace("$", r"\$")
    ax.set_title(escaped, loc="left", fontsize="medium", parse_math=True, wrap=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    return ax


def left_empty(ax: Axes, reason: str) -> Axes:
    """Axes that say why there is nothing to draw."""
    ax.text(0.5, 0.5, reason, ha="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def render(draw: Callable[[Axes], Any], form: str = "png", size: tuple = SIZE) -> bytes:
    """A picture as a file's bytes, the same each time, without touching pyplot's state."""
    figure = Figure(size, layout="constrained")
    draw(figure.subplots())
    buffer = io.BytesIO()
    settings: Any = {"svg.hashsalt": "jaxflood", "svg.fonttype": "none"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each such letter of a label
        figure.savefig(buffer, format=form, dpi=150, metadata={"Date": None})
    return buffer.getvalue()


def _period_ticks(periods: Sequence[float]) -> list[float]:
    """The periods themselves if they are few, less any whose label would touch the one before."""
    shortest = periods[0]
    longest = periods[-1]
    round_periods = [digit * 10**power for power in range(7) for digit in (1, 2, 5)]
    in_range = [years for years in round_periods if shortest <= years <= longest]
    candidates = in_range if len(periods) > 10 and len(in_range) > 2 else periods
    ticks: list[float] = []
    for tick in candidates:
        # The axis is about 44 characters long.
        label_width = np.log(longest / shortest) * max(len(period(tick)), 4) / 44
        if not ticks or np.log(tick / ticks[-1]) > label_width:
            ticks.append(tick)
    return ticks


def _finish_period_axes(ax: Axes, periods: np.ndarray, highest: np.ndarray) -> Axes:
    """Add ticks, labels and a legend that is clear of the `highest` value at each period."""
    ax.set(xscale="log", xlabel="Return period (years)", ylabel="Loss")
    if len(periods) == 1:
        ax.set_xlim(periods[0] / 2, periods[0] * 2)
    ticks = _period_ticks(periods.tolist())
    ax.set_xticks(ticks, [period(tick) for tick in ticks])
    ax.minorticks_off()
    legend_end = periods[0] ** 0.4 * periods[-1] ** 0.6  # 60% of the way along
    under_legend = np.interp(np.log(legend_end), np.log(periods), highest)
    _, labels = ax.get_legend_handles_labels()
    legend_height = np.clip(_LEGEND_ROW * len(labels), 0.38, 0.6)
    top = max(1.05 * highest.max(), under_legend / (1 - legend_height))
    ax.set_ylim(0, top or 1)
    money_ticks(ax.yaxis)
    ax.legend(loc="upper left", frameon=False, fontsize="small", reverse=True)
    return ax


def _band(ax: Axes, levels: pl.DataFrame, prefix: str, **style: Any) -> pl.DataFrame:
    """Shade between the columns `prefix`_lower and `prefix`_upper. Returns each period's `top`."""
    periods = levels["return_period"].to_numpy()
    if len(periods) == 1:
        periods = periods * np.array([0.95, 1.05])
    lower = levels[f"{prefix}_lower"].cast(pl.Float64).to_numpy()
    upper = levels[f"{prefix}_upper"].cast(pl.Float64).to_numpy()
    ax.fill_between(periods, lower, upper, **style)
    return levels.select("return_period", top=upper)


def curve(
    ax: Axes | None, lines: Sequence[Line], basis: str, band: str, level: float | None
) -> Axes:
    """The `lines`, in the order of the legend.

    `band` is what the interval is called. With no `level` there is no catalogue, and the interval
    is a bracket.
    """
    ax = styled(ax, f"Return levels: {basis}")
    answered = [(line, _answered_levels(line.rows)) for line in lines]
    answered = [(line, levels) for line, levels in answered if not levels.is_empty()]
    if not answered:
        return left_empty(ax, "The catalogue is too short for these periods")
    if not any(_has_loss(levels) for _, levels in answered):
        return left_empty(ax, "No loss at these return periods")

    tops = []
    for line, levels in answered:
        if line.has_bands:
            tops += _labelled_bands(ax, levels, line.colour, band, level)
    untrusted = []
    for line, levels in reversed(answered):
        points = levels.select("return_period", "estimate")
        periods, estimates = points.to_numpy().T
        marker = "o" if len(levels) <= _MOST_MARKERS else ""
        dashes = "--" if line.is_dashed else "-"
        ax.plot(periods, estimates, marker + dashes, color=line.colour, label=line.label, **_LINE)
        tops.append(points.rename({"estimate": "top"}))
        untrusted += points.filter(~levels["estimate_trusted"]).rows()
    if untrusted:
        periods, estimates = np.transpose(untrusted)
        ax.plot(periods, estimates, "x", label="Estimate not trusted", **_CROSS)

    all_tops = pl.concat(tops, how="vertical_relaxed")
    highest = all_tops.group_by("return_period").max().sort("return_period")
    periods, top = highest.to_numpy().T
    return _finish_period_axes(ax, periods, top)


def _answered_levels(rows: Rows) -> pl.DataFrame:
    """The rows that have an estimate, one for each period, in order."""
    by_period = {row["return_period"]: row for row in rows if row["estimate"] is not None}
    return pl.DataFrame([by_period[years] for years in sorted(by_period)], infer_schema_length=None)


def _has_loss(levels: pl.DataFrame) -> bool:
    return bool(levels["interval_upper"].max() or levels["catalogue_upper"].max())


def _labelled_bands(
    ax: Axes, levels: pl.DataFrame, colour: str, band: str, level: float | None
) -> list[pl.DataFrame]:
    """Draw the bands of a line, and return their tops."""
    filled: Style = {"fc": (colour, 0.4), "lw": 0}
    if not level:
        return [_band(ax, levels, "interval", label=f"{band} bracket", **filled)]
    # Either band may be the wider, so one has an edge that shows through the other.
    edged: Style = {"fc": (colour, 0.12), "ec": (colour, 0.7), "ls": ":", "lw": 0.8}
    interval = f"{percent(level)} interval"
    return [
        _band(ax, levels, "catalogue", label=f"Catalogue {interval}", **edged),
        _band(ax, levels, "interval", label=f"{band} {interval}", **filled),
    ]


def compared(ax: Axes | None, rows: Rows) -> Axes:
    """Two results, A and B, from the rows of their comparison that are levels of one curve."""
    if not rows:
        return left_empty(styled(ax, "Return levels"), "The results share no return period")
    curve_name = rows[0]["curve"].upper()
    ax = styled(ax, f"Return levels ({curve_name}) and their intervals")
    levels = pl.DataFrame(rows).sort("return_period")
    periods = levels["return_period"].to_numpy()
    for side, colour, line in [("b", RED, "s--"), ("a", "black", "o-")]:
        _band(ax, levels, side, facecolor=(colour, 0.25))
        ax.plot(periods, levels[side], line, color=colour, label=side.upper(), **_LINE)
    highest = levels.select("a", "a_upper", "b", "b_upper").max_horizontal()
    _finish_period_axes(ax, periods, highest.to_numpy())
    ax.set_ylabel(f"Loss ({curve_name})")
    return ax


def year_bounds(ax: Axes | None, summary: Summary, year: str | None) -> Axes:
    """Every bound on the upper tail of one year's total. No `year` gives empty axes."""
    if year is None:
        return left_empty(styled(ax, "Bounds on a year's total loss"), "No year has a loss")
    sums = _year_sums(summary, year)
    mean = sums["mean"].item()
    sd = np.sqrt(sums["variance"].item())
    title = f"Bounds on the total loss of year {printable(year)}"
    if summary.factors:
        title += ", with its common factors at 0"
    ax = styled(ax, f"{title}: mean {money(mean)}")
    if sd == 0:
        return left_empty(ax, "This year's loss is certain")

    far_in_tail = mean + 7 * sd + 3 * sums["up"].item()
    past_maximum = sums["high"].item() + sd / 2
    losses = np.linspace(max(mean - sd, 0), min(far_in_tail, past_maximum), 400)
    is_year = (summary.by_year["year"] == year).to_numpy()
    every_certificate = certificates(summary, summary.year_of_cell)
    certificate = jax.tree.map(lambda by_year: by_year[is_year], every_certificate)
    with own_settings():
        for bound in reversed(BOUNDS):
            chances = np.asarray(_survival(moments_of(sums), certificate, losses, bound))
            style = BOUND_STYLES.get(bound, {"label": bound})
            ax.plot(losses, np.maximum(chances, 1e-12), **style)
    ax.set(yscale="log", ylim=(1e-6, 2), xlabel="Loss", ylabel="Chance of a larger loss, at most")
    money_ticks(ax.xaxis)
    ax.legend(**LEGEND_BESIDE)
    return ax


def _year_sums(summary: Summary, year: str) -> pl.DataFrame:
    """The one row of sums of a year, with any common factors at 0."""
    cells = summary.cells
    if summary.factors:
        independent, blocks = summary.by_dependence
        with own_settings():
            sums_at = conditioned(independent, blocks)
            at_zero = sums_at(lambda _, event: jnp.zeros(event.shape))
        cells = cells.with_columns(**jax.device_get(at_zero)._asdict())
    sums = merged([cells.filter(year=year)], ["year"])
    if sums.is_empty():
        raise InputError(f"No row of the input has year {year!r}, so it has no loss to bound.")
    return sums


@partial(jax.jit, static_argnames="bound")
def _survival(
    moments: Moments, certificate: Certificate | None, losses: jax.Array, bound: str
) -> jax.Array:
    """The upper bound on the chance of passing each of the `losses`."""
    return envelope(moments, bound, 1, losses.dtype, certificate).survival(losses)
