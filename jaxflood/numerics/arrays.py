"""Array types, and the check of shapes at the pure public functions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxflood.errors import InputError

# A NumPy array on the host, or a JAX array or tracer.
AnyArray = jax.Array | np.ndarray
# Also a number, or a list of numbers.
ArrayLike = jax.typing.ArrayLike | Sequence[float]
Scalar = Float[jax.Array, ""]
Integer = Int[jax.Array, ""]
# For work element by element: the arguments broadcast together, and so does the result.
Floats = Float[jax.Array, "*#shape"]


def floats(*values: ArrayLike) -> list[Floats]:
    """The values as arrays of one floating dtype. Python scalars and lists adopt the others'."""
    adopting = (int, list, tuple)
    values = tuple(
        value if isinstance(value, (jax.Array, float, *adopting)) else np.asarray(value)
        for value in values
    )
    typed = [value for value in values if not isinstance(value, adopting)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(float, *typed), jnp.float32)
        # Straight to floating point: sums of money overflow int32.
        return [jnp.asarray(value, dtype) for value in values]


def broadcast_with_module(*values: ArrayLike) -> tuple[Any, list[Any]]:
    """`numpy`, or `jax.numpy` if any value is JAX's; and the values in it, broadcast together."""
    if any(isinstance(value, jax.Array) for value in values):
        return jnp, jnp.broadcast_arrays(*floats(*values))
    return np, list(np.broadcast_arrays(*values))


def broadcast_shape(*values: ArrayLike) -> tuple[int, ...]:
    """The shape to which the values broadcast, if they do."""
    reversed_shapes = [np.shape(value)[::-1] for value in values]
    lengths_by_axis = zip_longest(*reversed_shapes, fillvalue=1)
    reversed_shape = [max(set(lengths) - {1}, default=1) for lengths in lengths_by_axis]
    return tuple(reversed(reversed_shape))


@contextmanager
def checking_shapes(rule: str) -> Iterator[Any]:
    """Yield the module chex, and raise a failed assertion as bad input that breaks `rule`."""
    import chex  # no command needs it, and it is slow to import

    try:
        yield chex
    except AssertionError as error:
        raise InputError(f"{rule}. {str(error).removeprefix('[Chex] ')}") from None


def index_type(size: int) -> type:
    """The integer type for positions up to `size`. int32 is faster, but wraps in silence."""
    return jnp.int32 if size < 2**31 else jnp.int64
