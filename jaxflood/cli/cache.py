"""Choose, check and prune the folder in which commands keep their compiled kernels.

After `use_compile_cache`, JAX's `jax_compilation_cache_dir` is a folder that can be trusted with
code, or is None. Whatever else is kept in our own folder falls under the same size limit.
The Python API leaves JAX's settings alone.
"""

import glob
import os
import re
import stat
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxflood.cli.streams import tell

MAX_BYTES = 2**29
PRIVATE_FOLDER = "jaxflood-private"
_CACHE_FAILURE = (
    r"Error (?P<action>reading|writing) persistent compilation cache entry for '(?P<kernel>.*?)'"
)

# Set by the entry point. Inside another program, the code that runs may differ from the files
# whose checksum vouches for a saved executable, so none is saved or used.
owns_process = False


def use_compile_cache() -> None:
    """Use the folder that JAX has been given, or else our own, unless it is unsafe or unusable."""
    import jax

    from jaxflood.kernel_cache import cache_kernels

    configured_folder = jax.config.values["jax_compilation_cache_dir"]
    enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if enabled and configured_folder and "://" in configured_folder:
        return  # a bucket has its own permissions

    folder = _prepare_folder(configured_folder) if enabled else None
    if folder is None:
        jax.config.update("jax_compilation_cache_dir", None)
    else:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _remove_entries_that_fail(folder)
    if owns_process:
        cache_kernels(folder)


def _prepare_folder(configured_folder: str | None) -> Path | None:
    """The cache's folder, made if need be, or None if it cannot be used."""
    try:
        folder = Path(configured_folder or _default_folder()).resolve()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if _is_private(folder, {}):
            folder = _closed_to_others(folder)
        files = _file_statuses(folder)
        if not _is_private(folder, files):
            tell(
                f"Warning: The compile cache {folder} is not used, as others can write to it, or "
                "have done. It holds code. Delete it, or set JAX_COMPILATION_CACHE_DIR."
            )
            return None
        # A configured folder may be read-only on purpose, or hold other programs' files.
        if not configured_folder:
            tempfile.TemporaryFile(dir=folder).close()
            _prune(files)
    except (OSError, RuntimeError):
        return None
    return folder


def _closed_to_others(folder: Path) -> Path:
    """The folder, or one inside it if others can enter it. A read-only folder stays as it is.

    JAX writes its own entries as the umask allows, so only their folder can keep others out.
    """
    if not _others_can_enter(folder):
        return folder
    with suppress(OSError):
        (folder / PRIVATE_FOLDER).mkdir(exist_ok=True, mode=0o700)
        return (folder / PRIVATE_FOLDER).resolve()
    return folder


def _others_can_enter(folder: Path) -> bool:
    return os.name == "posix" and bool(folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH))


def _default_folder() -> Path:
    cache_home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not cache_home.is_absolute():
        cache_home = Path.home() / ".cache"
    return cache_home / "jaxflood"


def _file_statuses(folder: Path) -> dict[Path, os.stat_result]:
    statuses = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            path = Path(parent, name)
            with suppress(FileNotFoundError):  # another run may be pruning
                statuses[path] = path.lstat()
    return statuses


def _is_private(folder: Path, files: dict[Path, os.stat_result]) -> bool:
    """Whether only this user and root can have written what the folder holds."""
    from jaxflood.kernel_cache import belongs_to_another, others_can_write

    if os.name != "posix":
        return True
    is_unsafe = others_can_write if _others_can_enter(folder) else belongs_to_another
    if others_can_write(folder.stat()) or any(map(is_unsafe, files.values())):
        return False
    return not any(_lets_anyone_rename(parent) for parent in folder.parents)


def _lets_anyone_rename(folder: Path) -> bool:
    """Anyone can swap what is in a folder that all may write to, unless it is sticky, like /tmp."""
    mode = folder.stat().st_mode
    return bool(mode & stat.S_IWOTH) and not mode & stat.S_ISVTX


def _prune(files: dict[Path, os.stat_result]) -> None:
    """Keep the files that were used last. JAX's own limit needs another package, and a lock."""

    def last_used(path: Path) -> float:
        return max(files[path].st_atime, files[path].st_mtime)

    total_bytes = 0
    for path in sorted(files, key=last_used, reverse=True):
        total_bytes += files[path].st_size
        if total_bytes > MAX_BYTES:
            path.unlink(missing_ok=True)


def _remove_entries_that_fail(folder: Path) -> None:
    """From now on, delete an entry that JAX cannot read, in place of showing its warning.

    JAX compiles again, but never writes over an entry. Its warning names only the kernel, so every
    entry of that kernel goes.
    """
    show_other_warning = warnings.showwarning

    def on_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        failure = re.match(_CACHE_FAILURE, str(message))
        if failure is None:
            show_other_warning(message, *args, **kwargs)
        elif failure["action"] == "reading":
            for entry in folder.glob(f"{glob.escape(failure['kernel'])}-*-cache"):
                with suppress(OSError):
                    entry.unlink()

    warnings.filterwarnings("always", _CACHE_FAILURE)
    warnings.showwarning = on_warning
