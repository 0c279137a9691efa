"""Which curves a result's pictures show, and under which names. This imports Matplotlib."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from jaxflood.output import plots, wording
from jaxflood.output.report_figures import CurveKey
from jaxflood.output.result_fields import ResultFields
from jaxflood.output.rows import Rows


def asked_levels(ax: Axes | None, result: ResultFields) -> Axes:
    """The result's own levels."""
    curves = result.curves or {result.curve: result.levels}
    levels = {CurveKey(result.perspective, curve): rows for curve, rows in curves.items()}
    return _draw(ax, result, levels)


def smooth_curves(ax: Axes, result: ResultFields, curves: Sequence[str]) -> Axes:
    """These `curves` at many periods, in every perspective."""
    levels = result._for_report.levels
    chosen = {key: list(rows.values()) for key, rows in levels.items() if key.curve in curves}
    return _draw(ax, result, chosen)


def _draw(ax: Axes | None, result: ResultFields, levels: dict[CurveKey, Rows]) -> Axes:
    """The run's own perspective has bands. Beside the AEP, the OEP is dashed."""
    run = result._run
    has_both_curves = len({key.curve for key in levels}) > 1
    lines = []
    for key, rows in levels.items():
        name = wording.perspective_name(run, key.perspective)
        label = f"{name.capitalize()} {key.curve.upper()}" if has_both_curves else name.capitalize()
        is_dashed = has_both_curves and key.curve == "oep"
        has_bands = key.perspective == result.perspective and not is_dashed
        lines.append(plots.Line(label, rows, plots.COLOURS[name], is_dashed, has_bands))
    level = result.level if run.has_catalogue else None
    return plots.curve(ax, lines, wording.basis(run), wording.interval(run).name, level)
