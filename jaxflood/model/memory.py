"""Refuse work that would not fit in the machine's memory, and say how much it would need."""

import math
import os
from contextlib import suppress
from pathlib import Path

from jaxflood.errors import InputError

VARIABLE = "JAXFLOOD_MEMORY_GB"
FIXED_BYTES = 500_000_000  # for Python, JAX and the kernels
# For one row of a summary, as measured over a whole run, which holds several copies at once.
BYTES_PER_SUM = 1200
USABLE_SHARE = 0.75  # of the machine's memory
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def fits(size: float, most_gb: float = math.inf) -> bool:
    """Whether work that holds `size` bytes is allowed. The user's limit overrides `most_gb`."""
    return _needed_gb(size) <= _allowed_gb(most_gb)


def check_memory(size: float, *, cause: str, remedy: str, most_gb: float = math.inf) -> None:
    """Refuse what does not fit. `cause` is a sentence, and `remedy` follows "Otherwise"."""
    if not fits(size, most_gb):
        needed_gb = _needed_gb(size)
        raise InputError(
            f"{cause} That needs about {needed_gb:,.1f} GB of memory, past the limit of "
            f"{_allowed_gb(most_gb):g} GB. If the machine has that much, set "
            f"{VARIABLE}={math.ceil(needed_gb)}. Otherwise {remedy}."
        )


def _needed_gb(size: float) -> float:
    return (FIXED_BYTES + size) / 1e9


def _allowed_gb(most_gb: float) -> float:
    text = os.environ.get(VARIABLE)
    if not text:
        return min(most_gb, round(USABLE_SHARE * _machine_bytes() / 1e9, 1))
    try:
        allowed_gb = float(text)
    except ValueError:
        allowed_gb = math.nan
    if not allowed_gb > 0:
        raise InputError(f"{VARIABLE} must be a positive number of gigabytes, not {text!r}.")
    return allowed_gb


def _machine_bytes() -> float:
    """The machine's memory, or a container's share. It is infinite if the system does not say."""
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no `sysconf`
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # the file may say "max"
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)
