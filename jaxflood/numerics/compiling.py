"""XLA's options for a kernel that does so little work that compiling it is all its cost."""

from functools import cache

import jax
import numpy as np

# On a CPU these compile nine times faster, and the code runs a few times slower.
UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}


@cache
def takes_unoptimised(platform: str) -> bool:
    """Whether the options serve on this platform. Another release of XLA may not know them."""
    if platform != "cpu":
        return False
    try:
        jax.jit(lambda number: number, compiler_options=UNOPTIMISED).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
