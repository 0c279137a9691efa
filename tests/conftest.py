"""Settings and fixtures for every test, and which tests make the fast daily subset."""

import os
import shutil
import tempfile
from contextlib import nullcontext
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxflood.numerics.settings import lenient
from tests.versions import enable_x64

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Every other test is marked slow. These reach each reader, method and command, and compile little.
FAST = (
    "tests/released/",
    "tests/readers/tables/",
    "tests/readers/oasis/test_features.py",
    "tests/losses/",
    "tests/output/test_files.py",
    "tests/summary/test_stored.py",
    "tests/summary/test_cluster.py::test_commands",
    "tests/test_architecture.py",
    "tests/test_errors.py",
    "tests/test_kernel_cache.py",
)


def pytest_itemcollected(item):
    if not item.nodeid.startswith(FAST):
        item.add_marker("slow")


def pytest_configure(config):
    """Let workers, commands and notebooks share compiled kernels, away from the user's cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.mkdtemp(prefix="jaxflood-")
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def precision(request):
    """The top-level functions must work in float64 under JAX's default of float32."""
    top_level = ("analyses", "cli", "engines", "output", "released", "summary")
    path = request.path.relative_to(Path(__file__).parent)
    folder = path.parts[0]
    # Kernels are only ever called through a public function, which relaxes the promotion rules.
    relaxed = lenient() if folder in ("numerics", "laws") else nullcontext()
    with enable_x64(folder not in top_level), relaxed:
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of outside reference data, which is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder
