"""Check the pure functions' arguments. A fault is raised if it is known, and NaN if traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Key

from jaxflood.engines.ranking.equal import check_periods
from jaxflood.errors import InputError
from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import floats
from jaxflood.numerics.tracing import known
from jaxflood.options import MAX_YEARS, whole

Periods = float | tuple[float, ...]
IsValid = Bool[Array, ""]


def size(name: str, value: Any, most: int = MAX_YEARS) -> int:
    """A length of an array, which JAX must know when it compiles."""
    number = known(value)
    if number is None:
        raise _not_static(name)
    return whole(name, number.item() if number.ndim == 0 else value, 1, most)


def periods_within(name: str, periods: Any, years: int) -> Periods:
    """One return period or several, each of which the catalogue can answer."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(periods)):
        raise _not_static(name)
    try:
        values = np.asarray(periods, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be a number or a sequence of numbers, not {periods!r}.")
    check_periods(years, values.ravel())
    return tuple(values.tolist()) if values.ndim else float(values)


def _not_static(name: str) -> InputError:
    return InputError(
        f"{name} cannot be traced. Close over a Python value, or name it in jit's static_argnames."
    )


def typed_key(key: Any) -> Key[Array, ""]:
    """One key, from `jax.random.key` or `jax.random.PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and np.ndim(key) == 1:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise InputError("key must be one key, such as jax.random.key(0). For several, use vmap.")
    return key


def as_arrays(terms: Terms, rows: int) -> Terms:
    """The terms in JAX, in one dtype and one shape."""
    return Terms._make(jnp.broadcast_to(field, (rows,)) for field in floats(*terms))


def as_positions(positions: Any) -> Array:
    return jnp.asarray(positions).astype(int)


def all_within(positions: Array, count: int) -> IsValid:
    return ((positions >= 0) & (positions < count)).all()


def all_finite(terms: Terms) -> IsValid:
    return jnp.isfinite(jnp.stack(terms)).all()


def nan_unless(is_valid: Array, result: Array) -> Array:
    """Traced code cannot raise an error. A product makes the gradient NaN too."""
    return result * jnp.where(is_valid, 1, jnp.nan).astype(result.dtype)
