"""The JSON's rows for each segment, and for the diversification between them."""

from collections.abc import Sequence

from jaxflood.engines.solution import (
    Figure,
    Levels,
    NetFigures,
    NetLevels,
    Segmentation,
)
from jaxflood.model.segments import parted
from jaxflood.output.rows import Row, Rows, level_rows, rows_by_curve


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


def _estimate(levels: Levels, measure: str, period: float) -> float | None:
    figure: Figure = getattr(levels.estimates, measure)
    position = levels.position(period)
    return None if position is None else figure.value[position].item()
