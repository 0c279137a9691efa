"""Return levels: the one path from any input, through its engine, to a result."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from jaxflood import options as defaults
from jaxflood.analyses.curves import curves_named, solve_curves
from jaxflood.analyses.loading import loaded, split_by, summarise, table_name
from jaxflood.analyses.perspectives import in_perspective, perspective_of
from jaxflood.analyses.report_figures import report_figures
from jaxflood.analyses.segments import solve_segments
from jaxflood.analyses.treaties import has_own_treaties, with_treaties
from jaxflood.analyses.without_accounts import folded_if_possible, for_method
from jaxflood.engines.choose import engine_for
from jaxflood.engines.request import Request
from jaxflood.model.model import Model
from jaxflood.model.segments import By, as_argument, names_in
from jaxflood.numerics.settings import own_settings
from jaxflood.numerics.tracing import refuse_traced
from jaxflood.options import Precision
from jaxflood.output.record import Run
from jaxflood.output.result import Result
from jaxflood.output.text import progress_bar
from jaxflood.summary.summary import Summary


@own_settings()
def return_levels(
    source: Model | Summary,
    *,
    method: str = defaults.METHOD,
    bound: str | None = None,
    curve: str = defaults.CURVE,
    return_periods: Iterable[float] = defaults.RETURN_PERIODS,
    level: float = defaults.LEVEL,
    tvar: bool = False,
    replicates: int = defaults.REPLICATES,
    seed: int = defaults.SEED,
    precision: Precision = defaults.PRECISION,
    client: Any = None,
    reinsurance: Any = None,
    perspective: str | None = None,
    by: By = None,
    losses: Iterable[float] = (),
    scope: Any = None,
) -> Result:
    """Guaranteed brackets and best estimates of the loss at each return period.

    Args:
        source: A model or its summary. Method "standard" needs the model, and so does a good
            estimate where claims are few.
        method: "analytic" draws nothing; "direct" and "sir" are the paper's samplers; "standard"
            is plain Monte Carlo. "auto" is "analytic" where that applies, and otherwise "direct".
        bound: By default "sharp", or "b2" with method "sir".
        curve: "aep" for a year's total loss, "oep" for its largest event, or "both".
        level: The probability that each interval is to hold.
        tvar: Also give the mean loss at or past each return level.
        precision: "float32" is faster on consumer GPUs. Sums stay in float64.
        client: A `dask.distributed` client on which to summarise a model.
        reinsurance: An OED ReinsInfo table, as a path or a frame.
        perspective: "ground-up", "insured", "net" or "ceded". By default "net" with
            `reinsurance`, and otherwise "insured". Without it, "net" and "ceded" apply an Oasis
            run's own treaties.
        by: Also give the levels of each segment of this column, or of a list of columns.
        losses: Also give the return period of each of these amounts.
        scope: An OED ReinsScope table, for a model that was loaded with `accounts`.
    """
    # Check all that can be checked before a row is read.
    refuse_traced(
        "return_levels", source=source, return_periods=return_periods, level=level, losses=losses
    )
    source = loaded(source)
    if reinsurance is None:
        source = for_method(source, method, perspective)
    curves = curves_named(curve, source.event_set)
    request = Request(
        method=method,
        bound=bound or None,
        curve=curves[0],
        return_periods=return_periods,  # type: ignore[arg-type]
        level=level,
        tvar=tvar,
        replicates=replicates,
        seed=seed,
        precision=precision,
        perspective=perspective_of(
            source.basis,
            perspective,
            has_treaties=reinsurance is not None,
            has_own_treaties=has_own_treaties(source),
        ),
        losses=losses,  # type: ignore[arg-type]
    )
    source = split_by(in_perspective(source, request.perspective), by)
    source, treaties = with_treaties(
        source, reinsurance=reinsurance, scope=scope, perspective=request.perspective
    )
    request = request.under(treaties)
    source = folded_if_possible(source, method)

    engine, request = engine_for(
        source, request, partial(summarise, client=client), partial(progress_bar, "Accounts")
    )
    whole = solve_curves(engine, request, curves)
    segments = solve_segments(engine, request, whole) if names_in(by) else None

    arguments = request.arguments | {
        "curve": defaults.BOTH if len(curves) > 1 else curves[0],
        "perspective": perspective,
        "by": as_argument(by),
        "reinsurance": table_name(reinsurance),
        "losses": list(request.losses),
        "scope": table_name(scope),
    }
    run = Run.of(
        "run",
        engine,
        request,
        arguments,
        drawn_years=whole.drawn_years,
        is_shuffled=whole.is_shuffled,
    )
    return Result._of(
        run,
        whole,
        warnings=engine.warnings(replace(request, curve=curves[-1])),
        treaties=treaties,
        segments=segments,
        report_figures=partial(report_figures, engine, request, whole, source, method),
    )
