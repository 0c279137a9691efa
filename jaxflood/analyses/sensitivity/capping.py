"""Warn where the cap on a mean damage ratio holds back a material part of an upward shift."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxflood.losses.base import LossModel
from jaxflood.losses.beta.rows import MEAN_CAP, BetaLosses
from jaxflood.losses.copula import Correlated
from jaxflood.losses.insured import Insured
from jaxflood.losses.mixture import DepthMixture
from jaxflood.model.batch import Batch
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.scenario import Scenario

MATERIAL = 0.01  # of the shift


def cap_warnings(model: Model, scenarios: Sequence[Scenario]) -> list[str]:
    """It takes one pass over the rows, if any scenario raises them."""
    raising = [scenario for scenario in scenarios if scenario.shift > 0]
    if not raising:
        return []
    moves = _moves(model, [scenario.shift for scenario in raising])
    remedy = ""
    if model.basis.as_given:
        remedy = " For fixed losses that have no real maximum, add --column max_loss=none."
    return [
        f"In scenario {scenario.name}: no mean loss is raised past {MEAN_CAP:.0%} of its maximum, "
        f"which holds back {1 - move / scenario.shift:.0%} of the shift. Before any terms, losses "
        f"move by {100 * move:.3g}% on average, and not by {100 * scenario.shift:g}%.{remedy}"
        for scenario, move in zip(raising, moves, strict=True)
        if move < (1 - MATERIAL) * scenario.shift
    ]


def _moves(model: Model, shifts: Sequence[float]) -> Sequence[float]:
    """The share by which each shift raises the average ground-up loss."""
    average = 0.0
    rises = np.zeros(len(shifts))
    for batch in model.batches():
        losses = _ground_up(batch.losses)
        if not isinstance(losses, BetaLosses | DepthMixture):
            return shifts  # the others are scaled, with no cap
        exposed = losses.value * _frequencies(model, batch)[batch.cell]
        if isinstance(losses, DepthMixture):
            exposed = exposed.repeat(losses.depths)
        exposed = exposed * losses.probability
        average += (exposed * losses.damage_mean).sum()
        for position, shift in enumerate(shifts):
            rise = losses.shifted(shift).damage_mean - losses.damage_mean
            rises[position] += (exposed * rise).sum()
    return list(rises / average) if average else shifts


def _ground_up(losses: LossModel) -> LossModel:
    if isinstance(losses, Insured):
        return _ground_up(losses.gross)
    if isinstance(losses, Correlated):
        return _ground_up(losses.marginal)
    return losses


def _frequencies(model: Model, batch: Batch) -> Float[np.ndarray, " cells"]:
    """In proportion to how often each cell happens."""
    if isinstance(model, RatedModel):
        events = model.event_means()
        return batch.cells["event"].replace_strict(events["event"], events["rate"]).to_numpy()
    weights = model.event_set.weights
    if weights is None:
        return np.ones(len(batch.cells))
    return np.array([weights[year] for year in batch.cells["year"]], float)
