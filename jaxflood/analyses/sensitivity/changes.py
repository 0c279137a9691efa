"""The model as a scenario changes it. It keeps every row in its place, for the sake of pairing."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxflood.errors import InputError
from jaxflood.model.batch import Batch, Part
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.rated_hazard import RatedHazard
from jaxflood.model.rates import RatedModel
from jaxflood.model.scenario import Scenario

M = TypeVar("M", bound=Model)
RowShifts = Callable[[Batch], Float[np.ndarray, " rows"]]


def with_other_losses(model: Model, scenario: Scenario) -> Model:
    """Under a scenario of one shift, of depths or of a correlation."""
    if scenario.shift:
        return shifted(model, scenario.shift)
    if scenario.depth_shift:
        return _deeper(model, scenario.depth_shift)
    if scenario.correlation is None:
        return model
    if model.correlation is None:
        raise InputError("--correlations applies only to a hazard table. Leave it out.")
    return with_correlation(model, scenario.correlation)


def shifted(model: M, shift: float | Float[np.ndarray, " risks"], *, balanced: bool = False) -> M:
    """With `LossModel.shifted`, by one shift for all the risks or by one for each."""
    by_risk = np.broadcast_to(shift, len(model.portfolio))
    if isinstance(model, RatedModel) and not isinstance(model, RatedHazard):
        # The rows of a loss table have shared deviations, which must move too.
        return model.shifted(by_risk, balanced=balanced)  # type: ignore[return-value]
    return shifted_by_row(model, lambda batch: by_risk[batch.risk], balanced=balanced)


def shifted_by_row(model: M, shifts: RowShifts, *, balanced: bool = False) -> M:
    parts = [partial(_shifted_batches, part, shifts, balanced) for part in model.parts]
    return replace(model, parts=parts)


def labels_of(model: Model, column: str) -> list[str]:
    """Every "year" or "event" that has a row. It takes a pass over the rows."""
    labels: dict[str, None] = {}
    for batch in model.batches():
        labels |= dict.fromkeys(batch.cells[column].unique(maintain_order=True))
    return list(labels)


def _shifted_batches(part: Part, shifts: RowShifts, balanced: bool) -> Iterator[Batch]:
    for batch in part():
        losses = batch.losses.shifted(shifts(batch), balanced=balanced)  # type: ignore[arg-type]
        yield replace(batch, losses=losses)


def _deeper(model: Model, depth_shift: float) -> Model:
    if model.deeper is None:
        raise InputError("A depth shift needs a hazard table of depths, with --vulnerability.")
    deeper = replace(model, parts=model.deeper(depth_shift))
    if not model.correlation:
        return deeper
    return with_correlation(replace(deeper, correlation=0.0, factors=()), model.correlation)
