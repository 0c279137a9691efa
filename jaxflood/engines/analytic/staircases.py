"""Integrate over the ranked years' laws between two staircases, which leaves no error to estimate.

The devices evaluate blocks of points. The host chooses the points, and sums their staircases.
"""

import threading
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.engines.analytic import order_statistics
from jaxflood.engines.analytic.exceedances import YearLaws, chunk_for, count_above
from jaxflood.engines.analytic.order_statistics import Integrand, Integrated
from jaxflood.engines.analytic.quadrature import Targets
from jaxflood.engines.problem import Problem
from jaxflood.kernel_cache import cached
from jaxflood.laws.base import envelope
from jaxflood.numerics import staircase
from jaxflood.numerics.arrays import AnyArray, Scalar
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.staircase import Nodes, Pair
from jaxflood.summary.layout import PaddedLosses

GAP = 8e-3  # between a level's two staircases, over the distance between its roots
POINTS = 32  # in a block
BLOCKS = 128  # in one call, on each device
MAX_FIXED = 1024  # a sum over up to this many fixed losses is exact
# The two sides share their kernels. Taking turns to start one compiles it only once.
_TURN = threading.Lock()


class Blocks(NamedTuple):
    """Points at which to evaluate an integrand."""

    integrand: Int[AnyArray, " blocks"]
    rank: Int[AnyArray, " blocks"]  # 0 asks for nothing
    s: Float[AnyArray, "blocks points"]


class Outline(NamedTuple):
    """What the host needs to know of the years' laws. See `YearLaws`."""

    bottoms: Float[AnyArray, " years"]
    tops: Float[AnyArray, " years"]
    jumps: Float[AnyArray, " ends"]
    neglected: Float[AnyArray, ""]


@partial(jax.jit, static_argnames=("bound", "precision"))
def prepare(
    losses: PaddedLosses, sign: Scalar, *, bound: str, precision: str
) -> tuple[YearLaws, Outline]:
    law = envelope(losses.moments, bound, sign, precision, losses.certificate)
    laws = YearLaws.of(law, losses.year)
    outline = Outline(laws.by_year(laws.bottom), laws.by_year(laws.top), laws.jumps, laws.neglected)
    return laws, outline


@partial(jax.jit, static_argnames="hardware")
def kernel(
    common: tuple[YearLaws, Scalar], blocks: Blocks, *, hardware: Hardware
) -> Float[Array, "blocks points"]:
    """Each block's integrand, with the most that counting can err by added outwards."""

    def on_device(common: tuple[YearLaws, Scalar], blocks: Blocks) -> Array:
        laws, sign = common

        def evaluate(block: Blocks) -> Array:
            integrand, rank, s = map(jnp.asarray, block)
            count = count_above(laws, s, rank, chunk_for(hardware))
            top_sum = jnp.clip(count.capped + sign * count.capped_error, 0, rank)
            level = jnp.clip(count.reaches + sign * count.reaches_error, 0, 1)
            return jnp.where(integrand == Integrand.TOP_SUM, top_sum, level)

        def evaluate_if_asked(block: Blocks) -> Array:
            return jax.lax.cond(block.rank > 0, evaluate, lambda block: block.s, block)

        return jax.lax.map(evaluate_if_asked, blocks)

    return hardware.share(on_device)(common, blocks)


class Side:
    """The lower side of a bound on some losses for `sign` -1, or the upper side for 1."""

    def __init__(self, problem: Problem, losses: PaddedLosses, bound: str, sign: int) -> None:
        self.hardware = problem.hardware
        self.years = problem.summary.years
        self.sign = np.float64(sign)
        with _TURN:
            self.laws, outline = cached(prepare)(
                losses, self.sign, bound=bound, precision=problem.request.precision
            )
        outline = jax.device_get(outline)
        self.bottoms = np.sort(outline.bottoms)[::-1]
        self.tops = np.sort(outline.tops)[::-1]
        self.jumps = np.unique(outline.jumps)
        self.fixed_losses = np.unique(outline.tops[outline.bottoms == outline.tops])
        self.neglected = outline.neglected

    def integrate(
        self, ranks: Int[np.ndarray, " ranks"], targets: Targets
    ) -> dict[Integrand, Integrated]:
        """Each integrand at each rank. The areas are already on the safe side."""
        integrand = np.repeat(list(targets), len(ranks))
        rank = np.tile(ranks, len(targets))
        target = np.repeat(np.array(list(targets.values()), float), len(ranks), axis=0)
        is_sum = integrand == Integrand.TOP_SUM
        # Outside [start, end], the ends of the years' ranges already decide the integrand.
        start = self.bottoms[rank - 1]
        end = self.tops[np.where(is_sum, 0, rank - 1)]
        known_area = start * np.where(is_sum, rank, 1)
        # At short periods a point costs the most, and the bracket is the widest anyway.
        gap = GAP * np.minimum(1 + 20 * rank / self.years, 3)

        every = range(len(rank))
        stairs = staircase.refine(
            partial(self.evaluate, integrand, rank),
            [self._first_nodes(start[i], end[i]) for i in every],
            self.jumps,
            target,
            [_Tolerance(is_sum[i], gap[i], known_area[i], end[i]).allowed for i in every],
        )
        area = known_area + [stair.most if self.sign > 0 else stair.least for stair in stairs]
        below, above = np.stack([stairs[i].roots(target[i]) for i in every], axis=1)
        integrated = Integrated(area, np.where(area > 0, self.neglected, 0), below, above)
        return {
            kind: Integrated(*(field[integrand == kind] for field in integrated))
            for kind in targets
        }

    def evaluate(
        self, integrands: np.ndarray, ranks: np.ndarray, points: list[Nodes]
    ) -> list[Nodes]:
        """Each integrand at its rank and its own points, which are best given in order."""
        lengths = np.array([len(nodes) for nodes in points])
        block_counts = -(-lengths // POINTS)
        filled = [np.append(nodes, nodes[-1:].repeat(-len(nodes) % POINTS)) for nodes in points]
        blocks = Blocks(
            integrand=integrands.repeat(block_counts),
            rank=ranks.repeat(block_counts),
            s=np.concatenate(filled).reshape(-1, POINTS),
        )
        values = self._run(blocks).ravel()
        starts = (np.cumsum(block_counts) - block_counts) * POINTS
        return [values[start : start + n] for start, n in zip(starts, lengths, strict=True)]

    def _run(self, blocks: Blocks) -> Float[np.ndarray, "blocks points"]:
        """Deal the blocks to the devices like cards, in calls of one shape."""
        devices = len(self.hardware.devices)
        call, within = np.divmod(np.arange(len(blocks.rank)), BLOCKS * devices)
        slot = within % devices * BLOCKS + within // devices
        calls = call[-1] + 1

        def dealt(field: np.ndarray) -> np.ndarray:
            table = np.zeros((calls, BLOCKS * devices, *field.shape[1:]), field.dtype)
            table[call, slot] = field
            return table

        run = partial(cached(kernel), (self.laws, self.sign), hardware=self.hardware)
        by_call = zip(*map(dealt, blocks), strict=True)  # type: ignore[arg-type]
        with _TURN:
            started = [run(Blocks._make(fields)) for fields in by_call]
        return np.stack(jax.device_get(started))[call, slot]

    def _first_nodes(self, start: float, end: float) -> Nodes:
        nodes = np.linspace(start, end, POINTS)
        fixed = self.fixed_losses[(self.fixed_losses > start) & (self.fixed_losses <= end)]
        if len(fixed) > MAX_FIXED:
            return np.unique(nodes)
        return np.union1d(nodes, staircase.around(fixed))


class _Tolerance(NamedTuple):
    """How closely one integral is wanted."""

    is_sum: bool
    gap: float
    known_area: float
    end: float

    def allowed(self, area: float, below: Pair, above: Pair) -> tuple[float, Pair]:
        """The gap in the area, and in each root, given what is known of them so far."""
        total = self.known_area + area
        if self.is_sum:
            return self.gap * total / 25, np.full(2, np.inf)
        spread = above[1] - below[0]
        for_area = min(max(spread, total / 1000), total / 25)
        for_roots = np.clip(spread, above / 1e5, above / 25) + self.end * 1e-30
        return self.gap * for_area, order_statistics.TOLERANCE * for_roots
