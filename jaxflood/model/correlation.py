"""Give a model one correlation between any two subrisks of an event."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from numbers import Real

from jaxflood.errors import InputError
from jaxflood.losses.copula import FACTOR, MAX_CORRELATION, Correlated
from jaxflood.model.batch import Batch, Part
from jaxflood.model.model import Model


def with_correlation(model: Model, rho: float) -> Model:
    """The model with this correlation in place of its own."""
    if isinstance(rho, bool) or not isinstance(rho, Real) or not 0 <= rho <= MAX_CORRELATION:
        raise InputError(f"A correlation must be from 0 to {MAX_CORRELATION}, not {rho!r}.")
    if rho and not model.has_events:
        raise InputError(
            "A correlation holds within each event, but the input has no event_id column. "
            "Add one, or name it with --column event_id=HEADER."
        )
    rho = float(rho)
    if rho == (model.correlation or 0):
        return replace(model, correlation=rho)
    parts = [partial(_correlated_batches, part, rho) for part in model.parts]
    return replace(model, parts=parts, correlation=rho, factors=(FACTOR,) if rho else ())


def _correlated_batches(part: Part, rho: float) -> Iterator[Batch]:
    for batch in part():
        losses = batch.losses
        if isinstance(losses, Correlated):
            losses = losses.marginal
        if rho:
            losses = Correlated(losses, rho)
        yield replace(batch, losses=losses)
