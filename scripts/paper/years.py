"""Four years: those with the three quartiles and the maximum of the expected loss."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from scipy.stats import beta

from jaxflood import bounds
from jaxflood.engines.sampling import sir
from jaxflood.laws.base import Envelope, envelope
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.output.plots import BLUE, RED
from jaxflood.output.text import money
from jaxflood.summary.moments import Moments
from jaxflood.summary.sums import moments_of

from .common import REPLICATES, YEARS, Folder, money_ticks, panels, portfolio, tables, title
from .toy import STYLES, curves, grid

DRAWS = 20_000
QUANTILES = {"A": 0.25, "B": 0.5, "C": 0.75, "D": 1.0}
PUBLISHED = {
    "A": (7, "739k", "3,220", 0.041, "9.9%", "1.20"),
    "B": (12, "3.92M", "2,480", 0.127, "7.9%", 0.47),
    "C": (10, "13.7M", "8,690", 0.168, "9.1%", 0.18),
    "D": (11, "267M", "64,860", 0.199, "10.7%", 0.08),
}


class Year(NamedTuple):
    name: str
    events: int
    losses: BetaLosses
    moments: Moments

    @property
    def mean(self) -> float:
        return self.moments.mean[0]

    def draws(self, folder: Folder, size: str) -> np.ndarray:
        rng, cell = np.random.default_rng(0), np.zeros(len(self.losses.value), int)
        return folder.simulated(
            f"year_{self.name}_{size}_{DRAWS}", lambda: self.losses.simulate(rng, cell, 1, DRAWS)[0]
        )

    def law(self, sign: int) -> Envelope:
        return envelope(self.moments, "b2", sign, float)


@cache
def four(size: str = "standard") -> list[Year]:
    hazard, risks = tables(size)
    ranked, found = portfolio(size)[1].by_year.sort("mean"), []
    for name, quantile in QUANTILES.items():
        summary = ranked[round(quantile * YEARS) - 1]
        rows = hazard.filter(pl.col("year") == int(summary["year"][0]))
        rows = rows.join(risks, on="risk_id", maintain_order="left")
        p, value, count, a, b = (
            rows.select("probability", "value", "subrisks", "alpha", "beta").to_numpy().T
        )
        losses = BetaLosses(p, value, count, a / (a + b), 1 / (a + b + 1))
        found.append(Year(name, rows["event_id"].n_unique(), losses, moments_of(summary)))
    return found


def years(folder: Folder) -> None:
    """The table of four years, with their skewness."""
    rows = []
    for year, small in zip(four(), four("small"), strict=True):
        x = year.losses
        p, mu = (np.average(v, weights=x.subrisks) for v in (x.probability, x.damage_mean))
        skew = [f"{y.moments.third[0] / y.moments.variance[0] ** 1.5:.2f}" for y in (year, small)]
        ours = year.events, money(year.mean, 3), f"{x.subrisks.sum():,.0f}", f"{p:.3f}", f"{mu:.1%}"
        rows.append([year.name, "published", *PUBLISHED[year.name], ""])
        rows.append([year.name, "synthetic", *ours, *skew])
    header = ["Year", "Data", "Events", "Expected loss", "Terms", "Mean p", "Mean damage ratio"]
    folder.table("years", [*header, "Skewness", "Skewness, small portfolio"], rows)


def _tails(folder: Folder, tail: str, size: str = "standard") -> None:
    figure, axes = panels(2, 2, 6.6)
    sign, event = (1, "S ≥ nt") if tail == "upper" else (-1, "S ≤ -nt")
    for ax, year in zip(axes, four(size), strict=True):
        x = year.losses.terms()
        stats = bounds.statistics(x.variance, x.high - x.mean, -x.mean, count=x.count, tail=tail)
        n, depth = float(stats.n), np.log(1e-10)
        t = grid(stats, depth / n)
        for name, curve in curves(t, stats).items():
            ax.plot(t, 1000 * curve, **STYLES[name])
        # Clopper and Pearson's interval, for as long as a few draws lie beyond t.
        beyond = (sign * (year.draws(folder, size) - year.mean) >= n * t[:, None]).sum(1)
        k = beyond[beyond >= 4]
        ends = beta.ppf(0.05, k, DRAWS - k + 1), beta.ppf(0.95, k + 1, DRAWS - k)
        lines = ax.plot(t[: len(k)], 1000 / n * np.log(ends).T, "k:", linewidth=1.2)
        lines[0].set_label("Monte Carlo, 90% interval")
        ax.set_ylim(1000 * depth / n * np.array([1, -0.03]))
        ax.set(xlabel="t", ylabel=f"(1000/n) log P({event})")
        money_ticks(ax.xaxis)
        title(ax, f"Year {year.name}, {size} portfolio: mean {money(year.mean, 3)}")
    folder.figure(f"{tail}_tails" + "_small" * (size == "small"), figure)


def tails(folder: Folder) -> None:
    """Both tails of the four years, against Monte Carlo."""
    _tails(folder, "upper")
    _tails(folder, "lower")
    _tails(folder, "upper", "small")


def inverse_cdf(folder: Folder) -> None:
    """How one uniform gives a draw on each side of the true one."""
    year, u = four()[1], 0.7
    figure, (ax,) = panels(1, 1, 4)
    draws = np.sort(year.draws(folder, "standard"))
    s = year.mean + draws.std() * np.linspace(-4, 5, 1000)
    for cdf, label, mark, colour, line in (
        (1 - year.law(-1).survival(s), "$F^-$, from B2", "$s^-$", BLUE, "-."),
        (np.searchsorted(draws, s) / DRAWS, "$F$, by Monte Carlo", "$s$", "black", "-"),
        (1 - year.law(1).survival(s), "$F^+$, from B2", "$s^+$", RED, "--"),
    ):
        ax.plot(s, cdf, line, color=colour, label=label)
        drawn = np.interp(u, cdf, s)
        ax.plot([drawn, drawn], [u, 0], ":o", color=colour, linewidth=1, ms=4)
        ax.annotate(mark, (drawn, 0), (0, -15), textcoords="offset points", ha="center")
    ax.plot([s[0], drawn], [u, u], ":", color="0.4", linewidth=1)
    ax.annotate("$u$", (s[0], u), (6, 4), textcoords="offset points")
    ax.set(xlim=s[[0, -1]], ylim=(-0.1, 1.03), xlabel="Loss", ylabel="Cumulative probability")
    money_ticks(ax.xaxis)
    title(ax, f"Year {year.name}: one uniform, three draws")
    folder.figure("inverse_cdf", figure)


@jax.jit
def _samples(key: jax.Array, law: Envelope) -> tuple[jax.Array, jax.Array]:
    first, second = jax.random.split(key)
    bits = jax.random.bits(first, (REPLICATES, 1), "uint32")
    return law.invert(bits), sir.sample(second, law, REPLICATES, at_once=True).draws


def sir_years(folder: Folder) -> None:
    """SIR against direct sampling, in the four years."""
    figure, axes = panels(2, 2, 6.4, sharey=True)
    chance = np.arange(REPLICATES, 0, -1) / REPLICATES
    for seed, (ax, year) in enumerate(zip(axes, four(), strict=True)):
        law = year.law(1)
        runs = np.array([_samples(key, law) for key in jax.random.split(jax.random.key(seed), 10)])
        for drawn, name, colour, line in zip(
            runs[..., 0].transpose(1, 2, 0),
            ("Direct", "SIR"),
            (BLUE, RED),
            ("-", "--"),
            strict=True,
        ):
            lines = ax.step(np.sort(drawn, axis=0), chance, line, color=colour, linewidth=0.7)
            lines[0].set_label(f"{name}: ten runs")
        s = np.linspace(year.mean, runs.max(), 200)
        ax.plot(s, law.survival(s), color="black", label="B2")
        ax.set(yscale="log", ylim=(0.8 / REPLICATES, 1.3), xlabel="Loss")
        ax.locator_params("x", nbins=5)
        money_ticks(ax.xaxis)
        title(ax, f"Year {year.name}")
    for ax in axes[::2]:
        ax.set_ylabel("Chance of a larger loss")
    folder.figure("sir_years", figure)
