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


LONG = tuple(Path(__file__).with_name("long.txt").read_text().splitlines())


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests in tests/long.txt")


def pytest_itemcollected(item):
    if not item.nodeid.startswith(FAST):
        item.add_marker("slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=[x for x in items if x.nodeid.startswith(LONG)])
        items[:] = [x for x in items if not x.nodeid.startswith(LONG)]


def pytest_configure(config):
    """Let workers, commands and notebooks share compiled kernels, away from the user's cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxflood-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def precision(request):
    """The top-level functions must work in float64 under JAX's default of float32."""
    top_level = ("analyses", "cli", "methods", "output", "released", "summary")
    folder = request.path.parent.name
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
