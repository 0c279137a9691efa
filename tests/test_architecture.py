import ast
import subprocess
import sys
from pathlib import Path

import jaxflood as jf

PACKAGE = Path(jf.__file__).parent
# A module may import from its own layer and from those before it.
LAYERS = [
    ["errors"],
    ["options", "atomic"],
    ["core"],
    ["bounds", "derivatives"],
    ["inputs"],
    ["summary"],
    ["levels"],
    ["output"],
    ["api"],
    ["cli"],
    ["__init__", "__main__"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path):
            top, _, rest = name.partition(".")
            if top == "jaxflood" and rest != "__version__":
                assert DEPTH[rest.partition(".")[0] or "cli"] <= DEPTH[layer], f"{path}: {name}"


def test_the_core_neither_reads_nor_draws():
    allowed = {"jax", "numpy", "jaxflood"} | (sys.stdlib_module_names - {"os", "io", "pathlib"})
    for path in (PACKAGE / "core").glob("*.py"):
        assert {name.partition(".")[0] for name in imports(path)} <= allowed, path


def test_every_public_name_loads_without_matplotlib_dask_or_a_jax_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
from jaxflood import *
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "distributed"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
