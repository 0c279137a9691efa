"""The questions of `ranked`, answered for one side of a bound with no error left to estimate.

The devices evaluate blocks of points. The host chooses the points, and sums their staircases.
"""

import threading
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.laws.base import envelope
from jaxflood.methods import ranked
from jaxflood.methods.base import Job
from jaxflood.methods.catalogue import Catalogue, count_above
from jaxflood.methods.questions import Targets, chunk_for
from jaxflood.methods.ranked import Answer, Integrand
from jaxflood.numerics import staircase
from jaxflood.numerics.arrays import AnyArray, Scalar
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.staircase import Nodes, Pair
from jaxflood.summary.layout import Padded

GAP = 8e-3  # between a level's two staircases, over the distance between its roots
POINTS = 32  # in a block
BLOCKS = 128  # in one call, on each device
MAX_FIXED = 1024  # a sum over up to this many fixed losses is exact
# The two sides share their kernels. Taking turns to start one compiles it only once.
DISPATCH = threading.Lock()


class Blocks(NamedTuple):
    integrand: Int[AnyArray, " blocks"]
    rank: Int[AnyArray, " blocks"]  # 0 asks nothing
    s: Float[AnyArray, "blocks points"]


@partial(jax.jit, static_argnames=("bound", "precision"))
def prepare(losses: Padded, sign: Scalar, *, bound: str, precision: str) -> tuple[Catalogue, tuple]:
    """One side's catalogue, and what the host needs to know of it."""
    law = envelope(losses.moments, bound, sign, precision, losses.certificate)
    catalogue = Catalogue.of(law, losses.year)
    years = catalogue.by_year(catalogue.bottom), catalogue.by_year(catalogue.top)
    return catalogue, (years, catalogue.jumps, catalogue.neglected)


@partial(jax.jit, static_argnames="hardware")
def kernel(
    common: tuple[Catalogue, Scalar], blocks: Blocks, *, hardware: Hardware
) -> Float[Array, "blocks points"]:
    """Each block's integrand, with the most that counting can err by added outwards."""

    def work(common: tuple[Catalogue, Scalar], blocks: Blocks) -> Array:
        catalogue, sign = common

        def one(block: Blocks) -> Array:
            integrand, rank, s = map(jnp.asarray, block)
            count = count_above(catalogue, s, rank, chunk_for(hardware))
            return jnp.where(
                integrand == Integrand.TOP_SUM,
                jnp.clip(count.capped + sign * count.capped_error, 0, rank),
                jnp.clip(count.reaches + sign * count.reaches_error, 0, 1),
            )

        return jax.lax.map(lambda x: jax.lax.cond(x.rank > 0, one, lambda x: x.s, x), blocks)

    return hardware.share(work)(common, blocks)


class Side:
    """One side of a bound on some losses."""

    def __init__(self, job: Job, losses: Padded, bound: str, sign: int) -> None:
        self.hardware, self.sign = job.hardware, np.float64(sign)
        with DISPATCH:
            found = cached(prepare)(losses, self.sign, bound=bound, precision=job.options.precision)
        self.catalogue, self.years = found[0], job.summary.years
        (bottom, top), jumps, self.neglected = jax.device_get(found[1])
        self.bottom, self.top = np.sort([bottom, top])[:, ::-1]
        self.jumps, self.fixed = np.unique(jumps), np.unique(top[bottom == top])

    def evaluate(self, kinds: np.ndarray, ranks: np.ndarray, points: list[Nodes]) -> list[Nodes]:
        """Each integrand at its rank and its own points, which are best given in order."""
        lengths = np.array([len(x) for x in points])
        counts, devices = -(-lengths // POINTS), len(self.hardware.devices)
        filled = [np.append(x, x[-1:].repeat(-len(x) % POINTS)) for x in points]
        rows = (
            kinds.repeat(counts),
            ranks.repeat(counts),
            np.concatenate(filled).reshape(-1, POINTS),
        )
        calls, within = np.divmod(np.arange(counts.sum()), BLOCKS * devices)
        slots = calls, within % devices * BLOCKS + within // devices  # dealt like cards
        dealt = [np.zeros((calls[-1] + 1, BLOCKS * devices, *x.shape[1:]), x.dtype) for x in rows]
        for into, x in zip(dealt, rows, strict=True):
            into[slots] = x
        run = partial(cached(kernel), (self.catalogue, self.sign), hardware=self.hardware)
        with DISPATCH:
            found = [run(Blocks(*x)) for x in zip(*dealt, strict=True)]
        values = np.stack(jax.device_get(found))[slots].ravel()
        starts = (np.cumsum(counts) - counts) * POINTS
        return [values[start : start + n] for start, n in zip(starts, lengths, strict=True)]

    def ask(self, ranks: Int[np.ndarray, " ranks"], targets: Targets) -> dict[Integrand, Answer]:
        """Ask about each integrand at each rank. The areas are already on the safe side."""
        kinds, at = np.repeat(list(targets), len(ranks)), np.tile(ranks, len(targets))
        aims = np.repeat(np.array(list(targets.values()), float), len(ranks), axis=0)
        sums = kinds == Integrand.TOP_SUM
        # Outside [start, end], the ends of the years' ranges already decide the answer.
        start, end = self.bottom[at - 1], self.top[np.where(sums, 0, at - 1)]
        known = start * np.where(sums, at, 1)
        # At short periods a point costs the most, and the bracket is the widest anyway.
        gap = GAP * np.minimum(1 + 20 * at / self.years, 3)
        stairs = staircase.climb(
            partial(self.evaluate, kinds, at),
            [self._first_nodes(*x) for x in zip(start, end, strict=True)],
            self.jumps,
            aims,
            [partial(_tolerances, *x) for x in zip(sums, gap, known, end, strict=True)],
        )
        area = known + [x.most if self.sign > 0 else x.least for x in stairs]
        below, above = np.stack([x.roots(aim) for x, aim in zip(stairs, aims, strict=True)], 1)
        found = (area, (area > 0) * self.neglected, below, above)
        return {kind: Answer(*(x[kinds == kind] for x in found)) for kind in targets}

    def _first_nodes(self, start: float, end: float) -> Nodes:
        fixed = self.fixed[(self.fixed > start) & (self.fixed <= end)]
        exact = staircase.around(fixed if len(fixed) <= MAX_FIXED else fixed[:0])
        return np.union1d(np.linspace(start, end, POINTS), exact)


def _tolerances(
    is_sum: bool, gap: float, known: float, end: float, area: float, below: Pair, above: Pair
) -> tuple[float, Pair]:
    total, spread = known + area, above[1] - below[0]
    if is_sum:
        return gap * total / 25, np.full(2, np.inf)
    for_roots = np.clip(spread, above / 1e5, above / 25) + end * 1e-30
    return gap * min(max(spread, total / 1000), total / 25), ranked.TOLERANCE * for_roots
