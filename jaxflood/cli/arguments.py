"""Each command-line option, declared once."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from jaxflood import options
from jaxflood.errors import InputError

Inputs = Annotated[
    list[str],
    Argument(
        metavar="INPUT",
        help="Hazard tables (files, a folder or a glob), an Oasis run directory, or summaries.",
    ),
]
Portfolio = Annotated[str | None, Option(help="The table of risks.", metavar="FILE")]
Years = Annotated[
    int | None, Option(help="Length of the catalogue, years with no loss included.", metavar="N")
]
Column = Annotated[
    list[str] | None,
    Option(help="Your header for a column, as in value=TIV. Repeatable.", metavar="NAME=HEADER"),
]
Decimal = Annotated[str | None, Option(help="The decimal mark, where in doubt.", metavar=".|,")]
GroundUp = Annotated[bool, Option("--ground-up", help="Ignore deductibles and limits.")]
IgnoreCorrelation = Annotated[
    bool, Option("--ignore-correlation", help="Run an Oasis model without its correlation.")
]
Scheduler = Annotated[str | None, Option(help="Summarise on this Dask cluster.", metavar="ADDRESS")]

Method = Annotated[
    options.Method,
    Option(help="analytic, direct, sir, or standard (plain Monte Carlo).", metavar="NAME"),
]
Bound = Annotated[
    options.Bound | None,
    Option(
        help="sharp (the default), b1, b2 (the default for sir), b3, bennett, bernstein or "
        "hoeffding.",
        metavar="NAME",
    ),
]
Curve = Annotated[options.Curve, Option(help="aep: a year's total. oep: its largest event.")]
ReturnPeriods = Annotated[str, Option(help="In years, with commas.", metavar="LIST")]
Level = Annotated[float, Option(help="Probability of each interval.", metavar="P")]
Tvar = Annotated[bool, Option("--tvar", help="Also give the tail value at risk.")]
Replicates = Annotated[int, Option(help="For the methods that sample.", metavar="N")]
Seed = Annotated[int, Option(help="Of the random numbers.", metavar="N")]
Precision = Annotated[options.Precision, Option(help="float64 or float32.", metavar="NAME")]
Format = Annotated[
    Literal["table", "csv", "json"], Option(help="table, csv or json.", metavar="NAME")
]
Out = Annotated[Path | None, Option(help="Also write files to this folder.", metavar="DIR")]

RETURN_PERIODS = ",".join(map(str, options.RETURN_PERIODS))
STUDY_PERIODS = ",".join(map(str, options.STUDY_PERIODS))


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(
            f"--return-periods takes numbers with commas, such as 10,100,200, not {text!r}."
        ) from None


def headers(pairs: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs or ():
        name, equals, header = pair.partition("=")
        if not equals or found.setdefault(name.strip(), header) != header:
            raise InputError(
                f"--column takes one NAME=HEADER for each name, such as value=BuildingTIV, "
                f"not {pair!r}."
            )
    return found
