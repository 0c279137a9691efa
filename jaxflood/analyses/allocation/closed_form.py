"""The derivatives of the closed-form estimate, row by row."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.analyses.allocation.contributions import Contributions
from jaxflood.engines.analytic.differentiable import Areas, estimate_from_moments
from jaxflood.engines.problem import Problem
from jaxflood.losses.terms import Terms
from jaxflood.model.model import Model
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.memory import BatchSize
from jaxflood.summary.layout import padded, positions
from jaxflood.summary.moments import Moments, contributions
from jaxflood.summary.stream import prefetched
from jaxflood.summary.tiles import padded_pieces

ROWS = 2**14  # at a time


class _Rows(NamedTuple):
    loss: Int[AnyArray, " rows"]
    terms: Terms
    damage_slopes: Terms


class _RowEffects(NamedTuple):
    """Each row's part in three derivatives."""

    size: Float[AnyArray, " rows"]
    damage: Float[AnyArray, " rows"]
    probability: Float[AnyArray, " rows"]


backward = jax.jit(jax.value_and_grad(estimate_from_moments))


@jax.jit
def by_row(slopes: Moments, rows: _Rows) -> _RowEffects:
    """`slopes` are the estimate's derivatives in the sums of each loss."""
    row_slopes = jax.tree.map(lambda field: field[rows.loss], slopes)

    def effect(terms: Terms) -> Array:
        pairs = zip(row_slopes, contributions(terms), strict=True)
        return jnp.asarray(sum(slope * moment for slope, moment in pairs))

    one = jnp.ones_like(rows.terms.mean)
    _, size = jax.jvp(lambda factor: effect(rows.terms.scaled(factor)), (one,), (one,))
    _, probability = jax.jvp(lambda factor: effect(rows.terms.thinned(factor)), (one,), (one,))
    _, damage = jax.jvp(effect, (rows.terms,), (rows.damage_slopes,))
    return _RowEffects(size, damage, probability)


def _in_pieces(slopes: Moments, rows: _Rows, size: int) -> list[tuple[slice, _RowEffects]]:
    pieces = padded_pieces(rows, len(rows.loss), size)
    return [(span, by_row(slopes, piece)) for span, piece in pieces]


def closed_form_gradients(model: Model, problem: Problem) -> Contributions:
    """One backward pass to the summary, then one more streamed pass over the rows."""
    summary = problem.summary
    request = problem.request
    (period,) = problem.periods
    losses = padded(summary, request.curve)
    areas = Areas.of(summary.years, period, request.tvar)
    estimate, slopes = backward(losses.moments, losses.year, areas)

    by_risk = np.zeros(len(model.portfolio))
    by_year = np.zeros(len(summary.by_year))
    damage = probability = 0.0
    piece_size = BatchSize(ROWS, "rows")
    for batch in prefetched(model.batches()):
        year = positions(batch.cells, summary, "aep")[batch.cell]
        batch_rows = _Rows(
            loss=positions(batch.cells, summary, request.curve)[batch.cell],
            terms=batch.losses.terms(),
            damage_slopes=batch.losses.damage_slopes(),
        )
        for rows, with_padding in piece_size.run(partial(_in_pieces, slopes, batch_rows)):
            risk = batch.risk[rows]
            effects = _RowEffects._make(part[: len(risk)] for part in with_padding)
            np.add.at(by_risk, risk, effects.size)
            np.add.at(by_year, year[rows], effects.size)
            damage += float(effects.damage.sum())
            probability += float(effects.probability.sum())
    return Contributions(float(estimate), by_risk, by_year, damage, probability)
