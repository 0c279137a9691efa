"""Check the events and the treaties that `estimate_level` is given."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxflood.engines.pure import arguments
from jaxflood.errors import InputError
from jaxflood.financial import monotonicity
from jaxflood.financial.treaties import AMOUNTS, Programme, Treaty
from jaxflood.losses.given import check_positions
from jaxflood.numerics.arrays import floats
from jaxflood.numerics.tracing import known

MAX_EVENTS = 10**8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    position: Int[Array, " terms"]
    count: int = field(metadata={"static": True})


def events_of(event: Any, events: Any, year: Any) -> Events | None:
    if event is None:
        if events is not None:
            raise InputError("events needs event, the position of each term's event.")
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
    return Events(arguments.as_positions(event), count)


def programme_of(treaties: Iterable[Treaty], *, has_events: bool, curve: str) -> Programme | None:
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

    _refuse_unpayable([_known_part(treaty) for treaty in listed], has_events, curve)
    if all(known(amount) is not None for amount in jax.tree.leaves(listed)):
        _refuse_overlap([_known_part(treaty) for treaty in listed])
    programme = Programme.of(listed)
    if not has_events:
        programme = replace(programme, on_events=tuple(False for _ in listed))
    return jax.tree.map(lambda amount: floats(amount)[0], programme)


def _known_part(treaty: Treaty) -> Treaty:
    """The treaty in Python numbers, with the default in place of any amount that is traced."""
    amounts = {name: known(getattr(treaty, name)) for name in AMOUNTS}
    numbers = {name: float(amount) for name, amount in amounts.items() if amount is not None}
    return Treaty(**numbers, priority=treaty.priority)


def _refuse_unpayable(treaties: list[Treaty], has_events: bool, curve: str) -> None:
    for position, treaty in enumerate(treaties):
        if treaty.has_occurrence_terms and not has_events:
            raise InputError(
                f"treaties[{position}] has terms for each occurrence, so it needs event, the "
                "position of each term's event. If each year is one event, pass event=year."
            )
        if treaty.has_aggregate_terms and curve == "oep":
            raise InputError(
                f"treaties[{position}] has aggregate terms, so the net OEP depends on the order "
                "of events. Use --curve aep."
            )
    for earlier, later in monotonicity.order_dependent(treaties):
        raise InputError(
            f"treaties[{later}] puts occurrence terms after the aggregate terms of "
            f"treaties[{earlier}], so the net loss would depend on the order of events. "
            "Give them one priority."
        )


def _refuse_overlap(treaties: list[Treaty]) -> None:
    for positions in monotonicity.overlapping(treaties):
        raise InputError(
            f"The treaties at {positions} share a priority and overlap, so they cede more than "
            "100% of a loss. Part the layers, lower their shares, or let one inure to the other."
        )


def treaties_are_valid(programme: Programme, curve: str) -> arguments.IsValid:
    """The checks of `Treaty.check` and `_refuse_unpayable`, for amounts that are traced."""
    faults = []
    for treaty, on_events in zip(programme.treaties, programme.on_events, strict=True):
        faults += [~is_valid for is_valid in treaty.amounts_in_range()]
        on_occurrences = _bites(treaty.occ_attachment, treaty.occ_limit)
        if not on_events:
            faults.append(on_occurrences)
        if curve == "oep":
            faults.append(_bites(treaty.agg_attachment, treaty.agg_limit))
        for earlier in programme.treaties:
            if earlier.priority < treaty.priority:
                faults.append(on_occurrences & _bites(earlier.agg_attachment, earlier.agg_limit))
    return ~jnp.stack(faults).any()


def _bites(attachment: Array, limit: Array) -> Array:
    return (attachment > 0) | (limit < inf)
