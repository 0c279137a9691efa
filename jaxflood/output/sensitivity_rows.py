"""What a sensitivity study finds for each scenario, and the rows of its JSON."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.engines.solution import Range
from jaxflood.model.scenario import Scenario
from jaxflood.output.rows import Row

_UNKNOWN: Range = Range(None, None)


class PooledLevel(NamedTuple):
    """The bounds on one return level under one scenario, over all its perturbations."""

    median: Range[float]
    interval: Range[float]
    variance_ratio: Range[float | None]
    boxes: Float[np.ndarray, "5 perturbations sides"]
    """The quantiles of each perturbation, for a box plot."""


class Change(NamedTuple):
    """One figure under a scenario, and how far it is from the base's.

    An error is a standard error, plus the most that any brackets allow. It is None where too few
    draws are there to judge it.
    """

    value: float | None = None
    difference: float | None = None
    difference_error: float | None = None
    share: float | None = None
    """The difference over the base's figure, unless that is 0."""
    share_error: float | None = None
    is_exact: bool | None = None
    """Whether nothing was drawn for it, and any bracket is a point."""


class LevelEffect(NamedTuple):
    bounds: PooledLevel
    median: Change
    mean: Change


class Effect(NamedTuple):
    """What one scenario does."""

    levels: Mapping[float, LevelEffect]
    """At each period that has an answer."""
    average: Change


def row(period: float, scenario: Scenario, perturbations: int, effect: Effect, base: Effect) -> Row:
    """The figures of a level are None for a period that has no answer."""
    level = effect.levels.get(period)
    bounds = level.bounds.median if level else _UNKNOWN
    interval = level.bounds.interval if level else _UNKNOWN
    variance_ratio = level.bounds.variance_ratio if level else _UNKNOWN
    median = level.median if level else Change()
    mean = level.mean if level else Change()
    change_bounds = _change_bounds(level, base.levels[period]) if level else _UNKNOWN
    average = effect.average
    return {
        "return_period": period,
        "scenario": scenario.name,
        "shift": scenario.shift,
        "coin": scenario.coin,
        "perturbations": perturbations,
        "interval_lower": interval.lower,
        "median_lower": bounds.lower,
        "median_upper": bounds.upper,
        "interval_upper": interval.upper,
        "variance_ratio_lower": variance_ratio.lower,
        "variance_ratio_upper": variance_ratio.upper,
        "depth_shift": scenario.depth_shift,
        "correlation": scenario.correlation,
        "change": median.share,
        "change_lower": change_bounds.lower,
        "change_upper": change_bounds.upper,
        "change_error": median.share_error,
        "median": median.value,
        "estimate": mean.value,
        "difference": mean.difference,
        "difference_error": mean.difference_error,
        "exact": median.is_exact,
        "aal": average.value,
        "aal_change": average.share,
        "aal_change_error": average.share_error,
        "aal_difference": average.difference,
        "aal_difference_error": average.difference_error,
        "aal_exact": average.is_exact,
        "drop": scenario.drop,
        "reweight": scenario.reweight,
    }


def _change_bounds(level: LevelEffect, base: LevelEffect) -> Range[float | None]:
    """The least and the most change in the median that the two brackets allow, as shares."""

    def change(before: float, after: float) -> float | None:
        if not before:
            return None
        return 0.0 if level is base else after / before - 1

    return Range(
        lower=change(base.bounds.median.upper, level.bounds.median.lower),
        upper=change(base.bounds.median.lower, level.bounds.median.upper),
    )
