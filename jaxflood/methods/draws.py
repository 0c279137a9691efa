"""Draw every year of many replicates in one jitted batch."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, Key, UInt32

from jaxflood.errors import InputError
from jaxflood.kernel_cache import cached
from jaxflood.laws.base import envelope, uniforms
from jaxflood.laws.estimate import Estimate
from jaxflood.methods.base import Job
from jaxflood.methods.ranks import top
from jaxflood.methods.view import Losses, Tallies, View
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import seeded_key
from jaxflood.summary.blocks import SHAPE, conditioned
from jaxflood.summary.layout import Padded
from jaxflood.summary.moments import Moments

BYTES_PER_LOSS = 2600  # for its laws and their tables, however small the batch
TILE = 20  # replicates

T = TypeVar("T")
Keys = Key[Array, " pools"]
Numbers = UInt32[AnyArray, " pools"]
# Each law's draws, and any effective sample sizes.
Draws = tuple[list[Losses], Float[Array, "pools losses"] | None]


class Plan(NamedTuple):
    """What a kernel is compiled for."""

    draw: Callable[[Keys, Padded, "Plan"], Draws]
    bound: str  # or "" for the estimate
    precision: str
    hardware: Hardware
    pool: int = 1  # replicates for each key
    sums: bool | None = None  # unless None, the kernel takes the `top` years, with or without sums

    @classmethod
    def of(cls, job: Job, draw: Callable, bound: str) -> "Plan":
        return cls(draw, bound, job.options.precision, job.hardware)

    def laws(self, losses: Padded) -> list[Any]:
        """The lower and the upper envelope, or else the estimate."""
        moments, dtype = losses.moments, self.precision
        if not self.bound:
            return [Estimate.of(moments, dtype)]
        sides = [envelope(moments, self.bound, sign, dtype, losses.certificate) for sign in (-1, 1)]
        return jax.tree.map(lambda x: x.astype(dtype), sides)


def keys_of(seed: Any, numbers: Numbers) -> Keys:
    return jax.vmap(partial(jax.random.fold_in, seeded_key(seed)))(numbers)


def factor_values(key: Array, factor: int, event: Int[Array, " n"]) -> Float[Array, " n"]:
    """One replicate's value of a factor in each event, whatever else is drawn, in float32."""
    root = jax.random.fold_in(jax.random.fold_in(key, 2**32 - 1), factor)
    bits = jax.random.key_data(jax.vmap(partial(jax.random.fold_in, root))(event))[:, 0]
    below, above = uniforms(bits)
    return jnp.sign(above - below) * ndtri(jnp.minimum(below, above))


def by_inversion(keys: Keys, losses: Padded, plan: Plan) -> Draws:
    """One uniform for each loss drives every law. Any common factors are drawn first."""
    bits = jax.vmap(lambda key: jax.random.bits(key, losses.moments.mean.shape, jnp.uint32))(keys)
    if losses.twin is not None:
        bits = bits[:, losses.twin]
    if not losses.blocks:
        pairs = zip(plan.laws(losses), (bits, ~bits), strict=False)
        return [law.invert(each) for law, each in pairs], None
    given = conditioned(losses.moments, losses.blocks, Moments._fields if plan.bound else SHAPE)

    def replicate(item: tuple[Array, Array]) -> list[Array]:
        key, bits = item
        laws = plan.laws(Padded(given(partial(factor_values, key)), None))
        if not plan.bound:
            return [laws[0].invert(bits)]
        # Each law serves one draw, so a table of it would not pay.
        pairs = zip(laws, (bits, ~bits), strict=True)
        return [law.money(law.distance(*uniforms(each))) for law, each in pairs]

    # A CPU takes one replicate at a time, which fits its cache.
    at_once = len(keys) if plan.hardware.accelerator else None
    return jax.lax.map(replicate, (keys, bits), batch_size=at_once), None


def bytes_for_blocks(losses: Padded) -> int:
    """That one replicate takes while the sums are interpolated."""
    rows = sum(len(block.loss) * (4 ** len(block.axes) + 4) for block in losses.blocks)
    return 8 * len(Moments._fields) * (rows + 4 * len(losses.moments.mean) * bool(rows))


@partial(jax.jit, static_argnums=3)
def kernel(losses: Padded, seed: Array, numbers: Numbers, plan: Plan) -> Draws:
    """Every loss of the numbered pools."""

    def work(common: tuple[Padded, Array], numbers: Numbers) -> Draws:
        return plan.draw(keys_of(common[1], numbers), common[0], plan)

    return plan.hardware.share(work)((losses, seed), numbers)


@partial(jax.jit, static_argnums=2)
def finish(
    common: tuple[View, Array | None, Array], items: tuple[Losses, Losses | None], plan: "Plan"
) -> tuple[Losses, Tallies]:
    """The years, or their `top`, with any further losses added to the draws.

    It is apart from `kernel`, so that other treaties do not compile that again.
    """

    def work(common: tuple[View, Array | None, Array], items: tuple[Losses, Any]) -> Any:
        (view, year, ranks), (drawn, further) = common, items
        losses, each = drawn if further is None else drawn + further, partial(view.years, year=year)
        years, tallies = each(losses) if plan.hardware.accelerator else _in_tiles(each, losses)
        return years if plan.sums is None else top(years, ranks, plan.sums), tallies

    return plan.hardware.share(work)(common, items)


def _in_tiles(f: Callable[[Losses], T], losses: Losses) -> T:
    """`f` of a few replicates at a time, which fit a CPU's cache and go three times faster."""
    tiles = jnp.pad(losses, [(0, -len(losses) % TILE), (0, 0)]).reshape(-1, TILE, losses.shape[1])
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: len(losses)], jax.lax.map(f, tiles))


def draw(
    common: tuple[Padded, View, Any, Any], numbers: Numbers, further: Any, plan: Plan
) -> tuple[list[tuple[Losses, Tallies]], Array | None]:
    """Each law's years and tallies, and any effective sample sizes.

    `common` is on the devices. After the view come the seed, and any ranks.
    """
    (losses, view, seed, ranks), sums = common, plan.sums
    numbers, further = plan.hardware.put((numbers, further), split=True)
    sides, effective = cached(kernel)(losses, seed, numbers, plan._replace(sums=None))
    if view.is_plain and all(x is None for x in (losses.year, further, sums)):
        found: list[tuple[Losses, Tallies]] = [(x, np.zeros((len(x), 0))) for x in sides]
    else:
        last = Plan(by_inversion, "", "", plan.hardware, sums=sums)  # one for every law
        found = [cached(finish)((view, losses.year, ranks), (x, further), last) for x in sides]
    return found, effective


def even(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most` that cover `total`."""
    return -(-total // -(-total // max(most, 1)))


def batches(
    work: Callable[[Numbers], Any], pools: int, cost: int, losses: Padded, hardware: Hardware
) -> Iterator[tuple[Numbers, Any]]:
    """Do `work` in equal batches that fit, at `cost` bytes a pool. The last may run past the end.

    If a device runs out of memory all the same, the rest is done in batches of half the size.
    """
    tables = hardware.accelerator * BYTES_PER_LOSS * len(losses.moments.mean)
    done, devices, most = 0, len(hardware.devices), (hardware.memory - tables) // cost
    each = even(-(-pools // devices), most)
    while done < pools:
        numbers = np.arange(done, done + each * devices, dtype=np.uint32)
        try:
            found = jax.device_get(work(numbers))  # an error may come only now
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)):
                raise
            if each == 1:
                raise InputError(
                    f"The {hardware.name} has too little memory for the smallest batch of draws. "
                    "Free some, or use --precision float32, or set JAX_PLATFORMS=cpu."
                ) from None
            each = -(-each // 2)
        else:
            done += len(numbers)
            yield numbers, found
