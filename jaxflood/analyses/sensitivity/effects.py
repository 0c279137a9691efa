"""Run every scenario, and compare its levels and its average with those of the base."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter

from jaxflood.analyses.loading import summarise
from jaxflood.analyses.sensitivity import pairing
from jaxflood.analyses.sensitivity.changes import shifted
from jaxflood.analyses.sensitivity.pooling import pool
from jaxflood.analyses.sensitivity.scenarios import BASE
from jaxflood.analyses.sensitivity.trials import Draws, Figures, Perturbation, Trials
from jaxflood.engines.phrases import listed
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.scenario import Scenario
from jaxflood.output.sensitivity_rows import Change, Effect, LevelEffect
from jaxflood.output.text import progress_bar


def effects_of(
    trials: Trials, counts: Mapping[Scenario, int]
) -> tuple[dict[Scenario, Effect], list[str]]:
    """The effect of each scenario, with so many perturbations, and of the base; and warnings."""
    with progress_bar("Sensitivity") as progress:
        base = trials.run(BASE)
        if not base.figures.periods:
            raise InputError("Chances that small cannot be resolved. Give a shorter return period.")
        effects = {}
        warnings = list(base.warnings)
        done = 0
        counts = {BASE: 1, **counts}
        for scenario, count in counts.items():
            runs = []
            if scenario.coin:
                for perturbation in trials.perturbations(scenario, count):
                    runs.append(perturbation)
                    progress((done + len(runs)) / sum(counts.values()))
            else:
                trial = base if scenario == BASE else trials.run(scenario)
                runs.append(Perturbation(trial, base.figures))
            effects[scenario] = _effect(trials, scenario, base.figures, runs)
            doubts = [text for text in runs[0].trial.warnings if text not in base.warnings]
            unanswered = [p for p in base.figures.periods if p not in effects[scenario].levels]
            if unanswered and scenario.reweight and not isinstance(trials.model, RatedModel):
                doubts.append(
                    f"The weights of {scenario.reweight} leave no year rare enough to give "
                    f"{listed(unanswered)}. Nothing is extrapolated."
                )
            elif unanswered and not doubts:
                doubts.append(f"It cannot give {listed(unanswered)}. Nothing is extrapolated.")
            warnings += [f"In scenario {scenario.name}: {text}" for text in doubts]
            done += count
            progress(done / sum(counts.values()))
    return effects, warnings


def _effect(
    trials: Trials, scenario: Scenario, base: Figures, runs: Sequence[Perturbation]
) -> Effect:
    def change(figure: Callable[[Figures], Draws], statistic: pairing.Statistic) -> Change:
        if scenario == BASE:
            return pairing.no_change(figure(base), statistic)
        if not scenario.coin:
            after = figure(runs[0].trial.figures)
            return pairing.change(figure(base), after, statistic, trials.direction(scenario))
        before = pairing.joined([figure(run.base) for run in runs], statistic)
        after = pairing.joined([figure(run.trial.figures) for run in runs], statistic)
        paired = pairing.change(before, after, statistic)
        return pairing.rebased(paired, statistic(figure(base).values))

    def is_answered(period: float) -> bool:
        return all(period in r.trial.figures.periods and period in r.base.periods for r in runs)

    levels = {}
    for period in filter(is_answered, base.periods):
        level = partial(Figures.level, period=period)
        levels[period] = LevelEffect(
            bounds=pool([r.trial for r in runs], period, trials.request, draws=trials.engine.draws),
            median=change(level, pairing.median),
            mean=change(level, pairing.mean),
        )
    if scenario.coin and not trials.request.is_reinsured and not trials.model.insurance:
        average = Draws.exactly(_average_over_coins(trials, scenario))
        return Effect(levels, pairing.change(base.average, average, pairing.mean))
    return Effect(levels, change(attrgetter("average"), pairing.mean))


def _average_over_coins(trials: Trials, scenario: Scenario) -> float:
    """With no contract on their sum, the risks' averages add, and each coin is fair."""
    heads = shifted(trials.model, scenario.shift, balanced=True)
    tails = shifted(trials.model, -scenario.shift, balanced=True)
    return (_gross_average(heads) + _gross_average(tails)) / 2


def _gross_average(model: Model) -> float:
    return model.aal if isinstance(model, RatedModel) else summarise(model).aal
