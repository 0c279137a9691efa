"""Measure jaxflood on this machine's default JAX device, and print Markdown tables.

Usage: python scripts/benchmark.py [PART ...] [--piwind DIR [--oasis ENV]] [--update PAGE] ...

Every ratio compares two figures from the same run. Leave the machine otherwise idle.
"""

import argparse
import os
import platform
import re
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from itertools import chain, product
from pathlib import Path

import jax
import numpy as np
import polars as pl

import jaxflood as jf
from jaxflood.numerics.hardware import Hardware
from jaxflood.options import SYNTHETIC_RISKS
from jaxflood.readers.synthetic.floods import write_synthetic

BASELINE = """
import sys, jax.numpy, polars
jax.numpy.zeros(1).block_until_ready()
for path in sys.argv[1:]: polars.read_parquet(path)
"""
NOTEBOOK = """
import sys, time, jax, polars
jax.jit(lambda x: x + 1)(1.0).block_until_ready()
print(time.process_time())
import jaxflood as jf
hazard, portfolio, longer_hazard, longer_portfolio = sys.argv[1:]
model = jf.load(hazard, portfolio, years=1000)
jf.return_levels(model)
print(time.process_time())
jf.return_levels(model, curve="oep")
print(time.process_time())
jf.return_levels(jf.load(longer_hazard, longer_portfolio, years=2000))
print(time.process_time())
"""
# A child's peak memory starts from its parent's, so a small process stands in between.
METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)
"""
JAXFLOOD = (sys.executable, "-m", "jaxflood")
SAMPLES = 20, 120  # of the two runs of Oasis from which 1000 are scaled
PAPER_YEARS = 10_000
AT_SIZE = "Whole command", "Rows", "Dask workers", "Seconds", "Peak GB", "Peak GB of a worker"

args = argparse.Namespace()


@cache
def files(size, years=1000, depths=False):
    """The hazard table, the portfolio and any curves."""
    folder = args.data / f"{size}-{years}{'-depths' * depths}"
    made = sorted(folder.glob("*.parquet"))
    return made or write_synthetic(folder, SYNTHETIC_RISKS[size], years, depths=depths)


def command(size, *more, years=1000, hazard=None, verb="run"):
    own, portfolio = files(size, years)
    return [*JAXFLOOD, verb, hazard or own, "--portfolio", portfolio, "--years", years, *more]


def programme(size):
    """A quota share, two layers and a stop loss."""
    path, unit = args.folder / f"treaties-{size}.csv", 10 * SYNTHETIC_RISKS[size]
    path.write_text(
        "ReinsType,InuringPriority,PlacedPercent,OccAttachment,OccLimit,AggAttachment,AggLimit\n"
        f"QS,1,0.2,0,0,0,0\nCXL,2,0.9,{20 * unit},{20 * unit},0,0\n"
        f"CXL,2,1,{40 * unit},{60 * unit},0,0\nAXL,3,0.5,0,0,{40 * unit},{40 * unit}\n"
    )
    return path


def process(words):
    """The seconds and the peak gigabytes of a whole process."""
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(args.folder / "cache")}
    env |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # this process holds most of a GPU
    words = [sys.executable, "-c", METER, *map(str, words)]
    done = subprocess.run(words, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return tuple(map(float, done.stdout.split()))


def whole(words):
    """Timed by `medians`. A run that had to compile is made again."""

    def run():
        before, (took, _) = set(args.folder.glob("cache/*")), process(words)
        return took if before == set(args.folder.glob("cache/*")) else process(words)[0]

    return run


def inside(work, clock=time.perf_counter):
    """Timed by `medians`, in this process, after a first call that compiles."""
    work()

    def run():
        start = clock()
        work()
        return clock() - start

    return run


def medians(*runs, repeats=None):
    """The runs take turns, so that a drift in the machine's speed falls on them all."""
    rounds = [[run() for run in runs] for _ in range(repeats or args.repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


@cache
def monte_carlo():
    """On the standard portfolio: the whole command, and its 1000 replicates alone."""
    standard = partial(command, "standard", "--method", "standard", "--replicates")
    set_up, (took, _) = whole(standard(2))(), process(standard(1000))
    return took, took - set_up


def commands():
    yield "Whole command, standard portfolio", "Seconds", "Ratio"
    shutil.rmtree(args.folder / "cache", ignore_errors=True)
    first, _ = process(command("standard"))
    portfolio = args.folder / "zones.parquet"
    zone = pl.int_range(pl.len()) * 10 // pl.len()
    pl.read_parquet(files("standard")[1]).with_columns(zone=zone).write_parquet(portfolio)
    plain, tied, segments = medians(
        whole(command("standard")),
        whole(command("standard", "--correlation", 0.2)),
        whole(command("standard", "--portfolio", portfolio, "--by", "zone")),
    )
    base = monte_carlo()[0]
    yield "Monte Carlo: `--method standard`, 1000 replicates", f"{base:.1f}", ""
    yield "`run`", f"{plain:.1f}", f"{base / plain:.0f} times faster"
    yield "`run`, with nothing compiled", f"{first:.1f}", f"{base / first:.1f} times faster"
    yield "`run --correlation 0.2`", f"{tied:.1f}", f"{tied / plain:.1f} of `run`"
    yield "`run --by`, ten segments", f"{segments:.1f}", f"{segments / plain:.1f} of `run`"


def programmes():
    yield "Whole command, standard portfolio", "Seconds", "Ratio"
    offers = []
    for number in range(20):
        limits = 2e7 * 2.0 ** np.arange(1 + number % 4)
        layers = pl.DataFrame({"OccAttachment": limits + 1e5 * number, "OccLimit": limits})
        path = args.folder / f"programme-{number}.csv"
        layers.with_columns(
            ReinsType=pl.lit("CXL"),
            InuringPriority=1,
            PlacedPercent=0.9,
            Reinstatement=1,
            ReinstatementCharge=1,
        ).write_csv(path)
        offers.append(["--reinsurance", path])
    price = partial(command, "standard", "--load", 0.1, verb="price")
    one, twenty = medians(whole(price(*offers[1])), whole(price(*chain(*offers))))
    yield "`price`, one programme of two layers", f"{one:.1f}", ""
    yield "`price`, twenty programmes of one to four layers", f"{twenty:.1f}", f"{twenty / one:.1f}"


def overhead():
    yield "Whole process, large portfolio", "Seconds", "Ratio"
    shutil.rmtree(args.folder / "cache", ignore_errors=True)
    first, _ = process(command("large"))
    floor, warm = medians(
        whole([sys.executable, "-c", BASELINE, *files("large")]), whole(command("large"))
    )
    yield "Import JAX and Polars, make an array, read the files", f"{floor:.1f}", ""
    yield "`run`", f"{warm:.1f}", f"{warm / floor:.2f}"
    yield "`run`, with nothing compiled", f"{first:.1f}", f"{first / floor:.1f}"


def notebook():
    yield "A new Python process with no cache, standard portfolio", "CPU seconds", "Ratio"
    words = [sys.executable, "-c", NOTEBOOK, *files("standard"), *files("standard", 2000)]
    env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    env |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    outputs = [subprocess.check_output(words, env=env, text=True) for _ in range(args.repeats)]
    floor, first, oep, longer = np.array([output.split() for output in outputs], float).T
    yield "Import JAX and Polars, and one trivial `jit`", f"{np.median(floor):.1f}", ""
    steps = {
        "All that, and the first `return_levels(load(...))`": first,
        "Then its OEP": oep - first,
        "Then a catalogue of 2000 years": longer - oep,
    }
    for name, took in steps.items():
        yield name, f"{np.median(took):.1f}", f"{np.median(took / floor):.1f}"


def rows():
    yield "Files to summary", "Rows", "CPU seconds", "Ratio"
    (hazard, portfolio), depths = files("large"), files("standard", depths=True)
    small, each = files("standard"), pl.col("value") / pl.col("subrisks")
    net = args.folder / "net.parquet"
    pl.read_parquet(small[1]).with_columns(deductible=each / 50, limit=each / 2).write_parquet(net)

    def summarise(hazard, portfolio, vulnerability=None, **options):
        jf.summarise(jf.load(hazard, portfolio, vulnerability=vulnerability, years=1000, **options))

    works = [lambda: (pl.read_parquet(hazard), pl.read_parquet(portfolio))]
    works += [partial(summarise, *x) for x in (files("large"), small, (small[0], net), depths)]
    works += [partial(summarise, small[0], risks, correlation=0.2) for risks in (small[1], net)]
    timed = (inside(work, time.process_time) for work in works)
    read, large, plain, layered, deep, tied, tied_layered = medians(*timed)
    many, few, wet = (pl.read_parquet(x, columns=[0]).height for x in (hazard, small[0], depths[0]))
    yield "Large: only read the Parquet files", f"{many:,}", f"{read:.2f}", ""
    yield "Large", f"{many:,}", f"{large:.2f}", f"{large / read:.1f} of reading"
    yield "Standard, ground-up", f"{few:,}", f"{plain:.2f}", ""
    for name, count, took in (("deductible and limit", few, layered), ("depths", wet, deep)):
        ratio = f"{took / count / (plain / few):.1f} of ground-up, for a row"
        yield f"Standard, {name}", f"{count:,}", f"{took:.2f}", ratio
    yield (
        "Standard, `--correlation 0.2`",
        f"{few:,}",
        f"{tied:.2f}",
        f"{tied / plain:.1f} of ground-up",
    )
    ratio = f"{tied_layered / layered:.1f} of deductible and limit"
    yield "The same, with a deductible and limit", f"{few:,}", f"{tied_layered:.2f}", ratio


def methods():
    yield "Summary to result, warm", "Milliseconds", "Times faster than Monte Carlo"
    summary, base = jf.summarise(jf.load(*files("standard"), years=1000)), monte_carlo()[1]
    runs = {f"`{name}`": {"method": name} for name in ("analytic", "direct", "sir")}
    runs["A quota share, two layers and a stop loss"] = {"reinsurance": programme("standard")}
    works = [inside(partial(jf.return_levels, summary, **run)) for run in runs.values()]
    yield "Monte Carlo, 1000 replicates", f"{base * 1e3:,.0f}", ""
    for name, took in zip(runs, medians(*works, repeats=3 * args.repeats), strict=True):
        yield name, f"{took * 1e3:.0f}", f"{base / took:,.0f}"


def events():
    yield "Event loss table, warm", "Seconds", "Width of the 200-year bracket"
    rng, count = np.random.default_rng(0), 100_000
    loss = rng.lognormal(13, 1.8, count)
    table = pl.DataFrame(
        {
            "event_id": np.arange(count),
            "rate": rng.exponential(5 / count, count),
            "loss": loss,
            "loss_sd": loss * rng.uniform(0.3, 1.2, count),
            "max_loss": loss * rng.uniform(5, 30, count),
        }
    )
    (took,) = medians(inside(work := lambda: jf.return_levels(jf.load(table))))
    (row,) = (row for row in work().levels if row["return_period"] == 200)
    width = row["mean_upper"] / row["mean_lower"] - 1
    yield f"{count:,} events, each with a Beta loss", f"{took:.2f}", f"{width:.3%}"


def oasis():
    yield "Whole command, full PiWind", "`run`, seconds", "`gulmc`, scaled to 1000 samples", "Ratio"
    off = "--ignore-correlation"
    for name, our_flag, their_flags in (
        ("As it ships: correlated, under rule 1", "--allocation-rule=1", "-a1"),
        ("Correlation off", off, f"-a0 {off} --ignore-haz-correlation"),
    ):
        (ours,) = medians(whole([*JAXFLOOD, "run", args.piwind, "--ground-up", our_flag]))
        theirs = args.oasis and gulmc(their_flags)
        compared = (f"{theirs:.0f}", f"{theirs / ours:.0f}") if theirs else ("", "")
        yield name, f"{ours:.1f}", *compared


def gulmc(flags):
    """Oasis's ground-up pipeline, one for each core, after Numba has compiled."""
    run = Path(tempfile.mkdtemp(dir=args.folder), "run")
    shutil.copytree(args.piwind, run, copy_function=shutil.copyfile)
    for folder in (run, run / "input"):
        folder.chmod(0o700)
    env = os.environ | {"PATH": f"{args.oasis.resolve() / 'bin'}{os.pathsep}{os.environ['PATH']}"}

    def pipelines(samples, parts):
        lines = [
            f"evepy {i + 1} {parts} | gulmc -S{samples} -L0 {flags} > {shlex.quote(os.devnull)}"
            for i in range(parts)
        ]
        start = time.perf_counter()
        jobs = [
            subprocess.Popen(["bash", "-o", "pipefail", "-c", x], cwd=run, env=env) for x in lines
        ]
        if any([job.wait() for job in jobs]):  # noqa: C419 (every job must end first)
            sys.exit("Oasis failed.")
        return time.perf_counter() - start

    pipelines(1, 1)
    few, more = (pipelines(samples, os.cpu_count()) for samples in SAMPLES)
    seconds_per_sample = (more - few) / (SAMPLES[1] - SAMPLES[0])
    return more + seconds_per_sample * (1000 - SAMPLES[1])


def accounts():
    words = [sys.executable, Path(__file__).with_name("benchmark_accounts.py")]
    if args.insured:
        words += ["--oasis", args.insured]
    header, _, *lines = subprocess.check_output(words, text=True).splitlines()
    for line in (header, *lines):
        yield [cell.strip() for cell in line.split("|")[1:-1]]


@cache
def paper_files():
    """A tenth of the rows, and all of them. Each is in four files, which workers can share."""
    hazard = pl.scan_parquet(files("large", PAPER_YEARS)[0])
    tables = {"tenth": hazard.filter(pl.col("risk_id") % 10 == 0), "all": hazard}
    for (name, table), i in product(tables.items(), range(4)):
        if not (path := args.data / name / f"{i}.parquet").exists():
            table.filter(pl.col("year") % 4 == i).sink_parquet(path, mkdir=True)
    return [args.data / name for name in tables]


def at_size(hazard, *more, workers=0):
    """A row of figures for one whole command on a catalogue of the paper's size."""
    words = command("large", *more, years=PAPER_YEARS, hazard=hazard)
    before, worker = set(args.folder.glob("cache/*")), ""
    if workers:
        from distributed import LocalCluster

        options = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
        with LocalCluster(host="127.0.0.1", **options) as local, local.get_client() as client:
            took, peak = process([*words, "--scheduler", local.scheduler_address])
            # On Linux. Unlike `getrusage`, this leaves out the memory of the worker's parent.
            status = "".join(client.run(Path("/proc/self/status").read_text).values())
        most = max(map(int, re.findall(r"VmHWM:\s*(\d+)", status)))
        worker = f"{most * 1024 / 1e9:.2f}"
    else:
        took, peak = process(words)
    count = pl.scan_parquet(hazard).select(pl.len()).collect().item()
    note = ", with compiling" * (before != set(args.folder.glob("cache/*")))
    return f"{count:,}", str(workers or ""), f"{took:.0f}{note}", f"{peak:.2f}", worker


def scale():
    yield AT_SIZE
    (tenth, every), treaties = paper_files(), ("--reinsurance", programme("large"))
    at_size(tenth)  # compile
    yield "Plain", *at_size(tenth)
    for name, more in ("Plain", ()), ("With treaties", treaties):
        for workers in 0, 2:
            yield name, *at_size(every, *more, workers=workers)


def correlated():
    yield AT_SIZE
    hazard = paper_files()[args.all_rows]
    for workers in 0, 2:
        yield "`--correlation 0.2`", *at_size(hazard, "--correlation", 0.2, workers=workers)


PARTS = {
    part.__name__: part
    for part in (
        commands,
        programmes,
        overhead,
        notebook,
        rows,
        methods,
        events,
        oasis,
        accounts,
        scale,
        correlated,
    )
}


def report(name):
    """Print a part's table as it comes, and put it under its mark in the page."""
    print(mark := f"<!-- {name} -->\n")
    start, lines = time.perf_counter(), []
    for cells in PARTS[name]():
        for row in [cells] if lines else [cells, ["---"] * len(cells)]:
            lines.append(f"| {' | '.join(row)} |\n")
            print(lines[-1], end="", flush=True)
    print(f"\nThis part took {time.perf_counter() - start:.0f} s.\n", file=sys.stderr)
    if args.update:
        page = args.update.read_text()
        args.update.write_text(re.sub(rf"({mark}\n)(\|.*\n)*", r"\1" + "".join(lines), page))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="of each short measurement")
    parser.add_argument("--piwind", type=Path, help="a run directory of Oasis's PiWind model")
    parser.add_argument("--oasis", type=Path, help="a virtual environment that holds oasislmf")
    parser.add_argument("--insured", type=Path, help="the folder of the insured PiWind runs")
    parser.add_argument("--all-rows", action="store_true", help="in the part correlated")
    parser.add_argument("--data", type=Path, help="a folder in which to keep the synthetic inputs")
    parser.add_argument("--update", type=Path, help="a page in which to replace the tables")
    parser.parse_args(namespace=args)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    if "oasis" in args.parts and not args.piwind:
        parser.error("the part oasis needs --piwind")
    print(
        f"Device: {Hardware.current().name}. Host: {os.cpu_count()} cores, {platform.machine()}. "
        f"Python {platform.python_version()}, JAX {jax.__version__}, Polars {pl.__version__}.\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        args.folder, args.data = Path(folder), (args.data or Path(folder)).absolute()
        for name in args.parts or [name for name in PARTS if name != "oasis" or args.piwind]:
            report(name)


if __name__ == "__main__":
    main()
