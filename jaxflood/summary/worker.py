"""What a Dask worker does, and how it is known to hold the client's code and files."""

import hashlib
import os
import pickle
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxflood.errors import InputError
from jaxflood.kernel_cache import checksum_of_code
from jaxflood.model.model import Model
from jaxflood.summary.stream import Reduced, combine, reduce_batches

END_BYTES = 2**16  # read from each end of a file, for a quick fingerprint
_CODE = checksum_of_code()[:8]  # on import, since a worker may outlive an upgrade


class FileDiffers(InputError):
    """A worker's file does not have the fingerprint of the client's."""


class Fingerprint(NamedTuple):
    """A checksum of a whole file; or else a checksum of its ends, with its size and its time."""

    checksum: bytes
    size: int | None = None
    modified_ns: int | None = None


class Parcel(NamedTuple):
    """What the client sends to every worker, once in each pass."""

    pass_id: bytes  # so that a worker checks its files again in each pass
    pickled_model: bytes
    fingerprints: dict[Path, Fingerprint]
    whole_files: bool  # whether the fingerprints are of whole files


def versions() -> dict[str, str]:
    """The version of each package that bears on a result."""
    packages = ("jaxflood", "polars", "jax", "numpy", "scipy")
    installed = {name: import_module(name).__version__ for name in packages}
    installed["jaxflood"] += f" (code {_CODE})"
    return installed


def fingerprint(path: Path, *, whole_file: bool) -> Fingerprint:
    with path.open("rb") as file:
        if whole_file:
            return Fingerprint(checksum=hashlib.file_digest(file, "sha256").digest())
        status = os.fstat(file.fileno())
        head = file.read(END_BYTES)
        file.seek(max(status.st_size - END_BYTES, len(head)))
        tail = file.read()
    return Fingerprint(
        checksum=hashlib.sha256(head + tail).digest(),
        size=status.st_size,
        modified_ns=status.st_mtime_ns,
    )


def reduce_part(pickled_parcel: bytes, part: int) -> Reduced | InputError:
    """Sum one part of the model. A refusal is returned, to keep it out of the worker's log."""
    # JAX reads this when it starts. By default each process may claim most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    keys: list[np.ndarray] = []
    try:
        model = _open_parcel(pickled_parcel)
        pieces = reduce_batches(model, [model.parts[part]])
        reduced = combine(pieces, model.years, take_keys=keys.append)
    except InputError as error:
        return error
    return reduced._replace(keys=keys)


@lru_cache(maxsize=1)
def _open_parcel(pickled_parcel: bytes) -> Model:
    """The model, once this worker's files are known to be the client's."""
    parcel: Parcel = pickle.loads(pickled_parcel)
    for path, expected in parcel.fingerprints.items():
        try:
            actual = fingerprint(path, whole_file=parcel.whole_files)
        except OSError as error:
            raise InputError(
                f"A Dask worker cannot open {path}: {error.strerror}. "
                "Every worker must see the file at that path."
            ) from None
        if actual != expected:
            raise FileDiffers(
                f"A Dask worker has another file at {path} than this machine has. "
                "Copy it again, or use a shared disk."
            )
    return pickle.loads(parcel.pickled_model)
