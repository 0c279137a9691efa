"""XLA's options for a kernel that does so little work that compiling it is all its cost."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np

from jaxflood.numerics.settings import default_device, devices_of

T = TypeVar("T")

# On a CPU these compile nine times faster, and the code runs a few times slower.
UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}


def unoptimised_options() -> dict[str, Any]:
    """`UNOPTIMISED`, or no options where those do not serve."""
    is_cpu = devices_of(default_device())[0].platform == "cpu"
    return UNOPTIMISED if is_cpu and _are_known() else {}


def unoptimised(kernel: Callable[..., T]) -> Callable[..., T]:
    """A jitted function under those options. Its static arguments, and no others, go by keyword."""

    def run(*args: Any, **static: Any) -> T:
        if not unoptimised_options():
            return kernel(*args, **static)
        return _jit_unoptimised(kernel, tuple(static))(*args, **static)

    return run


@cache
def _jit_unoptimised(kernel: Callable[..., T], static_names: tuple[str, ...]) -> Callable[..., T]:
    return jax.jit(kernel, static_argnames=static_names, compiler_options=UNOPTIMISED)


@cache
def _are_known() -> bool:
    """Another release of XLA may have dropped one of the options."""
    try:
        jax.jit(lambda number: number, compiler_options=UNOPTIMISED).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
