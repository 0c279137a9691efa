"""The commands that answer a question. Each calls one function of the Python API, and prints."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxflood as jf
from jaxflood import options
from jaxflood.atomic import check_writable
from jaxflood.cli.option_groups import with_option_groups
from jaxflood.cli.parsing import parse_numbers
from jaxflood.cli.shared_options import (
    By,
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
from jaxflood.cli.work import computing, dask_client, open_input, present


def demo(out: OutFolder = None) -> None:
    """Make a synthetic portfolio like the paper's, and run it."""
    output = OutputOptions(out=out)
    with computing():
        check_writable(output.paths("result"))
        hazard, portfolio = jf.synthesise()
        model = jf.load(hazard, portfolio, years=options.SYNTHETIC_YEARS)
        note = f"This portfolio of {len(portfolio):,} risks and its floods are synthetic."
        provenance = replace(model.provenance, arguments={"demo": True})
        model = replace(model, warnings=(note,), provenance=provenance)
        present(jf.return_levels(model), output)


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
    inputs = inputs.for_perspective(perspective)
    with computing(), dask_client(scheduler) as client:
        source = open_input(inputs, will_write=output.paths("result"))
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
        present(result, output)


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
    with computing(), dask_client(scheduler) as client:
        source = open_input(inputs, will_write=output.paths("pricing"))
        pricing = jf.price(
            source, reinsurance, scope=scopes, load=load, client=client, **method.keywords()
        )
        present(pricing, output)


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
    """Show how losses move with damage, the book or the climate."""
    inputs = inputs.for_perspective(perspective)
    scenario_names = None
    if scenarios is not None:
        scenario_names = scenarios.upper().replace(",", " ").split()
    with computing():
        model = open_input(inputs, will_write=output.paths("sensitivity"))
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
        present(study, output)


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
    inputs = inputs.for_perspective(perspective)
    with computing():
        model = open_input(inputs, will_write=output.paths("allocation"))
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
        present(allocation, output)


@with_option_groups
def compare(
    a: Annotated[Path, Argument(metavar="A", help="A folder of run --out, or its result.json.")],
    b: Annotated[Path, Argument(metavar="B", help="Another. Changes are from A to B.")],
    output: OutputOptions,
) -> None:
    """Set two saved results side by side."""
    present(jf.compare(a, b), output)
