"""Keep compiled kernels between commands. The Python API leaves JAX's settings alone."""

import os
import tempfile
import warnings
from pathlib import Path


def use_compile_cache() -> None:
    """Use the user's cache folder, unless JAX has been given one or it cannot be written."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxflood")
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX compiles afresh when an entry is damaged or cannot be stored.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
