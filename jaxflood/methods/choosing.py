"""Look a method up by its name, once, and refuse what it cannot do before any row is read."""

from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name

from jaxflood.errors import InputError
from jaxflood.laws import BOUNDS
from jaxflood.losses.factors import is_full
from jaxflood.methods import METHODS
from jaxflood.methods.base import Method
from jaxflood.methods.trust import listed
from jaxflood.model.model import Model
from jaxflood.options import AUTO, MAX_DRAWS, MAX_KEPT, Options, choice
from jaxflood.summary.summary import Summary

FEW_IN_TAIL = 2.5  # replicates beyond an end of the interval


def choose(
    options: Options,
    source: Model | Summary,
    among: Mapping[str, str] = METHODS,
    correlated: bool = False,
    treaties: bool = False,
) -> tuple[Method, Options]:
    """The method, and the options with its name and bound filled in."""
    name = choice("method", options.method, [AUTO, *among])
    needs = ["correlated losses"] * bool(correlated or source.factors)
    needs += ["years of unequal weight"] * bool(source.event_set.weights) + ["treaties"] * treaties
    if name == AUTO:
        name = "direct" if needs or source.event_set.recurring else "analytic"
    method: Method = resolve_name(among[name])()
    if needs and not method.joint:
        raise InputError(
            f"Method {name} cannot follow {' or '.join(needs)}. "
            "Use --method direct, or leave the method out."
        )
    bounds = method.bounds or tuple(BOUNDS)
    bound = choice(f"With method {name}, bound", options.bound or bounds[0], bounds)
    if method.draws:
        _check_size(options, source.years)
    return method, replace(options, method=name, bound=bound if method.bounds else "")


def _check_size(options: Options, years: int) -> None:
    if options.replicates * len(list(options.return_periods)) > MAX_KEPT:
        raise InputError(
            f"Replicates times return periods is past the limit of {MAX_KEPT:,}. Ask for fewer."
        )
    if years * options.replicates > MAX_DRAWS:
        raise InputError(
            f"{years:,} years times {options.replicates:,} replicates is past the limit of "
            f"{MAX_DRAWS:,}. Use fewer replicates."
        )


def as_followed(summary: Summary, method: Method, options: Options) -> Summary:
    """The summary, less what the method leaves out."""
    if method.joint or not summary.event_set.recurring:
        return summary
    warning = (
        f"Method {options.method} draws an event afresh at each occurrence, where Oasis repeats "
        "the same sampled loss. Mean losses are the same. Method direct repeats it."
    )
    return summary.drawn_afresh(warning)


def usable_periods(
    summary: Summary, method: Method, options: Options
) -> tuple[list[float], list[str]]:
    """The return periods that the catalogue can answer, and the warnings that any run carries."""
    periods = list(dict.fromkeys(options.return_periods))
    warnings = list(summary.warnings)
    longest = summary.longest_period
    if beyond := [k for k in periods if k > longest]:
        warnings.append(
            f"A catalogue of {summary.years:,} year{'s' * (summary.years > 1)} cannot give "
            f"{listed(beyond)}. Nothing is extrapolated."
        )
    if not method.needs_rows and any(is_full(block.axes) for block in summary.split[1]):
        warnings.append(
            "Some losses depend on several factors with correlations so near 1 that the grid of "
            "factors may be too coarse for them. Check the levels with --method standard."
        )
    if method.draws and options.replicates * (1 - options.level) / 2 < FEW_IN_TAIL:
        warnings.append(
            f"{options.replicates:,} replicates are too few to place the ends of a "
            f"{options.level * 100:g}% interval, which will tend to be too narrow."
        )
    return [k for k in periods if k <= longest], warnings
