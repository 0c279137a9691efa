"""Finding the files of a run, and the errors for one that is missing, damaged or unsupported."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from jaxflood.errors import InputError

REMAKE = "Correct the file, or generate it again with Oasis."
_READ_FAILURES = (
    OSError,
    ValueError,
    RecursionError,
    zlib.error,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
)


def find(folder: Path, *names: str) -> Path | None:
    """The first of the names that is present. A broken link counts, so that it is reported."""
    for name in names:
        if os.path.lexists(folder / name):
            return folder / name
    return None


def need(folder: Path, *names: str) -> Path:
    """The first of the names that is present. Refuse the run if none is."""
    path = find(folder, *names)
    if path is None:
        raise InputError(
            f"{folder} has no {' or '.join(names)}. An Oasis run directory needs one: "
            "copy it there under that name, or prepare the run with `oasislmf model run`."
        )
    return path


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a library's failure to read `path` as the user's input error."""
    try:
        yield
    except InputError:
        raise
    except _READ_FAILURES as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"{path} cannot be read: {reason}. {REMAKE}") from error


def unsupported(path: Path, *, evidence: str, feature: str) -> InputError:
    """The error for a file which shows that the run uses a feature that jaxflood lacks."""
    return InputError(
        f"{path}: {evidence}, so this run uses {feature}, which jaxflood does not support. "
        "Prepare the run without that feature."
    )
