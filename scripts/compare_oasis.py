"""Run small models through Oasis itself, and compare its samples with what jaxflood works out.

python -m venv oasis-env && oasis-env/bin/pip install oasislmf==2.5.8
python scripts/compare_oasis.py oasis-env
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from oasis_models import DEPENDENCE, FEATURES, FORMS, OTHERS, TOWNS, Run, pack

import jaxflood as jf
from jaxflood.losses.terms import Terms
from jaxflood.model.model import Model
from jaxflood.readers.oasis.load import load_oasis

LIMIT = 4.5  # standard errors; over all the comparisons, a false alarm in about 1 run of 70
FLOAT32 = 1e-5  # Oasis's rounding, relative to the largest loss
PERIODS = [20, 10, 5, 2]
LEVELS = """ | summarypy -t gul -1 work/losses/P1.bin
lecpy -K losses -r -W -w -o levels.csv"""
Key = tuple[int, int]  # event and site


def oasis(environment: Path, run: Run, folder: Path, samples: int, then: str = "") -> bytes:
    """Run the model's own pipeline, with the plain generator: the default one is stratified."""
    # Oasis 2.5.8 reads only binary events, and only the newer correlation records.
    run = replace(run, form="binary") if run.form == "older" else run
    (run.write(folder) / "input/events.bin").write_bytes(pack("i", zip(run.events)))
    # With a relative directory, gulmc cannot find a CSV footprint.
    command = run.pipeline(f'-S{samples} -L0 --random-generator 0 --run-dir "$PWD"') + then
    command = command.replace("evepy 1 1", "cat input/events.bin")  # the same, but quick
    path = f"{environment.absolute() / 'bin'}{os.pathsep}{os.environ['PATH']}"
    bash = ["bash", "-e", "-o", "pipefail", "-c", command]
    done = subprocess.run(bash, capture_output=True, cwd=folder, env=os.environ | {"PATH": path})
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr.decode()[-2000:]}")
    return done.stdout


def site_losses(stream: bytes, run: Run, samples: int) -> dict[Key, np.ndarray]:
    """Each site's sample -1, which is Oasis's own mean, and then its drawn losses."""
    # After a header, each item is (event, item), then (sample, loss) pairs, then (0, 0).
    pairs = np.frombuffer(stream, "i4").reshape(-1, 2)[1:]
    losses: dict[Key, np.ndarray] = defaultdict(lambda: np.zeros(1 + samples))
    for block in np.split(pairs, np.flatnonzero(pairs[:, 0] == 0) + 1)[:-1]:
        (event, item), draws = block[0], block[1:-1][block[1:-1, 0] >= -1]
        group = run.items[item - 1].group
        losses[event, run.sites.get(group, group)][draws[:, 0].clip(0)] += draws[:, 1].view("f4")
    return losses


def sites(model: Model) -> Iterator[tuple[Key, Terms, float, dict[int, np.ndarray], Terms]]:
    """Each row's terms, its nominal mean, the nodes of its factors, and its terms at each."""
    for batch in model.batches():
        terms, nominal = batch.losses.terms(), batch.losses.nominal()
        events, risks = batch.cells["event"][batch.cell], model.portfolio["risk_id"][batch.risk]
        for axes, rows, cases, sizes, table in batch.losses.conditional():
            for row, case, size in zip(rows.tolist(), cases, sizes, strict=True):
                yield (
                    (int(events[row].partition("#")[0]), int(risks[row])),
                    Terms(*(field[row] for field in terms)),
                    float((terms.mean if nominal is None else nominal)[row]),
                    {axis.factor: axis.z for axis in axes},
                    Terms(*(field[case] for field in table)).scaled(size),
                )


def score(draws: np.ndarray, expected: float, rounding: float) -> float:
    """How far the mean of the draws is from its expectation, in standard errors."""
    error = draws.std() / np.sqrt(len(draws))
    return abs(draws.mean() - expected) / (error + rounding + 1e-300)


def compare_terms(model: Model, theirs: dict[Key, np.ndarray]) -> list[float]:
    """The score of each moment and chance. A loss outside our support scores infinity."""
    ours = {key: rest for key, *rest in sites(model)}
    scores = [np.inf for key in theirs if key not in ours and theirs[key].any()]
    for key, (term, nominal, _, _) in ours.items():
        loss, slack = theirs[key][1:], FLOAT32 * term.high
        if loss.min() < term.low - slack or loss.max() > term.high + slack:
            scores.append(np.inf)
        for power, moment in enumerate([0, term.variance, term.third, term.fourth], 1):
            rounding = slack * np.sqrt(term.variance) ** (power - 1)
            scores.append(score((loss - term.mean) ** power, moment, rounding))
        scores.append(score(loss > term.low * (1 + FLOAT32), term.chance, 1 / len(loss)))
        scores.append(score(theirs[key][:1], nominal, slack))
    for event in {event for event, _ in ours}:
        keys = [key for key in ours if key[0] == event]
        deviation = np.sum([theirs[key][1:] - ours[key][0].mean for key in keys], axis=0)
        for power, moment in enumerate(total_moments([ours[key][2:] for key in keys]), 2):
            scores.append(score(deviation**power, moment, FLOAT32 * deviation.std() ** power))
    return scores


def total_moments(tables: list) -> tuple[float, float]:
    """The second and third central moments of a sum of terms, independent given the factors."""
    nodes = {factor: z for axes, _ in tables for factor, z in axes.items()}
    factors, sums = sorted(nodes), np.zeros((3, *[1] * len(nodes)))
    for axes, terms in tables:
        shape = [len(axes.get(factor, [0])) for factor in factors]
        sums = sums + np.reshape([terms.mean, terms.variance, terms.third], (3, *shape))
    weight = reduce(np.multiply.outer, [np.exp(-(nodes[f] ** 2) / 2) for f in factors], np.ones(()))
    weight, (mean, variance, third) = weight / weight.sum(), sums
    d = mean - np.sum(weight * mean)
    return np.sum(weight * (variance + d**2)), np.sum(weight * (third + 3 * d * variance + d**3))


def oasis_levels(environment: Path, run: Run, folder: Path, samples: int) -> pl.DataFrame:
    """The mean of each return level over Oasis's samples, and its standard error."""
    ids = range(1, len(run.items) + 1)
    files = {
        "input/returnperiods.bin": pack("i", zip(PERIODS)),
        "input/gulsummaryxref.bin": pack("iii", [(i, 1, 1) for i in ids]),
        "input/gul_summary_map.csv": "\n".join(
            ["loc_id,item_id,building_id", *(f"{i},{i},1" for i in ids)]
        ),
    }
    (folder / "work/losses").mkdir(parents=True)
    oasis(environment, replace(run, files={**run.files, **files}), folder, samples, LEVELS)
    loss = pl.col("Loss")
    levels = pl.read_csv(folder / "levels.csv").group_by("EPType", "ReturnPeriod")
    return levels.agg(loss.sum() / samples, error=loss.std() / samples**0.5)


def compare_levels(model: Model, theirs: pl.DataFrame) -> list[float]:
    """The scores of the bracket, of the estimate beyond 1%, and of the standard method."""
    scores = []
    for (curve, code), method in product([("oep", 1), ("aep", 3)], ["auto", "standard"]):
        options: Any = {"curve": curve, "method": method, "return_periods": PERIODS}
        for ours in jf.return_levels(model, replicates=2000, **options).levels:
            row = theirs.filter(EPType=code, ReturnPeriod=ours["return_period"])
            loss, error = row["Loss"].item(), np.hypot(row["error"].item(), ours["sampling_error"])
            allowed = 0.01 * loss * (method == "auto")
            scores.append(max(abs(ours["estimate"] - loss) - allowed, 0) / error)
            if method == "auto":
                scores.append(max(ours["mean_lower"] - loss, loss - ours["mean_upper"], 0) / error)
    return scores


def main() -> None:
    models = FEATURES | FORMS | DEPENDENCE | OTHERS | TOWNS
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("environment", type=Path, help="a virtual environment with oasislmf")
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--only", nargs="+", choices=models, default=models, metavar="MODEL")
    options = parser.parse_args()
    failures = 0
    print(f"{'model':44}{'checks':>7}{'worst, in standard errors':>28}")
    for name in options.only:
        run = models[name]
        with tempfile.TemporaryDirectory() as folder:
            model = load_oasis(run.write(Path(folder, "a")), years=run.periods)
            where = options.environment, run, Path(folder, "b")
            if name in TOWNS:
                scores = compare_levels(model, oasis_levels(*where, options.samples // 50))
            else:
                stream = oasis(*where, options.samples)
                scores = compare_terms(model, site_losses(stream, run, options.samples))
        failed = not np.max(scores) <= LIMIT
        failures += failed
        print(f"{name:44}{len(scores):7}{np.max(scores):28.2f}{'  DIFFERS' * failed}", flush=True)
    sys.exit(f"{failures} models differ" if failures else 0)


if __name__ == "__main__":
    main()
