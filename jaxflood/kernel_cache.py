"""Keep whole executables between commands, so that a later one does not even trace.

JAX's own cache finds an executable by its traced program, and tracing takes seconds. Ours finds it
by all that tracing reads: the code, the libraries, the settings, the machine and the arguments.
"""

import hashlib
import os
import pickle
import platform
import re
import secrets
import stat
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from inspect import ismethod
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from jaxflood.numerics.compiling import unoptimised, unoptimised_options
from jaxflood.numerics.settings import default_device

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)
_OPAQUE_REPR = "<locals>|<lambda>| at 0x"  # of an object that does not say what it holds
_DIGEST_BYTES = hashlib.sha256().digest_size
_OWNER_ONLY = 0o600
_ROOT_USER = 0
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy")
_FIRST_PROCESSOR_CHARACTERS = 2**13  # of /proc/cpuinfo, which repeats itself for each core

_store: "_Store | None" = None


def cache_kernels(folder: Path | None) -> None:
    """Keep this process's executables in a folder that can be trusted with code, or keep none."""
    global _store
    _store = _Store(folder) if folder else None


def cached(kernel: Kernel, *, optimise: bool = True) -> Kernel:
    """Wrap a jitted function so that its executables are kept, if `cache_kernels` asked for that.

    Arguments other than arrays must be told apart by their `repr`. A kernel that does little work
    need not be optimised: see `unoptimised`.
    """
    store = _store
    if store is None or jax.device_count() > 1 or default_device() is not None:
        return kernel if optimise else cast(Kernel, unoptimised(kernel))

    def run(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        signature = repr((structure, [_describe(leaf) for leaf in (kernel, *leaves)]))
        if re.search(_OPAQUE_REPR, signature):
            return kernel(*args, **kwargs)

        def kernel_of_arrays(*tracers: Any) -> Any:
            remaining = iter(tracers)
            traced_leaves = [next(remaining) if _is_array(leaf) else leaf for leaf in leaves]
            traced_args, traced_kwargs = jax.tree.unflatten(structure, traced_leaves)
            return kernel(*traced_args, **traced_kwargs)

        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        executable = store.executable(signature, kernel_of_arrays, arrays, optimise)
        return executable(*arrays)

    return cast(Kernel, run)


def checksum_of_code() -> str:
    """A checksum of the package's modules, which is the same on every operating system."""
    files = sorted(Path(__file__).parent.rglob("*.py"), key=lambda path: path.parts)
    code = b"".join(path.read_bytes() for path in files if path.stem.isidentifier())
    return hashlib.sha256(code.replace(b"\r\n", b"\n")).hexdigest()


def others_can_write(status: os.stat_result) -> bool:
    """Whether anyone but this user and root may write to a file or folder."""
    if os.name != "posix":
        return False
    return belongs_to_another(status) or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def belongs_to_another(status: os.stat_result) -> bool:
    return status.st_uid not in (_ROOT_USER, os.geteuid())


class _Store:
    """The executables in one folder. Each file holds a SHA-256 digest, and then a pickle."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._code_checksum = checksum_of_code()
        self._executables: dict[str, Compiled] = {}
        self._locks: dict[str, Lock] = {}

    def executable(
        self, signature: str, function: Callable[..., Any], arrays: list[Any], optimise: bool
    ) -> Compiled:
        """From memory, or else from the folder, or else newly compiled."""
        with self._locks.setdefault(signature, Lock()):  # so that two threads compile it once
            if signature not in self._executables:
                path = self._path(signature)
                executable = _read_executable(path)
                if executable is None:
                    executable = self._compile_and_save(function, arrays, path, optimise)
                self._executables[signature] = executable
        return self._executables[signature]

    def _path(self, signature: str) -> Path:
        key = repr((self._code_checksum, _describe_environment(), signature))
        digest = hashlib.sha256(key.encode()).hexdigest()
        return self._folder / f"kernel-{digest}"

    def _compile_and_save(
        self, function: Callable[..., Any], arrays: list[Any], path: Path, optimise: bool
    ) -> Compiled:
        # An executable that came from JAX's cache loses its code when it is saved again. Under a
        # new name none does, and the copy that JAX makes is of no use.
        unique_name = f"kernel_{secrets.token_hex(8)}"
        function.__name__ = unique_name
        function.__qualname__ = unique_name
        options = {} if optimise else unoptimised_options()
        executable = jax.jit(function, compiler_options=options).lower(*arrays).compile()
        with suppress(Exception):  # such as a full disk, or a device that cannot save executables
            for copy in self._folder.glob(f"jit_{unique_name}-*"):
                copy.unlink()
            if checksum_of_code() == self._code_checksum:  # it may have been upgraded under us
                content = pickle.dumps(serialize(executable))
                draft = path.with_name(unique_name)
                draft.touch(mode=_OWNER_ONLY, exist_ok=False)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(path)
        return executable


def _read_executable(path: Path) -> Compiled | None:
    with suppress(Exception), path.open("rb") as file:  # whatever is wrong, compiling mends it
        # The open file is asked, since its name could be given to another in the meantime.
        if others_can_write(os.fstat(file.fileno())):
            return None
        saved = file.read()
        digest = saved[:_DIGEST_BYTES]
        content = saved[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            serialized, in_tree, out_tree = pickle.loads(content)
            return deserialize_and_load(serialized, in_tree, out_tree)
    return None


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, _ARRAY_TYPES)


def _describe(leaf: Any) -> object:
    """What tracing can see of an argument: an array's type, a function's name, or else itself."""
    if _is_array(leaf):
        weak_type = getattr(leaf, "weak_type", False)
        sharding = getattr(leaf, "sharding", None)
        return leaf.shape, str(leaf.dtype), weak_type, sharding
    if hasattr(leaf, "__qualname__") and not ismethod(leaf):
        return leaf.__module__, leaf.__qualname__
    return leaf


def _describe_environment() -> object:
    """All that an executable depends on, other than our code and its arguments."""
    versions = [import_module(name).__version__ for name in _LIBRARIES]
    devices = [
        (device.id, device.device_kind, device.client.platform_version) for device in jax.devices()
    ]
    compiler_flags = sorted(
        (name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "LIBTPU_"))
    )
    return (
        platform.python_version(),
        versions,
        devices,
        compiler_flags,
        _describe_processor(),
        jax.config.values,
    )


def _describe_processor() -> list[str]:
    """Its model and instruction sets, or else the host, since unlike machines may share a cache."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        text = file.read(_FIRST_PROCESSOR_CHARACTERS)
        lines = re.findall(r"(?im)^(?:model name|flags|features).*", text)
        if lines:
            return lines[:2]
    return [platform.node(), platform.machine()]
