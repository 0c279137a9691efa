"""Check the arguments of a public bound, and put them in standard deviations of the sum.

The paper works with t, the loss for each term. `chernoff` works with s = nt / sd.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, ParamSpec

import jax
import jax.numpy as jnp

from jaxflood.errors import InputError
from jaxflood.numerics.arrays import ArrayLike, Floats, broadcast_shape, checking_shapes, floats
from jaxflood.numerics.chernoff import Tail
from jaxflood.numerics.settings import lenient
from jaxflood.numerics.statistics import Statistics, nonzero

P = ParamSpec("P")


class Standardised(NamedTuple):
    s: Floats  # nt, in standard deviations of the sum
    tail: Tail  # in the same unit
    safe: Statistics  # with 1 in place of an `sd` or a `c` of 0, so that either can divide


def standardise(t: ArrayLike, stats: Statistics, bound: str = "b1") -> Standardised:
    """The point t and the statistics, in standard deviations of the sum."""
    if bound == "hoeffding" and stats.ranges is None:
        raise InputError("Hoeffding's bound needs both ends: statistics(variance, upper, lower).")
    safe = stats._replace(sd=nonzero(stats.sd), c=nonzero(stats.c))
    ranges = jnp.full_like(safe.sd, jnp.inf) if safe.ranges is None else safe.ranges
    m1, m2, *_ = safe.m
    return Standardised(
        s=jnp.asarray(t) * (safe.n / safe.sd),
        tail=Tail(c=safe.c / safe.sd, m1=m1, m2=m2, ranges=ranges),
        safe=safe,
    )


def checked_jit(formula: Callable[P, Floats]) -> Callable[P, Floats]:
    """Jit `formula(point, stats)` or `formula(point, stats, bound)`, and check its arguments.

    It gets the point and the statistics as arrays of one dtype, and the bound's name in lower case.
    """
    signature = inspect.signature(formula)
    jitted = jax.jit(formula, static_argnums=range(2, len(signature.parameters)))

    @wraps(formula)
    @lenient()
    def checked(*args: P.args, **kwargs: P.kwargs) -> Floats:
        point, stats, *names = signature.bind(*args, **kwargs).args
        point, stats = _checked_arguments(point, stats)
        return jitted(point, stats, *(str(name).lower() for name in names))

    return checked


def _checked_arguments(point: ArrayLike, stats: Statistics) -> tuple[Floats, Statistics]:
    if not isinstance(stats, Statistics):
        raise InputError("stats must come from bounds.statistics(variance, upper, lower).")
    leaves, structure = jax.tree.flatten(stats)
    point, *leaves = floats(point, *leaves)
    stats = jax.tree.unflatten(structure, leaves)

    shape = broadcast_shape(point, stats.sd)
    with checking_shapes("The first argument must broadcast against the statistics") as chex:
        chex.assert_is_broadcastable(point.shape, shape)
        chex.assert_is_broadcastable(stats.sd.shape, shape)
    return point, stats
