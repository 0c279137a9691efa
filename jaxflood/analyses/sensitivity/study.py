"""`sensitivity`: the return levels under each scenario, and their change from the base."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from jaxflood import options as defaults
from jaxflood.analyses.loading import summarise, with_rows
from jaxflood.analyses.sensitivity.perturbations import perturbed_losses
from jaxflood.analyses.sensitivity.pooling import pool
from jaxflood.analyses.sensitivity.rates import has_exact_study, run_on_rates
from jaxflood.analyses.sensitivity.scenarios import BASE, PAPER, scenarios_of
from jaxflood.engines import BOUNDING
from jaxflood.engines.base import Engine
from jaxflood.engines.bounded import BoundedEngine
from jaxflood.engines.choose import EXACT_METHODS, choose_method, summary_for_method
from jaxflood.engines.poisson.engine import Poisson
from jaxflood.engines.problem import Problem
from jaxflood.engines.request import Request
from jaxflood.errors import InputError
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.scenario import Scenario
from jaxflood.numerics.settings import own_settings
from jaxflood.options import Curve, Precision, choice, whole
from jaxflood.output.record import Run
from jaxflood.output.sensitivity import Sensitivity
from jaxflood.output.sensitivity_rows import PooledLevel
from jaxflood.output.text import progress_bar
from jaxflood.summary.summary import Summary

DRAWN_YEARS = 10_000  # from an event loss table, since every perturbation runs them all
_PURPOSE = "A sensitivity study"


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
    shifts = [float(shift) for shift in shifts]
    flips = [float(flip) for flip in flips]
    depth_shifts = [float(shift) for shift in depth_shifts]
    correlations = [float(rho) for rho in correlations]
    if scenarios is None:
        scenarios = [BASE.name] if shifts or flips or depth_shifts or correlations else PAPER
    names = [scenarios] if isinstance(scenarios, str) else list(scenarios)
    chosen = scenarios_of(
        names=names,
        shifts=shifts,
        flips=flips,
        depth_shifts=depth_shifts,
        correlations=correlations,
    )
    request = Request(
        method=method,
        bound=bound or None,
        curve=curve,
        return_periods=return_periods,  # type: ignore[arg-type]
        level=level,
        replicates=replicates,
        seed=seed,
        precision=precision,
    )
    perturbations = whole("perturbations", perturbations, 1, defaults.MAX_PERTURBATIONS)

    counts = {scenario: perturbations if scenario.coin else 1 for scenario in chosen}
    with_base = counts | {BASE: 1}  # every change is from the base, listed or not
    engine: Engine
    if isinstance(model, RatedModel) and _needs_no_years(model, request, chosen):
        request = replace(request, method="analytic")
        engine = Poisson.of(model, request)
        pooled = run_on_rates(model, request, with_base)
    else:
        if isinstance(model, RatedModel):
            model = model.catalogue(request.seed, _PURPOSE, DRAWN_YEARS)
        model = with_rows(model, _PURPOSE)
        if depth_shifts and model.deeper is None:
            raise InputError("A depth shift needs a hazard table of depths, with --vulnerability.")
        engine, request = _engine_for(model, request, chosen, perturbations)
        pooled = _run_scenarios(engine, model, request, with_base)

    arguments = {"scenarios": names, "shifts": shifts, "flips": flips}
    arguments |= {"perturbations": perturbations, **request.arguments}  # type: ignore[dict-item]
    arguments |= {"depth_shifts": depth_shifts, "correlations": correlations}
    del arguments["tvar"]
    run = Run.of("sensitivity", engine, request, arguments)
    return Sensitivity._of(run, counts, pooled, BASE, warnings=engine.warnings(request))


def _needs_no_years(model: RatedModel, request: Request, scenarios: Sequence[Scenario]) -> bool:
    """A sampler or a bound needs a catalogue. Depths and correlations are refused there."""
    method = choice("method", request.method, [defaults.AUTO, *BOUNDING])
    only_shifts = all(not s.depth_shift and s.correlation is None for s in scenarios)
    return method in EXACT_METHODS and not request.bound and only_shifts and has_exact_study(model)


def _engine_for(
    model: Model, request: Request, scenarios: Sequence[Scenario], perturbations: int
) -> tuple[BoundedEngine, Request]:
    """One method serves every scenario. All is checked before a row is read."""
    correlations = [s.correlation for s in scenarios if s.correlation is not None]
    if correlations and model.correlation is None:
        raise InputError("--correlations applies only to a hazard table. Leave it out.")
    variants = [model, *(with_correlation(model, rho) for rho in correlations)]
    most_dependent = max(variants, key=lambda variant: len(variant.factors))
    method, request = choose_method(most_dependent, request, BOUNDING)
    assert issubclass(method, BoundedEngine)

    points = method.points(request)
    if perturbations * points * len(request.return_periods) > defaults.MAX_KEPT:
        raise InputError(
            f"Perturbations times return periods times {points:,} points is past the limit of "
            f"{defaults.MAX_KEPT:,}. Ask for fewer."
        )
    request.check_curve(model.event_set)
    return method(summary_for_method(summarise(model), method, request), model), request


def _run_scenarios(
    engine: BoundedEngine, model: Model, request: Request, counts: dict[Scenario, int]
) -> dict[tuple[Scenario, float], PooledLevel]:
    """Each scenario so many times, pooled at each period that the catalogue can answer."""
    periods = engine.usable_periods(request)
    if not periods:
        raise InputError(f"Give a return period of at most the catalogue's {model.years:,} years.")
    base = Problem(summary=engine.summary, model=model, request=request, periods=periods)
    pooled = {}
    done = 0
    with progress_bar("Sensitivity") as progress:
        for scenario, count in counts.items():
            problem = base
            if scenario.correlation is not None:
                correlated = with_correlation(model, scenario.correlation)
                problem = replace(base, summary=summarise(correlated))
            laws = []
            for number, losses in enumerate(perturbed_losses(model, problem, scenario, count)):
                laws.append(engine.level_laws(problem, losses, number))
                done += 1
                progress(done / sum(counts.values()))
            for position, period in enumerate(periods):
                pooled[scenario, period] = pool(laws, position, request, is_drawn=engine.draws)
    return pooled
