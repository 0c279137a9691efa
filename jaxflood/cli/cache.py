"""Keep compiled kernels between commands. The Python API leaves JAX's settings alone.

After `use_compile_cache`, JAX's `jax_compilation_cache_dir` is a folder that can be trusted with
code, or is None. Whatever else is kept in our own folder falls under the same size limit.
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
own_process = False  # in another's process, code may differ from the files that vouch for it
_FAILED = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def use_compile_cache() -> None:
    """Use the folder that JAX has been given, or else our own, unless it is unsafe or unusable."""
    import jax

    from jaxflood.kernel_cache import cache_kernels

    given, enabled = (
        jax.config.values[f"jax_{name}"]
        for name in ("compilation_cache_dir", "enable_compilation_cache")
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if given and enabled and "://" in given:
        return  # a bucket has its own permissions
    folder = _prepare(given) if enabled else None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if folder:
        _replace_damaged_entries(folder)
    if own_process:
        cache_kernels(folder)


def _prepare(given: str | None) -> Path | None:
    try:
        folder = Path(given or _home() / "jaxflood").resolve()
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        files = _files(folder)
        if not _is_private(folder, files):
            tell(
                f"Warning: The compile cache {folder} is not used, as others can write to it, or "
                "have done. It holds code. Delete it, or set JAX_COMPILATION_CACHE_DIR."
            )
            return None
        if not given:  # another folder may be read-only on purpose, or hold other programs' files
            tempfile.TemporaryFile(dir=folder).close()
            _prune(files)
    except (OSError, RuntimeError):
        return None
    return folder


def _home() -> Path:
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return chosen if chosen.is_absolute() else Path.home() / ".cache"


def _files(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            with suppress(FileNotFoundError):  # another run may be pruning
                found[path] = path.lstat()
    return found


def _is_private(folder: Path, files: dict[Path, os.stat_result]) -> bool:
    if os.name != "posix":
        return True
    own, above = folder.stat(), [parent.stat().st_mode for parent in folder.parents]
    return (
        not own.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        and {file.st_uid for file in (own, *files.values())} <= {0, os.geteuid()}
        # Anyone could swap the folder for another, unless its parent is sticky, like /tmp.
        and not any(mode & stat.S_IWOTH and not mode & stat.S_ISVTX for mode in above)
    )


def _prune(files: dict[Path, os.stat_result]) -> None:
    """Keep the files that were used last. JAX's own limit needs another package, and a lock."""
    total = 0
    for path in sorted(files, key=lambda p: -max(files[p].st_atime, files[p].st_mtime)):
        total += files[path].st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def _replace_damaged_entries(folder: Path) -> None:
    """JAX warns and compiles again, but never writes over an entry. It names only the kernel."""
    show = warnings.showwarning

    def remove(message: Warning | str, *others: Any, **named: Any) -> None:
        if not (failed := re.match(_FAILED, str(message))):
            show(message, *others, **named)
        elif failed[1] == "reading":
            for entry in folder.glob(f"{glob.escape(failed[2])}-*-cache"):
                with suppress(OSError):
                    entry.unlink()

    warnings.filterwarnings("always", _FAILED)
    warnings.showwarning = remove
