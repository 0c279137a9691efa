"""The sensitivity of return levels to the damage ratio."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxflood import options as defaults
from jaxflood.analyses.loading import summarise, with_rows
from jaxflood.analyses.sensitivity import perturbations as perturbed
from jaxflood.analyses.sensitivity.perturbations import PAPER, Scenario
from jaxflood.errors import InputError
from jaxflood.methods import BOUNDING
from jaxflood.engines.base import Job
from jaxflood.engines.bounded import Bounding
from jaxflood.engines.choose import as_followed, choose, usable_periods
from jaxflood.engines.trust import listed
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.numerics.settings import own_settings
from jaxflood.options import Curve, Options, Precision, choice, whole
from jaxflood.output.record import Run
from jaxflood.output.studies import Sensitivity
from jaxflood.output.text import progress_bar
from jaxflood.summary.summary import Summary

DRAWN_YEARS = 10_000  # from an event loss table, since every perturbation runs them all
VAGUE = 0.2  # the width of the bounds on a change, past which it says little
_FIELDS = (
    *("interval_lower", "median_lower", "median_upper", "interval_upper"),
    *("variance_ratio_lower", "variance_ratio_upper"),
)


def _scenarios(
    names: list[str],
    shifts: list[float],
    flips: list[float],
    rises: list[float],
    correlations: list[float],
) -> list[Scenario]:
    for shift in shifts:
        if not -1 <= shift <= 10:
            raise InputError(f"A shift must be from -1 to 10, such as 0.05 for 5%, not {shift}.")
    for flip in flips:
        if not 0 < flip <= 1:
            raise InputError(f"A flip must be above 0 and at most 1, such as 0.25, not {flip}.")
    chosen = [PAPER[choice("A scenario", name, PAPER)] for name in names]
    chosen += [Scenario(f"shift {shift * 100:+g}%", shift, False) for shift in shifts]
    chosen += [Scenario(f"flip {flip * 100:g}%", flip, True) for flip in flips]
    for rise in rises:
        if not np.isfinite(rise):
            raise InputError(f"A depth shift must be a finite length, such as 0.3, not {rise}.")
    chosen += [Scenario(f"depth {rise:+g}", 0.0, False, rise) for rise in rises]
    chosen += [Scenario(f"rho {rho:g}", 0.0, False, correlation=rho) for rho in correlations]
    if not chosen:
        raise InputError("Give at least one scenario, shift, flip or correlation.")
    return list(dict.fromkeys(chosen))


def _pool(values: np.ndarray, weights: np.ndarray, options: Options, drawn: bool) -> dict[str, Any]:
    """One row, from weighted points of shape (perturbations, lower and upper, points)."""
    row: dict[str, Any] = {}
    tail = (1 - options.level) / 2
    noise = drawn / options.replicates
    for i, (side, chance) in enumerate((("lower", tail), ("upper", 1 - tail))):
        x, w = values[:, i], weights[:, i]
        median, end = perturbed.quantiles(x.ravel(), w.ravel(), [0.5, chance]).tolist()
        row |= {f"median_{side}": median, f"interval_{side}": end}
        row[f"variance_ratio_{side}"] = perturbed.variance_ratio(x, w, noise)
    return row


def _change(row: dict[str, Any] | None, base: dict[str, Any] | None) -> dict[str, float | None]:
    """Of the median, as a share: between the middles of the brackets, then the least and most."""
    (low, high), (start, end) = (
        (x["median_lower"], x["median_upper"]) if x else (0, 0) for x in (row, base)
    )
    ratios = {"change": (low + high, start + end), "change_lower": (low, end)}
    ratios["change_upper"] = high, start
    return {k: (0.0 if row is base else x / y - 1) if y else None for k, (x, y) in ratios.items()}


def _vague(rows: list[dict[str, Any]]) -> list[str]:
    """A correlation also changes the width of the bounds, which moves their middle."""
    periods = [
        row["return_period"]
        for row in rows
        if row["correlation"] is not None
        and row["change"]
        and (row["change_upper"] is None or row["change_upper"] - row["change_lower"] > VAGUE)
    ]
    if not periods:
        return []
    return [
        f"The bounds on {listed(list(dict.fromkeys(periods)))} are too wide to place the change "
        "that a correlation makes. For that, compare the estimates of run at each correlation."
    ]


@own_settings()
def sensitivity(
    model: Model | Summary,
    *,
    scenarios: Iterable[str] | None = None,
    shifts: Iterable[float] = (),
    flips: Iterable[float] = (),
    depth_shifts: Iterable[float] = (),
    perturbations: int = defaults.PERTURBATIONS,
    method: str = defaults.METHOD,
    bound: str | None = None,
    curve: Curve = defaults.CURVE,
    return_periods: Iterable[float] = defaults.STUDY_PERIODS,
    level: float = defaults.LEVEL,
    replicates: int = defaults.REPLICATES,
    seed: int = defaults.SEED,
    precision: Precision = defaults.PRECISION,
    correlations: Iterable[float] = (),
) -> Sensitivity:
    """Return levels when the model is wrong. See `return_levels` for the other arguments.

    Args:
        scenarios: Of the paper's "P0" (no change), "P1" (+5%), "P2" (-5%), "P3" and "P4" (each
            risk up or down by 5% or 25%). By default all, or only "P0" beside your own.
        shifts: Further scenarios, in which every mean damage ratio moves by this share.
        flips: Further scenarios, in which each risk moves up or down by this share, by a coin.
        depth_shifts: Further scenarios, in which every flood of a table of depths is this much
            deeper, in the table's unit. What is dry stays dry.
        perturbations: How many times a coin scenario is drawn; the paper's R.
        correlations: Further scenarios for a table, each with this `correlation` of `load`.
    """
    asked = [[float(x) for x in xs] for xs in (shifts, flips, depth_shifts, correlations)]
    shifts, flips, rises, correlations = asked
    if scenarios is None:
        scenarios = ["P0"] if any(asked) else PAPER
    names = [scenarios] if isinstance(scenarios, str) else list(scenarios)
    chosen = _scenarios(names, *asked)
    options = Options(
        method, bound or "", curve, return_periods, level, False, replicates, seed, precision
    )
    if isinstance(model, RatedModel):
        model = model.catalogue(options.seed, "A sensitivity study", DRAWN_YEARS)
    model = with_rows(model, "A sensitivity study")
    if rises and model.deeper is None:
        raise InputError("A depth shift needs a hazard table of depths, with --vulnerability.")
    if correlations and model.correlation is None:
        raise InputError("--correlations applies only to a hazard table. Leave it out.")
    others = {rho: with_correlation(model, rho) for rho in correlations}
    how, options = choose(options, model, BOUNDING, correlated=any(correlations))
    assert isinstance(how, Bounding)
    perturbations = whole("perturbations", perturbations, 1, defaults.MAX_PERTURBATIONS)
    points = how.points(options)
    if perturbations * points * len(list(options.return_periods)) > defaults.MAX_KEPT:
        raise InputError(
            f"Perturbations times return periods times {points:,} points is past the limit of "
            f"{defaults.MAX_KEPT:,}. Ask for fewer."
        )
    options.check_source(model)
    summary = as_followed(summarise(model), how, options)
    periods, warnings = usable_periods(summary, how, options)
    if not periods:
        raise InputError(f"Give a return period of at most the catalogue's {model.years:,} years.")
    job = Job(summary, model, options, periods)

    counts = {scenario: perturbations if scenario.coin else 1 for scenario in chosen}
    base = PAPER["P0"]
    counts.setdefault(base, 1)  # every change is from it, listed or not
    found, boxes, done = {}, {}, 0
    quartiles = [(1 - options.level) / 2, 0.25, 0.5, 0.75, (1 + options.level) / 2]
    with progress_bar("Sensitivity") as progress:
        for scenario, count in counts.items():
            laws, own = [], job
            if scenario.correlation is not None:
                own = replace(job, summary=summarise(others[scenario.correlation]))
            every = perturbed.perturbations(model, own, scenario, count)
            for number, losses in enumerate(every):
                laws.append(how.level_laws(own, losses, number))
                done += 1
                progress(done / sum(counts.values()))
            for k, (values, weights) in zip(
                periods, np.transpose(laws, (3, 1, 0, 2, 4)), strict=True
            ):
                found[scenario, k] = _pool(values, weights, options, how.draws)
                if scenario in chosen:
                    boxes[scenario.name, k] = perturbed.quantiles(values, weights, quartiles)
    rows = [
        {"return_period": k, "scenario": scenario.name, "shift": scenario.shift}
        | {"coin": scenario.coin, "perturbations": count}
        | {name: found.get((scenario, k), {}).get(name) for name in _FIELDS}
        | {"depth_shift": scenario.rise, "correlation": scenario.correlation}
        | _change(found.get((scenario, k)), found.get((base, k)))
        for k in options.return_periods
        for scenario, count in counts.items()
        if scenario in chosen
    ]
    arguments: dict[str, Any] = {"scenarios": names, "shifts": shifts, "flips": flips}
    arguments |= {"perturbations": perturbations} | options.arguments
    arguments |= {"depth_shifts": rises, "correlations": correlations}
    del arguments["tvar"]
    run = Run("sensitivity", summary, options, arguments, job.hardware.name, how)
    return Sensitivity(warnings + _vague(rows), rows, boxes, _run=run)
