"""The four toy scenarios: sums of fixed losses b_i, each with its own chance p_i."""

import numpy as np

from jaxflood import bounds
from jaxflood.output.plots import BLUE, BOUND_STYLES, GREY

from .common import Folder, panels, title

N = 100_000
DEPTH = -0.025  # of B1, at the right of each panel
SEEDS = 20
# The law of b, and the second shape of p's Beta law.
SCENARIOS = {
    "(i) Half-normal": (lambda rng: np.abs(rng.standard_normal(N)), 10),
    "(ii) Exponential": (lambda rng: rng.exponential(size=N), 10),
    "(iii) Pareto from 1": (lambda rng: 1 + rng.pareto(4, N), 10),
    "(iv) Exponential, uniform p": (lambda rng: rng.exponential(size=N), 1),
    # The paper does not say where its Pareto law starts, and each reading fits part of it.
    "(iii) Pareto from 0": (lambda rng: rng.pareto(4, N), 10),
}
STYLES = {name: BOUND_STYLES[name] for name in ("hoeffding", "bennett", "b3", "b2", "b1")} | {
    "reference_lb": {"label": "B_lb (not a bound)", "color": BLUE, "linewidth": 0.8},
    "reference_clt": {"label": "Central limit (not a bound)", "color": GREY},
}


def terms(scenario: str, seed: int) -> tuple[bounds.Statistics, float]:
    """The statistics of one draw of a scenario, and its mean upper end."""
    loss, shape = SCENARIOS[scenario]
    rng = np.random.default_rng(seed)
    b, p = loss(rng), rng.beta(1, shape, N)
    return bounds.statistics(b * b * p * (1 - p), b * (1 - p), -b * p, order=2), np.mean(b - b * p)


def grid(stats: bounds.Statistics, depth: float) -> np.ndarray:
    """Values of t from 0 to where B1 falls to `depth`."""
    t = np.sqrt(-depth * stats.variance) * np.geomspace(1, 100, 200)
    return np.linspace(0, np.interp(-depth, -bounds.b1(t, stats), t), 200)


def curves(t: np.ndarray, stats: bounds.Statistics) -> dict[str, np.ndarray]:
    return {name: np.asarray(getattr(bounds, name)(t, stats)) for name in STYLES}


def ratios(stats: bounds.Statistics) -> list[float]:
    return [float(stats.K_j(j + 1) / stats.K_j(j)) for j in (1, 2)]


def toy(folder: Folder) -> None:
    """The bounds in the four toy scenarios, and the ratios of their K_j."""
    figure, axes = panels(2, 3, 6.4, sharey=True)
    axes[-1].remove()
    for ax, scenario in zip(axes[:-1], SCENARIOS, strict=True):
        stats, mean_upper = terms(scenario, 0)
        t = grid(stats, DEPTH)
        for name, curve in curves(t, stats).items():
            ax.plot(t / mean_upper, curve, **STYLES[name])
        ax.set(ylim=(1.2 * DEPTH, 0.001), xlabel="t / mean upper end")
        ax.locator_params("x", nbins=4)
        title(ax, scenario)
    for ax in axes[::3]:
        ax.set_ylabel("(1/n) log P(S ≥ nt)")
    folder.figure("toy", figure)

    rows = [["Published, over all four", "1.23-1.36", "1.06-1.11", "all"]]
    for scenario in SCENARIOS:
        drawn = [terms(scenario, seed)[0] for seed in range(SEEDS)]
        found = np.transpose([ratios(stats) for stats in drawn])
        ends = [curves(grid(stats, DEPTH), stats) for stats in drawn]
        beaten = sum((c["b3"] <= c["hoeffding"]).all() for c in ends)
        spans = (f"{np.median(x):.2f} ({min(x):.2f}-{max(x):.2f})" for x in found)
        rows.append([scenario, *spans, f"{beaten} of {SEEDS}"])
    folder.table("toy", ["Scenario", "K_2/K_1", "K_3/K_2", "B3 beats Hoeffding"], rows)
