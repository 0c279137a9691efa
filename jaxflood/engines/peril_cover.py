"""Which of a summary's cells each treaty takes, where treaties take only some perils."""

import numpy as np
from jaxtyping import Bool

from jaxflood.errors import InputError
from jaxflood.financial.peril_parts import PerilParts, is_ambiguous
from jaxflood.financial.treaties import Programme
from jaxflood.model.model import Model
from jaxflood.summary.perils import has_shared_events, model_apart, peril_of_cells, summary_apart
from jaxflood.summary.summary import Summary


def must_part(summary: Summary, programme: Programme | None) -> bool:
    """Whether these treaties need a cell for each peril of an event, and the summary lacks it."""
    return bool(programme and programme.perils) and has_shared_events(summary)


def parted(summary: Summary, model: Model | None, needs_rows: bool) -> tuple[Summary, Model | None]:
    """Both with a cell for each peril of each event."""
    if model is not None and not summary.factors:
        return summary_apart(summary), model_apart(model)
    # Drawn claims would take their factors by cell, and so lose the tie between the perils.
    if needs_rows:
        raise InputError(
            "Method standard cannot follow a treaty on one peril where correlated perils share an "
            "event. Leave the method out."
        )
    return summary_apart(summary), None


def taken_cells(summary: Summary, programme: Programme) -> Bool[np.ndarray, "treaties cells"]:
    if must_part(summary, programme):
        raise InputError(
            "A treaty takes only some of the perils that share an event, which only run and price "
            "can follow. Use one of those, or give each peril's events their own ids."
        )
    peril = peril_of_cells(summary)
    if not programme.perils:
        return np.ones((len(programme.treaties), len(peril)), bool)
    return np.stack([peril.is_in(sorted(taken)).to_numpy() for taken in programme.perils])


def peril_parts(summary: Summary, programme: Programme, length: int) -> PerilParts:
    """For a summary that is `parted`, padded to `length` with events that no treaty takes."""
    assert summary.joined is not None
    if is_ambiguous(programme):
        raise InputError(
            "Treaties of one priority take different perils of one event, and a later treaty takes "
            "only some of those. What it sees is not defined. Give each of the earlier treaties "
            "its own InuringPriority."
        )
    cells = len(summary.cells)
    return PerilParts(
        event=np.append(summary.joined.first_of_event, np.arange(cells, length, dtype=np.int32)),
        taken=np.pad(taken_cells(summary, programme), [(0, 0), (0, length - cells)]),
    )
