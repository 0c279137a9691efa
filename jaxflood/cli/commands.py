"""The commands. Each takes its options, calls one function of the Python API, and prints."""

import shlex
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

import jaxflood as jf
from jaxflood import options
from jaxflood.atomic import check_writable
from jaxflood.cli.application import Application
from jaxflood.cli.cache import use_compile_cache
from jaxflood.cli.examples import example
from jaxflood.cli.option_groups import with_option_groups
from jaxflood.cli.parsing import parse_numbers, parse_pairs
from jaxflood.cli.shared_options import (
    By,
    Columns,
    Decimal,
    InputOptions,
    MethodOptions,
    OneCurve,
    OutFolder,
    OutputOptions,
    Perspective,
    PriceMethodOptions,
    Reinsurance,
    Scheduler,
    Scope,
    Seed,
    StudyMethodOptions,
)
from jaxflood.cli.streams import show, tell, tell_warnings
from jaxflood.errors import InputError

if TYPE_CHECKING:
    from jaxflood import Model, Summary
    from jaxflood.output.base import Printed

app = Application(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        show(f"jaxflood {jf.__version__}\n")
        raise typer.Exit


@app.callback(epilog="Example: jaxflood demo")
def _start(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Flood-loss return levels in seconds, with guaranteed bounds."""


@contextmanager
def _computing() -> Iterator[None]:
    """Turn on the compile cache, and afterwards say how long the work took."""
    start = time.perf_counter()
    use_compile_cache()
    yield
    tell(f"Took {time.perf_counter() - start:.1f} s.")


def _load(inputs: InputOptions, *, will_write: Iterable[Path]) -> "Model | Summary":
    """Open the input, and refuse a bad --out before the work starts."""
    source = inputs.load()
    check_writable(will_write, keep=source.sources)
    return source


def _dask_client(scheduler: str | None) -> AbstractContextManager[Any]:
    if not scheduler:
        return nullcontext()
    from jaxflood.summary.cluster import connect

    return connect(scheduler)


def _present(result: "Printed", output: OutputOptions) -> None:
    """Print a result and its warnings, and save it if there is a folder for it."""
    show(result._format(output.format))
    for line in result._input_lines:
        tell(line)
    tell_warnings(result._ranked_warnings)
    closing_notes = []
    if hasattr(result, "_run"):  # a comparison runs on no device
        closing_notes.append(f"Device: {result._run.device}.")
    if output.out:
        saving_warnings = result._write(output.out, output.name)
        tell_warnings(saving_warnings)
        closing_notes.append(f"Files are in {output.out}.")
    if closing_notes:
        tell(" ".join(closing_notes))


@app.command(epilog=example("demo"))
def demo(out: OutFolder = None) -> None:
    """Make a synthetic portfolio like the paper's, and run it."""
    output = OutputOptions(out=out)
    with _computing():
        check_writable(output.paths("result"))
        hazard, portfolio = jf.synthesise()
        model = jf.load(hazard, portfolio, years=options.SYNTHETIC_YEARS)
        note = f"This portfolio of {len(portfolio):,} risks and its floods are synthetic."
        provenance = replace(model.provenance, arguments={"demo": True})
        model = replace(model, warnings=(note,), provenance=provenance)
        _present(jf.return_levels(model), output)


@app.command("example", epilog=example("example"))
def write_example(
    name: Annotated[
        Literal["book", "renewal", "maps"],
        Argument(metavar="NAME", help="One of book, renewal, maps. Its folder has this name."),
    ],
) -> None:
    """Write the invented files of one of the manual's examples."""
    from jaxflood.readers.synthetic import examples

    files = examples.write_example(name)
    tell(f"Wrote {', '.join(file.name for file in files)} to the folder {name}. All are invented.")


@app.command(epilog=example("synth"))
def synth(
    folder: Annotated[Path, Argument(metavar="DIR", help="For hazard.* and portfolio.*.")],
    size: Annotated[
        Literal["small", "standard", "large"] | None,
        Option(help="10,000, 100,000 (the default) or 1,000,000 risks.", case_sensitive=False),
    ] = None,
    risks: Annotated[int | None, Option(help="Or this many risks.", metavar="N")] = None,
    years: Annotated[int, Option(help="To simulate.", metavar="N")] = options.SYNTHETIC_YEARS,
    seed: Seed = options.SEED,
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
    if risks is None:
        risks = options.SYNTHETIC_RISKS[size or "standard"]
    hazard, *other_tables = write_synthetic(folder, risks, years, seed, format, depths)

    words = ["jaxflood", "run", str(hazard)]
    for table in other_tables:
        words += [f"--{table.stem}", str(table)]  # each file is named after its flag
    words += ["--years", str(years)]
    tell(f"Wrote a synthetic portfolio of {risks:,} risks and its floods. To run it:")
    tell(shlex.join(words), wrap=False)


@app.command(epilog=example("run"))
@with_option_groups
def run(
    *,
    inputs: InputOptions,
    scheduler: Scheduler = None,
    method: MethodOptions,
    tvar: Annotated[bool, Option("--tvar", help="Also give the tail value at risk.")] = False,
    reinsurance: Reinsurance = None,
    scope: Scope = None,
    perspective: Perspective = None,
    by: By = None,
    losses: Annotated[
        str | None, Option(help="Also give the return period of each of these.", metavar="LIST")
    ] = None,
    output: OutputOptions,
) -> None:
    """Give the loss at each return period, with its intervals."""
    if perspective == "ground-up":
        inputs = replace(inputs, ground_up=True)
    with _computing(), _dask_client(scheduler) as client:
        source = _load(inputs, will_write=output.paths("result"))
        result = jf.return_levels(
            source,
            client=client,
            tvar=tvar,
            reinsurance=reinsurance,
            scope=scope,
            perspective=perspective,
            by=by,
            losses=parse_numbers(losses, flag="--losses", example="5e6,2e7"),
            **method.keywords(),
        )
        _present(result, output)


@app.command(epilog=example("price"))
@with_option_groups
def price(
    *,
    inputs: InputOptions,
    reinsurance: Annotated[
        list[str],
        Option(help="One programme, as an OED ReinsInfo table. Repeatable.", metavar="FILE"),
    ],
    scope: Annotated[
        list[str] | None,
        Option(
            help=f"An OED ReinsScope table, or {options.NO_SCOPE}, for each programme in turn.",
            metavar="FILE",
        ),
    ] = None,
    load: Annotated[
        float | None,
        Option(
            help="Where no premium is given, take the expected recovery plus so many of its "
            "standard deviations.",
            metavar="K",
        ),
    ] = None,
    scheduler: Scheduler = None,
    method: PriceMethodOptions,
    output: OutputOptions,
) -> None:
    """Price programmes of treaties side by side, on the same draws."""
    scopes = None
    if scope:
        scopes = [None if table.lower() == options.NO_SCOPE else table for table in scope]
    with _computing(), _dask_client(scheduler) as client:
        source = _load(inputs, will_write=output.paths("pricing"))
        pricing = jf.price(
            source, reinsurance, scope=scopes, load=load, client=client, **method.keywords()
        )
        _present(pricing, output)


@app.command(epilog=example("summarise"))
@with_option_groups
def summarise(
    *,
    out: Annotated[Path, Option(help="The summary to write.", metavar="FILE")],
    inputs: InputOptions,
    scheduler: Scheduler = None,
    by: By = None,
) -> None:
    """Save or merge yearly summaries, which `run` takes."""
    from jaxflood.output.inputs import input_lines

    with _computing(), _dask_client(scheduler) as client:
        source = _load(inputs, will_write=[out])
        summary = jf.summarise(source, client=client, by=by)
        summary.save(out)
        for line in input_lines(summary.provenance.tables):
            tell(line)
        tell_warnings(summary.warnings)
        tell(f"Wrote the summary of {summary.years:,} years to {out}.")


@app.command(epilog=example("extract"))
def extract(
    maps: Annotated[
        str,
        Argument(
            metavar="MAPS",
            help="A table of rasters, with file and return_period, or event_id with year or "
            "rate. Or one NetCDF, GeoTIFF or CLIMADA file that holds those itself.",
        ),
    ],
    portfolio: Annotated[
        str, Option(help="The buildings: a layer, or a table with coordinates.", metavar="FILE")
    ],
    out: Annotated[Path, Option(help="The CSV or Parquet table to write.", metavar="FILE")],
    ground: Annotated[
        str | None, Option(help="Elevations, for maps of water levels.", metavar="RASTER")
    ] = None,
    columns: Columns = None,
    decimal: Decimal = None,
    depth_unit: Annotated[
        str | None, Option(help="Where a map states none.", metavar="m|ft")
    ] = None,
) -> None:
    """Write the depths of flood maps at buildings, which `run` takes."""
    from jaxflood.analyses.extraction import extract_with_notes
    from jaxflood.output.inputs import input_lines

    form = "NAME=HEADER for each name, such as risk_id=osm_id"
    with _computing():
        extracted = extract_with_notes(
            maps,
            portfolio,
            out=out,
            ground=ground,
            columns=parse_pairs(columns, flag="--column", form=form),
            decimal=decimal,
            depth_unit=depth_unit,
        )
        for line in input_lines(extracted.tables):
            tell(line)
        tell_warnings(extracted.warnings)
        tell(f"Wrote {extracted.depths.height:,} depths to {out}.")


@app.command(epilog=example("sensitivity"))
@with_option_groups
def sensitivity(
    *,
    inputs: InputOptions,
    scenarios: Annotated[
        str | None,
        Option(
            help="Of P0 (no change), P1 (+5%), P2 (-5%), P3 and P4 (each risk up or down by 5% or "
            "25%). By default all (P0 to P2 under accounts), or P0 alone beside your own.",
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
    ] = options.PERTURBATIONS,
    drop: Annotated[
        list[str] | None,
        Option(help="Leave out these risks, as in region=north. Repeatable.", metavar="NAME=VALUE"),
    ] = None,
    reweight: Annotated[
        list[str] | None,
        Option(help="Other weights of years, or rates of events. Repeatable.", metavar="FILE"),
    ] = None,
    reinsurance: Reinsurance = None,
    scope: Scope = None,
    perspective: Perspective = None,
    method: StudyMethodOptions,
    output: OutputOptions,
) -> None:
    """Show how losses move with the damage, the book or the climate."""
    if perspective == "ground-up":
        inputs = replace(inputs, ground_up=True)
    scenario_names = None
    if scenarios is not None:
        scenario_names = scenarios.upper().replace(",", " ").split()
    with _computing():
        model = _load(inputs, will_write=output.paths("sensitivity"))
        study = jf.sensitivity(
            model,
            scenarios=scenario_names,
            shifts=shift or (),
            flips=flip or (),
            depth_shifts=depth_shift or (),
            correlations=parse_numbers(correlations, flag="--correlations", example="0.1,0.3"),
            perturbations=perturbations,
            reinsurance=reinsurance,
            scope=scope,
            perspective=perspective,
            drop=drop or (),
            reweight=reweight or (),
            **method.keywords(),
        )
        _present(study, output)


@app.command(epilog=example("allocate"))
@with_option_groups
def allocate(
    *,
    inputs: InputOptions,
    return_period: Annotated[float, Option(help="In years.", metavar="K")] = options.RETURN_PERIOD,
    by: Annotated[
        list[str] | None, Option(help="Group by this column. It can be repeated.", metavar="COLUMN")
    ] = None,
    tvar: Annotated[bool, Option("--tvar", help="Allocate the TVaR, not the level.")] = False,
    curve: OneCurve = options.CURVE,
    reinsurance: Reinsurance = None,
    scope: Scope = None,
    perspective: Perspective = None,
    replicates: Annotated[
        int | None, Option(help="Where the estimate is drawn. By default 1000.", metavar="N")
    ] = None,
    seed: Seed = options.SEED,
    output: OutputOptions,
) -> None:
    """List the risks that drive a return level or its TVaR."""
    if perspective == "ground-up":
        inputs = replace(inputs, ground_up=True)
    with _computing():
        model = _load(inputs, will_write=output.paths("allocation"))
        allocation = jf.allocate(
            model,
            return_period=return_period,
            by=by,
            tvar=tvar,
            curve=curve,
            reinsurance=reinsurance,
            scope=scope,
            perspective=perspective,
            replicates=replicates,
            seed=seed,
        )
        _present(allocation, output)


@app.command(epilog=example("compare"))
@with_option_groups
def compare(
    a: Annotated[Path, Argument(metavar="A", help="A folder of run --out, or its result.json.")],
    b: Annotated[Path, Argument(metavar="B", help="Another. Changes are from A to B.")],
    output: OutputOptions,
) -> None:
    """Set two saved results side by side."""
    _present(jf.compare(a, b), output)


@app.command(epilog=example("verify"))
def verify() -> None:
    """Check the paper's derivatives against autodiff."""
    from jaxflood.numerics.hardware import Hardware

    with _computing():
        verification = jf.verify()
        show(f"{verification}\n")
        tell(f"Device: {Hardware.current().name}.")
    raise typer.Exit(0 if verification.passed else 1)


@app.command(epilog=example("check"))
def check() -> None:
    """Check a GPU against the CPU, and time both."""
    from jaxflood.analyses.device_check import check_device

    with _computing():
        device_check = check_device()
        show(f"{device_check}\n")
    raise typer.Exit(0 if device_check.passed else 1)
