"""The law of the r-th largest yearly loss, without simulation.

It exceeds s exactly when at least r years do, so its mean is the integral of P(N(s) >= r), and
the sum of the r largest is the integral of E min(N(s), r). Here they are integrated for gradients,
and in `staircases` for everything else.
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflood.engines.analytic.exceedances import YearLaws, count_above
from jaxflood.numerics import quadrature
from jaxflood.numerics.counting import CHUNK, Count

TOLERANCE = 8e-4  # of the distance between an integral's two roots


class Integrand(IntEnum):
    """A function of the loss s that never rises."""

    MEAN_COUNT = 0  # E N(s)
    LEVEL = 1  # P(N(s) >= r)
    TOP_SUM = 2  # E min(N(s), r)


class _Ends(NamedTuple):
    """The bottoms and the tops of the years' ranges, each from the largest down."""

    bottoms: Float[Array, " years"]
    tops: Float[Array, " years"]

    @classmethod
    def of(cls, laws: YearLaws) -> "_Ends":
        ends = jnp.stack([laws.by_year(laws.bottom), laws.by_year(laws.top)])
        bottoms, tops = jnp.sort(ends, descending=True, stable=False)
        return cls(bottoms, tops)


def _value(count: Count, integrand: Array) -> Array:
    return jnp.stack([count.mean, count.reaches, count.capped])[integrand]


def _panel_edges(
    laws: YearLaws, integrand: Array, rank: Array, tolerance: float
) -> Float[Array, " edges"]:
    """The edges, in order, of the panels on which adaptive quadrature meets the tolerance."""
    ends = _Ends.of(laws)
    is_sum = integrand == Integrand.TOP_SUM
    # Outside [start, end], the ends of the years' ranges already decide the integrand.
    start = ends.bottoms[rank - 1]
    end = ends.tops[jnp.where(is_sum, 0, rank - 1)]
    known_area = start * jnp.where(is_sum, rank, 1)

    def tolerances(area: Array, below: Array, above: Array) -> tuple[Array, Array]:
        spread = below[1] - above[0]
        total = known_area + area
        for_area = jnp.where(is_sum, total / 1000, jnp.clip(spread, total / 1000, total / 25))
        return tolerance * for_area, jnp.full(2, jnp.inf, area.dtype)  # the roots are not wanted

    def function(s: Array) -> Array:
        return _value(count_above(laws, s, rank, CHUNK), integrand)

    targets = jnp.array([0.975, 0.025], laws.top.dtype)
    survey = quadrature.integrate_and_invert(function, start, end, laws.jumps, targets, tolerances)
    return jnp.sort(survey.edges)


def differentiable_area(laws: YearLaws, integrand: Array, rank: Array, scale: Array) -> Array:
    """The area under an integrand, for `grad`: panels are chosen first, then integrated afresh.

    A panel's end follows the atom that it sits on, or else `scale`, a sum of money. The area
    is thus homogeneous in money, and Euler's theorem holds to rounding.
    """
    tolerance = max(TOLERANCE / 20, 1e4 * float(jnp.finfo(scale.dtype).eps))
    edges = _panel_edges(jax.lax.stop_gradient(laws), integrand, rank, tolerance)
    jumps = laws.jumps

    def moving(edge: Array) -> Array:
        on_jump = jumps == edge
        follows = jnp.where(
            on_jump.any(),
            jnp.where(on_jump, jumps, 0).sum() / jnp.maximum(on_jump.sum(), 1),
            scale * jax.lax.stop_gradient(edge / jnp.where(scale > 0, scale, 1)),
        )
        return edge + (follows - jax.lax.stop_gradient(follows))

    # Both checkpoints keep the backward pass from storing anything for an empty panel.
    @jax.checkpoint
    def panel(start: Array, end: Array) -> Array:
        start = moving(start)
        end = moving(end)
        values = _value(count_above(laws, quadrature.nodes(start, end), rank), integrand)
        return (end - start) * (values * quadrature.WEIGHTS.astype(values.dtype)).sum()

    @jax.checkpoint
    def panel_if_any(ends: tuple[Array, Array]) -> Array:
        return jax.lax.cond(ends[1] > ends[0], panel, lambda start, _: start * 0, *ends)

    known = moving(edges[0]) * jnp.where(integrand == Integrand.TOP_SUM, rank, 1)
    return known + jax.lax.map(panel_if_any, (edges[:-1], edges[1:])).sum()
