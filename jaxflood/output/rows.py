"""The rows of a result's JSON. Here, and only here, an engine's figures become dictionaries."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any

import numpy as np

from jaxflood.engines.solution import (
    Bracket,
    Curves,
    Figure,
    LayerSpread,
    Levels,
    NetFigures,
    NetLevels,
    Segmentation,
    Solution,
    in_order,
)
from jaxflood.financial.conditions import Conditions, Franchise
from jaxflood.financial.premiums import Price, line_of
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.financial.treaties import Treaty
from jaxflood.model.segments import parted
from jaxflood.output.text import money

Row = dict[str, Any]
Rows = list[Row]

# A bracket on a chance gets a warning if it is wider than both of these:
WIDE_SHARE = 0.01  # of its upper end
SLIGHT_CHANCE = 1e-4


def level_columns(levels: Levels) -> dict[str, np.ndarray]:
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
    columns = level_columns(levels)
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
        rows.append(row | _bracket("chance", chance))
    return rows


def layer_rows(treaties: Reinsurance, solution: Solution) -> Rows:
    """A limit that a treaty lacks is null, and so is the chance of reaching it."""
    rows = []
    for label, treaty, conditions, recovery, spread in zip(
        treaties.labels,
        treaties.programme.treaties,
        treaties.programme.conditions,
        solution.recoveries,
        solution.spreads,
        strict=True,
    ):
        has_limit = treaty.occ_limit < inf
        has_aggregate_limit = treaty.agg_limit < inf
        row = {
            "name": label.name,
            "type": label.kind,
            "number": label.number,
            "layer": label.layer,
            "priority": treaty.priority,
            "ceded": treaty.ceded,
            "attachment": treaty.occ_attachment,
            "limit": treaty.occ_limit if has_limit else None,
            "aggregate_attachment": treaty.agg_attachment,
            "aggregate_limit": treaty.agg_limit if has_aggregate_limit else None,
            "placed": treaty.placed,
        }
        row |= _bracket("recovery", recovery.paid)
        row |= _bracket("attach_chance", recovery.attached)
        row |= _bracket("exhaust_chance", recovery.exhausted if has_limit else None)
        row |= _bracket("use_up_chance", recovery.used_up if has_aggregate_limit else None)
        row |= _price_fields(label.price, treaty, recovery.paid.estimate, spread)
        row["risk_attachment"] = label.risk_attachment
        row["risk_limit"] = label.risk_limit if label.risk_limit < inf else None
        rows.append(row | _condition_fields(conditions))
    return rows


def _condition_fields(conditions: Conditions) -> Row:
    """Each is null if the treaty has no such condition."""
    franchise = conditions.franchise or Franchise()
    return {
        "franchise": franchise.above or None,
        "reverse_franchise": franchise.up_to if franchise.up_to < inf else None,
        "season": conditions.season.in_words() if conditions.season else None,
    }


def _price_fields(price: Price, treaty: Treaty, recovery: float, spread: LayerSpread) -> Row:
    """What needs a premium, or a limit for each occurrence, is null without it."""
    line = line_of(treaty)
    premium = price.premium
    reinstatement_premium = None
    if premium is not None or not any(price.charges):
        reinstatement_premium = (premium or 0.0) * spread.reinstated
    return {
        "recovery_sd": spread.sd,
        "catalogue_error": spread.catalogue_error,
        "reinstatement_premium": reinstatement_premium,
        "loss_on_line": None if line is None else recovery / line,
        "rate_on_line": None if line is None or premium is None else premium / line,
        "premium": premium,
        "reinstatements": price.reinstatements,
        "reinstatement_charges": list(price.charges),
        "premium_load": price.load,
    }


def segment_rows(segmentation: Segmentation, periods: Sequence[float]) -> Rows:
    rows = []
    for label, curves in segmentation.segments.items():
        row = {
            "segment": label,
            "aal": curves.first.aal.bracket.estimate,
            "levels": level_rows(curves.first.levels, periods),
        }
        if len(curves.solutions) > 1:
            row["curves"] = rows_by_curve(curves, periods)
        columns = parted(segmentation.column)
        if len(columns) > 1:
            row["keys"] = dict(zip(columns, parted(label), strict=False))
        for perspective, figures in segmentation.reinsured.get(label, {}).items():
            row[perspective] = _net_row(figures, periods)
        rows.append(row)
    return rows


def _net_row(figures: NetFigures, periods: Sequence[float]) -> Row:
    curves = {name: _net_level_rows(levels, periods) for name, levels in figures.curves.items()}
    row = {"aal": figures.aal, "levels": next(iter(curves.values()))}
    if len(curves) > 1:
        row["curves"] = curves
    return row


def _net_level_rows(levels: NetLevels, periods: Sequence[float]) -> Rows:
    rows: Rows = [{"return_period": period} for period in periods]
    for name, column in {"estimate": levels.level, "tvar_estimate": levels.tvar}.items():
        if column is not None:
            by_period = dict(zip(levels.periods, column.tolist(), strict=True))
            rows = [row | {name: by_period.get(row["return_period"])} for row in rows]
    return rows


def diversification_rows(segmentation: Segmentation, periods: Sequence[float]) -> Rows:
    """At each period, how much less the whole's estimate is than the sum of its segments'."""
    whole = segmentation.whole.levels
    parts = [curves.first.levels for curves in segmentation.segments.values()]
    measures = {"": "level", "tvar_": "tvar"} if whole.estimates.tvar else {"": "level"}
    rows = []
    for period in periods:
        row: Row = {"return_period": period}
        for prefix, measure in measures.items():
            estimate = _estimate(whole, measure, period)
            of_parts = [_estimate(part, measure, period) for part in parts]
            total = benefit = share = None
            if estimate is not None and None not in of_parts:
                total = sum(filter(None, of_parts), 0.0)
                benefit = total - estimate
                share = benefit / total if total else None
            figures = {"whole": estimate, "sum": total, "benefit": benefit, "share": share}
            row |= {prefix + name: figure for name, figure in figures.items()}
        rows.append(row)
    return rows


def loose_chances(losses: Rows | None, layers: Rows | None) -> Iterator[str]:
    """Under Poisson rates a total can have a chance of its own, which the grid may straddle."""
    chances = [(f"reaching {money(row['loss'])}", row, "chance") for row in losses or ()]
    for row in layers or ():
        chances.append((f"attaching {row['name']!r}", row, "attach_chance"))
        chances.append((f"exhausting {row['name']!r}", row, "exhaust_chance"))
        chances.append((f"using up {row['name']!r}", row, "use_up_chance"))
    for event, row, name in chances:
        lower = row[f"{name}_lower"] or 0
        upper = row[f"{name}_upper"] or 0
        is_drawn = (row[name] or 0) not in (0, (lower + upper) / 2)
        if not is_drawn and upper - lower > max(WIDE_SHARE * upper, SLIGHT_CHANCE):
            yield f"The chance of {event} is known only to be from {lower:.3%} to {upper:.3%}."


def _estimate(levels: Levels, measure: str, period: float) -> float | None:
    figure: Figure = getattr(levels.estimates, measure)
    position = levels.position(period)
    return None if position is None else figure.value[position].item()


def _bracket(name: str, bracket: Bracket[float] | None) -> Row:
    lower, estimate, upper = bracket or (None, None, None)
    return {name: estimate, f"{name}_lower": lower, f"{name}_upper": upper}
