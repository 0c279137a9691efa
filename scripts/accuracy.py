"""Compare the default method with plain Monte Carlo, and print Markdown tables.

Usage: python scripts/accuracy.py [standard] [trust] [lumpy]
"""

import sys

import numpy as np
import polars as pl

import jaxflood as jf

REPLICATES = 2000
PORTFOLIOS, TRUTH = 18, 4000


def row(name, values, form):
    print(f"| {name} | " + " | ".join(format(x, form) for x in values) + " |", flush=True)


def standard():
    """The standard synthetic portfolio."""
    model = jf.load(*jf.synthesise(), years=1000)
    truth = jf.return_levels(model, method="standard", replicates=REPLICATES).to_frame()
    found = {bound: jf.return_levels(model, bound=bound).to_frame() for bound in ("b2", "sharp")}
    width = truth["interval_upper"] - truth["interval_lower"]
    row("Return period", truth["return_period"], "d")
    print("| --- " * (len(truth) + 1) + "|")
    for bound, levels in found.items():
        bracket = (levels["mean_upper"] - levels["mean_lower"]) / truth["estimate"]
        row(f"Bracket on the mean, `{bound}`", bracket, ".2%")
    for bound, levels in found.items():
        interval = (levels["interval_upper"] - levels["interval_lower"]) / width
        row(f"Interval over Monte Carlo's, `{bound}`", interval, ".2f")
    levels = found["sharp"]
    row("Error of the estimate", levels["estimate"] / truth["estimate"] - 1, "+.2%")
    row("Monte Carlo's standard error", width / 3.92 / REPLICATES**0.5 / truth["estimate"], ".2%")
    interval = (levels["estimate_upper"] - levels["estimate_lower"]) / width
    row("Estimate's interval over Monte Carlo's", interval, ".2f")


def random_model(rng):
    """Lumpy on purpose: 1 to 5000 risks of heavy-tailed value, at times with one dominant."""
    years, risks = int(rng.choice([300, 1000])), int(5000 ** rng.random())
    value = rng.lognormal(11, rng.choice([0, 1, 2, 2.5]), risks)
    if rng.random() < 0.2:
        value[0] = 3 * value.sum()
    size = rng.lognormal(0, rng.choice([0.3, 1, 1.5]), years)
    size *= rng.random(years) < rng.choice([0.3, 1, 1])
    hits = np.minimum(rng.poisson(size * (1 + risks * 10 ** rng.uniform(-3, -1.5))), 3 * risks)
    rows = hits.sum()
    p = (rng.choice([0.02, 0.1, 0.3, 0.9]) * rng.lognormal(0, 0.4, rows)).clip(0, 1)
    mean = (rng.choice([0.03, 0.1, 0.3, 0.8]) * rng.lognormal(0, 0.3, rows)).clip(0, 0.98)
    sd = np.sqrt(mean * (1 - mean) * rng.choice([0, 0.05, 0.3, 0.3, 0.6, 1]))
    subrisks = rng.geometric(1 / rng.choice([1, 1, 1, 5]), risks)
    hazard = {"year": np.arange(years).repeat(hits), "risk_id": rng.integers(risks, size=rows)}
    hazard |= {"probability": p, "damage_mean": mean, "damage_sd": sd}
    portfolio = {"risk_id": np.arange(risks), "value": value * subrisks, "subrisks": subrisks}
    if rng.random() < 0.5:
        portfolio |= {"deductible": 0.02 * value, "limit": 0.5 * value}
    return jf.load(pl.DataFrame(hazard), pl.DataFrame(portfolio), years=years)


def trust():
    """Each error over what is allowed: 1%, or 0.15 of the level's own standard deviation."""
    periods, errors, marked = [2, 5, 10, 20, 50, 100], [], 0
    for seed in range(1000, 1000 + PORTFOLIOS):
        model = random_model(np.random.default_rng(seed))
        options = {"return_periods": periods, "tvar": True}
        found = jf.return_levels(model, **options).to_frame()
        truth = jf.return_levels(model, method="standard", replicates=TRUTH, seed=1, **options)
        marked += (~found.select(pl.col(pl.Boolean)).to_numpy()).sum()
        mean = truth.to_frame().select("estimate", "tvar_estimate").to_numpy()
        sd = truth.to_frame().select("sampling_error", "tvar_sampling_error").to_numpy()
        error = np.abs(found.select("estimate", "tvar_estimate").to_numpy() - mean)
        errors.append(error / np.maximum(np.maximum(0.01 * mean, 0.15 * sd * TRUTH**0.5), 1e-6))
        print(seed, len(model.portfolio), errors[-1].max(axis=0).round(2), file=sys.stderr)
    print(f"\n{marked} estimates are marked as not trusted.\n")
    print("| Error over what is allowed | Median | 99th percentile | Worst |")
    print("| --- " * 4 + "|")
    for name, error in zip(("Level", "TVaR"), np.concatenate(errors).T, strict=True):
        row(name, np.quantile(error, [0.5, 0.99, 1]), ".2f")


def heavy_tailed(risks, rho):
    """The synthetic floods of 200 years, on single properties of lognormal value."""
    hazard, portfolio = jf.synthesise(risks, years=200)
    value = np.random.default_rng(0).lognormal(12, 2, risks)
    hazard = hazard.with_columns(probability=(3 * pl.col("probability")).clip(0, 1))
    return jf.load(
        hazard, portfolio.with_columns(value=value, subrisks=1), years=200, correlation=rho
    )


def lumpy():
    """The ranges of `direct` with 2000 replicates, beside those of plain Monte Carlo."""
    periods = [5, 10, 20, 50, 100]
    row("Return period", periods, "d")
    print("| --- " * (len(periods) + 1) + "|")
    for risks, rho, has_treaty in (60, 0, 0), (1000, 0.2, 1), (5000, 0, 0), (20_000, 0, 1):
        model = heavy_tailed(risks, rho)
        options = {"return_periods": periods}
        if has_treaty:
            level = jf.summarise(model).to_frame()["mean"].quantile(0.9)
            treaty = {"ReinsType": "CXL", "PlacedPercent": 0.8, "InuringPriority": 1}
            options["reinsurance"] = pl.DataFrame(
                [treaty | {"OccAttachment": level, "OccLimit": level}]
            )
        found = jf.return_levels(
            model, method="direct", replicates=REPLICATES, **options
        ).to_frame()
        truth = jf.return_levels(model, method="standard", replicates=10_000, **options).to_frame()
        name = f"{risks:,} risks, correlation {rho}, {has_treaty} treaties"
        width = found["interval_upper"] - found["interval_lower"]
        row(
            f"{name}: interval over Monte Carlo's",
            width / (truth["interval_upper"] - truth["interval_lower"]),
            ".2f",
        )
        bracket = (found["mean_upper"] - found["mean_lower"]) / truth["estimate"]
        row("Bracket on the mean", bracket, ".1%")
        row(
            "The same, less its sampling error",
            bracket - 6 * found["sampling_error"] / truth["estimate"],
            ".1%",
        )


if __name__ == "__main__":
    parts = {"standard": standard, "trust": trust, "lumpy": lumpy}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
