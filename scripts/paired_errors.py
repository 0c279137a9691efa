"""Check a study's changes against a plain simulator, and their errors against other seeds.

    python scripts/paired_errors.py [--seeds 30]

A ratio is the root mean square of the stated errors, over the standard deviation of the changes.
It is near 1 if the errors are honest, give or take 1 / sqrt(2 * seeds).
"""

import argparse
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr
from scipy.stats import beta

import jaxflood as jf

YEARS = 50
EVENTS = 2  # in a year. Each strikes every site
SITES = 40
PERIOD = 10
SIMULATIONS = 4000
MEAN = 0.2  # damage ratio
CONCENTRATION = 6  # alpha + beta
RNG = np.random.default_rng(0)
CHANCE = RNG.uniform(0.05, 0.9, (YEARS, EVENTS, 1))
VALUE = RNG.lognormal(5, 0.7, SITES)
ACCOUNT = np.arange(SITES) % 4
WEIGHTS = np.linspace(0.5, 1.5, YEARS) / YEARS


class Setting(NamedTuple):
    """A scenario, as the simulator takes it."""

    shift: float = 0
    flip: float = 0
    rho: float = 0
    dropped_account: int | None = None
    weights: np.ndarray = np.full(YEARS, 1 / YEARS)


SETTINGS = {
    "shift +10%": Setting(shift=0.1),
    "flip 25%": Setting(flip=0.25),
    "rho 0.3": Setting(rho=0.3),
    "drop AccNumber=1": Setting(dropped_account=1),
    "reweight (a frame)": Setting(weights=WEIGHTS),
}


def load(*, has_accounts: bool) -> jf.Model:
    year, event, site = np.indices((YEARS, EVENTS, SITES)).reshape(3, -1)
    hazard = pl.DataFrame({"year": year, "event_id": year * EVENTS + event, "LocNumber": site})
    hazard = hazard.with_columns(
        probability=CHANCE[year, event, 0],
        alpha=MEAN * CONCENTRATION,
        beta=(1 - MEAN) * CONCENTRATION,
    )
    locations = pl.DataFrame(
        {"PortNumber": "P", "AccNumber": ACCOUNT, "LocNumber": range(SITES), "BuildingTIV": VALUE}
    )
    accounts = pl.DataFrame({"PortNumber": "P", "AccNumber": range(4), "PolNumber": "1"})
    accounts = accounts.with_columns(LayerAttachment=50.0, LayerLimit=400.0)
    return jf.load(hazard, locations, years=YEARS, accounts=accounts if has_accounts else None)


def study(model: jf.Model, seed: int) -> pl.DataFrame:
    layer = {"OccAttachment": 800.0, "OccLimit": 500.0, "PlacedPercent": 0.9}
    return jf.sensitivity(
        model,
        shifts=[0.1],
        flips=[0.25],
        correlations=[0.3],
        drop={"AccNumber": 1},
        reweight=pl.DataFrame({"year": range(YEARS), "weight": WEIGHTS}),
        reinsurance=pl.DataFrame({"ReinsType": "CXL", "InuringPriority": 1, **layer}),
        return_periods=[PERIOD],
        replicates=256,
        perturbations=8,
        seed=seed,
    ).to_frame()


def simulate(setting: Setting, *, has_accounts: bool) -> tuple[float, float]:
    """The median net level, and the net average. Every setting has the same random numbers."""
    rng = np.random.default_rng(1)
    grid = np.linspace(0, 1, 20_001)
    means = MEAN * (1 + setting.shift + np.array([-setting.flip, setting.flip]))
    tails, heads = (beta.isf(grid, m * CONCENTRATION, (1 - m) * CONCENTRATION) for m in means)
    levels = []
    averages = []
    for _ in range(SIMULATIONS):
        latent = np.sqrt(setting.rho) * rng.standard_normal((YEARS, EVENTS, 1))
        latent = latent + np.sqrt(1 - setting.rho) * rng.standard_normal((YEARS, EVENTS, SITES))
        above = ndtr(-latent) / CHANCE
        is_heads = rng.random(SITES) < 0.5
        damage = np.where(is_heads, np.interp(above, grid, heads), np.interp(above, grid, tails))
        is_kept = np.not_equal(ACCOUNT, setting.dropped_account)
        by_account = (damage * VALUE * is_kept) @ np.eye(4)[ACCOUNT]
        if has_accounts:
            by_account = np.clip(by_account - 50, 0, 400)
        events = by_account.sum(axis=-1)
        years = (events - 0.9 * np.clip(events - 800, 0, 500)).sum(axis=-1)
        order = np.argsort(years)
        periods = 1 / np.cumsum(setting.weights[order][::-1])[::-1]
        levels.append(np.interp(PERIOD, periods, years[order]))
        averages.append(years @ setting.weights)
    return float(np.median(levels)), float(np.mean(averages))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30)
    seeds = range(parser.parse_args().seeds)
    print("| Book | Scenario | Level | Simulator | Ratio | Average | Simulator | Ratio |")
    for book, has_accounts in {"Sites": False, "Accounts": True}.items():
        model = load(has_accounts=has_accounts)
        rows = pl.concat(study(model, seed) for seed in seeds)
        base = simulate(Setting(), has_accounts=has_accounts)
        for name, setting in SETTINGS.items():
            runs = rows.filter(scenario=name)
            simulated = np.divide(simulate(setting, has_accounts=has_accounts), base) - 1
            cells = [book, name]
            for key, expected in zip(("change", "aal_change"), simulated, strict=True):
                ratio = np.sqrt((runs[f"{key}_error"] ** 2).mean()) / runs[key].std()
                cells += [f"{runs[key].mean():+.2%}", f"{expected:+.2%}", f"{ratio:.2f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
