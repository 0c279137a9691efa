"""Return levels: the bounds against the standard method, and SIR against direct sampling."""

import numpy as np
import polars as pl
from matplotlib.ticker import PercentFormatter

import jaxflood as jf
from jaxflood.engines.choose import choose_method
from jaxflood.engines.monte_carlo import simulate_catalogues
from jaxflood.engines.problem import Problem
from jaxflood.engines.ranking.equal import Ranks
from jaxflood.engines.request import Request
from jaxflood.model.source import EventSet
from jaxflood.options import RETURN_PERIODS
from jaxflood.output.plots import BLUE, RED
from jaxflood.output.text import money
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import merged

from .common import REPLICATES, YEARS, Folder, money_ticks, panels, portfolio, title

LARGE_REPLICATES = 200  # of the standard method, whose cost grows with the portfolio
PUBLISHED_WIDTHS = (
    *("5.10 (0.12)", "3.45 (0.10)", "2.93 (0.09)", "2.71 (0.07)"),
    *("1.88 (0.06)", "1.62 (0.05)", "1.58 (0.06)", "1.55 (0.06)"),
)
RANKS = Ranks.of(YEARS, RETURN_PERIODS)


def simulated(folder: Folder, size: str, seed: int) -> np.ndarray:
    """The standard method's levels, of shape (replicates, periods)."""
    count = LARGE_REPLICATES if size == "large" else REPLICATES
    model, summary = portfolio(size)
    request = Request(method="standard", replicates=count, seed=seed)
    problem = Problem(summary=summary, model=model, request=request, periods=RETURN_PERIODS)
    losses = folder.simulated(
        f"standard_method_{size}_{count}_{seed}",
        lambda: simulate_catalogues(problem, range(count)).years,
    )
    return RANKS.measure(losses, tvar=False).level


def bounded(size: str, seed: int, method: str = "sir", periods=RETURN_PERIODS) -> np.ndarray:
    """Levels drawn from B2, of shape (lower and upper, replicates, periods)."""
    _, summary = portfolio(size)
    request = Request(method=method, bound="b2", replicates=REPLICATES, seed=seed)
    problem = Problem(summary=summary, model=None, request=request, periods=periods)
    engine, _ = choose_method(summary, request)
    samples = engine(summary).sample(problem, problem.losses)
    return np.stack([side.level for side in samples.sides.measures])


def width(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.quantile(upper, 0.975, axis=0) - np.quantile(lower, 0.025, axis=0)


def _compare(ax, truth: np.ndarray, sides: np.ndarray, relative: bool = True) -> None:
    k = np.array(RETURN_PERIODS)
    if relative:
        truth, sides = (x / truth.mean(0) - 1 for x in (truth, sides))
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        ax.set_ylabel("Difference from the standard mean")
    else:
        ax.set(yscale="log", ylabel="Loss", yticks=[5e6, 1e7, 2e7, 5e7, 1e8, 2e8])
        money_ticks(ax.yaxis)
    for name, colour, marker, values, chances in (
        ("Standard", "black", "", truth, [0.025, 0.975]),
        ("Upper", RED, "^", sides[1], [0.975]),
        ("Lower", BLUE, "v", sides[0], [0.025]),
    ):
        style = {"color": colour, "marker": marker, "ms": 4, "linewidth": 1}
        ax.plot(k, values.mean(0), label=f"{name}: mean", **style)
        ends = np.quantile(values, chances, axis=0).T
        ax.plot(k, ends, linestyle="--", **style)[0].set_label(f"{name}: 95% interval")
    if relative:
        dots = np.tile(k, len(truth)), truth.ravel()
        ax.plot(*dots, ".", color="0.7", ms=3, zorder=1, label="Standard: replicates")
    ax.set(xscale="log", xlabel="Return period (years)")
    ax.set_xticks(k, k)
    ax.minorticks_off()


def _differences(name: str, truth: np.ndarray, sides: np.ndarray) -> list[list]:
    gaps = sides.mean(1) / truth.mean(0) - 1
    return [
        [f"{name}, {side} mean", *(f"{x:+.1%}" for x in gap)]
        for side, gap in zip(("lower", "upper"), gaps, strict=True)
    ]


def _widths(name: str, truth: np.ndarray, sides: np.ndarray) -> list:
    """SIR's interval width over the standard method's, with its bootstrap standard error."""
    rng = np.random.default_rng(0)
    again = [
        width(*rng.choice(sides, REPLICATES, axis=1)) / width(*[rng.choice(truth, len(truth))] * 2)
        for _ in range(1000)
    ]
    pairs = zip(width(*sides) / width(truth, truth), np.std(again, axis=0, ddof=1), strict=True)
    return [name, *(f"{ratio:.2f} ({error:.2f})" for ratio, error in pairs)]


def _analytic(summary: Summary, bound: str = "b2") -> np.ndarray:
    """The relative width, and the distance from the upper median to the end of the interval.

    There is no sampling noise: the estimate's interval stands in for the standard method's.
    """
    f = jf.return_levels(summary, bound=bound).to_frame()
    end = f["interval_upper"]
    ratio = (end - f["interval_lower"]) / (f["estimate_upper"] - f["estimate_lower"])
    return np.array([ratio, end - f["median_upper"]])


def _resampled(summary: Summary, seed: int) -> Summary:
    """A catalogue whose years bunch at random. The synthetic one spaces them evenly."""
    drawn = summary.by_year[np.random.default_rng(seed).integers(YEARS, size=YEARS)]
    labels = {"year": pl.row_index().cast(pl.String), "event": pl.lit("")}
    return Summary(event_set=EventSet(YEARS), sums=merged([drawn.with_columns(**labels)]))


def levels(folder: Folder) -> None:
    """Return levels against the standard method, and the relative widths of the intervals."""
    truth, sides = simulated(folder, "standard", 0), bounded("standard", 0)
    figure, axes = panels(1, 2, 4.4)
    for ax, relative in zip(axes, (False, True), strict=True):
        _compare(ax, truth, sides, relative)
        title(ax, "Relative to the standard method" if relative else "Standard portfolio")
    folder.figure("levels", figure)
    header = ["Return period", *RETURN_PERIODS]
    folder.table("differences", header, _differences("Standard", truth, sides))

    summary = portfolio()[1]
    ratios, gaps = np.stack([_analytic(_resampled(summary, seed)) for seed in range(20)], -1)
    rows = [
        ["Published", *PUBLISHED_WIDTHS],
        _widths("SIR, B2", truth, sides),
        ["Analytic, B2", *(f"{x:.2f}" for x in _analytic(summary)[0])],
        ["The same, years resampled", *(f"{min(x):.2f}-{max(x):.2f}" for x in ratios)],
        ["Analytic, `sharp`", *(f"{x:.2f}" for x in _analytic(summary, "sharp")[0])],
    ]
    folder.table("widths", header, rows)
    spans = [f"{money(min(x), 2)}-{money(max(x), 2)}" for x in gaps]
    folder.table("resampled", header, [["Upper 97.5% less upper median", *spans]])


def more_levels(folder: Folder) -> None:
    """The same with another seed, and on the large portfolio."""
    figure, axes = panels(1, 2, 4.4)
    rows = []
    for ax, name, size, seed in zip(
        axes, ("Another seed", "Large portfolio"), ("standard", "large"), (1, 0), strict=True
    ):
        truth, sides = simulated(folder, size, seed), bounded(size, seed)
        _compare(ax, truth, sides)
        title(ax, f"{name}: {len(truth):,} standard replicates")
        rows += _differences(name, truth, sides)
        rows.append(_widths(f"{name}, relative width", truth, sides))
    folder.figure("more_levels", figure)
    folder.table("more_levels", ["Return period", *RETURN_PERIODS], rows)


def sir_levels(folder: Folder) -> None:
    """SIR against direct sampling, at eight return periods."""
    periods = (2, 5, 10, 20, 50, 100, 200, 1000)
    figure, axes = panels(4, 2, 9, sharex=True)
    runs = {}
    for method, name, colour, line in (("direct", "Direct", BLUE, "-"), ("sir", "SIR", RED, "--")):
        runs[method] = np.sort([bounded("standard", i, method, periods)[1] for i in range(10)], 1)
        for ax, drawn in zip(axes, runs[method].T, strict=True):
            lines = ax.plot(range(1, REPLICATES + 1), drawn, line, color=colour, linewidth=0.6)
            lines[0].set_label(f"{name}: ten runs")
    for ax, period in zip(axes, periods, strict=True):
        title(ax, f"Upper bound on the {period}-year level")
        money_ticks(ax.yaxis)
    for ax in axes[-2:]:
        ax.set_xlabel("Replicate, from the smallest")
    folder.figure("sir_levels", figure)

    direct, sir = (runs[method].mean(1) for method in ("direct", "sir"))
    error = np.sqrt((direct.var(0, ddof=1) + sir.var(0, ddof=1)) / len(sir))
    rows = [
        [name, *(f"{x:{form}}" for x in values / direct.mean(0))]
        for name, values, form in (
            ("SIR's mean less direct's", sir.mean(0) - direct.mean(0), "+.3%"),
            ("Standard error", error, ".3%"),
        )
    ]
    folder.table("sir_levels", ["Return period", *periods], rows)
