"""The further figures that a report needs: more periods, the other curve, each risk's average."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxflood.analyses.curves import solve_curves
from jaxflood.analyses.risk_averages import risk_averages
from jaxflood.engines.base import Engine
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Curves, Solution
from jaxflood.errors import InputError
from jaxflood.numerics.settings import own_settings
from jaxflood.options import MAX_RETURN_PERIODS, RETURN_PERIOD
from jaxflood.output.report_figures import CurveKey, ReportFigures, RowsByPeriod
from jaxflood.output.rows import Row, Rows, level_rows

POINTS = 32  # of a curve
REPLICATES = 200  # at most, for what is drawn
# The return periods that a curve covers at least, if the catalogue can:
SHORTEST = 10
LONGEST = 500


@own_settings()
def report_figures(
    engine: Engine, request: Request, run: Curves, source: object = None, method: str = "auto"
) -> ReportFigures:
    try:
        return _figures(engine, request, run, notes=[])
    except (InputError, OSError):
        from_summary = engine.without_rows()
        if from_summary is None:
            raise
        note = "The input could not be read again, so the pictures come from its summary."
        return _figures(from_summary, request, run, notes=[note])


def _figures(engine: Engine, request: Request, run: Curves, notes: list[str]) -> ReportFigures:
    own_rows = {
        CurveKey(request.perspective, curve): level_rows(solution.levels, request.return_periods)
        for curve, solution in run.solutions.items()
    }
    reinsured_years = None
    if engine.needs_rows:
        notes.append(f"With method {request.method}, only what was asked for is shown.")
        smooth = own_rows
    else:
        if engine.draws and request.replicates > REPLICATES:
            notes.append(f"The pictures, and figures not asked for, take {REPLICATES} replicates.")
        periods = _many_periods(request, engine)
        smooth = {}
        for key in _curve_keys(request, engine.source.has_events, notes):
            solution = _solve(engine, request, key, periods, tvar=engine.tvar_is_free)
            smooth[key] = level_rows(solution.levels, periods)
            if key == (request.perspective, "aep"):
                reinsured_years = solution.reinsured_years

    levels = _by_period(smooth, own_rows)
    first = CurveKey(request.perspective, request.curve)
    headline = _headline(levels[first], request)
    if headline and "tvar_estimate" not in headline and not engine.needs_rows:
        period = [headline["return_period"]]
        (with_tvar,) = level_rows(_solve(engine, request, first, period, tvar=True).levels, period)
        headline = with_tvar | headline

    sd = None if request.is_reinsured else engine.gross_sd
    return ReportFigures(
        curves=smooth,
        levels=levels,
        headline=headline,
        sd=reinsured_years.sd if reinsured_years else sd,
        yearly=reinsured_years.means if reinsured_years else None,
        risks=risk_averages(engine, notes),
        notes=notes,
    )


def _solve(
    engine: Engine, request: Request, key: CurveKey, periods: Sequence[float], *, tvar: bool
) -> Solution:
    """The treaties stay in a gross request too, so that it shares its draws with the net one."""
    request = replace(
        request,
        perspective=key.perspective,
        return_periods=periods,
        tvar=tvar,
        losses=(),
        replicates=min(request.replicates, REPLICATES),
    )
    return solve_curves(engine, request, [key.curve]).first


def _curve_keys(request: Request, has_events: bool, notes: list[str]) -> list[CurveKey]:
    """Each perspective and curve that can be had, the run's own perspective first."""
    programme = request.programme
    perspectives = [request.perspective]
    if programme:
        perspectives.append("insured" if request.is_reinsured else "net")
    curves = ["aep", "oep"] if has_events else ["aep"]
    keys = [CurveKey(perspective, curve) for perspective in perspectives for curve in curves]
    if not has_events:
        notes.append("The input has no events, so there is no OEP curve.")
    elif programme and programme.has_aggregate_terms:
        reinsured = request.perspective if request.is_reinsured else "net"
        keys.remove(CurveKey(reinsured, "oep"))
        notes.append(
            f"There is no {reinsured} OEP: under aggregate terms or counted reinstatements it "
            "depends on the order of events."
        )
    return keys


def _many_periods(request: Request, engine: Engine) -> list[float]:
    """Those asked for, and others spread evenly in logarithm."""
    possible = engine.longest_period
    asked = [period for period in (RETURN_PERIOD, *request.return_periods) if period <= possible]
    longest = min(max([*asked, LONGEST]), possible)
    shortest = min([*asked, SHORTEST, max(longest / 10, 1)])
    others = np.geomspace(shortest, longest, max(POINTS - len(set(asked)), 0))
    years = engine.source.years
    if years:  # whole ranks cost the least
        others = years / np.maximum(np.round(years / others), 1)
    return list(dict.fromkeys([*asked, *others.tolist()]))[:MAX_RETURN_PERIODS]


def _by_period(
    smooth: dict[CurveKey, Rows], own_rows: dict[CurveKey, Rows]
) -> dict[CurveKey, RowsByPeriod]:
    """The result's own figures stand, wherever it has them."""
    levels = {key: {row["return_period"]: row for row in rows} for key, rows in smooth.items()}
    for own_key, rows in own_rows.items():
        for key in (key for key in levels if key.curve == own_key.curve):
            for row in rows:
                period = row["return_period"]
                if key == own_key:
                    levels[key][period] = levels[key].get(period, {}) | row
                elif period in levels[key]:
                    levels[key][period] = _keep_gross_above_net(
                        levels[key][period], key.perspective, row
                    )
    return levels


def _keep_gross_above_net(row: Row, perspective: str, own_row: Row) -> Row:
    """The other perspective has fewer replicates, whose error must not put gross below net."""
    if row["estimate"] is None or own_row["estimate"] is None:
        return row
    keep = min if perspective == "net" else max
    return row | {"estimate": keep(row["estimate"], own_row["estimate"])}


def _headline(rows: RowsByPeriod, request: Request) -> Row | None:
    answered = {period: row for period, row in rows.items() if row["estimate"] is not None}
    longest = max((period for period in request.return_periods if period in answered), default=0)
    return answered.get(RETURN_PERIOD) or answered.get(longest)
