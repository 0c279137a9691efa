"""Measure the CPU time and peak memory of whole commands on loss tables near the limits.

python scripts/scale.py             # every case, at full size
python scripts/scale.py --scale 0.1 fixed rates
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

TREATIES = """ReinsType,InuringPriority,OccAttachment,OccLimit,AggLimit,PlacedPercent
CXL,1,20000000,50000000,100000000,1
CXL,1,70000000,100000000,0,1
"""
# What a table of fixed losses is compared with.
BASELINE = """import sys, jax, polars as pl
pl.read_csv(sys.argv[1]).group_by("year").agg(pl.sum("loss")).sort("loss")"""

Commands = Iterator[tuple[str, list[str]]]  # each with its name


def jaxflood(*words: object) -> list[str]:
    return [sys.executable, "-m", "jaxflood", *map(str, words)]


def year_table(rows: int, years: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    year = np.sort(rng.integers(1, years + 1, rows))
    loss = rng.lognormal(12, 2, rows).round(2)
    return pl.DataFrame({"year": year, "event_id": np.arange(rows), "loss": loss})


def with_deviations(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(loss_sd=pl.col("loss") / 2, max_loss=pl.col("loss") * 10)


def fixed(folder: Path, scale: float) -> Commands:
    years = int(1e6 * scale)
    path = folder / "fixed.csv"
    treaties = folder / "treaties.csv"
    treaties.write_text(TREATIES)
    in_order = year_table(10 * years, years)
    shuffled = in_order.with_columns(pl.col("event_id").shuffle(1) % (years // 2))
    for name, table in {"in order": in_order, "shuffled, with repeats": shuffled}.items():
        table.sample(fraction=1, shuffle=table is shuffled, seed=0).write_csv(path)
        run = jaxflood("run", path, "--years", years)
        yield (
            f"{len(table):,} fixed losses, {name}: Polars",
            [sys.executable, "-c", BASELINE, str(path)],
        )
        yield "  run", run
        yield "  run with treaties", [*run, "--reinsurance", str(treaties)]


def uncertain(folder: Path, scale: float) -> Commands:
    years = int(1e5 * scale)
    path = folder / "uncertain.csv"
    with_deviations(year_table(10 * years, years)).write_csv(path)
    run = jaxflood("run", path, "--years", years)
    yield f"{10 * years:,} uncertain losses: run", run
    yield "  run at a correlation of 0.99", [*run, "--correlation", "0.99"]


def rates(folder: Path, scale: float) -> Commands:
    path = folder / "rates.csv"
    for events in (40, int(1e5 * scale)):
        table = with_deviations(year_table(events, 1)).drop("year")
        table.with_columns(rate=np.pi / events).write_csv(path)
        yield f"{events:,} rates: run", jaxflood("run", path)
        yield "  sensitivity", jaxflood("sensitivity", path)
    table.head(3).with_columns(rate=170.0).write_csv(path)
    years = int(39_000 * scale)
    summarise = jaxflood("summarise", path, "--years", years, "--out", folder / "summary.parquet")
    yield f"{510 * years:,} events drawn from 3 rates: summarise", summarise


CASES: dict[str, Callable[[Path, float], Commands]] = {
    "fixed": fixed,
    "uncertain": uncertain,
    "rates": rates,
}
# A child starts with its parent's peak memory, so a small process stands between the two.
MEASURER = """import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)"""


def measure(name: str, command: list[str]) -> None:
    words = [sys.executable, "-c", MEASURER, *command]
    finished = subprocess.run(words, capture_output=True, text=True, check=True)
    status, seconds, peak = map(float, finished.stdout.split())
    unit = 1 if sys.platform == "darwin" else 1024
    print(f"{name:<60} {seconds:6.1f} CPU s {peak * unit / 1e9:5.2f} GB", flush=True)
    if status:
        print(f"    {' '.join(finished.stderr.split())[-400:]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"Of {', '.join(CASES)}.")
    parser.add_argument("--scale", type=float, default=1.0, help="Multiplies every size.")
    arguments = parser.parse_args()
    with TemporaryDirectory() as folder:
        for case in arguments.cases:
            for name, command in CASES[case](Path(folder), arguments.scale):
                measure(name, command)


if __name__ == "__main__":
    main()
