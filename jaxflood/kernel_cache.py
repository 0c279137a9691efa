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

from jaxflood.numerics.settings import default_device

F = TypeVar("F", bound=Callable[..., Any])

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_store: "_Store | None" = None


def cache_kernels(folder: Path | None) -> None:
    """From now on, in this process. The folder must be one that can be trusted with code."""
    global _store
    _store = _Store(folder) if folder else None


def cached(kernel: F) -> F:
    """A jitted function, whose arguments other than arrays must be told apart by their `repr`."""
    if (store := _store) is None or jax.device_count() > 1 or default_device() is not None:
        return kernel

    def run(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))

        def of_arrays(*arrays: Any) -> Any:
            rest = iter(arrays)
            filled = (next(rest) if isinstance(x, _ARRAYS) else x for x in leaves)
            given = jax.tree.unflatten(tree, filled)
            return kernel(*given[0], **given[1])

        call = repr((tree, [_described(x) for x in (kernel, *leaves)]))
        if re.search("<locals>|<lambda>| at 0x", call):  # which do not say what they hold
            return kernel(*args, **kwargs)
        arrays = [x for x in leaves if isinstance(x, _ARRAYS)]
        return store.executable(call, of_arrays, arrays)(*arrays)

    return cast(F, run)


def checksum_of_code() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"), key=lambda path: path.parts)
    code = b"".join(path.read_bytes() for path in files if path.stem.isidentifier())
    return hashlib.sha256(code.replace(b"\r\n", b"\n")).hexdigest()


class _Store:
    def __init__(self, folder: Path) -> None:
        self._folder, self._code = folder, checksum_of_code()
        self._loaded: dict[str, Callable[..., Any]] = {}
        self._turns: dict[str, Lock] = {}

    def executable(self, call: str, function: Callable[..., Any], arrays: list[Any]) -> Any:
        with self._turns.setdefault(call, Lock()):
            if call not in self._loaded:
                key = hashlib.sha256(repr((self._code, _surroundings(), call)).encode())
                path = self._folder / f"kernel-{key.hexdigest()}"
                self._loaded[call] = _read(path) or self._compile(path, function, arrays)
        return self._loaded[call]

    def _compile(self, path: Path, function: Callable[..., Any], arrays: list[Any]) -> Any:
        # An executable that came from JAX's cache loses its code when it is saved again. Under a
        # new name none does, and the copy that JAX makes is of no use.
        function.__name__ = function.__qualname__ = name = f"kernel_{secrets.token_hex(8)}"
        compiled = jax.jit(function).lower(*arrays).compile()
        with suppress(Exception):  # such as a full disk, or a device that cannot save executables
            for copy in self._folder.glob(f"jit_{name}-*"):
                copy.unlink()
            if checksum_of_code() == self._code:  # it may have been upgraded under us
                content = pickle.dumps(serialize(compiled))
                path.with_name(name).write_bytes(hashlib.sha256(content).digest() + content)
                path.with_name(name).replace(path)
        return compiled


def _read(path: Path) -> Any:
    with suppress(Exception):  # whatever is wrong, compiling again mends it
        saved = path.read_bytes()
        if hashlib.sha256(saved[32:]).digest() == saved[:32]:
            return deserialize_and_load(*pickle.loads(saved[32:]))
    return None


def _described(x: Any) -> Any:
    if isinstance(x, _ARRAYS):
        return x.shape, str(x.dtype), getattr(x, "weak_type", 0), getattr(x, "sharding", None)
    return (x.__module__, x.__qualname__) if hasattr(x, "__qualname__") and not ismethod(x) else x


def _surroundings() -> tuple[Any, ...]:
    versions = [import_module(name).__version__ for name in ("jax", "jaxlib", "numpy", "scipy")]
    devices = [(x.id, x.device_kind, x.client.platform_version) for x in jax.devices()]
    flags = sorted(item for item in os.environ.items() if re.match("XLA_|LIBTPU_", item[0]))
    processor: Any = platform.node(), platform.machine()  # unlike machines may share a folder
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        listed = re.findall(r"(?im)^(?:model name|flags|features).*", file.read(2**13))
        processor = listed[:2] or processor
    return platform.python_version(), versions, devices, flags, processor, jax.config.values
