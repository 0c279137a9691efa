"""The paper's sampling-importance-resampling from a bound, with Bernstein's as the proposal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxflood.engines.sampling.engine import SamplingEngine
from jaxflood.engines.sampling.kernels import Draws, Keys, Plan
from jaxflood.engines.sampling.memory import even_size
from jaxflood.laws.base import uniforms
from jaxflood.laws.paper import QUICK_STEPS, Chernoff, level_of
from jaxflood.numerics import chernoff
from jaxflood.numerics.arrays import index_type
from jaxflood.numerics.platforms import running_sum, unfused
from jaxflood.summary.layout import PaddedLosses

TILE = 64  # losses that fit a CPU's cache
POOL = 1024  # the most proposals that are weighed against each other
POOL_DRAWS = 2**23  # bounds a pool's memory. Fixed, so that a result does not depend on the device
MIN_POOL = 64


class Resampled(NamedTuple):
    draws: Float[Array, "size losses"]
    effective_size: Float[Array, " losses"]


def by_resampling(keys: Keys, losses: PaddedLosses, plan: Plan) -> Draws:
    """`plan.pool` replicates of both sides for each key."""
    lower_law, upper_law = plan.laws(losses)
    at_once = plan.hardware.accelerator

    def both_sides(key: Array) -> tuple[Resampled, Resampled]:
        lower_key, upper_key = jax.random.split(key)
        return (
            sample(lower_key, lower_law, plan.pool, at_once),
            sample(upper_key, upper_law, plan.pool, at_once),
        )

    lower, upper = jax.vmap(both_sides)(keys) if at_once else jax.lax.map(both_sides, keys)
    return Draws(
        by_law=[jax.lax.collapse(side.draws, 0, 2) for side in (lower, upper)],
        effective_size=jnp.minimum(lower.effective_size, upper.effective_size),
    )


class Sir(SamplingEngine):
    bound_names = ("b2", "b1", "b3", "bennett")
    bytes_per_draw = 128
    sampler = staticmethod(by_resampling)

    def pool(self, replicates: int, losses: int) -> int:
        return pool_size(replicates, losses)


def pool_size(replicates: int, losses: int) -> int:
    """How many proposals are weighed against each other."""
    return even_size(replicates, min(POOL, max(POOL_DRAWS // losses, MIN_POOL)))


def resample(
    weights: Float[Array, "size losses"], u: Float[Array, " losses"]
) -> Int[Array, "size losses"]:
    """Residual resampling of each column, with a systematic second stage.

    Draw j is kept floor(M w_j) times, or once more with the chance of its residual. The indices
    come back in order. `u` holds a uniform in [0, 1) for each column.
    """
    size, losses = weights.shape
    index = index_type((size + 1) * losses)
    cumulative = running_sum(weights)
    ends = jnp.floor(cumulative * (size / cumulative[-1]) + u).astype(jnp.int32)
    # Rounding must not leave a last slot to a draw of no weight.
    ends = jnp.where(cumulative >= cumulative[-1], size, ends)
    slots = ends.astype(index) * losses + jnp.arange(losses, dtype=index)
    steps = jnp.zeros(size * losses, jnp.int32).at[slots].add(1, mode="drop")
    return running_sum(steps.reshape(size, losses))


def sample(key: Array, law: Chernoff, size: int, at_once: bool) -> Resampled:
    """A GPU takes the losses all `at_once`. A CPU takes tiles of them, for the same draws."""
    keys = jax.random.split(key, len(law.mean))
    if at_once:
        return _sample(keys, law, size)

    def sample_tile(tile: tuple[Array, Chernoff]) -> Resampled:
        keys, law = tile
        return _sample(keys, law, size)

    tiles = jax.tree.map(lambda array: array.reshape(-1, TILE), (keys, law))
    by_tile = jax.lax.map(sample_tile, tiles)
    return Resampled(by_tile.draws.swapaxes(0, 1).reshape(size, -1), by_tile.effective_size.ravel())


def _sample(keys: Array, law: Chernoff, size: int) -> Resampled:
    losses = law.mean.shape[0]
    dtype = law.sign.dtype
    # Each loss has bits for its proposals, then for its resampling, then for its rotation.
    bits = jax.vmap(lambda key: jax.random.bits(key, (size + 2,), jnp.uint32), out_axes=1)(keys)

    def propose(bits: Array) -> tuple[Array, Array]:
        level = level_of(*uniforms(bits[:size])).astype(dtype)
        return level, chernoff.quantile("bernstein", level, law.tail)

    # A density is its survival function times its hazard. Bernstein's survival is exp(-level).
    level, proposals = unfused(propose, bits)
    log_tail, hazard = law.log_tail_and_hazard(proposals)
    _, proposal_hazard = chernoff.log_tail_and_hazard("bernstein", proposals, law.tail, QUICK_STEPS)
    weights = jnp.exp(log_tail + level).astype(float) * (hazard / proposal_hazard)
    weights += jnp.finfo(weights.dtype).tiny ** 0.25  # so that they cannot all underflow
    chosen = resample(weights, bits[size].astype(float) * 2.0**-32)

    # Copies of a draw sit side by side in every year. A random rotation unties the years.
    rotation = (bits[size + 1] % size).astype(jnp.int32)
    slot = jnp.arange(size, dtype=jnp.int32)[:, None] - rotation
    slot = jnp.where(slot < 0, slot + size, slot)
    column = jnp.arange(losses, dtype=index_type(size * losses))

    def pick(values: Array, rows: Array) -> Array:
        flat = rows.astype(column.dtype) * losses + column
        return values.ravel().at[flat].get(mode="promise_in_bounds")

    draws = law.loss_at(pick(proposals, pick(chosen, slot)))
    return Resampled(draws, effective_size=weights.sum(0) ** 2 / (weights**2).sum(0))
