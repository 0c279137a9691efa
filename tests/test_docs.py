import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import pytest
from matplotlib import pyplot

import jaxflood as jf
from jaxflood.cli import commands, work
from jaxflood.cli.examples import example
from jaxflood.engines import METHODS
from tests.flood_maps import write_example

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
NUMBER = re.compile(r"(\d[\d,]*(?:\.\d+)?)([kM]?)")
LAST_DIGIT = 1e-3
# The book's claims are drawn. The ends of its ranges have standard errors of about 1.2%.
OTHER_DRAWS = 0.05
WORKED_EXAMPLES = {
    "README.md": LAST_DIGIT,
    "quarter.md": OTHER_DRAWS,
    "renewal.md": LAST_DIGIT,
    "assess-maps.md": LAST_DIGIT,
    "notebook.md": LAST_DIGIT,
}


def blocks(page):
    """The language and the text of each fenced block, in order."""
    return re.findall(r"^```(\w*)\n(.*?)^```", TEXT[page], re.DOTALL | re.MULTILINE)


def code(page):
    return [text for language, text in blocks(page) if language == "python"]


def rows(text):
    """The words and the numbers of each line, without the rules and the padding of a table."""
    lines = [line for line in text.splitlines() if line.strip(" -")]
    return [(NUMBER.sub("#", line).split(), numbers(line)) for line in lines]


def numbers(line):
    scales = {"": 1, "k": 1e3, "M": 1e6}
    return [float(digits.replace(",", "")) * scales[unit] for digits, unit in NUMBER.findall(line)]


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Run a text's jaxflood commands in an empty folder. Reports are slow, and tested elsewhere."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(work, "use_compile_cache", lambda: None)
    monkeypatch.setattr(jf.Result, "_other_files", lambda *_: {})

    def run(text):
        lines = re.findall(r"(?:^ *|&& )jaxflood (.*)", text.replace("\\\n", ""), re.MULTILINE)
        for line in lines:
            assert not commands.app(shlex.split(line), standalone_mode=False)
        return len(lines)

    return run


@pytest.fixture
def namespace(monkeypatch):
    """The variables of a page's Python. They are a module's, since an example may register one."""
    module = ModuleType("examples")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with patch.dict(METHODS):
        yield vars(module)
    pyplot.close("all")


@pytest.mark.parametrize(
    "name", ["synth", "run", "price", "summarise", "sensitivity", "allocate", "compare", "extract"]
)
def test_the_example_in_the_help_runs(name, shell):
    write_example(Path())
    assert shell(example(name))


@pytest.mark.parametrize("page", WORKED_EXAMPLES)
def test_a_worked_example_prints_what_it_shows(page, shell, namespace, capsys):
    for language, text in blocks(page):
        if language == "sh":
            shell(text)
        elif language == "python":
            exec(compile(text, page, "exec"), namespace)

    printed = capsys.readouterr().out
    shown = [text for language, text in blocks(page) if language == "output"]
    assert shown
    for words, figures in rows("".join(shown)):
        assert (words, pytest.approx(figures, rel=WORKED_EXAMPLES[page])) in rows(printed), printed

    tables = [path.read_text() for path in Path().glob("*/*.csv")]
    for language, text in blocks(page):
        if language == "csv":
            assert any(table.startswith(text) for table in tables), text


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code(page) and page not in WORKED_EXAMPLES]
)
def test_examples_run(page, shell, namespace):
    hazard, portfolio = jf.synthesise(10_000)
    hazard.write_parquet("hazard.parquet")
    portfolio.write_csv("portfolio.csv")
    namespace["jf"] = jf
    before = len(namespace)
    for text in code(page):
        exec(compile(text, page, "exec"), namespace)
    assert len(namespace) > before + 1  # exec adds the builtins


def test_every_page_is_in_the_readme_and_the_sites_menu():
    menu = (ROOT / "mkdocs.yml").read_text()
    for page in PAGES.keys() - {"README.md", "reference.md"}:  # only the site fills the last
        assert f"(docs/{page})" in TEXT["README.md"]
        assert f": {page}\n" in menu


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", TEXT[page]):
        assert (PAGES[page].parent / link).exists(), link


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^pip install .*pytest.*$", TEXT["README.md"], re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
