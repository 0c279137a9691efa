"""The JAX settings and device under which jaxflood computes, and threads that keep them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Key

from jaxflood.errors import InputError
from jaxflood.numerics.tracing import ON_THE_HOST, USE_PURE_FUNCTIONS

T = TypeVar("T")

# Before JAX 0.8 this is only in jax.experimental.
_x64_module = "jax" if hasattr(jax, "enable_x64") else "jax.experimental"
float64 = import_module(_x64_module).enable_x64


@contextmanager
def lenient() -> Iterator[None]:
    """Relax JAX's strict modes, for the pure functions. Precision and device stay as set."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


@contextmanager
def own_settings() -> Iterator[None]:
    """Fix every setting that bears on a result, for the top-level functions and their threads."""
    with (
        lenient(),
        float64(True),
        jax.default_device(default_device()),
        _without_mesh(),
        jax.threefry_partitionable(True),
        jax.default_matmul_precision("highest"),
        jax.debug_key_reuse(False),
        # Kernels pass through infinities on purpose. Results are checked instead.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def _without_mesh() -> Any:
    no_mesh = jax.sharding.Mesh(np.empty((), object), ())
    try:
        return jax.set_mesh(no_mesh)
    except ValueError:  # JAX's refusal to do so while it traces
        raise InputError(f"This function {ON_THE_HOST}. {USE_PURE_FUNCTIONS}") from None


def seeded_key(seed: Int[Array, ""]) -> Key[Array, ""]:
    """The key of a 64-bit seed. No setting can change its generator, or offset it."""
    words = jnp.stack([seed >> 32, seed & 0xFFFFFFFF]).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def default_device() -> Any:
    """What `jax.default_device` names, or the CPU in place of a device that cannot serve."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if _has_complex128(devices_of(chosen)[0]):
        return chosen
    return devices_of("cpu")[0]


def devices_of(chosen: Any) -> list[Any]:
    """This process's devices, given a device, a platform or None."""
    if chosen is not None and not isinstance(chosen, str):
        return [chosen]
    try:
        return jax.local_devices(backend=chosen)
    except (AssertionError, RuntimeError) as error:  # the first, if CUDA finds no GPU
        raise _cannot_start(chosen, error) from None


def _cannot_start(platform: str | None, error: Exception) -> InputError:
    configured = jax.config.values["jax_platforms"]
    place = platform or configured or "this machine"
    first_line, _, _ = str(error).partition("\n")
    reason = first_line or "no such device was found"
    if configured:
        remedy = f"JAX_PLATFORMS is {configured!r}. Unset it, or set JAX_PLATFORMS=cpu."
    else:
        remedy = "To use the CPU, set JAX_PLATFORMS=cpu."
    return InputError(f"JAX cannot start on {place}: {reason}. {remedy}")


def unusable_device_kind() -> str | None:
    """The kind of JAX's own first device, if it cannot serve."""
    first = devices_of(None)[0]
    return None if _has_complex128(first) else first.device_kind


def _has_complex128(device: Any) -> bool:
    return device.platform in ("cpu", "gpu", "cuda", "rocm")


class Threads(ThreadPoolExecutor):
    """A thread pool whose jobs run under `own_settings`, on the caller's default device.

    JAX keeps its settings by thread, so a plain pool would lose them.
    """

    def submit(self, job: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        device = default_device()

        def run() -> T:
            with own_settings(), jax.default_device(device):
                return job(*args, **kwargs)

        return super().submit(run)


def run_in_threads(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run jobs side by side, and return their results in order.

    A kernel compiles, and mostly runs, on one core. The first job runs on the calling thread.
    """
    pool = Threads(len(jobs))
    try:
        first_job, *later_jobs = jobs
        futures = [pool.submit(job) for job in later_jobs]
        first_result = first_job()
        return [first_result, *(future.result() for future in futures)]
    finally:
        pool.shutdown(wait=False)
