"""The JSON's rows of return levels and of given losses, from an engine's figures."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxflood.engines.solution import (
    Bracket,
    Curves,
    Levels,
    in_order,
)
from jaxflood.options import RETURN_PERIOD

Row = dict[str, Any]
Rows = list[Row]


def _level_columns(levels: Levels) -> dict[str, np.ndarray]:
    bounds = levels.bounds
    estimates = levels.estimates
    columns = {
        "mean_lower": bounds.mean.lower,
        "mean_upper": bounds.mean.upper,
        "median_lower": bounds.median.lower,
        "median_upper": bounds.median.upper,
        "interval_lower": bounds.interval.lower,
        "interval_upper": bounds.interval.upper,
        "estimate": estimates.level.value,
        "estimate_lower": estimates.interval.lower,
        "estimate_upper": estimates.interval.upper,
        "catalogue_lower": estimates.catalogue.lower,
        "catalogue_upper": estimates.catalogue.upper,
    }
    if bounds.tvar and estimates.tvar:
        columns["tvar_lower"] = bounds.tvar.lower
        columns["tvar_estimate"] = estimates.tvar.value
        columns["tvar_upper"] = bounds.tvar.upper
    columns["estimate_trusted"] = estimates.level.trusted
    columns["sampling_error"] = estimates.level.sampling_error
    if estimates.tvar:
        columns["tvar_trusted"] = estimates.tvar.trusted
        columns["tvar_sampling_error"] = estimates.tvar.sampling_error
    return columns


def level_rows(levels: Levels, periods: Sequence[float]) -> Rows:
    """One for each period that was asked for, with nulls where there is no answer."""
    columns = _level_columns(levels)
    rows = []
    for period in periods:
        position = levels.position(period)
        row: Row = {"return_period": period}
        for name, column in columns.items():
            row[name] = None if position is None else column[position].item()
        rows.append(row)
    return rows


def rows_by_curve(curves: Curves, periods: Sequence[float]) -> dict[str, Rows]:
    return {
        name: level_rows(solution.levels, periods) for name, solution in curves.solutions.items()
    }


def loss_rows(losses: Sequence[float], reached: Bracket[np.ndarray]) -> Rows:
    """The return period of each given loss is 1 / the yearly chance of reaching it."""

    def period_of(chance: float) -> float | None:
        return 1 / chance if chance > 1e-300 else None

    rows = []
    for position, loss in enumerate(losses):
        chance = in_order(Bracket(*(side[position].clip(0, 1) for side in reached)))
        row = {
            "loss": loss,
            "return_period": period_of(chance.estimate),
            "return_period_lower": period_of(chance.upper),
            "return_period_upper": period_of(chance.lower),
        }
        rows.append(row | bracket_fields("chance", chance))
    return rows


def bracket_fields(name: str, bracket: Bracket[float] | None) -> Row:
    """An estimate under `name`, and its two ends. With no bracket all three are null."""
    lower, estimate, upper = bracket or (None, None, None)
    return {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper}


def headline_period(answered: Collection[float]) -> float | None:
    """Of the periods that have an answer: the regulatory one, or else the longest."""
    return RETURN_PERIOD if RETURN_PERIOD in answered else max(answered, default=None)
