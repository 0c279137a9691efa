import json
import sys
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

import jaxflood as jf


@pytest.mark.parametrize(("name", "plots"), [("portfolio", 4), ("autodiff", 1)])
def test_notebook(name, plots, tmp_path, monkeypatch):
    notebook = nbformat.read(Path(__file__).parents[1] / "docs" / f"{name}.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    assert f"jaxflood-{jf.__version__}-py3-none-any.whl" in notebook.cells[0].source

    # The user's own "python3" kernel may be another interpreter.
    spec = tmp_path / "kernels" / "this" / "kernel.json"
    spec.parent.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec.write_text(json.dumps({"argv": argv, "display_name": "this", "language": "python"}))
    for variable in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # compiling is most of the cost
    NotebookClient(notebook, kernel_name="this", timeout=600).execute(cwd=tmp_path)
    nbformat.write(notebook, tmp_path / "executed.ipynb")  # to look at after a failure

    outputs = [output for cell in code for output in cell.outputs]
    assert outputs[0].text.endswith(f"device {jax.devices()[0].device_kind}\n")
    assert sum("image/png" in output.get("data", {}) for output in outputs) == plots
    assert not [output.text for output in outputs if "Warning:" in output.get("text", "")]
