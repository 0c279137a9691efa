"""Measure the time and memory of books with accounts, and print a Markdown table.

    python scripts/benchmark_accounts.py [--locations 1000000] [--oasis FOLDER]

FOLDER holds the runs `piwind-mixed` and `piwind-full-insured`, each with Oasis's own results and
times in `reference/`. Every command runs twice in a new process: the first compiles its kernels,
and the second finds them kept. The ratios are of second runs, since Oasis's times leave out its
compiling too.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import jaxflood as jf

REPLICATES = 1000
YEARS = 1000
COMMERCIAL = 0.05  # the share of the locations that are in accounts of several
LARGEST_ACCOUNT = 500
REACH_TREATY = 0.01  # the share of the locations whose value passes the treaty's attachment
OASIS_TARGETS = {"piwind-mixed": 10, "piwind-full-insured": 200}


class Run(NamedTuple):
    first_seconds: float
    seconds: float
    """Of CPU, user and system."""
    gigabytes: float
    result: dict[str, Any]

    def cells(self) -> str:
        return f"{self.first_seconds:.1f} | {self.seconds:.1f} | {self.gigabytes:.1f}"


def write_book(folder: Path, locations: int) -> None:
    """Houses with a policy each, and accounts of 2 to 500 scattered sites with two layers."""
    hazard, risks = jf.synthesise(locations)
    rng = np.random.default_rng(0)
    commercial = round(COMMERCIAL * locations)
    sizes = rng.integers(2, LARGEST_ACCOUNT + 1, commercial)
    account = np.arange(locations)
    chosen = rng.permutation(locations)[:commercial]
    account[chosen] = locations + np.repeat(np.arange(commercial), sizes)[:commercial]
    value = risks["value"] / risks["subrisks"]
    sites = {"PortNumber": "P", "AccNumber": account, "LocNumber": risks["risk_id"]}
    sites |= {"BuildingTIV": value, "LocDed6All": 1000.0}

    numbers = pl.DataFrame({"PortNumber": "P", "AccNumber": np.unique(account), "PolNumber": "1"})
    houses = numbers.filter(pl.col("AccNumber") < locations)
    layered = numbers.filter(pl.col("AccNumber") >= locations)
    policies = [
        houses.with_columns(LayerNumber=1, LayerAttachment=0.0, LayerLimit=0.0),
        layered.with_columns(LayerNumber=1, LayerAttachment=1e4, LayerLimit=2e5),
        layered.with_columns(LayerNumber=2, LayerAttachment=2.1e5, LayerLimit=2e6),
    ]
    treaty = {"ReinsNumber": [1], "ReinsType": "PR", "RiskLevel": "LOC", "InuringPriority": 1}
    treaty |= {"RiskAttachment": value.quantile(1 - REACH_TREATY), "PlacedPercent": 1.0}
    tables = {
        "hazard": hazard.rename({"risk_id": "LocNumber"}),
        "portfolio": pl.DataFrame(sites),
        "accounts": pl.concat(policies),
        "reinsurance": pl.DataFrame(treaty),
        "scope": pl.DataFrame({"ReinsNumber": [1], "PortNumber": "P"}),
    }
    for name, table in tables.items():
        table.write_parquet(folder / f"{name}.parquet")


def book_words(folder: Path, *tables: str) -> list[str]:
    words = [str(folder / "hazard.parquet"), "--years", str(YEARS)]
    for name in ("portfolio", *tables):
        words += [f"--{name}", str(folder / f"{name}.parquet")]
    return words


def run_twice(words: list[str], cache: Path) -> Run:
    first = _run(words, cache)
    return _run(words, cache)._replace(first_seconds=first.seconds)


def _run(words: list[str], cache: Path) -> Run:
    command = [sys.executable, "-m", "jaxflood", "run", *words, "--format", "json"]
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: {' '.join(command)}")
    seconds = usage.ru_utime + usage.ru_stime
    unit = 1 if sys.platform == "darwin" else 1024
    return Run(seconds, seconds, usage.ru_maxrss * unit / 1e9, json.loads(output))


def measure_books(folder: Path, locations: int) -> None:
    cache = folder / "cache"
    terms = "accounts", "reinsurance", "scope"
    _write_apart(folder, locations // 10)
    tenth = run_twice(book_words(folder, *terms), cache)
    print(f"| {locations // 10:,} locations with accounts and a treaty | {tenth.cells()} | |")
    _write_apart(folder, locations)
    sites = run_twice(book_words(folder), cache)
    print(f"| {locations:,} locations with site terms only | {sites.cells()} | |")
    book = run_twice(book_words(folder, *terms), cache)
    print(
        f"| {locations:,} locations with accounts and a treaty | {book.cells()} | "
        f"{book.seconds / sites.seconds:.1f} times site terms only (target 4); "
        f"{book.seconds / tenth.seconds:.1f} times a tenth of the accounts (target 11) |"
    )


def _write_apart(folder: Path, locations: int) -> None:
    """In another process, since a child's peak memory starts from its parent's."""
    words = ["--write", str(folder), "--locations", str(locations)]
    subprocess.run([sys.executable, __file__, *words], check=True)


def measure_oasis(run: Path, cache: Path) -> None:
    timing = json.loads((run / "reference" / "timing.json").read_text())
    seconds = sum(step["user"] + step["system"] for step in timing["cpu_seconds"].values())
    seconds *= REPLICATES / timing["samples"]
    oasis = json.loads((run / "reference" / "ri.json").read_text())
    periods = ",".join(str(row["return_period"]) for row in oasis["aep"])
    ours = run_twice([str(run), "--perspective", "net", "--return-periods", periods], cache)
    pairs = list(zip(ours.result["levels"], oasis["aep"], strict=True))
    agreeing = sum(_agrees(level, theirs, oasis["replicates"]) for level, theirs in pairs)
    print(
        f"| Net loss of `{run.name}` | {ours.cells()} | {seconds / ours.seconds:.0f} times faster "
        f"than Oasis's {seconds:,.0f} s (target {OASIS_TARGETS[run.name]}); "
        f"{agreeing} of {len(pairs)} levels agree |"
    )


def _agrees(level: dict[str, Any], oasis: dict[str, Any], samples: int) -> bool:
    """Oasis's level is in the bracket, and the estimate within 1%, but for Oasis's own error."""
    slack = 4 * oasis["sd"] / samples**0.5
    is_inside = level["mean_lower"] - slack <= oasis["mean"] <= level["mean_upper"] + slack
    return is_inside and abs(level["estimate"] - oasis["mean"]) <= 0.01 * oasis["mean"] + slack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--locations", type=int, default=1_000_000, help="0 leaves the books out")
    parser.add_argument("--oasis", type=Path, help="the folder of the insured PiWind runs")
    parser.add_argument("--write", type=Path, help="only write the book's tables to this folder")
    options = parser.parse_args()
    if options.write:
        write_book(options.write, options.locations)
        return
    print("| Run | First run, CPU s | Again, CPU s | Memory, GB | Comparison |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        if options.locations:
            measure_books(Path(folder), options.locations)
        if options.oasis:
            for name in OASIS_TARGETS:
                measure_oasis(options.oasis / name, Path(folder) / "cache")


if __name__ == "__main__":
    main()
