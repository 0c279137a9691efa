"""What a Dask worker does, and how it is known to hold the client's code and files."""

import hashlib
import os
import pickle
from collections.abc import Iterator
from functools import lru_cache
from importlib import import_module
from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.kernel_cache import checksum_of_code
from jaxflood.model.model import Model
from jaxflood.summary.stream import Reduced, merge_stream, reduce_batches

END_BYTES = 2**16


class Differs(InputError):
    """A worker's file does not have the mark of the client's."""


_CODE = checksum_of_code()[:8]  # on import, since a worker may outlive an upgrade


def versions() -> dict[str, str]:
    names = ("jaxflood", "polars", "jax", "numpy", "scipy")
    found = {name: import_module(name).__version__ for name in names}
    return found | {"jaxflood": f"{found['jaxflood']} (code {_CODE})"}


def mark(path: Path, whole: bool) -> tuple[object, ...]:
    """A checksum of the `whole` file, or else its size, its time and a checksum of its ends."""
    with path.open("rb") as file:
        if whole:
            return (hashlib.file_digest(file, "sha256").digest(),)
        about, head = os.fstat(file.fileno()), file.read(END_BYTES)
        file.seek(max(about.st_size - END_BYTES, len(head)))
        return about.st_size, about.st_mtime_ns, hashlib.sha256(head + file.read()).digest()


@lru_cache(maxsize=1)
def _unpack(parcel: bytes) -> Model:
    """Once in each pass, whose parcel is like no other."""
    _, pickled, marks, whole = pickle.loads(parcel)
    for path, expected in marks.items():
        try:
            found = mark(path, whole)
        except OSError as error:
            raise InputError(
                f"A Dask worker cannot open {path}: {error.strerror}. "
                "Every worker must see the file at that path."
            ) from None
        if found != expected:
            raise Differs(
                f"A Dask worker has another file at {path} than this machine has. "
                "Copy it again, or use a shared disk."
            )
    return pickle.loads(pickled)


def reduce_part(parcel: bytes, part: int) -> Reduced | InputError:
    # JAX reads this when it starts. By default each process may claim most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        return _reduce(_unpack(parcel), part)
    except InputError as error:
        return error  # raised by the client, so that the worker's log gets no traceback


def _reduce(model: Model, part: int) -> Reduced:
    keys: list[np.ndarray] = []
    claims: list[float] = []
    idle: list[str] = []

    def frames() -> Iterator[pl.DataFrame]:
        for piece in reduce_batches(model, [model.parts[part]]):
            keys.extend(piece.keys)
            claims.extend(piece.claims)
            idle.extend(piece.idle)
            yield piece.sums

    return Reduced(merge_stream(frames(), model.years), keys, claims, idle)
