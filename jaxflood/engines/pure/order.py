"""The order of each year's events in `estimate_level`, where days and amounts may be traced."""

from math import inf

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxflood.financial.sequencing import Sequencing, Stage
from jaxflood.financial.treaties import Programme
from jaxflood.numerics.tracing import known

_STREAM = 2**32 - 1  # keeps the order's key apart from those of the losses


def sequencing_of(programme: Programme, curve: str) -> Sequencing | None:
    """A traced amount might be anything, so with one it is None only if no amount could matter."""
    if _is_known(programme):
        amounts = jax.tree.map(lambda amount: float(known(amount)), programme)  # type: ignore[arg-type]
        return Sequencing.of(amounts, ranks_events=curve == "oep")
    aggregates = tuple(treaty.has_aggregate_terms for treaty in programme.treaties)
    pairs = zip(programme.on_events, programme.after_aggregate, strict=True)
    if not any(map(all, pairs)) and not (curve == "oep" and any(aggregates)):
        return None
    stages = (
        Stage(tuple(positions), is_crowded=False, can_fall=False)
        for positions in programme.by_priority()
    )
    return Sequencing(tuple(stages), aggregates, needs_order=True)


def _is_known(programme: Programme) -> bool:
    return all(known(amount) is not None for amount in jax.tree.leaves(programme))


def order_matters(programme: Programme, curve: str) -> Bool[Array, ""]:
    """Whether the amounts, once they are known, need the order that `sequencing_of` allowed for."""
    reasons = [jnp.array(False)]
    for earlier in programme.treaties:
        has_aggregate_terms = bites(earlier.agg_attachment, earlier.agg_limit)
        if curve == "oep":
            reasons.append(has_aggregate_terms)
        for later in programme.treaties:
            if earlier.priority < later.priority:
                reasons.append(has_aggregate_terms & bites(later.occ_attachment, later.occ_limit))
    return jnp.stack(reasons).any()


def bites(attachment: Array, limit: Array) -> Array:
    return (attachment > 0) | (limit < inf)


def draw_order(
    key: Array, year: Int[Array, " losses"], day: Float[Array, " losses"] | None, replicates: int
) -> Int[Array, "replicates losses"]:
    """By year, then by any day, and then at random."""
    shape = replicates, len(year)
    chance = jax.random.bits(jax.random.fold_in(key, _STREAM), shape, jnp.uint32)
    columns = [year] if day is None else [day, year]
    return jnp.lexsort([chance, *(jnp.broadcast_to(column, shape) for column in columns)])
