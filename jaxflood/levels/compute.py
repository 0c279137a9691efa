"""From a summary to the table of return levels, by any method."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxflood.errors import InputError
from jaxflood.inputs.model import Model
from jaxflood.levels import analytic, sampled, standard, trust
from jaxflood.levels.analytic import Columns
from jaxflood.levels.hardware import Hardware, layout, together
from jaxflood.levels.ranks import Ranks
from jaxflood.levels.sampled import Progress
from jaxflood.options import Options
from jaxflood.summary.summary import Summary

FIELDS = (
    *("mean_lower", "mean_upper", "median_lower", "median_upper"),
    *("interval_lower", "interval_upper", "estimate", "estimate_lower", "estimate_upper"),
    *("catalogue_lower", "catalogue_upper"),
)
TVAR_FIELDS = ("tvar_lower", "tvar_estimate", "tvar_upper")
FEW_IN_TAIL = 2.5  # replicates beyond an end of the interval

# Each estimate, and the guaranteed range that it is kept inside.
_INSIDE = {
    "estimate": "mean",
    "estimate_lower": "interval",
    "estimate_upper": "interval",
    "tvar_estimate": "tvar",
}


class Levels(NamedTuple):
    rows: list[dict[str, Any]]
    warnings: list[str]
    doubtful: tuple[float, ...] = ()  # periods whose estimate is not to be trusted
    effective_sample_size: float | None = None


def listed(periods: Any) -> str:
    """Such as "the 2-, 5- and 10-year levels"."""
    *others, last = (f"{k:g}-" for k in periods)
    return f"the {', '.join(others)} and {last}year levels" if others else f"the {last}year level"


def usable_periods(summary: Summary, options: Options) -> tuple[list[float], list[str]]:
    """The return periods that the catalogue can answer, and the warnings that any run carries."""
    options.check_size(summary.years)
    if options.curve == "oep" and not summary.has_events:
        raise InputError(
            "The OEP curve needs each year's events, but the hazard table has no event_id column. "
            "Add one, name it with --column event_id=NAME, or use the AEP curve."
        )
    periods = list(dict.fromkeys(options.return_periods))
    warnings = list(summary.warnings)
    if beyond := [k for k in periods if k > summary.years]:
        warnings.append(
            f"A catalogue of {summary.years:,} year{'s' * (summary.years > 1)} cannot give "
            f"{listed(beyond)}. Nothing is extrapolated."
        )
    if options.method != "analytic" and options.replicates * (1 - options.level) / 2 < FEW_IN_TAIL:
        warnings.append(
            f"{options.replicates:,} replicates are too few to place the ends of a "
            f"{options.level * 100:g}% interval, which will tend to be too narrow."
        )
    return [k for k in periods if k <= summary.years], warnings


def _from_bounds(
    summary: Summary, periods: list[float], options: Options, hardware: Hardware, progress: Progress
) -> tuple[Columns, Levels]:
    losses, ranks = layout(summary, options.curve), Ranks.of(summary.years, periods)

    def estimate() -> tuple[Columns, trust.Deciders]:
        columns = analytic.estimates(losses, summary.years, ranks, options, hardware)
        return columns, trust.deciders(losses[0], columns)

    effective = None
    if options.method == "analytic":
        sides = [partial(analytic.bracket, losses, ranks, s, options, hardware) for s in (-1, 1)]
        lower, upper, (columns, deciders) = together([*sides, estimate])  # type: ignore[list-item]
        columns |= lower | upper
    else:
        draw = partial(sampled.sample, losses, summary.years, ranks, options, hardware, progress)
        (values, effective), (columns, deciders) = together([draw, estimate])  # type: ignore
        columns |= sampled.brackets(values, ranks, options)
    for name, bracket in _INSIDE.items():
        if name in columns:
            ends = columns[f"{bracket}_lower"], columns[f"{bracket}_upper"]
            columns[name] = np.clip(columns[name], *ends)

    warnings, smallest = [], None
    doubtful = tuple(k for k, bad in zip(periods, deciders.doubtful, strict=True) if bad)
    if doubtful:
        warnings.append(
            f"The years that decide {listed(doubtful)} hold too few claims for the estimate to "
            "be trusted. The guaranteed ranges still hold. For one number, use --method standard."
        )
    if effective is not None:
        smallest, note = trust.effective_size(effective, deciders, summary, options)
        warnings += note
    return columns, Levels([], warnings, doubtful, smallest)


def compute(
    summary: Summary,
    model: Model | None,
    options: Options,
    hardware: Hardware,
    progress: Progress,
) -> Levels:
    periods, warnings = usable_periods(summary, options)
    columns: Columns = {}
    found = Levels([], [])
    if options.method == "standard" and model is None:
        raise InputError(
            "The standard method simulates every row, and a summary holds none. "
            "Give it the hazard table or the Oasis run directory instead."
        )
    if periods and model and options.method == "standard":
        ranks = Ranks.of(summary.years, periods)
        columns = standard.simulate(model, summary, ranks, options, progress)
    elif periods:
        columns, found = _from_bounds(summary, periods, options, hardware, progress)
    if not all(np.isfinite(values).all() for values in columns.values()):
        raise FloatingPointError("A return level is not finite. This is a fault in jaxflood.")
    rows = [
        {"return_period": k}
        | {
            name: float(columns[name][periods.index(k)]) if k in periods else None
            for name in FIELDS + TVAR_FIELDS * options.tvar
        }
        for k in options.return_periods
    ]
    return found._replace(rows=rows, warnings=warnings + found.warnings)
