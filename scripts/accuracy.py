"""Compare the default method with plain Monte Carlo, and print Markdown tables.

Usage: python scripts/accuracy.py [standard] [trust]
"""

import sys

import numpy as np
import polars as pl

import jaxflood as jf

REPLICATES = 2000
PORTFOLIOS = 200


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
        row(f"Bracket on the mean, `{bound}`", bracket, ".1%")
    for bound, levels in found.items():
        interval = (levels["interval_upper"] - levels["interval_lower"]) / width
        row(f"Interval over Monte Carlo's, `{bound}`", interval, ".2f")
    levels = found["sharp"]
    row("Error of the estimate", levels["estimate"] / truth["estimate"] - 1, "+.2%")
    row("Monte Carlo's standard error", width / 3.92 / REPLICATES**0.5 / truth["estimate"], ".2%")
    interval = (levels["estimate_upper"] - levels["estimate_lower"]) / width
    row("Estimate's interval over Monte Carlo's", interval, ".2f")


def random_model(rng):
    """Small and skewed on purpose: 1 to 1000 risks, at times with one dominant."""
    years, risks = int(rng.choice([300, 1000])), int(10 ** rng.uniform(0, 3))
    value = rng.lognormal(11, rng.choice([0, 0.5, 1, 2]), risks)
    if rng.random() < 0.2:
        value[0] = 3 * value.sum()
    size = rng.lognormal(0, rng.choice([0.3, 1, 1.5]), years)
    size *= rng.random(years) < rng.choice([0.3, 1, 1])
    hits = np.minimum(rng.poisson(size * 10 ** rng.uniform(0, 1.3)), 3 * risks)
    rows = hits.sum()
    p = (rng.choice([0.02, 0.1, 0.3, 0.9]) * rng.lognormal(0, 0.4, rows)).clip(0, 1)
    mean = (rng.choice([0.03, 0.1, 0.3, 0.8]) * rng.lognormal(0, 0.3, rows)).clip(0, 0.98)
    sd = np.sqrt(mean * (1 - mean) * rng.choice([0, 0.05, 0.3, 0.3, 0.6, 1]))
    subrisks = rng.geometric(1 / rng.choice([1, 1, 5, 20]), risks)
    hazard = {"year": np.arange(years).repeat(hits), "risk_id": rng.integers(risks, size=rows)}
    hazard |= {"probability": p, "damage_mean": mean, "damage_sd": sd}
    portfolio = {"risk_id": np.arange(risks), "value": value * subrisks, "subrisks": subrisks}
    return jf.load(pl.DataFrame(hazard), pl.DataFrame(portfolio), years=years)


def trust():
    """How wrong trusted and untrusted estimates are, beyond two standard errors."""
    frames, replicates = [], 1000
    options = {"return_periods": [2, 5, 10, 20, 50, 100]}
    for seed in range(1000, 1000 + PORTFOLIOS):  # the rule was chosen on seeds below 1000
        model = random_model(np.random.default_rng(seed))
        found = jf.return_levels(model, **options).to_frame()
        truth = jf.return_levels(model, method="standard", replicates=replicates, **options)
        mean, low, high = truth.to_frame().select("estimate", "^interval_.*$").get_columns()
        noise = 2 * (high - low) / 3.92 / replicates**0.5
        error = ((found["estimate"] - mean).abs() - noise).clip(0) / mean
        frames.append(found.select("estimate_trusted", error=error).filter(mean > 0))
    print("\n| Estimate | Levels | Out by over 1% | By over 2% | By over 5% | Worst |")
    print("| --- " * 6 + "|")
    for trusted in (True, False):
        error = pl.concat(frames).filter(estimate_trusted=trusted)["error"]
        shares = [(error > limit).mean() for limit in (0.01, 0.02, 0.05)]
        name = f"{'Trusted' if trusted else 'Not trusted'} | {len(error)}"
        row(name, [*shares, error.max()], ".1%")


if __name__ == "__main__":
    parts = {"standard": standard, "trust": trust}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
