"""The further figures that a report needs: the other perspectives and curve, and more periods.

One figure has one value. The run's own figures stand, and any other is what the same run would
give if it were asked for that perspective or curve, with the same seed and replicates.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxflood.analyses.curves import solve_curves
from jaxflood.analyses.loading import summarise
from jaxflood.analyses.risk_averages import risk_averages
from jaxflood.analyses.treaties import has_own_treaties
from jaxflood.engines.base import Engine
from jaxflood.engines.choose import EXACT_METHODS, engine_for
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Curves, Solution
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.periods import PeriodModel
from jaxflood.model.rates import RatedModel
from jaxflood.numerics.settings import own_settings
from jaxflood.options import MAX_RETURN_PERIODS, REINSURED, RETURN_PERIOD
from jaxflood.output.report_figures import CurveKey, KeyFigures, ReportFigures, RowsByPeriod
from jaxflood.output.rows import Row, Rows, headline_period, level_rows
from jaxflood.output.wording import has_treaties
from jaxflood.summary.summary import Summary

POINTS = 32  # of a curve
# The return periods that a curve covers at least, if the catalogue can:
SHORTEST = 10
LONGEST = 500


class _View(NamedTuple):
    """One perspective: the engine that gives it, and what that is asked."""

    engine: Engine
    request: Request


class _Curve(NamedTuple):
    solution: Solution
    """As a run that asked for this perspective and curve would have it."""
    levels: RowsByPeriod


@own_settings()
def report_figures(
    engine: Engine, request: Request, run: Curves, source: Model | Summary, method: str
) -> ReportFigures:
    """`source` is the run's input, and `method` the one that the user asked for."""
    try:
        return _figures(_View(engine, request), run, source, method, notes=[])
    except (InputError, OSError):
        from_summary = engine.without_rows()
        if from_summary is None:
            raise
        note = "The input could not be read again, so the pictures come from its summary."
        return _figures(_View(from_summary, request), run, source, method, notes=[note])


def _figures(
    of_run: _View, run: Curves, source: Model | Summary, method: str, notes: list[str]
) -> ReportFigures:
    engine, request = of_run
    if engine.needs_rows:
        views = {request.perspective: of_run}
        curves = {
            CurveKey(request.perspective, curve): _Curve(solution, _rows(solution, request))
            for curve, solution in run.solutions.items()
        }
        notes.append(f"With method {request.method}, only what was asked for is shown.")
    else:
        views = _ground_up_view(source, request, method, notes) | _views_of_engine(of_run)
        curves = {}
        for key in _curve_keys(of_run, list(views), notes):
            is_of_run = key.perspective == request.perspective
            solved = run.solutions.get(key.curve) if is_of_run else None
            curves[key] = _curve(views[key.perspective], key.curve, solved)

    key_figures = {
        perspective: _key_figures(view, curves)
        for perspective, view in views.items()
        if (perspective, request.curve) in curves
    }
    aep = curves.get(CurveKey(request.perspective, "aep"))
    reinsured_years = aep.solution.reinsured_years if aep else None
    return ReportFigures(
        levels={key: curve.levels for key, curve in curves.items()},
        key_figures=_with_recoveries_of_run(key_figures, run.first, request),
        has_unused_treaties=has_own_treaties(source) and not has_treaties(request),
        has_sampled_summary=isinstance(source, Model) and source.insurance is not None,
        yearly=reinsured_years.means if reinsured_years else None,
        risks=risk_averages(engine, notes),
        notes=notes,
    )


def _views_of_engine(of_run: _View) -> dict[str, _View]:
    """The treaties stay in a gross request too, so that it shares its draws with the net one."""
    engine, request = of_run
    if not has_treaties(request):
        return {request.perspective: of_run}
    is_ground_up = request.perspective == "ground-up" or engine.source.basis.terms_ignored
    perspectives = ["ground-up" if is_ground_up else "insured", "ceded", "net"]
    return {name: _View(engine, replace(request, perspective=name)) for name in perspectives}


def _ground_up_view(
    source: Model | Summary, request: Request, method: str, notes: list[str]
) -> dict[str, _View]:
    """The input is read again, since terms may be folded into the rows that the run has summed."""
    if not isinstance(source, Model) or source.ground_up is None:
        return {}
    request = replace(request.before_reinsurance(), method=method, perspective="ground-up")
    if isinstance(source, RatedModel) and not source.factors and method in EXACT_METHODS:
        request = replace(request, bound=None)  # the run may have drawn years, but this needs none
    try:
        return {"ground-up": _View(*engine_for(source.ground_up(), request, summarise))}
    except (InputError, OSError):
        notes.append("The input could not be read again without its deductibles and limits.")
        return {}


def _curve_keys(of_run: _View, perspectives: Sequence[str], notes: list[str]) -> list[CurveKey]:
    """Each curve that can be had, in each of the perspectives."""
    engine, request = of_run
    curves = ["aep", "oep"] if engine.source.has_events else ["aep"]
    if isinstance(engine.source, PeriodModel):  # maps have one curve, by either name
        curves = [request.curve]
    has_aggregate_terms = request.programme and request.programme.has_aggregate_terms
    if "oep" in curves and has_aggregate_terms and engine.source.event_set.dates is None:
        notes.append(
            "The ceded and net OEP depend on the order of a year's events. The input has no "
            "dates, so that order is drawn at random."
        )
    return [CurveKey(perspective, curve) for curve in curves for perspective in perspectives]


def _curve(view: _View, curve: str, solved: Solution | None) -> _Curve:
    """The levels at many periods. Those of the run's own periods are from `solved`, if it has any.

    More periods leave a level as it was, unless one of them is in doubt and has claims drawn.
    """
    engine, asked = view
    tvar = asked.tvar or engine.tvar_is_free
    further = replace(asked, return_periods=_many_periods(view), tvar=tvar)
    smooth = _solve(engine, further, curve)
    if solved is None and not smooth.is_redrawn:
        return _Curve(smooth, _rows(smooth, further))

    solved = solved or _solve(engine, asked, curve)
    levels = _rows(smooth, further)
    for period, row in _rows(solved, asked).items():
        levels[period] = levels.get(period, {}) | row
    return _Curve(solved, levels)


def _solve(engine: Engine, request: Request, curve: str) -> Solution:
    return solve_curves(engine, request, [curve]).first


def _rows(solution: Solution, request: Request) -> RowsByPeriod:
    """Those that have an answer."""
    rows: Rows = level_rows(solution.levels, request.return_periods)
    return {row["return_period"]: row for row in rows if row["estimate"] is not None}


def _many_periods(view: _View) -> list[float]:
    """Those asked for, and others spread evenly in logarithm."""
    engine, request = view
    possible = engine.longest_period
    asked = [period for period in (*request.return_periods, RETURN_PERIOD) if period <= possible]
    longest = min(max([*asked, LONGEST]), possible)
    shortest = min([*asked, SHORTEST, max(longest / 10, 1)])
    others = np.geomspace(shortest, longest, max(POINTS - len(set(asked)), 0))
    years = engine.source.years
    if years:  # whole ranks cost the least
        others = years / np.maximum(np.round(years / others), 1)
    return list(dict.fromkeys([*asked, *others.tolist()]))[:MAX_RETURN_PERIODS]


def _key_figures(view: _View, curves: dict[CurveKey, _Curve]) -> KeyFigures:
    engine, request = view
    curve = curves[CurveKey(request.perspective, request.curve)]
    aep = curves.get(CurveKey(request.perspective, "aep"))
    sd = None if request.is_reinsured else engine.gross_sd
    if aep and aep.solution.reinsured_years:
        sd = aep.solution.reinsured_years.sd
    average = curve.solution.aal
    return KeyFigures(
        aal=average.bracket.estimate,
        aal_error=average.standard_error,
        sd=sd,
        headline=_headline(view, curve.levels),
    )


def _headline(view: _View, levels: RowsByPeriod) -> Row | None:
    engine, request = view
    wanted = (*request.return_periods, RETURN_PERIOD)
    period = headline_period([period for period in wanted if period in levels])
    if period is None:
        return None
    is_of_maps = isinstance(engine.source, PeriodModel)
    if "tvar_estimate" in levels[period] or engine.needs_rows or is_of_maps:
        return levels[period]
    with_tvar = replace(request, return_periods=[period], tvar=True, losses=())
    return _rows(_solve(engine, with_tvar, request.curve), with_tvar)[period] | levels[period]


def _with_recoveries_of_run(
    figures: dict[str, KeyFigures], run: Solution, request: Request
) -> dict[str, KeyFigures]:
    """The run's own recoveries give the ceded and net averages, so that all three add up."""
    if not run.recoveries or any(name not in figures for name in REINSURED):
        return figures
    subject = figures.get("insured") or figures["ground-up"]
    ceded = min(sum(recovery.paid.estimate for recovery in run.recoveries), subject.aal)
    averages = {"ceded": ceded, "net": subject.aal - ceded}
    averages.pop(request.perspective, None)
    return figures | {name: figures[name]._replace(aal=aal) for name, aal in averages.items()}
