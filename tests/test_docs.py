import json
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import pytest
from matplotlib import pyplot

import jaxflood as jf
from jaxflood.cli import commands
from jaxflood.cli.examples import example
from jaxflood.engines import METHODS
from tests.flood_maps import write_example

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", TEXT[page], re.DOTALL | re.MULTILINE)


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Run a text's jaxflood commands in an empty folder. Reports are slow, and tested elsewhere."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "use_compile_cache", lambda: None)
    monkeypatch.setattr(jf.Result, "_other_files", lambda *_: {})

    def run(text):
        lines = re.findall(r"^ *jaxflood (.*)", text.replace("\\\n", ""), re.MULTILINE)
        for line in lines:
            assert not commands.app(shlex.split(line), standalone_mode=False)
        return len(lines)

    return run


@pytest.mark.parametrize(
    "name", ["synth", "run", "summarise", "sensitivity", "allocate", "compare", "extract"]
)
def test_the_example_in_the_help_runs(name, shell):
    write_example(Path())
    assert shell(example(name))


def test_the_tutorial_gives_its_figures(shell):
    Path("treaties.csv").write_text(*blocks("tutorial.md", "text"))
    assert shell("".join(blocks("tutorial.md", "sh"))) == 5
    results = (json.loads(Path(name, "result.json").read_text()) for name in ("gross", "net"))
    found = [result["levels"][-2]["estimate"] / 1e6 for result in results]
    printed = re.findall(r"\*\*([\d.]+)M\*\*", TEXT["tutorial.md"])
    assert found == pytest.approx(list(map(float, printed)), abs=0.1)  # the last digit


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_examples_run(page, tmp_path, monkeypatch, shell):
    if page == "README.md":
        assert shell("".join(blocks(page, "sh"))) == 2
    hazard, portfolio = jf.synthesise(10_000)
    hazard.write_parquet(tmp_path / "hazard.parquet")
    portfolio.write_csv(tmp_path / "portfolio.csv")
    module = ModuleType("examples")
    module.jf, before = jf, len(vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with patch.dict(METHODS):  # an example may register one
        for code in blocks(page, "python"):
            exec(compile(code, page, "exec"), vars(module))
    pyplot.close("all")
    assert len(vars(module)) > before + 2


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", TEXT[page]):
        assert (PAGES[page].parent / link).exists(), link


def test_the_readme_shows_the_demos_real_output():
    printed = str(jf.return_levels(jf.load(*jf.synthesise(), years=1000)))
    table, _ = printed.split("\nRead ", 1)  # what was read goes to standard error
    assert table in TEXT["README.md"]


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^pip install .*pytest.*$", TEXT["README.md"], re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
