"""Synthetic portfolios and floods that follow the paper's statistics; its own data is private."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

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


class _Benchmark(NamedTuple):
    """A year of the 100,000-risk portfolio."""

    exceedance: float
    """The chance of a worse year."""
    expected_loss: float
    rows: float
    log_depth_sd: float


class _Footprints(NamedTuple):
    """The positions of each row's year in its batch, event in its year, and risk."""

    year: np.ndarray
    event: np.ndarray
    risk: np.ndarray


# From the worst year down. Losses from 0.001 to 0.75 are the paper's; the rest is fitted to its
# table of four years.
_BENCHMARKS = (
    _Benchmark(exceedance=1e-6, expected_loss=1.5e9, rows=20_000, log_depth_sd=1.2),
    _Benchmark(exceedance=0.001, expected_loss=266.8e6, rows=4400, log_depth_sd=1.2),
    _Benchmark(exceedance=0.005, expected_loss=122e6, rows=3000, log_depth_sd=0.75),
    _Benchmark(exceedance=0.05, expected_loss=44.6e6, rows=1650, log_depth_sd=0.4),
    _Benchmark(exceedance=0.25, expected_loss=13.74e6, rows=600, log_depth_sd=0.35),
    _Benchmark(exceedance=0.5, expected_loss=3.923e6, rows=215, log_depth_sd=0.3),
    _Benchmark(exceedance=0.75, expected_loss=0.739e6, rows=130, log_depth_sd=0.2),
    _Benchmark(exceedance=1.0, expected_loss=0.02e6, rows=30, log_depth_sd=0.2),
)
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
    _check_arguments(risks, years, seed)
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
    _check_arguments(risks, years, seed)
    portfolio = _portfolio(risks, seed)

    def hazard_batches(years: int) -> Iterator[pl.DataFrame]:
        batches = _hazard(portfolio, years, seed)
        return map(as_depths, batches) if depths else batches

    schema = next(hazard_batches(1)).schema
    tables = {"hazard": generated(lambda: hazard_batches(years), schema)}
    if depths:
        tables["portfolio"] = with_curves(portfolio).lazy()
        tables["vulnerability"] = curves().lazy()
    else:
        tables["portfolio"] = portfolio.lazy()
    files = {folder / f"{name}.{format}": table for name, table in tables.items()}
    try:
        _write_files(folder, files)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror or error}.") from None
    return list(files)


def _write_files(folder: Path, files: Mapping[Path, pl.LazyFrame]) -> None:
    """Write the tables whole, replacing only files that an earlier call wrote."""
    register = folder / ".synthetic"
    stamps = register.read_text(errors="replace").splitlines() if register.is_file() else []
    for path in files:
        if path.exists() and _stamp(path) not in stamps:
            raise InputError(f"{path} exists, and may not be synthetic. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        for path, table in files.items():
            partial = Path(scratch, path.name)
            if path.suffix == ".csv":
                table.sink_csv(partial)
            else:
                table.sink_parquet(partial)
            stamps.append(_stamp(partial))
        register.write_text("\n".join(dict.fromkeys(stamps)))
        for path in files:
            os.replace(Path(scratch, path.name), path)


def _stamp(path: Path) -> str:
    return f"{path.name}: synthetic, {path.stat().st_size} bytes"


def _check_arguments(risks: int, years: int, seed: int) -> None:
    whole("risks", risks, 1, MAX_RISKS)
    whole("years", years, 1, MAX_YEARS)
    whole("seed", seed, 0, MAX_SEED)


def _portfolio(risks: int, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng([seed, 0])
    subrisks = rng.geometric(10_000 / 181_789, risks)
    subrisk_value = rng.lognormal(np.log(70_000), 0.6, risks).clip(15_559, 379_383).round()
    index = np.arange(risks)
    return pl.DataFrame(
        {
            "risk_id": index + 1,
            "value": subrisk_value * subrisks,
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
    loss = _interpolate(exceedance, [year.expected_loss * scale for year in _BENCHMARKS])
    rows = _interpolate(exceedance, [year.rows * scale for year in _BENCHMARKS])
    depth_sd = _interpolate(exceedance, [year.log_depth_sd for year in _BENCHMARKS])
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
        concentration = rng.uniform(1, 4, len(year))  # alpha + beta
        probability = _probability(depth, mean * value[risk], year, loss[batch])
        yield pl.DataFrame(
            {
                "year": batch[year] + 1,
                "event_id": first_id[batch][year] + event,
                "risk_id": risk + 1,
                "probability": probability.round(6).clip(1e-6),
                "alpha": (mean * concentration).round(5),
                "beta": ((1 - mean) * concentration).round(4),
            }
        )


def _interpolate(exceedance: np.ndarray, benchmark_figures: list[float]) -> np.ndarray:
    """A figure for years of each exceedance, on log-log lines between the benchmarks."""
    knots = np.log([year.exceedance for year in _BENCHMARKS])
    return np.exp(np.interp(np.log(exceedance), knots, np.log(benchmark_figures)))


def _footprints(
    rng: np.random.Generator, rows: np.ndarray, events: np.ndarray, risks: int
) -> _Footprints:
    """Share each year's rows among its events, and choose the risks that each event reaches."""
    year, event = _pairs(events)
    weight = rng.exponential(size=len(year))
    expected = rows[year] * weight / np.bincount(year, weight)[year]
    # Rounding at random keeps small portfolios in proportion; no year is left empty.
    rounded = (expected + rng.random(len(year))).astype(int)
    hits = rounded.clip(np.where(event == 0, 1, 0), risks)

    region = rng.choice(len(_REGIONS), len(year), p=list(_REGIONS.values()))
    centre = ((region + rng.random(len(year))) * risks / len(_REGIONS)).astype(int)
    # One risk from each stride, and at most one lap of the portfolio, so no risk is hit twice.
    stride = np.minimum(_STRIDE, risks // hits.clip(1))
    start = centre - hits * stride // 2
    cell, step = _pairs(hits)
    risk = (start[cell] + step * stride[cell] + rng.integers(stride[cell])) % risks
    return _Footprints(year=year[cell], event=event[cell], risk=risk)


def _probability(
    depth: np.ndarray, damage: np.ndarray, year: np.ndarray, loss: np.ndarray
) -> np.ndarray:
    """`1 - exp(-rate * depth)`, with the rate that gives each year its expected `loss`."""
    rate = loss / np.bincount(year, depth * damage)
    for _ in range(8):
        rate *= loss / np.bincount(year, -np.expm1(-rate[year] * depth) * damage)
    return -np.expm1(-rate[year] * depth)


def _pairs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (i, j) with `j < counts[i]`, in order."""
    outer = np.repeat(np.arange(len(counts)), counts)
    return outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]
