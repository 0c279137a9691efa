"""Solve a request for each segment of the portfolio."""

from collections.abc import Mapping
from dataclasses import replace

from jaxflood.analyses.curves import solve_curves
from jaxflood.analyses.net_segments import after_treaties
from jaxflood.engines.base import Engine
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Curves, Segmentation
from jaxflood.numerics.settings import Threads
from jaxflood.output.text import progress_bar

GROSS_LEVELS = (
    "The segments' levels and their diversification are before reinsurance. Each segment's net "
    "figures are given apart, as estimates."
)


def solve_segments(engine: Engine, request: Request, whole: Curves) -> Segmentation:
    """Each segment is bounded alone, before reinsurance. Its net figures need all the others."""
    gross_request = request.before_reinsurance()
    labels = engine.segment_labels
    holding = engine.holding_rows()

    def solve(label: str) -> Curves:
        curves = list(whole.solutions)
        return solve_curves(holding.segment(label), gross_request, curves, quietly=len(labels) > 1)

    segments: dict[str, Curves] = {}
    with Threads(2) as pool, progress_bar("Segments", shown=len(labels) > 1) as progress:
        # An engine that draws takes all the memory that it may, so it has one segment at a time.
        solved = map(solve, labels) if engine.draws else pool.map(solve, labels)
        for label, curves in zip(labels, solved, strict=True):
            segments[label] = curves
            progress(len(segments) / len(labels))

    warnings = _first_warning(segments)
    gross = whole.first
    if request.is_reinsured:
        warnings.append(GROSS_LEVELS)
        # With its treaties kept, it has the very draws of a run in that perspective.
        gross = engine.solve(replace(request, perspective="insured", losses=()))
    reinsured = {}
    if request.is_reinsured or request.programme:
        reinsured = after_treaties(holding, request, whole, segments)
    return Segmentation(engine.source.by or "", gross, segments, warnings, reinsured)


def _first_warning(segments: Mapping[str, Curves]) -> list[str]:
    """One warning stands for those of all the segments."""
    warned = [label for label, curves in segments.items() if curves.warnings]
    if not warned:
        return []
    first, *others = warned
    warning = f"In segment {first}: {segments[first].warnings[-1]}"
    if others:
        warning += f" {len(others):,} more of the segments have such a warning."
    return [warning]
