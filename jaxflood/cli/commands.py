"""The commands. Each gathers its options and calls one function of the API."""

import shlex
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

import jaxflood as jf
from jaxflood import options as defaults
from jaxflood.atomic import check_writable
from jaxflood.cli import arguments as arg
from jaxflood.cli.cache import use_compile_cache
from jaxflood.cli.examples import example
from jaxflood.cli.streams import show, tell
from jaxflood.errors import InputError
from jaxflood.output import FILES

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _version(asked: bool) -> None:
    if asked:
        show(f"jaxflood {jf.__version__}\n")
        raise typer.Exit


@app.callback(epilog="Example: jaxflood demo")
def _start(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Flood-loss return levels in seconds, with guaranteed bounds."""


@contextmanager
def _timed() -> Iterator[None]:
    start = time.perf_counter()
    use_compile_cache()
    yield
    tell(f"Took {time.perf_counter() - start:.1f} s.")


def _targets(out: Path | None, kind: str) -> list[Path]:
    return [out / name for name in FILES[kind]] if out else []


def _load(given: dict[str, Any], targets: Iterable[Path]) -> Any:
    """Open the input, and refuse a bad --out before the work starts."""
    names: tuple[str, ...] = ("portfolio", "years", "decimal", "ground_up", "ignore_correlation")
    names += ("vulnerability", "occurrence", "peril", "depth_unit", "default_curve")
    names += ("correlation", "allocation_rule")
    pairs: dict[str, Any] = {"columns": arg.headers(given["column"])}
    pairs["select"] = arg.headers(given["select"], "--select")
    model = jf.load(given["inputs"], **pairs, **{name: given[name] for name in names})
    check_writable(targets, keep=model.sources)
    return model


def _settings(given: dict[str, Any]) -> dict[str, Any]:
    names = ("method", "bound", "curve", "level", "replicates", "seed", "precision")
    periods = arg.numbers(given["return_periods"], "--return-periods", "10,100,200")
    return {name: given[name] for name in names} | {"return_periods": periods}


def _client(scheduler: str | None) -> Any:
    if not scheduler:
        return nullcontext()
    from jaxflood.summary.cluster import connect

    return connect(scheduler)


def _show(result: Any, form: str, out: Path | None, name: str | None = None) -> None:
    show(result._format(form))
    for warning in result.warnings:
        tell(f"Warning: {warning}")
    for warning in result._write(out, name) if out else ():
        tell(f"Warning: {warning}")
    device = [f"Device: {result._run.device}."] if hasattr(result, "_run") else []
    if words := device + [f"Files are in {out}."] * bool(out):
        tell(" ".join(words))


@app.command(epilog=example("demo"))
def demo(out: arg.Out = None) -> None:
    """Make a synthetic portfolio like the paper's, and run it."""
    with _timed():
        check_writable(_targets(out, "result"))
        hazard, portfolio = jf.synthesise()
        model = jf.load(hazard, portfolio, years=defaults.SYNTHETIC_YEARS)
        note = f"This portfolio of {len(portfolio):,} risks and its floods are synthetic."
        provenance = replace(model.provenance, arguments={"demo": True})
        model = replace(model, warnings=(note,), provenance=provenance)
        _show(jf.return_levels(model), "table", out)


@app.command(epilog=example("synth"))
def synth(
    folder: Annotated[Path, Argument(metavar="DIR", help="For hazard.* and portfolio.*.")],
    size: Annotated[
        Literal["small", "standard", "large"] | None,
        Option(help="10,000, 100,000 (the default) or 1,000,000 risks.", case_sensitive=False),
    ] = None,
    risks: Annotated[int | None, Option(help="Or this many risks.", metavar="N")] = None,
    years: Annotated[int, Option(help="To simulate.", metavar="N")] = defaults.SYNTHETIC_YEARS,
    seed: arg.Seed = defaults.SEED,
    format: Annotated[
        Literal["parquet", "csv"], Option(help="Of every file.", case_sensitive=False)
    ] = "parquet",
    depths: Annotated[
        bool, Option("--depths", help="Write depths, and their curves in vulnerability.*.")
    ] = False,
) -> None:
    """Write a synthetic portfolio and its floods."""
    from jaxflood.readers.synthetic.floods import write_synthetic

    if size and risks is not None:
        raise InputError("Give --size or --risks, not both.")
    count = defaults.SYNTHETIC_RISKS[size or "standard"] if risks is None else risks
    hazard, *others = write_synthetic(folder, count, years, seed, format, depths)
    tell(f"Wrote a synthetic portfolio of {count:,} risks and its floods. To run it:")
    tables = [word for path in others for word in (f"--{path.stem}", path)]
    words = ("run", hazard, *tables, "--years", years)
    tell(f"jaxflood {shlex.join(map(str, words))}", wrap=False)


@app.command(epilog=example("run"))
def run(
    inputs: arg.Inputs,
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    correlation: arg.Correlation = None,
    allocation_rule: arg.AllocationRule = None,
    vulnerability: arg.Vulnerability = None,
    occurrence: arg.Occurrence = None,
    peril: arg.Peril = None,
    depth_unit: arg.DepthUnit = None,
    default_curve: arg.DefaultCurve = None,
    select: arg.Select = None,
    scheduler: arg.Scheduler = None,
    method: arg.Method = defaults.METHOD,
    bound: arg.Bound = None,
    curve: arg.Curves = defaults.CURVE,
    return_periods: arg.ReturnPeriods = arg.RETURN_PERIODS,
    reinsurance: arg.Reinsurance = None,
    perspective: arg.Perspective = None,
    by: arg.By = None,
    losses: arg.Losses = None,
    level: arg.Level = defaults.LEVEL,
    tvar: arg.Tvar = False,
    replicates: arg.Replicates = defaults.REPLICATES,
    seed: arg.Seed = defaults.SEED,
    precision: arg.Precision = defaults.PRECISION,
    format: arg.Format = "table",
    out: arg.Out = None,
    name: arg.Name = None,
) -> None:
    """Give the loss at each return period, with its intervals."""
    given = dict(locals())
    with _timed(), _client(scheduler) as client:
        given["ground_up"] |= perspective == "ground-up"
        source = _load(given, _targets(out, "result"))
        more = {name: given[name] for name in ("tvar", "reinsurance", "perspective", "by")}
        more["losses"] = arg.numbers(losses, "--losses", "5e6,2e7")
        result = jf.return_levels(source, client=client, **more, **_settings(given))
        _show(result, format, out, name)


@app.command(epilog=example("summarise"))
def summarise(
    inputs: arg.Inputs,
    out: Annotated[Path, Option(help="The summary to write.", metavar="FILE")],
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    correlation: arg.Correlation = None,
    allocation_rule: arg.AllocationRule = None,
    vulnerability: arg.Vulnerability = None,
    occurrence: arg.Occurrence = None,
    peril: arg.Peril = None,
    depth_unit: arg.DepthUnit = None,
    default_curve: arg.DefaultCurve = None,
    select: arg.Select = None,
    scheduler: arg.Scheduler = None,
    by: arg.By = None,
) -> None:
    """Save or merge yearly summaries, which `run` takes."""
    given = dict(locals())
    with _timed(), _client(scheduler) as client:
        summary = jf.summarise(_load(given, [out]), client=client, by=by)
        summary.save(out)
        for warning in summary.warnings:
            tell(f"Warning: {warning}")
        tell(f"Wrote the summary of {summary.years:,} years to {out}.")


@app.command(epilog=example("sensitivity"))
def sensitivity(
    inputs: arg.Inputs,
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    correlation: arg.Correlation = None,
    allocation_rule: arg.AllocationRule = None,
    vulnerability: arg.Vulnerability = None,
    occurrence: arg.Occurrence = None,
    peril: arg.Peril = None,
    depth_unit: arg.DepthUnit = None,
    default_curve: arg.DefaultCurve = None,
    select: arg.Select = None,
    scenarios: Annotated[
        str | None,
        Option(
            help="Of P0 (no change), P1 (+5%), P2 (-5%), P3 and P4 (each risk up or down by 5% or "
            "25%). By default all, or P0 alone beside your own.",
            metavar="LIST",
        ),
    ] = None,
    shift: Annotated[
        list[float] | None,
        Option(help="Move every damage ratio, as in -0.1. Repeatable.", metavar="X"),
    ] = None,
    flip: Annotated[
        list[float] | None,
        Option(help="Move each risk up or down, as in 0.25. Repeatable.", metavar="X"),
    ] = None,
    depth_shift: Annotated[
        list[float] | None,
        Option(help="Add this to every flood's depth, as in 0.3. Repeatable.", metavar="X"),
    ] = None,
    correlations: Annotated[
        str | None, Option(help="Also try each of these, as in 0.1,0.3.", metavar="LIST")
    ] = None,
    perturbations: Annotated[
        int, Option(help="Random draws of P3, P4 and each flip.", metavar="N")
    ] = defaults.PERTURBATIONS,
    method: arg.StudyMethod = defaults.METHOD,
    bound: arg.Bound = None,
    curve: arg.Curve = defaults.CURVE,
    return_periods: arg.ReturnPeriods = arg.STUDY_PERIODS,
    level: arg.Level = defaults.LEVEL,
    replicates: arg.Replicates = defaults.REPLICATES,
    seed: arg.Seed = defaults.SEED,
    precision: arg.Precision = defaults.PRECISION,
    format: arg.Format = "table",
    out: arg.Out = None,
    name: arg.Name = None,
) -> None:
    """Show how return levels move if damage ratios are wrong."""
    given = dict(locals())
    with _timed():
        study = jf.sensitivity(
            _load(given, _targets(out, "sensitivity")),
            scenarios=None if scenarios is None else scenarios.upper().replace(",", " ").split(),
            shifts=shift or (),
            flips=flip or (),
            depth_shifts=depth_shift or (),
            correlations=arg.numbers(correlations, "--correlations", "0.1,0.3"),
            perturbations=perturbations,
            **_settings(given),
        )
        _show(study, format, out, name)


@app.command(epilog=example("allocate"))
def allocate(
    inputs: arg.Inputs,
    portfolio: arg.Portfolio = None,
    years: arg.Years = None,
    column: arg.Column = None,
    decimal: arg.Decimal = None,
    ground_up: arg.GroundUp = False,
    ignore_correlation: arg.IgnoreCorrelation = False,
    correlation: arg.Correlation = None,
    allocation_rule: arg.AllocationRule = None,
    vulnerability: arg.Vulnerability = None,
    occurrence: arg.Occurrence = None,
    peril: arg.Peril = None,
    depth_unit: arg.DepthUnit = None,
    default_curve: arg.DefaultCurve = None,
    select: arg.Select = None,
    return_period: Annotated[float, Option(help="In years.", metavar="K")] = defaults.RETURN_PERIOD,
    by: Annotated[
        str | None, Option(help="Group by this column of the portfolio.", metavar="COLUMN")
    ] = None,
    tvar: Annotated[bool, Option("--tvar", help="Allocate the TVaR, not the level.")] = False,
    curve: arg.Curve = defaults.CURVE,
    format: arg.Format = "table",
    out: arg.Out = None,
    name: arg.Name = None,
) -> None:
    """List the risks that drive a return level or its TVaR."""
    given = dict(locals())
    with _timed():
        model = _load(given, _targets(out, "allocation"))
        found = jf.allocate(model, return_period=return_period, by=by, tvar=tvar, curve=curve)
        _show(found, format, out, name)


@app.command(epilog=example("compare"))
def compare(
    a: Annotated[Path, Argument(metavar="A", help="A folder of run --out, or its result.json.")],
    b: Annotated[Path, Argument(metavar="B", help="Another. Changes are from A to B.")],
    format: arg.Format = "table",
    out: arg.Out = None,
    name: arg.Name = None,
) -> None:
    """Set two saved results side by side."""
    _show(jf.compare(a, b), format, out, name)


@app.command(epilog=example("verify"))
def verify() -> None:
    """Check the paper's derivatives against autodiff."""
    from jaxflood.numerics.hardware import Hardware

    with _timed():
        checked = jf.verify()
        show(f"{checked}\n")
        tell(f"Device: {Hardware.current().name}.")
    raise typer.Exit(0 if checked.passed else 1)


@app.command(epilog=example("check"))
def check() -> None:
    """Check a GPU against the CPU, and time both."""
    from jaxflood.analyses.device_check import check_device

    with _timed():
        checked = check_device()
        show(f"{checked}\n")
    raise typer.Exit(0 if checked.passed else 1)
