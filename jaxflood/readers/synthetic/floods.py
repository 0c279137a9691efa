"""Synthetic portfolios and floods that follow the paper's statistics; its own data is private."""

import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.options import (
    MAX_RISKS,
    MAX_SEED,
    MAX_YEARS,
    SEED,
    SYNTHETIC_RISKS,
    SYNTHETIC_YEARS,
    whole,
)
from jaxflood.readers.formats.polars_streaming import generated
from jaxflood.readers.synthetic.depths import as_depths, curves, with_curves

# Years of the 100,000-risk portfolio, from the worst down. Losses from 0.001 to 0.75 are the
# paper's; the rest is fitted to its table of four years.
_EXCEEDANCE, _LOSS, _ROWS, _DEPTH_SD = np.array(
    [
        # chance of a worse year, expected loss, rows, standard deviation of log depth
        (1e-6, 1.5e9, 20_000, 1.2),
        (0.001, 266.8e6, 4400, 1.2),
        (0.005, 122e6, 3000, 0.75),
        (0.05, 44.6e6, 1650, 0.4),
        (0.25, 13.74e6, 600, 0.35),
        (0.5, 3.923e6, 215, 0.3),
        (0.75, 0.739e6, 130, 0.2),
        (1.0, 0.02e6, 30, 0.2),
    ]
).T
# Each region's share of events. Regions are equal runs of consecutive risks.
_REGIONS = {"North": 0.28, "West": 0.24, "Midlands": 0.2, "South": 0.16, "East": 0.12}
_STRIDE = 4  # an event reaches one in this many of the risks that it passes
_BATCH_ROWS = 1 << 18


def synthesise(
    risks: int = SYNTHETIC_RISKS["standard"], years: int = SYNTHETIC_YEARS, seed: int = SEED
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A synthetic hazard table and its portfolio, like the paper's standard portfolio.

    The defaults give about 440,000 rows. Rows grow in proportion to `risks` and to `years`, and
    yearly losses in proportion to `risks`. The paper's skewness of yearly loss is met at 10,000
    risks; it falls with the square root of `risks`.
    """
    _check(risks, years, seed)
    portfolio = _portfolio(risks, seed)
    return pl.concat(_hazard(portfolio, years, seed)), portfolio


def write_synthetic(
    folder: Path,
    risks: int,
    years: int = SYNTHETIC_YEARS,
    seed: int = SEED,
    format: Literal["parquet", "csv"] = "parquet",
    depths: bool = False,
) -> list[Path]:
    """Stream the tables of `synthesise` to `hazard.*` and `portfolio.*`, and return their paths.

    With `depths`, the hazard table gives depths, and `vulnerability.*` has their curves.
    """
    _check(risks, years, seed)
    portfolio = _portfolio(risks, seed)
    tables = {"portfolio": portfolio.lazy()}
    if depths:
        tables = {"portfolio": with_curves(portfolio).lazy(), "vulnerability": curves().lazy()}

    def floods(years: int) -> Iterator[pl.DataFrame]:
        batches = _hazard(portfolio, years, seed)
        return map(as_depths, batches) if depths else batches

    tables = {"hazard": generated(lambda: floods(years), next(floods(1)).schema)} | tables
    paths = [folder / f"{name}.{format}" for name in tables]
    # This file lists what we wrote here, so that real tables of the same names are never replaced.
    mark = folder / ".synthetic"
    try:
        ours = mark.read_text(errors="replace").splitlines() if mark.is_file() else []
        for path in paths:
            if path.exists() and _stamp(path) not in ours:
                raise InputError(f"{path} exists, and may not be synthetic. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            for table, path in zip(tables.values(), paths, strict=True):
                getattr(table, f"sink_{format}")(Path(scratch, path.name))
            stamps = [_stamp(Path(scratch, path.name)) for path in paths]
            mark.write_text("\n".join(dict.fromkeys(ours + stamps)))
            for path in paths:
                os.replace(Path(scratch, path.name), path)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror or error}.") from None
    return paths


def _stamp(path: Path) -> str:
    return f"{path.name}: synthetic, {path.stat().st_size} bytes"


def _check(risks: int, years: int, seed: int) -> None:
    whole("risks", risks, 1, MAX_RISKS)
    whole("years", years, 1, MAX_YEARS)
    whole("seed", seed, 0, MAX_SEED)


def _portfolio(risks: int, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng([seed, 0])
    subrisks = rng.geometric(10_000 / 181_789, risks)
    each = rng.lognormal(np.log(70_000), 0.6, risks).clip(15_559, 379_383).round()
    index = np.arange(risks)
    return pl.DataFrame(
        {
            "risk_id": index + 1,
            "value": each * subrisks,
            "subrisks": subrisks,
            "region": pl.Series(list(_REGIONS)).gather(index * len(_REGIONS) // risks),
        }
    )


def _hazard(portfolio: pl.DataFrame, years: int, seed: int) -> Iterator[pl.DataFrame]:
    """The hazard table, in batches of whole years."""
    rng = np.random.default_rng([seed, 1])
    value = portfolio["value"].to_numpy()
    scale = len(value) / 100_000

    # Shuffled quantiles, not draws, so that every seed has the paper's return levels.
    exceedance = (rng.permutation(years) + 1) / (years + 1)
    loss, rows, depth_sd = (
        np.exp(np.interp(np.log(exceedance), np.log(_EXCEEDANCE), np.log(column)))
        for column in (_LOSS * scale, _ROWS * scale, _DEPTH_SD)
    )
    # Of 10.6 events a year, 3.5 reach the portfolio. The others leave gaps in the ids.
    events = 1 + rng.binomial(5, 0.5, years)
    all_events = events + rng.poisson(7.1, years)
    first_id = np.cumsum(all_events) - all_events + 1

    breaks = np.flatnonzero(np.diff(np.cumsum(rows + 1) // _BATCH_ROWS)) + 1
    for batch in np.split(np.arange(years), breaks):
        year, event, risk = _footprints(rng, rows[batch], events[batch], len(value))
        # Deep water makes both flooding and heavy damage likelier.
        sd = depth_sd[batch][year]
        depth = np.exp(sd * (rng.standard_normal(len(year)) - sd / 2))
        mean = (0.095 * depth).clip(0.002, 0.9)
        size = rng.uniform(1, 4, len(year))
        probability = _probability(depth, mean * value[risk], year, loss[batch])
        yield pl.DataFrame(
            {
                "year": batch[year] + 1,
                "event_id": first_id[batch][year] + event,
                "risk_id": risk + 1,
                "probability": probability.round(6).clip(1e-6),
                "alpha": (mean * size).round(5),
                "beta": ((1 - mean) * size).round(4),
            }
        )


def _footprints(
    rng: np.random.Generator, rows: np.ndarray, events: np.ndarray, risks: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Share each year's rows among its events; give each row's year, event and risk."""
    year, event = _ragged(events)
    weight = rng.exponential(size=len(year))
    expected = rows[year] * weight / np.bincount(year, weight)[year]
    # Rounding at random keeps small portfolios in proportion; no year is left empty.
    hits = (expected + rng.random(len(year))).astype(int).clip(event == 0, risks)

    region = rng.choice(len(_REGIONS), len(year), p=list(_REGIONS.values()))
    centre = ((region + rng.random(len(year))) * risks / len(_REGIONS)).astype(int)
    # One risk from each stride, and at most one lap of the portfolio, so no risk is hit twice.
    stride = np.minimum(_STRIDE, risks // hits.clip(1))
    start = centre - hits * stride // 2
    cell, step = _ragged(hits)
    risk = (start[cell] + step * stride[cell] + rng.integers(stride[cell])) % risks
    return year[cell], event[cell], risk


def _probability(
    depth: np.ndarray, damage: np.ndarray, year: np.ndarray, loss: np.ndarray
) -> np.ndarray:
    """`1 - exp(-rate * depth)`, with the rate that gives each year its expected `loss`."""
    rate = loss / np.bincount(year, depth * damage)
    for _ in range(8):
        rate *= loss / np.bincount(year, -np.expm1(-rate[year] * depth) * damage)
    return -np.expm1(-rate[year] * depth)


def _ragged(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (i, j) with `j < counts[i]`, in order."""
    outer = np.repeat(np.arange(len(counts)), counts)
    return outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]
