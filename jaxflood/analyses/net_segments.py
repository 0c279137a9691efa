"""Give each segment its net figures, whatever engine solved the whole."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from jaxflood.analyses.loading import summarise
from jaxflood.engines.base import Engine
from jaxflood.engines.catalogue import CatalogueEngine
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.engines.segments.net import Drawn, PairLosses, measure_segments, net_figures
from jaxflood.engines.segments.pairs import Pairs
from jaxflood.engines.solution import Curves, NetFigures, Solution
from jaxflood.model.rates import RatedModel
from jaxflood.output.text import progress_bar

# Rates give a long catalogue, which needs few replicates:
DRAWN_FROM_RATES = 2**24  # years times segments times replicates
FEWEST_REPLICATES = 8


def after_treaties(
    engine: Engine, request: Request, whole: Curves, gross: Mapping[str, Curves]
) -> dict[str, dict[str, NetFigures]]:
    """By segment, the net figures; and the ceded ones too, if that is the run's perspective."""
    perspectives = ["net", "ceded"] if request.perspective == "ceded" else ["net"]
    drawn: dict[str, Drawn] = {}
    with progress_bar("Net of treaties"):
        problem = _problem(engine, replace(request, perspective="net", losses=()))
        for curve in whole.solutions:
            on_curve = replace(problem, request=replace(problem.request, curve=curve))
            pairs, losses = _pair_losses(engine, on_curve)
            drawn[curve] = measure_segments(on_curve, pairs, losses, perspectives)
    gross_aal = sum(curves.first.aal.bracket.estimate for curves in gross.values())
    ceded = _ceded_average(whole.first, request, gross_aal)
    return dict(zip(gross, net_figures(drawn, list(gross.values()), ceded), strict=True))


def _problem(engine: Engine, request: Request) -> Problem:
    model = engine.model
    if isinstance(engine, CatalogueEngine):
        summary = engine.summary
    else:  # maps take no treaties
        assert isinstance(model, RatedModel)
        model = model.catalogue(request.seed, "A segment's net loss")
        summary = summarise(model)
        affordable = DRAWN_FROM_RATES // (summary.years * len(summary.segments))
        replicates = min(max(affordable, FEWEST_REPLICATES), request.replicates)
        request = replace(request, replicates=replicates)
    distinct = dict.fromkeys(request.return_periods)
    periods = [period for period in distinct if period <= summary.longest_period]
    return Problem(summary=summary, model=model, request=request, periods=periods or [1])


def _pair_losses(engine: Engine, problem: Problem) -> tuple[Pairs, Iterator[PairLosses]]:
    # A run with no segments need not wait for these.
    from jaxflood.engines.accounts.engine import Accounts
    from jaxflood.engines.segments import recoveries

    if isinstance(engine, Accounts):
        return recoveries.from_accounts(problem, engine.sides[len(engine.sides) // 2])
    return recoveries.from_summary(problem, every_claim=engine.needs_rows)


def _ceded_average(whole: Solution, request: Request, gross: float) -> float:
    if request.perspective == "net":
        return gross - whole.aal.bracket.estimate
    if request.perspective == "ceded":
        return whole.aal.bracket.estimate
    return float(np.sum([recovery.paid.estimate for recovery in whole.recoveries]))
