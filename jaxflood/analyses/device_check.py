"""Check the default device against the CPU, and time both."""

import os
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from jaxflood.analyses.levels import return_levels
from jaxflood.analyses.loading import load, summarise
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.numerics.hardware import Hardware
from jaxflood.options import SYNTHETIC_RISKS, SYNTHETIC_YEARS
from jaxflood.readers.synthetic.floods import synthesise
from jaxflood.summary.summary import Summary
from jaxflood.summary.worker import versions

RUNS: dict[str, dict[str, Any]] = {
    "analytic": {"method": "analytic"},
    "direct": {"method": "direct"},
    "direct, float32": {"method": "direct", "precision": "float32"},
    "sir": {"method": "sir"},
}
# Sums differ only by rounding. In a method, rounding can move a node or a resampled draw.
SUMS = 1e-9
LEVELS = 1e-3
REPEATS = 3
FEWER_RISKS = 10_000  # where a row costs more


class Timing(NamedTuple):
    work: str
    on_cpu: float  # seconds, warm
    on_device: float
    difference: float  # the largest, relative
    tolerance: float

    def __str__(self) -> str:
        return (
            f"| {self.work:15} | {self.on_cpu * 1e3:8.0f} | {self.on_device * 1e3:10.0f} | "
            f"{self.difference:10.1e} | {self.tolerance:7.0e} |"
        )


@dataclass(frozen=True)
class DeviceCheck:
    hardware: Hardware
    rows: list[Timing]

    @property
    def passed(self) -> bool:
        return all(row.difference <= row.tolerance for row in self.rows)

    def __str__(self) -> str:
        libraries = (f"{name} {version}" for name, version in versions().items())
        lines = [
            f"Device: {self.hardware.name}. Host: {os.cpu_count()} cores, {platform.machine()}.",
            f"Python {platform.python_version()}, {', '.join(libraries)}.\n",
            "| Work            |  CPU, ms | Device, ms | Difference | Allowed |",
            "| --------------- | -------: | ---------: | ---------: | ------: |",
            *map(str, self.rows),
        ]
        if not self.passed:
            verdict = "FAILED: the device disagrees with the CPU. Set JAX_PLATFORMS=cpu."
        elif self.hardware.accelerator:
            verdict = "The device agrees with the CPU."
        else:
            verdict = "JAX found no GPU, so the CPU was checked against itself."
        return "\n".join([*lines, "", verdict])


def check_device() -> DeviceCheck:
    """The pass over the rows, each fast method, and deductibles, correlation and treaties."""
    try:
        cpu = jax.devices("cpu")[0]
    except RuntimeError:
        raise InputError("The check needs the CPU too. Add cpu to JAX_PLATFORMS.") from None

    def compare(name: str, work: Callable[[], np.ndarray], tolerance: float) -> Timing:
        with jax.default_device(cpu):
            expected, on_cpu = _timed(work)
        actual, on_device = _timed(work)
        gaps = np.abs(actual - expected) / np.maximum(np.abs(expected), np.finfo(float).tiny)
        return Timing(name, on_cpu, on_device, float(gaps.max()), tolerance)

    model = load(*synthesise(SYNTHETIC_RISKS["standard"]), years=SYNTHETIC_YEARS)
    rows = [compare("summarise", lambda: summarise(model).by_year.drop("year").to_numpy(), SUMS)]
    summary = summarise(model)
    rows += [compare(name, partial(_levels, summary, **run), LEVELS) for name, run in RUNS.items()]
    for name, work in _with_terms_and_dependence().items():
        rows.append(compare(name, work, LEVELS))
    return DeviceCheck(Hardware.current(), rows)


def _with_terms_and_dependence() -> dict[str, Callable[[], np.ndarray]]:
    """Whole runs, from the rows to the levels, on a smaller portfolio."""
    hazard, portfolio = synthesise(FEWER_RISKS, SYNTHETIC_YEARS)
    subrisk_value = pl.col("value") / pl.col("subrisks")
    insured = portfolio.with_columns(deductible=subrisk_value / 50, limit=subrisk_value / 2)
    open_with = partial(load, hazard, years=SYNTHETIC_YEARS)
    plain = open_with(portfolio)
    aal = summarise(plain).aal
    treaties = pl.DataFrame(
        {
            "ReinsType": ["QS", "CXL"],
            "InuringPriority": [1, 2],
            "PlacedPercent": [0.2, 0.9],
            "OccAttachment": [0.0, 2 * aal],
            "OccLimit": [0.0, 4 * aal],
        }
    )
    return {
        "deductibles": partial(_levels_from_rows, open_with(insured)),
        "correlation": partial(_levels_from_rows, open_with(portfolio, correlation=0.2)),
        "treaties": partial(_levels_from_rows, plain, reinsurance=treaties),
    }


def _levels_from_rows(model: Model | Summary, **options: Any) -> np.ndarray:
    return _levels(summarise(model), **options)


def _levels(summary: Summary, **options: Any) -> np.ndarray:
    levels = return_levels(summary, **options).to_frame()
    return levels.drop("return_period", "estimate_trusted", "sampling_error").to_numpy()


def _timed(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    """The result, and the median time once it has been compiled."""
    result = work()
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))
