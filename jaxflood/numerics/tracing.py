"""Tell a value that is known now from one that `jit` or `vmap` is tracing."""

from typing import Any

import jax
import numpy as np

from jaxflood.errors import InputError

ON_THE_HOST = "works on the host, so grad, jit and vmap cannot pass through it"
USE_PURE_FUNCTIONS = "They pass through estimate_level, or sample_years and rank_levels."


def known(value: Any) -> np.ndarray | None:
    """The value on the host, or None if it is traced. Under `grad` alone it is still known."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def unfolded(positions: jax.Array) -> jax.Array:
    """The same positions. If they are constants, XLA would take seconds to fold sums over them."""
    return jax.lax.optimization_barrier(positions)


def refuse_traced(function: str, **arguments: Any) -> None:
    """Refuse a traced argument of a function that works on the host."""
    for name, argument in arguments.items():
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(argument)):
            raise InputError(
                f"{name} is traced, but {function} {ON_THE_HOST}. {USE_PURE_FUNCTIONS}"
            )
