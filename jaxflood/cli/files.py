"""The commands that write files for another command to take."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import jaxflood as jf
from jaxflood import options
from jaxflood.cli.option_groups import with_option_groups
from jaxflood.cli.parsing import parse_pairs
from jaxflood.cli.shared_options import (
    By,
    Columns,
    Decimal,
    InputOptions,
    Scheduler,
    Seed,
)
from jaxflood.cli.streams import tell, tell_warnings
from jaxflood.cli.work import computing, dask_client, open_input
from jaxflood.errors import InputError


def write_example(
    name: Annotated[
        Literal["book", "renewal", "maps"],
        Argument(metavar="NAME", help="One of book, renewal, maps. Its folder has this name."),
    ],
) -> None:
    """Write the invented files of one of the manual's examples."""
    from jaxflood.readers.synthetic import examples

    paths = examples.write_example(name)
    tell(f"Wrote {', '.join(path.name for path in paths)} to the folder {name}. All are invented.")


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

    with computing(), dask_client(scheduler) as client:
        source = open_input(inputs, will_write=[out])
        summary = jf.summarise(source, client=client, by=by)
        summary.save(out)
        for line in input_lines(summary.provenance.tables):
            tell(line)
        tell_warnings(summary.warnings)
        tell(f"Wrote the summary of {summary.years:,} years to {out}.")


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
    """Write the depths of flood maps at buildings, for `run`."""
    from jaxflood.analyses.extraction import extract_with_notes
    from jaxflood.output.inputs import input_lines

    form = "NAME=HEADER for each name, such as risk_id=osm_id"
    with computing():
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
        if "depth_m" not in extracted.depths.columns:
            tell("The maps state no unit, so the depths have none. Give --depth-unit m or ft.")
