"""Check that the stated error of a change is its spread over seeds.

    python scripts/paired_errors.py [--seeds 40]

Each cell is the root mean square of the stated errors, over the standard deviation of the changes.
It is near 1 if the errors are honest, give or take 1 / sqrt(2 * seeds).
"""

import argparse

import numpy as np
import polars as pl

import jaxflood as jf

YEARS = 50
SITES = 40
FIGURES = ("change", "difference", "aal_change")


def tables() -> tuple[pl.DataFrame, pl.DataFrame]:
    """Two events a year, each of which strikes every site."""
    rng = np.random.default_rng(0)
    event, site = np.indices((2 * YEARS, SITES)).reshape(2, -1)
    hazard = pl.DataFrame(
        {
            "year": event // 2,
            "event_id": event,
            "LocNumber": site,
            "probability": rng.uniform(0.05, 0.9, 2 * YEARS)[event],
            "damage_mean": 0.2,
            "damage_sd": 0.15,
        }
    )
    locations = pl.DataFrame(
        {
            "PortNumber": "P",
            "AccNumber": np.arange(SITES) % 4,
            "LocNumber": np.arange(SITES),
            "BuildingTIV": rng.lognormal(5, 0.7, SITES),
        }
    )
    return hazard, locations


def studies() -> dict[str, dict]:
    hazard, locations = tables()
    layer = {"ReinsType": "CXL", "InuringPriority": 1, "PlacedPercent": 0.9}
    weights = pl.DataFrame({"year": range(YEARS), "weight": np.linspace(0.5, 1.5, YEARS)})
    accounts = pl.DataFrame({"PortNumber": "P", "AccNumber": range(4), "PolNumber": "1"})
    accounts = accounts.with_columns(LayerAttachment=50.0, LayerLimit=400.0)
    common = {
        "shifts": [0.1],
        "drop": {"AccNumber": 1},
        "correlations": [0.3],
        "reinsurance": pl.DataFrame({**layer, "OccAttachment": 800.0, "OccLimit": 500.0}),
        "return_periods": [10],
        "replicates": 256,
    }
    return {
        "treaty": common
        | {"model": jf.load(hazard, locations, years=YEARS), "reweight": weights}
        | {"flips": [0.25], "perturbations": 16},
        "accounts": common | {"model": jf.load(hazard, locations, years=YEARS, accounts=accounts)},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    seeds = range(parser.parse_args().seeds)
    print(f"| Book | Scenario | Change | Its error | {' | '.join(FIGURES)} |")
    for book, options in studies().items():
        rows = pl.concat(jf.sensitivity(**options, seed=seed).to_frame() for seed in seeds)
        for (scenario,), runs in rows.filter(pl.col("scenario") != "P0").group_by(
            "scenario", maintain_order=True
        ):
            stated = {name: np.sqrt((runs[f"{name}_error"] ** 2).mean()) for name in FIGURES}
            ratios = [f"{stated[name] / runs[name].std():.2f}" for name in FIGURES]
            size = f"{runs['change'].mean():+.1%} | {stated['change']:.2%}"
            print(f"| {book} | {scenario} | {size} | {' | '.join(ratios)} |", flush=True)


if __name__ == "__main__":
    main()
