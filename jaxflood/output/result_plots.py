"""Which curves a result's pictures show, and under which names. This imports Matplotlib."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from jaxflood.options import REINSURED
from jaxflood.output import plots, wording
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.rows import Rows


def asked_levels(ax: Axes | None, result: ResultFields) -> Axes:
    """The result's own levels."""
    if result.curves is None:
        return _draw(ax, result, {"": result.levels})
    return _draw(ax, result, {curve.upper(): rows for curve, rows in result.curves.items()})


def smooth_curves(ax: Axes, result: ResultFields, curves: Sequence[str]) -> Axes:
    """These `curves` at many periods, with gross beside net."""
    named = {}
    for key, rows in result._for_report.curves.items():
        if key.curve in curves:
            curve = key.curve.upper() if len(curves) > 1 else ""
            named[f"{perspective_name(result, key.perspective)} {curve}".strip()] = rows
    return _draw(ax, result, named)


def perspective_name(result: ResultFields, perspective: str) -> str:
    """Such as "Net". With no treaties there is only one, which needs no name."""
    if not result.layers:
        return ""
    return perspective.title() if perspective in REINSURED else "Gross"


def _draw(ax: Axes | None, result: ResultFields, curves: dict[str, Rows]) -> Axes:
    run = result._run
    level = result.level if run.has_catalogue else None
    return plots.curve(ax, curves, wording.basis(run), wording.interval(run).name, level)
