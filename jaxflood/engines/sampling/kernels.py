"""The jitted kernels that draw every loss of many replicates at once, and make years of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, UInt32

from jaxflood.engines.kept import Kept
from jaxflood.engines.ranking.equal import Top, top
from jaxflood.engines.sampling.strata import LOSSES, Strata, normal_scores
from jaxflood.financial.annual import Accounting, Annual, Catalogues, Orders
from jaxflood.kernel_cache import cached
from jaxflood.laws.base import envelope, uniforms
from jaxflood.laws.estimate import Estimate
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import seeded_key
from jaxflood.summary.blocks import ESTIMATE_FIELDS, conditioned
from jaxflood.summary.layout import PaddedLosses
from jaxflood.summary.moments import Moments

ESTIMATE = "estimate"  # the law that is drawn from in place of a bound's two
TILE = 20  # replicates that fit a CPU's cache

T = TypeVar("T")
Keys = Key[Array, " pools"]
PoolNumbers = UInt32[AnyArray, " pools"]  # a pool is the replicates that share one key
Losses = Float[Array, "replicates losses"]


class Draws(NamedTuple):
    by_law: list[Losses]
    """From the lower and the upper law of a bound, or from the estimate's alone."""
    effective_size: Float[Array, "pools losses"] | None = None
    """For a sampler that weighs its draws."""


class Plan(NamedTuple):
    """What a kernel is compiled for."""

    sampler: Callable[..., Draws]
    """`by_strata`, or one that takes a key for each pool, as `by_inversion` does."""
    law: str
    """The name of a bound, or `ESTIMATE`."""
    precision: str
    hardware: Hardware
    pool: int = 1
    """Replicates for each key."""

    def laws(self, losses: PaddedLosses) -> list[Any]:
        """The lower and the upper envelope, or else the estimate."""
        dtype = self.precision
        if self.law == ESTIMATE:
            return [Estimate.of(losses.moments, dtype)]
        sides = [
            envelope(losses.moments, self.law, sign, dtype, losses.certificate) for sign in (-1, 1)
        ]
        return jax.tree.map(lambda field: field.astype(dtype), sides)


class Inputs(NamedTuple):
    """What every batch of draws needs. It is put on the devices once."""

    losses: PaddedLosses
    accounting: Accounting
    strata: Strata
    ranks: Int[AnyArray, " ranks"] | None = None
    """With these, the device ranks the years too, and gives back only their `Top`."""


class Ranked(NamedTuple):
    """As `Catalogues`, with only the largest years."""

    top: Top
    means: Annual[AnyArray]


class DrawnYears(NamedTuple):
    by_law: list[Any]
    """`Catalogues`, or `Ranked` if the inputs have ranks."""
    effective_size: Float[Array, "pools losses"] | None


def keys_of(seed: Any, numbers: PoolNumbers) -> Keys:
    return jax.vmap(partial(jax.random.fold_in, seeded_key(seed)))(numbers)


def factor_values(key: Array, factor: int, event: Int[Array, " n"]) -> Float[Array, " n"]:
    """One replicate's value of a factor in each event, whatever else is drawn, in float32."""
    factor_key = jax.random.fold_in(jax.random.fold_in(key, 2**32 - 1), factor)
    event_keys = jax.vmap(partial(jax.random.fold_in, factor_key))(event)
    return normal_scores(jax.random.key_data(event_keys)[:, 0])


def by_inversion(keys: Keys, losses: PaddedLosses, plan: Plan) -> Draws:
    """The paper's direct sampler, with independent random numbers from each replicate's key."""
    shape = losses.moments.mean.shape
    bits = jax.vmap(lambda key: jax.random.bits(key, shape, jnp.uint32))(keys)
    return _invert(losses, plan, bits, keys, factor_values)


def by_strata(strata: Strata, replicates: PoolNumbers, losses: PaddedLosses, plan: Plan) -> Draws:
    """The same sampler, with stratified random numbers."""

    def stratified_factor(replicate: Array, factor: int, event: Array) -> Array:
        return normal_scores(strata.bits_of_one(replicate, factor, event))

    replicates = jnp.asarray(replicates)
    bits = strata.bits(replicates, LOSSES, jnp.arange(len(losses.moments.mean), dtype=jnp.int32))
    return _invert(losses, plan, bits, replicates, stratified_factor)


def _invert(
    losses: PaddedLosses, plan: Plan, bits: Array, replicates: Array, factors: Callable[..., Array]
) -> Draws:
    """One uniform for each loss drives every law. Any common factors are drawn first.

    `factors(replicate, factor, events)` gives a factor's values in one of `replicates`.
    """
    if losses.twin is not None:
        bits = bits[:, losses.twin]
    if losses.blocks:
        return _given_factors(losses, plan, bits, replicates, factors)
    if plan.law == ESTIMATE:
        (estimate,) = plan.laws(losses)
        return Draws([estimate.invert(bits)])
    # The upper law counts its chances from the other end, so it takes 1 - u.
    lower, upper = plan.laws(losses)
    return Draws([lower.invert(bits), upper.invert(~bits)])


def _given_factors(
    losses: PaddedLosses, plan: Plan, bits: Array, replicates: Array, factors: Callable[..., Array]
) -> Draws:
    fields = ESTIMATE_FIELDS if plan.law == ESTIMATE else Moments._fields
    moments_given = conditioned(losses.moments, losses.blocks, fields)

    def one_replicate(randomness: tuple[Array, Array]) -> list[Array]:
        replicate, bits = randomness
        moments = moments_given(partial(factors, replicate))
        laws = plan.laws(PaddedLosses(moments, year=None))
        if plan.law == ESTIMATE:
            return [laws[0].invert(bits)]
        # Each law serves one draw, so the table behind `invert` would not pay.
        lower, upper = laws
        return [
            lower.loss_at(lower.distance(*uniforms(bits))),
            upper.loss_at(upper.distance(*uniforms(~bits))),
        ]

    # A CPU takes one replicate at a time, which fits its cache.
    at_once = len(bits) if plan.hardware.accelerator else None
    return Draws(jax.lax.map(one_replicate, (replicates, bits), batch_size=at_once))


@partial(jax.jit, static_argnames="plan")
def losses_kernel(
    losses: PaddedLosses, strata: Strata, numbers: PoolNumbers, *, plan: Plan
) -> Draws:
    """Every loss of the numbered pools."""

    def on_device(common: tuple[PaddedLosses, Strata], numbers: PoolNumbers) -> Draws:
        losses, strata = common
        if plan.sampler is by_strata:
            return by_strata(strata, numbers, losses, plan)
        return plan.sampler(keys_of(strata.seed, numbers), losses, plan)

    return plan.hardware.share(on_device)((losses, strata), numbers)


@partial(jax.jit, static_argnames=("hardware", "tvar"))
def years_kernel(
    accounting: Accounting,
    year: Array | None,
    ranks: Array | None,
    ends: list[Losses],
    claims: Losses | None,
    order: Orders | None,
    *,
    hardware: Hardware,
    tvar: bool,
) -> list[Catalogues] | list[Ranked]:
    """The years that one law's losses make, or both ends of those between two laws.

    Any `claims` that were drawn apart are added first. It is apart from `losses_kernel`, so that
    other treaties do not compile that again.
    """

    def on_device(common: tuple, drawn: tuple) -> list[Catalogues] | list[Ranked]:
        accounting, year, ranks = common
        ends, claims, order = drawn
        if claims is not None:
            ends = [losses + claims for losses in ends]

        def enclose(tile: tuple[list[Losses], Orders | None]) -> list[Catalogues]:
            ends, order = tile
            return accounting.enclose(ends, year, order)

        drawn = ends, order
        by_end = enclose(drawn) if hardware.accelerator else _in_tiles(enclose, drawn)
        if ranks is None:
            return by_end
        return [Ranked(top(end.years, ranks, sums=tvar), end.means) for end in by_end]

    return hardware.share(on_device)((accounting, year, ranks), (ends, claims, order))


def _in_tiles(function: Callable[[Any], T], drawn: Any) -> T:
    """Apply `function` to a few replicates at a time, which goes three times faster on a CPU."""
    replicates, width = jax.tree.leaves(drawn)[0].shape

    def tiled(array: Array) -> Array:
        padded = jnp.pad(array, [(0, -replicates % TILE), (0, 0)], mode="edge")
        return padded.reshape(-1, TILE, width)

    by_tile = jax.lax.map(function, jax.tree.map(tiled, drawn))
    return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2)[:replicates], by_tile)


def draw(
    inputs: Inputs,
    numbers: PoolNumbers,
    *,
    plan: Plan,
    claims: np.ndarray | None = None,
    order: Orders | None = None,
    tvar: bool = False,
    kept: Kept | None = None,
) -> DrawnYears:
    """The numbered pools, from each of the plan's laws. `tvar` matters only with ranks."""
    hardware = plan.hardware
    year = inputs.losses.year
    name = plan, int(numbers[0]), len(numbers), claims is None
    numbers, claims, order = hardware.put((numbers, claims, order), split=True)
    make = partial(cached(losses_kernel), inputs.losses, inputs.strata, numbers, plan=plan)
    draws = kept.get(name, make) if kept else make()

    def years_of(ends: list[Losses]) -> list[Any]:
        losses_are_years = year is None and claims is None
        if losses_are_years and inputs.ranks is None and inputs.accounting.only_ranks:
            return [Catalogues(losses, Annual(np.zeros((len(losses), 0)))) for losses in ends]
        return cached(years_kernel)(
            inputs.accounting, year, inputs.ranks, ends, claims, order, hardware=hardware, tvar=tvar
        )

    if inputs.accounting.sequencing:  # a figure may fall as a loss rises, so it needs both laws
        by_law = years_of(draws.by_law)
    else:
        by_law = [years for losses in draws.by_law for years in years_of([losses])]
    if plan.law != ESTIMATE and inputs.ranks is None:  # a bound needs only their means
        by_law = [catalogues._replace(recoveries=()) for catalogues in by_law]
    return DrawnYears(by_law, draws.effective_size)
