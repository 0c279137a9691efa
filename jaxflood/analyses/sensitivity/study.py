"""`sensitivity`: return levels and the average under each scenario, and how they change."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxflood import options as defaults
from jaxflood.analyses.loading import loaded, table_name, with_years
from jaxflood.analyses.perspectives import in_perspective, perspective_of
from jaxflood.analyses.sensitivity.capping import cap_warnings
from jaxflood.analyses.sensitivity.catalogue import CatalogueTrials
from jaxflood.analyses.sensitivity.changes import with_other_losses
from jaxflood.analyses.sensitivity.dropping import drops_of, terms_of_value_warnings, without
from jaxflood.analyses.sensitivity.effects import effects_of
from jaxflood.analyses.sensitivity.rates import (
    RatedTrials,
    needs_a_run_for_each_toss,
    tosses_cheaply,
)
from jaxflood.analyses.sensitivity.reweighting import reweighted
from jaxflood.analyses.sensitivity.scenarios import (
    BASE,
    PAPER,
    reweighting_scenarios,
    scenarios_of,
)
from jaxflood.analyses.sensitivity.trials import Trials
from jaxflood.analyses.treaties import has_own_treaties, with_treaties
from jaxflood.analyses.without_accounts import for_method
from jaxflood.engines import BOUNDING
from jaxflood.engines.base import Engine
from jaxflood.engines.choose import EXACT_METHODS
from jaxflood.engines.fixed import FixedLosses
from jaxflood.engines.request import Request
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.scenario import Scenario
from jaxflood.model.source import rows_needed
from jaxflood.numerics.settings import own_settings
from jaxflood.options import Curve, Precision, choice, whole
from jaxflood.output.record import Run
from jaxflood.output.sensitivity import Sensitivity
from jaxflood.output.sensitivity_rows import Effect
from jaxflood.readers.reweighting import Reweighting, read_reweighting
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
    reinsurance: Any = None,
    scope: Any = None,
    perspective: str | None = None,
    drop: Mapping[str, Any] | Iterable[str] = (),
    reweight: Any = (),
) -> Sensitivity:
    """Return levels and the average loss when the model is wrong, or the book or climate changes.

    See `return_levels` for the other arguments.

    Args:
        scenarios: Of the paper's "P0" (no change), "P1" (+5%), "P2" (-5%), "P3" and "P4" (each
            risk up or down by 5% or 25%). By default all, or only "P0" beside your own.
            Where each perturbation is a whole run, as under accounts, it is "P0" to "P2".
        shifts: Further scenarios, in which every mean damage ratio moves by this share.
        flips: Further scenarios, in which each risk moves up or down by this share, by a coin.
        depth_shifts: Further scenarios, in which every flood of a table of depths is this much
            deeper, in the table's unit. What is dry stays dry.
        perturbations: How many times a coin scenario is drawn; the paper's R.
        correlations: Further scenarios for a table, each with this `correlation` of `load`.
        drop: Further scenarios, each without the risks that have one value in a column of the
            portfolio, as in `{"region": ["north", "south"]}` or `["region=north"]`.
        reweight: Further scenarios, each a table of `year` and `weight`, or of `event_id` and
            `rate`. Give a path or a frame, or a list of them.
    """
    request = Request(
        method=choice("method", method, [defaults.AUTO, *BOUNDING]),
        bound=bound or None,
        curve=curve,
        return_periods=return_periods,  # type: ignore[arg-type]
        level=level,
        replicates=replicates,
        seed=seed,
        precision=precision,
    )
    perturbations = whole("perturbations", perturbations, 1, defaults.MAX_PERTURBATIONS)
    shifts = [float(shift) for shift in shifts]
    flips = [float(flip) for flip in flips]
    depth_shifts = [float(shift) for shift in depth_shifts]
    correlations = [float(rho) for rho in correlations]
    drops = drops_of(drop)
    tables = _tables_of(reweight)

    if reinsurance is None and not depth_shifts:  # deeper floods are read again, with no terms
        model = for_method(loaded(model), method, perspective)
    model, request = _in_perspective(model, request, reinsurance, scope, perspective)
    model, reweightings = _read_reweightings(model, tables)
    if scenarios is None:
        has_own = any([shifts, flips, depth_shifts, correlations, drops, tables])
        scenarios = [BASE.name] if has_own else _usual_scenarios(model, request)
    names = [scenarios] if isinstance(scenarios, str) else list(scenarios)
    chosen = scenarios_of(
        names=names,
        shifts=shifts,
        flips=flips,
        depth_shifts=depth_shifts,
        correlations=correlations,
        drops=drops,
        reweightings=list(reweightings),
    )

    model = _with_any_years(model, request, chosen)
    changed, table_warnings = _changed_models(model, chosen, reweightings)
    counts = {scenario: perturbations if scenario.coin else 1 for scenario in chosen}
    trials = _trials_of(model, changed, request, max(counts.values()))
    effects, warnings = effects_of(trials, counts)
    engine, request = _as_reported(trials, effects, asked=request.method)

    arguments = {
        "scenarios": names,
        "shifts": shifts,
        "flips": flips,
        "perturbations": perturbations,
        **request.arguments,
        "depth_shifts": depth_shifts,
        "correlations": correlations,
        "reinsurance": table_name(reinsurance),
        "scope": table_name(scope),
        "perspective": perspective,
        "drop": drops,
        "reweight": list(map(table_name, tables)),
    }
    del arguments["tvar"]
    run = Run.of("sensitivity", engine, request, arguments, drawn_years=trials.drawn_years)
    warnings = [*engine.warnings(request), *table_warnings, *cap_warnings(model, chosen), *warnings]
    return Sensitivity._of(run, counts, effects, BASE, warnings=warnings)


def _in_perspective(
    source: Model | Summary, request: Request, reinsurance: Any, scope: Any, asked: str | None
) -> tuple[Model, Request]:
    """The model and the request, with any treaties that bear on the loss that is asked for."""
    if isinstance(loaded(source), Summary):
        raise rows_needed(_PURPOSE)
    perspective = perspective_of(
        source.basis,
        asked,
        has_treaties=reinsurance is not None,
        has_own_treaties=has_own_treaties(source),
    )
    request = replace(request, perspective=perspective)
    model, treaties = with_treaties(
        in_perspective(source, perspective),
        reinsurance=reinsurance,
        scope=scope,
        perspective=perspective,
    )
    assert isinstance(model, Model)
    request.check_curve(model.event_set)
    if treaties is None or not request.is_reinsured:
        return model, request
    model = replace(model, warnings=(*model.warnings, *treaties.warnings))
    return model, request.under(treaties)


def _tables_of(reweight: Any) -> list[Any]:
    if reweight is None:
        return []
    return list(reweight) if isinstance(reweight, list | tuple) else [reweight]


def _read_reweightings(
    model: Model, sources: Sequence[Any]
) -> tuple[Model, dict[Scenario, Reweighting]]:
    """The model, with the tables in its provenance; and the table of each scenario."""
    of_events = isinstance(model, RatedModel)
    decimal = model.basis.decimal
    tables = [read_reweighting(source, of_events=of_events, decimal=decimal) for source in sources]
    provenance = model.provenance
    for table in tables:
        provenance = provenance.with_files(*table.files).with_tables(table.account)
    names = [str(table_name(source)) for source in sources]
    by_scenario = dict(zip(reweighting_scenarios(names), tables, strict=True))
    return replace(model, provenance=provenance), by_scenario


def _usual_scenarios(model: Model, request: Request) -> list[str]:
    """The paper's, less those whose every perturbation would take a whole run."""
    is_slow = model.insurance is not None
    if isinstance(model, RatedModel) and _takes_exact_laws(model, request):
        is_slow = needs_a_run_for_each_toss(model, request)
    return [name for name, scenario in PAPER.items() if not (scenario.coin and is_slow)]


def _takes_exact_laws(model: RatedModel, request: Request) -> bool:
    """A sampler, a bound or a length asks for a catalogue, and a treaty on some perils needs it."""
    if model.needing_years or (request.programme and request.programme.perils):
        return False
    return request.method in EXACT_METHODS and not request.bound and not model.length


def _with_any_years(model: Model, request: Request, scenarios: Sequence[Scenario]) -> Model:
    """An event loss table keeps its rates if it can, and otherwise has a catalogue drawn."""
    if not isinstance(model, RatedModel):
        return with_years(model, _PURPOSE)
    is_reweighted = any(scenario.reweight for scenario in scenarios)
    needs_years = not _takes_exact_laws(model, request)
    needs_years |= any(scenario.correlation is not None for scenario in scenarios)
    if model.needing_years and is_reweighted:
        raise InputError(
            f"{model.needing_years} needs drawn years, which --reweight cannot go with. "
            "Put the other rates in a copy of the hazard table, and run that."
        )
    if needs_years and is_reweighted:
        raise InputError(
            "Other rates need the exact laws, so --reweight cannot go with a drawn catalogue. "
            "Leave out --years, --method, --bound, --correlations and any treaty on some perils."
        )
    if any(scenario.coin for scenario in scenarios) and not is_reweighted:
        needs_years |= not tosses_cheaply(model)
    return model.catalogue(request.seed, _PURPOSE, DRAWN_YEARS) if needs_years else model


def _changed_models(
    model: Model, scenarios: Sequence[Scenario], reweightings: Mapping[Scenario, Reweighting]
) -> tuple[dict[Scenario, Model], list[str]]:
    """The model under each scenario that tosses no coins, and warnings about their tables."""
    changed = {BASE: model}
    warnings = terms_of_value_warnings(model) if any(s.drop for s in scenarios) else []
    for scenario in scenarios:
        if scenario.reweight:
            table = reweightings[scenario]
            changed[scenario], label_warnings = reweighted(model, table)
            warnings += [*table.warnings, *label_warnings]
        elif scenario.drop:
            changed[scenario] = without(model, scenario.drop)
        elif not scenario.coin:
            changed[scenario] = with_other_losses(model, scenario)
    return changed, warnings


def _trials_of(
    model: Model, changed: Mapping[Scenario, Model], request: Request, perturbations: int
) -> Trials:
    if isinstance(model, RatedModel):
        return RatedTrials.of(model, changed, request)
    if model.insurance is None:
        return CatalogueTrials.of(model, changed, request, perturbations)
    from jaxflood.analyses.sensitivity.accounts import AccountTrials  # others need not wait for it

    return AccountTrials.of(model, changed, request, perturbations)


def _as_reported(
    trials: Trials, effects: Mapping[Scenario, Effect], *, asked: str
) -> tuple[Engine, Request]:
    """A table of fixed losses is only ranked, whichever method was at hand for coins."""
    source = trials.engine.source
    levels = (level for effect in effects.values() for level in effect.levels.values())
    is_exact = all(level.median.is_exact for level in levels)
    seems_drawn = is_exact and trials.engine.draws and asked == defaults.AUTO
    if seems_drawn and isinstance(source, Summary) and FixedLosses.serves(source):
        return FixedLosses(source), replace(trials.request, method=asked, bound=None)
    return trials.engine, trials.request
