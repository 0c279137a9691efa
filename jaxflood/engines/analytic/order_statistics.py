"""The law of the r-th largest yearly loss, without simulation.

It exceeds s exactly when at least r years do, so its mean is the integral of P(N(s) >= r), and
the sum of the r largest is the integral of E min(N(s), r).
"""

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxflood.engines.analytic.exceedances import YearLaws, count_above
from jaxflood.numerics import quadrature
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.counting import CHUNK, Count

TOLERANCE = 8e-4  # of the distance between an integral's two roots


class Integrand(IntEnum):
    """A function of the loss s that never rises."""

    MEAN_COUNT = 0  # E N(s)
    LEVEL = 1  # P(N(s) >= r)
    TOP_SUM = 2  # E min(N(s), r)


class Integral(NamedTuple):
    """An integrand to integrate from 0, and two `targets` whose roots are wanted too."""

    integrand: Int[AnyArray, "*integrals"]
    rank: Int[AnyArray, "*integrals"]  # 0 asks for nothing
    targets: Float[AnyArray, "*integrals 2"]


class Integrated(NamedTuple):
    """The integrand falls to each target somewhere from `below` to `above`."""

    area: Float[AnyArray, "*integrals"]
    error: Float[AnyArray, "*integrals"]
    below: Float[AnyArray, "*integrals 2"]
    above: Float[AnyArray, "*integrals 2"]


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


def _survey(
    laws: YearLaws, ends: _Ends, integral: Integral, tolerance: Array | float, chunk: int
) -> tuple[Array, quadrature.AreaAndRoots]:
    """The area that needs no quadrature, and the quadrature of the rest."""
    integrand, rank, targets = map(jnp.asarray, integral)
    is_count = integrand == Integrand.MEAN_COUNT
    is_sum = integrand == Integrand.TOP_SUM
    # Outside [start, end], the ends of the years' ranges already decide the integrand.
    first, last = jnp.where(is_count, targets.astype(rank.dtype), rank - 1)
    start = jnp.where(rank > 0, ends.bottoms[first], 0)
    end = jnp.where(rank > 0, ends.tops[jnp.where(is_sum, 0, last)], 0)
    known_area = start * jnp.where(is_sum, rank, 1)

    def tolerances(area: Array, below: Array, above: Array) -> tuple[Array, Array]:
        spread = below[1] - above[0]
        total = known_area + area
        for_level = jnp.clip(spread, total / 1000, total / 25)
        for_area = jnp.stack([jnp.inf, for_level, total / 1000])[integrand]
        for_roots = jnp.clip(spread, above / 1e5, above / 25) + end * 1e-30
        return tolerance * for_area, tolerance * jnp.where(is_sum, jnp.inf, for_roots)

    def function(s: Array) -> Array:
        # The mean count needs no transform: a rank that is never in doubt skips it.
        counted_rank = jnp.where(is_count, -(2**30), rank)
        return _value(count_above(laws, s, counted_rank, chunk), integrand)

    return known_area, quadrature.integrate_and_invert(
        function, start, end, laws.jumps, targets, tolerances
    )


def integrate(laws: YearLaws, integrals: Integral, tolerance: Array, chunk: int) -> Integrated:
    """By adaptive quadrature, whose error is an estimate. `chunk` must divide the losses."""
    ends = _Ends.of(laws)
    neglected = laws.neglected

    def integrate_one(integral: Integral) -> Integrated:
        known_area, survey = _survey(laws, ends, integral, tolerance, chunk)
        area = known_area + survey.area
        error = survey.error + jnp.where(area > 0, neglected, 0)
        return Integrated(area, error, survey.below, survey.above)

    return jax.lax.map(integrate_one, integrals)


def differentiable_area(laws: YearLaws, integrand: Array, rank: Array, scale: Array) -> Array:
    """The area under an integrand, for `grad`: panels are chosen first, then integrated afresh.

    A panel's end follows the atom that it sits on, or else `scale`, a sum of money. The area
    is thus homogeneous in money, and Euler's theorem holds to rounding.
    """
    fixed = jax.lax.stop_gradient(laws)
    integral = Integral(integrand, rank, jnp.array([0.975, 0.025], laws.top.dtype))
    tolerance = max(TOLERANCE / 20, 1e4 * float(jnp.finfo(scale.dtype).eps))
    _, survey = _survey(fixed, _Ends.of(fixed), integral, tolerance, CHUNK)
    edges = jnp.sort(survey.edges)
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
