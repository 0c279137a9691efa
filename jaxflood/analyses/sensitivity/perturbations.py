"""The paper's sensitivity study: return levels under perturbed damage ratios."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflood.losses.factors import Axis
from jaxflood.losses.terms import Terms
from jaxflood.engines.base import Job
from jaxflood.engines.sampling.kernels import even
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.numerics import ragged
from jaxflood.numerics.hardware import HOST_MEMORY
from jaxflood.numerics.settings import seeded_key
from jaxflood.summary.blocks import Block, place
from jaxflood.summary.certificates import Partition
from jaxflood.summary.layout import (
    Padded,
    certified,
    from_parts,
    loss_of_cell,
    padded,
    padded_size,
    positions,
)
from jaxflood.summary.moments import (
    RULES,
    Moments,
    Totals,
    accumulate,
    contributions,
    merge_into,
    no_totals,
    unpacked,
)
from jaxflood.summary.nodes import Pairs
from jaxflood.summary.stream import prefetched, summarise_locally
from jaxflood.summary.tiles import slices

ROWS = 2**14  # at a time
BYTES_PER_LOSS = 4 * 8 * len(Moments._fields)  # the totals, and their copies


class Scenario(NamedTuple):
    name: str
    shift: float
    coin: bool  # whether each risk moves up or down at random
    rise: float = 0.0  # of every depth
    correlation: float | None = None  # in place of the model's own


PAPER = {
    "P0": Scenario("P0", 0.0, False),
    "P1": Scenario("P1", 0.05, False),
    "P2": Scenario("P2", -0.05, False),
    "P3": Scenario("P3", 0.05, True),
    "P4": Scenario("P4", 0.25, True),
}


@jax.jit
def coins(seed: Array, number: Array, risk: Array) -> Array:
    """Whether each risk moves up in one perturbation."""
    root = jax.random.fold_in(seeded_key(seed), 2**32 - 1)  # apart from the samplers' keys
    flip = jax.vmap(partial(jax.random.fold_in, jax.random.fold_in(root, number)))
    return jax.random.key_data(flip(risk))[:, 0] % 2 == 1


@partial(jax.jit, static_argnames="at_once", donate_argnames="totals")
def add_rows(
    totals: Totals,
    seed: Array,
    numbers: Array,
    rows: tuple[Array, Array, Terms, Terms],
    at_once: int,
) -> Totals:
    """Add rows to the totals of each numbered perturbation. A risk's coin serves all its rows."""
    index, risk, heads, tails = rows
    if_heads, if_tails = contributions(heads), contributions(tails)

    def one(item: tuple[Array, Totals]) -> Totals:
        number, mine = item
        coin = coins(seed, number, risk)
        return accumulate(mine, jax.tree.map(partial(jnp.where, coin), if_heads, if_tails), index)

    return jax.lax.map(one, (numbers, totals), batch_size=at_once)


def perturbations(model: Model, job: Job, scenario: Scenario, count: int) -> Iterator[Padded]:
    """The summary under each perturbation. As many as fit in memory share a pass over the rows."""
    base, options, hardware = job.losses, job.options, job.hardware
    if scenario.rise:
        yield certified(summarise_locally(_deeper(model, scenario.rise)), job.layout)
        return
    if not scenario.shift:
        yield from [base] * count
        return
    if base.blocks:
        yield from _correlated(model, job, scenario, count)
        return
    partition = Partition(job.summary, loss_of_cell(job.summary, options.curve))
    size = padded_size(len(partition.owner))
    block = int(np.clip(hardware.memory // (max(size, ROWS // 8) * BYTES_PER_LOSS), 1, count))
    at_once = min(block, hardware.memory // (ROWS * BYTES_PER_LOSS)) if hardware.accelerator else 1
    for first in range(0, count, block):
        numbers = np.arange(first, first + block, dtype=np.uint32)
        totals = no_totals((block, size), float)
        for batch in prefetched(model.batches()):
            move = partial(batch.losses.shifted, balanced=scenario.coin)
            heads = move(scenario.shift).terms()
            tails = move(-scenario.shift).terms() if scenario.coin else heads
            index = positions(batch.cells, job.summary, options.curve)[batch.cell]
            part = partition.part(index, heads).astype(np.int32)
            rows = (part, batch.risk.astype(np.uint32), heads, tails)
            for _, piece in slices(rows, len(index), ROWS):
                totals = add_rows(totals, options.seed, numbers, piece, max(at_once, 1))
        found = unpacked(jax.device_get(totals))
        for i in range(min(block, count - first)):
            sums = Moments(*(x[i] for x in found))
            yield from_parts(base, partition, sums, certify=options.bound == "sharp")


def _deeper(model: Model, rise: float) -> Model:
    assert model.deeper is not None
    plain = replace(model, parts=model.deeper(rise), correlation=0.0, factors=())
    return with_correlation(plain, model.correlation or 0.0)


def _correlated(model: Model, job: Job, scenario: Scenario, count: int) -> Iterator[Padded]:
    """The same at every node of the factors, on the host."""
    summary, risks = job.summary, np.arange(len(model.portfolio), dtype=np.uint32)
    cells = np.arange(len(summary.cells), dtype=np.int32)
    nodes = 1 + sum(block.sums.mean.shape[1] for block in job.losses.blocks)
    step = even(count, 2 * HOST_MEMORY // (8 * len(RULES) * len(cells) * nodes))
    for numbers in ragged.slices(count, step):
        heads = [np.asarray(coins(job.options.seed, i, risks)) for i in range(count)[numbers]]
        totals: dict[tuple[Axis, ...], np.ndarray] = {}
        totals[()] = np.zeros((len(heads), len(RULES), len(cells), 1))
        for batch in prefetched(model.batches()):
            cell = place(batch.cells, summary.cells)[batch.cell]
            for up in (True, False)[: 1 + scenario.coin]:
                shift = scenario.shift if up else -scenario.shift
                for given in batch.losses.shifted(shift, balanced=scenario.coin).conditional():
                    pairs, risk = Pairs(given, cell[given.rows]), batch.risk[given.rows]
                    shape = (len(heads), len(RULES), len(cells), given.terms.mean.shape[1])
                    if given.axes not in totals:
                        totals[given.axes] = np.zeros(shape)
                    for total, coin in zip(totals[given.axes], heads, strict=True):
                        sums = pairs.sums(coin[risk] == up if scenario.coin else None)
                        merge_into(total, pairs.groups, sums)
        for i, free in enumerate(totals.pop(())):
            blocks = tuple(Block(axes, Moments(*x[i]), cells, cells) for axes, x in totals.items())
            yield padded(summary, job.layout, (Moments(*free[..., 0]), blocks))


def quantiles(values: np.ndarray, weights: np.ndarray, chances: list[float]) -> np.ndarray:
    """Of weighted points along the last axis; the chances run along the first."""
    return np.quantile(values, chances, axis=-1, weights=weights, method="inverted_cdf")


def variance_ratio(values: np.ndarray, weights: np.ndarray, noise: float) -> float | None:
    """Between perturbations (the first axis) over within them, less sampling `noise`."""
    means = (values * weights).sum(-1)
    within = (weights * (values - means[:, None]) ** 2).sum(-1).mean()
    if len(means) < 2 or np.ptp(values, axis=-1).max() == 0 or within == 0:
        return None
    return max(float(means.var(ddof=1) / within) - noise, 0.0)
