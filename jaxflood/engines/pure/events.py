"""Check the events and the treaties that `estimate_level` is given."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.engines.pure import arguments
from jaxflood.engines.pure.order import bites
from jaxflood.errors import InputError
from jaxflood.financial.treaties import AMOUNTS, Programme, Treaty
from jaxflood.losses.given import check_positions
from jaxflood.numerics.tracing import known

MAX_EVENTS = 10**8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    position: Int[Array, " terms"]
    count: int = field(metadata={"static": True})
    day: Float[Array, " terms"] | None = None


def events_of(event: Any, events: Any, year: Any, day: Any = None) -> Events | None:
    if event is None:
        for name, value in {"events": events, "day": day}.items():
            if value is not None:
                raise InputError(f"{name} needs event, the position of each term's event.")
        return None
    positions = known(event)
    if events is None:
        if positions is None:
            raise InputError("event is traced, so give events too, the number of events.")
        check_positions("event", event, MAX_EVENTS)
        events = int(positions.max(initial=0)) + 1
    count = arguments.size("events", events, MAX_EVENTS)
    check_positions("event", event, count)

    years = known(year)
    if positions is not None and years is not None and len(positions):
        year_of_event = np.zeros(count, years.dtype)
        year_of_event[positions] = years
        is_elsewhere = year_of_event[positions] != years
        if is_elsewhere.any():
            term = is_elsewhere.argmax()
            raise InputError(
                f"Event {positions[term]} is in year {years[term]} and in year "
                f"{year_of_event[positions[term]]}. Give each occurrence a position of its own."
            )
    if day is None:
        return Events(arguments.as_positions(event), count)
    days = known(day)
    if days is not None and (days.dtype.kind not in "fiu" or not np.isfinite(days).all()):
        raise InputError("day must hold a finite number for each term, on any scale.")
    return Events(arguments.as_positions(event), count, jnp.asarray(day).astype(float))


def programme_of(treaties: Iterable[Treaty], *, has_events: bool) -> Programme | None:
    """The treaties in order. What their known amounts show to be wrong is refused."""
    listed = list(treaties) if isinstance(treaties, Iterable) else [treaties]
    for treaty in listed:
        if not isinstance(treaty, Treaty):
            raise InputError(f"treaties must each be a Treaty, not {type(treaty).__name__}.")
        treaty.check()
        if any(np.ndim(getattr(treaty, name)) for name in AMOUNTS):
            raise InputError("Each amount of a Treaty must be one number. For several, use vmap.")
    if not listed:
        return None

    _refuse_unpayable([_known_part(treaty) for treaty in listed], has_events)
    programme = Programme.of(listed)
    if not has_events:
        return replace(programme, on_events=tuple(False for _ in listed))
    return programme


def _known_part(treaty: Treaty) -> Treaty:
    """The treaty in Python numbers, with the default in place of any amount that is traced."""
    amounts = {name: known(getattr(treaty, name)) for name in AMOUNTS}
    numbers = {name: float(amount) for name, amount in amounts.items() if amount is not None}
    return Treaty(**numbers, priority=treaty.priority)


def _refuse_unpayable(treaties: list[Treaty], has_events: bool) -> None:
    for position, treaty in enumerate(treaties):
        if treaty.has_occurrence_terms and not has_events:
            raise InputError(
                f"treaties[{position}] has terms for each occurrence, so it needs event, the "
                "position of each term's event. If each year is one event, pass event=year."
            )


def treaties_are_valid(programme: Programme) -> arguments.IsValid:
    """The checks of `Treaty.check` and `_refuse_unpayable`, for amounts that are traced."""
    faults = []
    for treaty, on_events in zip(programme.treaties, programme.on_events, strict=True):
        faults += [~is_valid for is_valid in treaty.amounts_in_range()]
        if not on_events:
            faults.append(bites(treaty.occ_attachment, treaty.occ_limit))
    return ~jnp.stack(faults).any()
