"""Pool the laws of a return level over the perturbations of one scenario."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxflood.analyses.sensitivity.trials import Trial
from jaxflood.engines.bounded import LevelLaw
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.solution import Range
from jaxflood.output.sensitivity_rows import PooledLevel


def pool(trials: Sequence[Trial], period: float, request: Request, *, draws: bool) -> PooledLevel:
    """`draws` says whether the engine draws its laws. That of a fixed level is one point."""
    lower = _stacked([_at(trial, period).lower for trial in trials])
    upper = _stacked([_at(trial, period).upper for trial in trials])
    is_drawn = draws and not all(trial.figures.levels.is_exact for trial in trials)
    tail = request.tail
    # With the paper's own bounds, the paper's study keeps its raw draws.
    if is_drawn and request.bound == "sharp":
        ends = partial(Margins().on_quantiles, lower.values.ravel(), upper.values.ravel())
        lower_median, upper_median = map(float, ends(0.5))
        lower_end, upper_end = map(float, ends(tail))
    else:
        lower_median, lower_end = _pooled_quantiles(lower, [0.5, tail])
        upper_median, upper_end = _pooled_quantiles(upper, [0.5, 1 - tail])
    noise = 1 / lower.values.shape[-1] if is_drawn else 0  # which sampling adds to a ratio
    box = [tail, 0.25, 0.5, 0.75, (1 + request.level) / 2]
    return PooledLevel(
        median=Range(lower_median, upper_median),
        interval=Range(lower_end, upper_end),
        variance_ratio=Range(variance_ratio(lower, noise), variance_ratio(upper, noise)),
        boxes=np.stack([_quantiles(lower, box), _quantiles(upper, box)], axis=-1),
    )


def variance_ratio(law: LevelLaw, noise: float) -> float | None:
    """The level's variance between perturbations over that within one, less sampling `noise`."""
    values, weights = law
    means = (values * weights).sum(axis=-1)
    within = (weights * (values - means[:, None]) ** 2).sum(axis=-1).mean()
    if len(means) < 2 or np.ptp(values, axis=-1).max() == 0 or within == 0:
        return None
    return max(float(means.var(ddof=1) / within) - noise, 0.0)


def _at(trial: Trial, period: float) -> Range[LevelLaw]:
    position = trial.figures.periods.index(period)
    return Range(*(LevelLaw(law.values[position], law.weights[position]) for law in trial.laws))


def _stacked(laws: Sequence[LevelLaw]) -> LevelLaw:
    """Perturbations run along the first axis."""
    return LevelLaw(
        values=np.stack([law.values for law in laws]),
        weights=np.stack([law.weights for law in laws]),
    )


def _quantiles(law: LevelLaw, chances: list[float]) -> np.ndarray:
    return np.quantile(law.values, chances, axis=-1, weights=law.weights, method="inverted_cdf")


def _pooled_quantiles(law: LevelLaw, chances: list[float]) -> list[float]:
    return _quantiles(LevelLaw(law.values.ravel(), law.weights.ravel()), chances).tolist()
