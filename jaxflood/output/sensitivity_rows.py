"""The rows of a sensitivity study's JSON, and the warning that they may need."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.engines.phrases import listed
from jaxflood.engines.solution import Range
from jaxflood.model.scenario import Scenario
from jaxflood.output.rows import Row, Rows

VAGUE = 0.2  # the width of the bounds on a change, past which it says little
_UNKNOWN: Range = Range(None, None)


class PooledLevel(NamedTuple):
    """One return level under one scenario, over all its perturbations."""

    median: Range[float]
    interval: Range[float]
    variance_ratio: Range[float | None]
    boxes: Float[np.ndarray, "5 perturbations sides"]
    """The quantiles of each perturbation, for a box plot."""


def row(
    period: float,
    scenario: Scenario,
    perturbations: int,
    level: PooledLevel | None,
    base: PooledLevel | None,
) -> Row:
    """`level` and `base` are None for a period that the catalogue cannot answer."""
    median = level.median if level else _UNKNOWN
    interval = level.interval if level else _UNKNOWN
    variance_ratio = level.variance_ratio if level else _UNKNOWN
    return {
        "return_period": period,
        "scenario": scenario.name,
        "shift": scenario.shift,
        "coin": scenario.coin,
        "perturbations": perturbations,
        "interval_lower": interval.lower,
        "median_lower": median.lower,
        "median_upper": median.upper,
        "interval_upper": interval.upper,
        "variance_ratio_lower": variance_ratio.lower,
        "variance_ratio_upper": variance_ratio.upper,
        "depth_shift": scenario.depth_shift,
        "correlation": scenario.correlation,
        **_changes(level, base),
    }


def _changes(level: PooledLevel | None, base: PooledLevel | None) -> dict[str, float | None]:
    """Of the median, as a share: between the middles of the brackets, then the least and most."""
    if level is None or base is None:
        return dict.fromkeys(["change", "change_lower", "change_upper"])

    def change(before: float, after: float) -> float | None:
        if not before:
            return None
        return 0.0 if level is base else after / before - 1

    return {
        "change": change(sum(base.median), sum(level.median)),
        "change_lower": change(base.median.upper, level.median.lower),
        "change_upper": change(base.median.lower, level.median.upper),
    }


def vague_changes(rows: Rows) -> list[str]:
    """A correlation also changes the width of the bounds, which moves their middle."""

    def is_vague(row: Row) -> bool:
        if row["correlation"] is None or not row["change"]:
            return False
        return row["change_upper"] is None or row["change_upper"] - row["change_lower"] > VAGUE

    periods = list(dict.fromkeys(row["return_period"] for row in rows if is_vague(row)))
    if not periods:
        return []
    return [
        f"The bounds on {listed(periods)} are too wide to place the change "
        "that a correlation makes. For that, compare the estimates of run at each correlation."
    ]
