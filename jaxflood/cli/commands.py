"""The commands. Each gathers its options and calls one function of the API."""

import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

import jaxflood as jf
from jaxflood import options as defaults
from jaxflood.cli import arguments as arg
from jaxflood.cli.cache import use_compile_cache
from jaxflood.errors import InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def tell(message: str) -> None:
    """Write to standard error, wrapped only for a person."""
    if sys.stderr.isatty():
        message = "\n".join(
            textwrap.fill(line, 80, break_long_words=False, break_on_hyphens=False)
            for line in message.splitlines()
        )
    print(message, file=sys.stderr, flush=True)


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxflood {jf.__version__}")
        raise typer.Exit


@app.callback(epilog="Example: jaxflood demo")
def _start(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Guaranteed flood-loss return levels in seconds."""


@contextmanager
def _timed() -> Iterator[None]:
    start = time.perf_counter()
    use_compile_cache()
    yield
    tell(f"Took {time.perf_counter() - start:.1f} s.")


def _load(given: dict[str, Any]) -> Any:
    names = ("portfolio", "years", "decimal", "ground_up", "ignore_correlation")
    columns = arg.headers(given["column"])
    return jf.load(given["inputs"], columns=columns, **{name: given[name] for name in names})


def _settings(given: dict[str, Any]) -> dict[str, Any]:
    names = ("method", "bound", "curve", "level", "replicates", "seed", "precision")
    periods = arg.numbers(given["return_periods"])
    return {name: given[name] for name in names} | {"return_periods": periods}


def _client(scheduler: str | None) -> Any:
    from jaxflood.summary.cluster import connect

    return connect(scheduler) if scheduler else nullcontext()


def _show(result: Any, form: str, out: Path | None) -> None:
    # Save first, in case the reader of our output goes away; but print even if saving fails.
    try:
        if out:
            result.save(out)
    finally:
        try:
            print(result._format(form), end="", flush=True)
        finally:
            for warning in result.warnings:
                tell(f"Warning: {warning}")
    tell(f"Device: {result._run.device}." + f" Files are in {out}." * bool(out))


@app.command(epilog="Example: jaxflood demo --out results")
def demo(out: arg.Out = None) -> None:
    """Make a synthetic portfolio like the paper's, and run it."""
    with _timed():
        model = jf.load(*jf.synthesise(), years=defaults.SYNTHETIC_YEARS)
        note = f"This portfolio of {len(model.portfolio):,} risks and its floods are synthetic."  # type: ignore[union-attr]
        model = replace(model, warnings=(note,), origin={"demo": True})
        _show(jf.return_levels(model), "table", out)


@app.command(epilog="Example: jaxflood synth data --size small --format csv")
def synth(
    folder: Annotated[Path, Argument(metavar="DIR", help="For hazard.* and portfolio.*.")],
    size: Annotated[
        Literal["small", "standard", "large"] | None,
        Option(help="10,000, 100,000 or 1,000,000 risks.", show_default="standard"),
    ] = None,
    risks: Annotated[int | None, Option(help="Or this many risks.", metavar="N")] = None,
    years: Annotated[int, Option(help="To simulate.", metavar="N")] = defaults.SYNTHETIC_YEARS,
    seed: arg.Seed = defaults.SEED,
    format: Annotated[Literal["parquet", "csv"], Option(help="Of both files.")] = "parquet",
) -> None:
    """Write a synthetic portfolio and its floods."""
    from jaxflood.inputs.synthetic import write_synthetic

    if size and risks is not None:
        raise InputError("Give --size or --risks, not both.")
    count = defaults.SYNTHETIC_RISKS[size or "standard"] if risks is None else risks
    hazard, portfolio = write_synthetic(folder, count, years, seed, format)
    tell(f"Wrote a synthetic portfolio of {count:,} risks and its floods. To run it:")
    print(f"jaxflood run {hazard} --portfolio {portfolio} --years {years}", file=sys.stderr)


@app.command(epilog="Example: jaxflood run hazard.csv --portfolio portfolio.csv --years 1000")
def run(
    inputs: arg.Inputs,
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    scheduler: arg.Scheduler = None,
    method: arg.Method = defaults.METHOD,
    bound: arg.Bound = None,
    curve: arg.Curve = defaults.CURVE,
    return_periods: arg.ReturnPeriods = arg.RETURN_PERIODS,
    level: arg.Level = defaults.LEVEL,
    tvar: arg.Tvar = False,
    replicates: arg.Replicates = defaults.REPLICATES,
    seed: arg.Seed = defaults.SEED,
    precision: arg.Precision = defaults.PRECISION,
    format: arg.Format = "table",
    out: arg.Out = None,
) -> None:
    """Give the loss at each return period, with a guaranteed interval."""
    given = dict(locals())
    with _timed(), _client(scheduler) as client:
        result = jf.return_levels(_load(given), tvar=tvar, client=client, **_settings(given))
        _show(result, format, out)


@app.command(epilog="Example: jaxflood summarise runs/piwind --out summary.parquet")
def summarise(
    inputs: arg.Inputs,
    out: Annotated[Path, Option(help="The summary to write.", metavar="FILE")],
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    scheduler: arg.Scheduler = None,
) -> None:
    """Save the yearly summary, which `run` takes. Several summaries merge into one."""
    given = dict(locals())
    with _timed(), _client(scheduler) as client:
        summary = jf.summarise(_load(given), client=client)
        summary.save(out)
        for warning in summary.warnings:
            tell(f"Warning: {warning}")
        tell(f"Wrote the summary of {summary.years:,} years to {out}.")


@app.command(epilog="Example: jaxflood sensitivity hazard.csv --years 1000 --shift 0.1 --flip 0.5")
def sensitivity(
    inputs: arg.Inputs,
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    scenarios: Annotated[
        str | None,
        Option(help="The paper's, with commas.", metavar="LIST", show_default="P0 to P4"),
    ] = None,
    shift: Annotated[
        list[float] | None, Option(help="Move every damage ratio by this share.", metavar="X")
    ] = None,
    flip: Annotated[
        list[float] | None, Option(help="Move each risk up or down by this share.", metavar="X")
    ] = None,
    perturbations: Annotated[
        int, Option(help="Draws of the coins.", metavar="N")
    ] = defaults.PERTURBATIONS,
    method: arg.Method = defaults.METHOD,
    bound: arg.Bound = None,
    curve: arg.Curve = defaults.CURVE,
    return_periods: arg.ReturnPeriods = arg.STUDY_PERIODS,
    level: arg.Level = defaults.LEVEL,
    replicates: arg.Replicates = defaults.REPLICATES,
    seed: arg.Seed = defaults.SEED,
    precision: arg.Precision = defaults.PRECISION,
    format: arg.Format = "table",
    out: arg.Out = None,
) -> None:
    """Show how return levels move when the damage ratios are wrong."""
    given = dict(locals())
    with _timed():
        study = jf.sensitivity(
            _load(given),
            scenarios=scenarios.upper().replace(" ", "").split(",") if scenarios else None,
            shifts=shift or (),
            flips=flip or (),
            perturbations=perturbations,
            **_settings(given),
        )
        _show(study, format, out)


@app.command(epilog="Example: jaxflood allocate hazard.csv --years 1000 --by region")
def allocate(
    inputs: arg.Inputs,
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    return_period: Annotated[float, Option(help="In years.", metavar="K")] = defaults.RETURN_PERIOD,
    by: Annotated[
        str | None, Option(help="Group by this column of the portfolio.", metavar="COLUMN")
    ] = None,
    tvar: arg.Tvar = False,
    curve: arg.Curve = defaults.CURVE,
    format: arg.Format = "table",
    out: arg.Out = None,
) -> None:
    """List the risks that drive a return level or its TVaR."""
    given = dict(locals())
    with _timed():
        found = jf.allocate(
            _load(given), return_period=return_period, by=by, tvar=tvar, curve=curve
        )
        _show(found, format, out)


@app.command(epilog="Example: jaxflood verify")
def verify() -> None:
    """Check the paper's derivatives against autodiff, on this device."""
    with _timed():
        checked = jf.verify()
        print(checked, flush=True)
    raise typer.Exit(0 if checked.passed else 1)
