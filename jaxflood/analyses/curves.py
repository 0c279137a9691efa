"""Solve a request for the AEP curve, the OEP curve or both."""

from collections.abc import Sequence
from dataclasses import replace

from jaxflood.engines.base import Engine
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Curves
from jaxflood.model.source import EventSet
from jaxflood.options import BOTH, choice
from jaxflood.output.text import progress_bar


def curves_named(curve: str, event_set: EventSet) -> list[str]:
    """The curves that a value of `curve` stands for, if the event set can give them."""
    name = choice("curve", curve, ["aep", "oep", BOTH])
    curves = ["aep", "oep"] if name == BOTH else [name]
    Request(curve=curves[-1]).check_curve(event_set)
    return curves


def solve_curves(
    engine: Engine, request: Request, curves: Sequence[str], *, quietly: bool = False
) -> Curves:
    solutions = {}
    for curve in curves:
        with progress_bar("Return levels", shown=not quietly) as progress:
            solutions[curve] = engine.solve(replace(request, curve=curve), progress)
    return Curves(solutions)
