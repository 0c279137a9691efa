"""The options that several commands share, each declared once: input, method and output.

A field of `InputOptions` or `MethodOptions` is passed to the Python API as the keyword of its name.
So a new input option needs one field here, and every command that loads an input gains it.
"""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from typer import Argument, Option

import jaxflood as jf
from jaxflood import options
from jaxflood.cli.parsing import choice_option, parse_numbers, parse_pairs
from jaxflood.engines import BOUNDING, METHODS
from jaxflood.laws import BOUNDS
from jaxflood.output import FILES

if TYPE_CHECKING:
    from jaxflood import Model, Summary

_METHODS = [options.AUTO, *METHODS]
_STUDY_METHODS = [options.AUTO, *BOUNDING]
_METHOD_HELP = (
    "How to work out the levels. auto is analytic where that applies, and otherwise direct."
)
_CURVE_HELP = "Of a year's total, or of its largest event."
_RETURN_PERIODS = ",".join(map(str, options.RETURN_PERIODS))
_STUDY_PERIODS = ",".join(map(str, options.STUDY_PERIODS))
_CurveOrBoth = Literal["aep", "oep", "both"]
_Format = Literal["table", "csv", "json"]

By = Annotated[
    list[str] | None,
    Option(help="Split into segments by this column. It can be repeated.", metavar="COLUMN"),
]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        help="Your header for a column, as in value=TIV. Repeatable.",
        metavar="NAME=HEADER",
    ),
]
Decimal = Annotated[str | None, Option(help="The decimal mark, where in doubt.", metavar=".|,")]
OneCurve = Annotated[options.Curve, choice_option(get_args(options.Curve), _CURVE_HELP)]
OutFolder = Annotated[Path | None, Option(help="Also write files to this folder.", metavar="DIR")]
Reinsurance = Annotated[str | None, Option(help="An OED ReinsInfo table.", metavar="FILE")]
Scope = Annotated[
    str | None, Option(help="An OED ReinsScope table. It needs --accounts.", metavar="FILE")
]
Perspective = Annotated[
    Literal[*options.PERSPECTIVES] | None,  # type: ignore[valid-type]
    choice_option(
        options.PERSPECTIVES, "Insured is gross. By default net with --reinsurance, else insured."
    ),
]
ReturnPeriods = Annotated[str, Option(help="In years, with commas.", metavar="LIST")]
Scheduler = Annotated[str | None, Option(help="Summarise on this Dask cluster.", metavar="ADDRESS")]
Seed = Annotated[int, Option(help="Of the random numbers.", metavar="N")]


@dataclass(frozen=True)
class InputOptions:
    """The arguments of `jaxflood.load`."""

    source: Annotated[
        list[str],
        Argument(
            metavar="INPUT",
            help="Hazard or loss tables (files, folders or globs), an Oasis run, or summaries.",
        ),
    ]
    portfolio: Annotated[str | None, Option(help="The table of risks.", metavar="FILE")] = None
    years: Annotated[
        int | None,
        Option(help="Length of the catalogue, years with no loss included.", metavar="N"),
    ] = None
    columns: Columns = None
    decimal: Decimal = None
    ground_up: Annotated[bool, Option("--ground-up", help="Ignore deductibles and limits.")] = False
    ignore_correlation: Annotated[
        bool, Option("--ignore-correlation", help="Run an Oasis model without its correlation.")
    ] = False
    correlation: Annotated[
        float | None,
        Option(help="For a table: between any two subrisks in an event.", metavar="RHO"),
    ] = None
    allocation_rule: Annotated[
        int | None, Option(help="Oasis's rule for the items of one coverage.", metavar="0..3")
    ] = None
    vulnerability: Annotated[
        str | None, Option(help="Depth-damage curves, for a table of depths.", metavar="FILE")
    ] = None
    occurrence: Annotated[
        str | None, Option(help="The years of each event, for a table by event.", metavar="FILE")
    ] = None
    peril: Annotated[
        str | None, Option(help="The events' OED peril, such as ORF.", metavar="CODE")
    ] = None
    depth_unit: Annotated[
        str | None, Option(help="Where a header states none.", metavar="m|ft")
    ] = None
    default_curve: Annotated[
        str | None, Option(help="For risks that name none.", metavar="NAME")
    ] = None
    select: Annotated[
        list[str] | None,
        Option(
            help="Of a loss table's rows, as in SampleType=2. Repeatable.", metavar="HEADER=VALUE"
        ),
    ] = None
    accounts: Annotated[
        str | None, Option(help="An OED account table, beside OED locations.", metavar="FILE")
    ] = None

    def for_perspective(self, perspective: str | None) -> "InputOptions":
        """The ground-up loss is read with no terms."""
        return replace(self, ground_up=True) if perspective == "ground-up" else self

    def load(self) -> "Model | Summary":
        keywords = asdict(self)
        keywords["columns"] = parse_pairs(
            self.columns,
            flag="--column",
            form="NAME=HEADER for each name, such as value=BuildingTIV",
        )
        keywords["select"] = parse_pairs(
            self.select,
            flag="--select",
            form="HEADER=VALUE for each header, such as SampleType=2",
        )
        return jf.load(**keywords)


@dataclass(frozen=True)
class MethodOptions:
    """Which return levels to work out, and how."""

    method: Annotated[
        Literal[*_METHODS],  # type: ignore[valid-type]
        choice_option(_METHODS, _METHOD_HELP),
    ] = options.METHOD
    bound: Annotated[
        Literal[*BOUNDS] | None,  # type: ignore[valid-type]
        choice_option(BOUNDS, "By default sharp, or b2 for sir."),
    ] = None
    curve: Annotated[_CurveOrBoth, choice_option(get_args(_CurveOrBoth), _CURVE_HELP)] = (
        options.CURVE
    )
    return_periods: ReturnPeriods = _RETURN_PERIODS
    level: Annotated[float, Option(help="Probability of each interval.", metavar="P")] = (
        options.LEVEL
    )
    replicates: Annotated[int, Option(help="For the methods that sample.", metavar="N")] = (
        options.REPLICATES
    )
    seed: Seed = options.SEED
    precision: Annotated[
        options.Precision, choice_option(get_args(options.Precision), "Of the draws.")
    ] = options.PRECISION

    def keywords(self) -> dict[str, Any]:
        """These options as the Python API takes them."""
        keywords = asdict(self)
        keywords["return_periods"] = parse_numbers(
            self.return_periods, flag="--return-periods", example="10,100,200"
        )
        return keywords


@dataclass(frozen=True)
class PriceMethodOptions(MethodOptions):
    """Programmes are compared on one curve."""

    curve: OneCurve = options.CURVE


@dataclass(frozen=True)
class StudyMethodOptions(MethodOptions):
    """A sensitivity study needs a method with bounds, and one curve. It has fewer periods."""

    method: Annotated[
        Literal[*_STUDY_METHODS],  # type: ignore[valid-type]
        choice_option(_STUDY_METHODS, _METHOD_HELP),
    ] = options.METHOD
    curve: OneCurve = options.CURVE
    return_periods: ReturnPeriods = _STUDY_PERIODS


@dataclass(frozen=True)
class OutputOptions:
    """How to print a result, and where to save it."""

    format: Annotated[_Format, choice_option(get_args(_Format), "What to print.")] = "table"
    out: OutFolder = None
    name: Annotated[
        str | None, Option(help="Of the portfolio, for the report.", metavar="TEXT")
    ] = None

    def paths(self, kind: str) -> list[Path]:
        """The files that saving this kind of result would write."""
        if self.out is None:
            return []
        return [self.out / name for name in FILES[kind]]
