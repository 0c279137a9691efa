"""Every built-in derivative formula, with the function it belongs to and the points to check it at.

None is checked against itself. W and omega have derivative rules, so their bare iterations are
differentiated instead. The roots lam have no rule. Their iteration does divide by B'', but it
converges to the same root, with the same derivative, whether or not B'' is right.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflood import bounds, derivatives
from jaxflood.numerics import chernoff, special
from jaxflood.numerics.arrays import floats
from jaxflood.numerics.statistics import Statistics

Formula = Callable[..., Array]  # acts element by element
Grid = dict[str, np.ndarray]  # each argument's value at every point, in the order of the arguments

POWERS = (1, 2, 3, 4, 5)
# The number of terms and the standard deviation are not 1, so that a missing factor shows.
N = 12.0
SD = 3.0


class Claim(NamedTuple):
    """That `derivative` is the derivative of `function` in its first argument."""

    name: str
    function: Formula
    derivative: Formula
    grid: Grid


def built_in_claims() -> Iterator[Claim]:
    yield from _special_function_claims()
    yield from _bound_claims()


def _special_function_claims() -> Iterator[Claim]:
    sweep = np.geomspace(1e-12, 600, 150)
    u = np.concatenate([-sweep, [0], sweep, np.arange(-6, 6, 0.25)])
    yield Claim(
        name="f_2'", function=partial(special.f_k, 2), derivative=derivatives.df2_du, grid={"u": u}
    )

    # Further left, the derivative of lam f_1 is exp(u), which autodiff loses in rounding.
    points = _every_combination(u=u[(u > -8) & (u != 0)], c=[1e-8, 1, 1e12], j=POWERS)
    yield Claim(
        name="d/dlambda lambda^j f_j",
        function=_over_powers(_power_f),
        derivative=_over_powers(derivatives.dpower_f_dlambda),
        grid={"lam": points["u"] / points["c"], "c": points["c"], "j": points["j"]},
    )

    near_branch = np.geomspace(1e-9, 0.36, 60) - np.exp(-1)
    yield Claim(
        name="Lambert W'",
        function=special.iterate_lambertw,
        derivative=derivatives.dlambertw_dx,
        grid={"x": np.concatenate([near_branch, [0], np.logspace(-150, 150, 201)])},
    )
    yield Claim(
        name="Wright omega'",
        function=special.iterate_wrightomega,
        derivative=_omega_slope,
        grid={"x": np.concatenate([u, sweep * 1e9])},
    )


def _bound_claims() -> Iterator[Claim]:
    # From near-Gaussian sums to one remote term, at tail probabilities from 1 to exp(-500).
    points = _every_combination(
        L=np.geomspace(1e-12, 500, 24),
        c=[1e-8, 1e-4, 0.01, 0.1, 1, 10, 1e3, 1e6, 1e12],
        m1=[1e-12, 1e-6, 1e-3, 0.1, 0.5, 0.9, 1 - 1e-9, 1],
        power=[1, 1.5, 2],
    )
    L = points["L"]
    c = points["c"]
    m1 = points["m1"]
    m2 = m1 ** points["power"]
    tail = chernoff.Tail._make(floats(c, m1, m2, _ranges(c)))

    def at_quantiles(bound: str) -> Grid:
        intercept, slope = np.asarray(chernoff.tangent(bound, L, tail))
        return {"t": (intercept + slope * L) * SD / N, "c": c, "m1": m1, "m2": m2}

    _, b1_slope = np.asarray(chernoff.tangent("b1", L, tail))
    yield Claim(
        name="dB/dlambda",
        function=_of_tail_shape(bounds.B),
        derivative=_of_tail_shape(derivatives.dB_dlambda),
        grid={"lam": 1 / b1_slope / SD, "c": c, "m1": m1, "m2": m2},
    )
    for bound in chernoff.BOUNDS:
        # B1's quantiles serve its relatives too, which saves compiling theirs.
        grid = at_quantiles(bound if bound in chernoff.SUB_GAMMA else "b1")
        yield from _claims_of_bound(bound, grid)


def _claims_of_bound(bound: str, grid: Grid) -> Iterator[Claim]:
    label = bound.capitalize()
    dlambda_dt = _of_tail_shape(derivatives.dlambda_dt, bound=bound)
    if bound in ("b1", "b2"):
        yield Claim(
            name=f"{label} dlambda/dt",
            function=_of_tail_shape(bounds.lambda_star, bound=bound),
            derivative=dlambda_dt,
            grid=grid,
        )
    if bound == "b2":
        unequal_ends = grid["m1"] < 1  # the closed form divides by 1 - m1
        yield Claim(
            name="B2 dlambda/dt, through W",
            function=_of_tail_shape(_lambda_from_omega),
            derivative=dlambda_dt,
            grid={name: values[unequal_ends] for name, values in grid.items()},
        )
    yield Claim(
        name=f"{label} density",
        function=_of_tail_shape(_cdf, bound=bound),
        derivative=_of_tail_shape(derivatives.density, bound=bound),
        grid=grid,
    )


def _over_powers(formula: Formula) -> Formula:
    """`formula(j, lam, c)`, whose j is a Python integer, as a function of the arrays lam, c, j."""

    def of_arrays(lam: Array, c: Array, j: Array) -> Array:
        values = jnp.zeros_like(lam)
        for power in POWERS:
            values = jnp.where(j == power, formula(power, lam, c), values)
        return values

    return of_arrays


def _of_tail_shape(formula: Formula, **options: str) -> Formula:
    """`formula(point, stats)` as a function of the point and the tail's c, m1 and m2."""

    def of_shape(point: Array, c: Array, m1: Array, m2: Array) -> Array:
        sd = jnp.asarray(SD)
        stats = Statistics(
            n=jnp.asarray(N),
            sd=sd,
            c=c * sd,
            m=(m1, m2),
            k=(m1 - m2,),
            ranges=jnp.asarray(_ranges(c)),
            floor=jnp.zeros_like(c),
            above_floor=m1,
        )
        return formula(point, stats, **options)

    return of_shape


def _ranges(c: Array | np.ndarray) -> Array | np.ndarray:
    """A plausible sum of squared ranges, for Hoeffding's bound."""
    return 4 + c * c


def _power_f(j: int, lam: Array, c: Array) -> Array:
    return lam**j * special.f_k(j, lam * c)


def _cdf(t: Array, stats: Statistics, bound: str) -> Array:
    log_tail_per_term = getattr(bounds, bound)(t, stats)
    return 1 - jnp.exp(stats.n * log_tail_per_term)


def _omega_slope(x: Array) -> Array:
    return special.wrightomega_slope(special.wrightomega(x))


def _lambda_from_omega(t: Array, stats: Statistics) -> Array:
    """The paper's closed form, which shares no code with `lambda_star`: r - W = log(W / odds)."""
    m1, _ = stats.m
    odds = m1 / (1 - m1)
    r = (m1 + t * stats.c / stats.variance) / (1 - m1)
    W = special.iterate_wrightomega(r + jnp.log(odds))
    return jnp.log(W / odds) / stats.c


def _every_combination(**axes: Sequence[float] | np.ndarray) -> Grid:
    combinations = np.array(list(itertools.product(*axes.values())))
    return dict(zip(axes, combinations.T, strict=True))
