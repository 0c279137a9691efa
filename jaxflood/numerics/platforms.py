"""Two operations that XLA does slowly on a CPU unless they are spelt differently there."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

T = TypeVar("T")
Stacked = Float[Array, "rows *rest"]


def unfused(f: Callable[[Any], T], x: Any) -> T:
    """`f(x)`, for an `x` that holds no NaN, stored before it is used.

    A CPU otherwise works `f` again inside each gather that uses it, without vector instructions.
    JAX 0.10 drops `optimization_barrier` too early to stop that, but never fuses across `cond`.
    """

    def never_taken(x: Any) -> T:
        return jax.tree.map(jnp.zeros_like, f(x))

    def stored(x: Any) -> T:
        first_number = jax.tree.leaves(x)[0].ravel()[0].astype("float32")
        always = first_number > -jnp.inf  # but XLA cannot know that
        return jax.lax.cond(always, f, never_taken, x)

    return jax.lax.platform_dependent(x, cpu=stored, default=f)


def running_sum(x: Stacked) -> Stacked:
    """`cumsum` down the first axis. On a CPU a plain loop is ten times faster."""

    def add_row(total: Array, row: Array) -> tuple[Array, Array]:
        total = total + row
        return total, total

    def by_loop(x: Stacked) -> Stacked:
        _, totals = jax.lax.scan(add_row, jnp.zeros_like(x[0]), x)
        return totals

    def by_cumsum(x: Stacked) -> Stacked:
        return jnp.cumsum(x, axis=0, dtype=x.dtype)

    return jax.lax.platform_dependent(x, cpu=by_loop, default=by_cumsum)
