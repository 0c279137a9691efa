import inspect
import json
import re
import shlex
from functools import partial
from pathlib import Path

import pytest
import typer

import jaxflood as jf
from jaxflood import options
from jaxflood.cli import commands
from jaxflood.output import FILES, plots

INPUT = "hazard.csv --years 20"
COMMANDS = typer.main.get_command(commands.app).commands
DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "commands.md").read_text() + (DOCS / "report.md").read_text()


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "render", lambda *_, **__: b"")  # slow, and tested elsewhere


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_and_has_an_example(cli, command):
    status, out, _ = cli(f"{command} --help")
    assert status == 0
    assert max(map(len, out.splitlines())) <= 80
    assert not re.search(r"[a-z]\.\.\.$", out, re.MULTILINE)
    examples = out.split("Example:")[1].replace("\\\n", "").strip().splitlines()
    lines = [shlex.split(line)[1:] for line in examples]
    assert (command or "demo") in [name for name, *_ in lines]
    for name, *words in lines:
        COMMANDS[name].make_context(name, words)  # it parses; the tests of the docs run it


def test_version(cli):
    assert cli("--version") == (0, f"jaxflood {jf.__version__}\n", "")


def test_the_manual_has_every_option_file_and_limit():
    text = MANUAL
    flags = {x for c in COMMANDS.values() for p in c.params for x in p.opts if x[:2] == "--"}
    limits = {f"{value:,}" for name, value in vars(options).items() if name.startswith("MAX_")}
    names = {*flags, *limits, *(name for names in FILES.values() for name in names)}
    assert not {name for name in names if name not in text}


@pytest.mark.parametrize(
    ("command", "name"),
    [("run", "return_levels"), ("sensitivity", "sensitivity"), ("allocate", "allocate")],
)
def test_the_defaults_are_those_of_the_api(cli, monkeypatch, command, name):
    defaults, given = inspect.signature(getattr(jf, name)).parameters, {}

    def spy(_, **arguments):
        given.update(arguments)
        raise typer.Exit

    monkeypatch.setitem(vars(jf), name, spy)
    assert cli(f"{command} {INPUT}").status == 0
    given = {key: tuple(x) if isinstance(x, list) else x for key, x in given.items()}
    assert given == {key: defaults[key].default for key in list(defaults)[1:]}


@pytest.mark.parametrize("command", ["run", "summarise --out s.parquet", "sensitivity", "allocate"])
def test_each_command_passes_every_argument_of_load(cli, monkeypatch, command):
    parameters = inspect.signature(jf.load).parameters
    received = {}

    def spy(**arguments):
        received.update(arguments)
        raise typer.Exit

    monkeypatch.setitem(vars(jf), "load", spy)
    assert cli(f"{command} a.csv b.csv --years 20 --column value=TIV --select a=b=c").status == 0
    expected = {name: parameter.default for name, parameter in parameters.items()}
    expected |= {"source": ["a.csv", "b.csv"], "years": 20}
    expected |= {"columns": {"value": "TIV"}, "select": {"a": "b=c"}}
    assert received == expected


def test_run_prints_what_the_api_gives(cli):
    result = jf.return_levels(jf.load("hazard.csv", years=20))
    status, out, err = cli(f"run {INPUT} --format json")
    assert (status, json.loads(out)) == (0, result.to_dict())
    assert all(f"Warning: {warning}\n" in err for warning in result.warnings)
    assert "Device: " in err
    assert repr(result).startswith(cli(f"run {INPUT}").out)
    lines = cli(f"run {INPUT} --format csv").out.splitlines()
    assert (lines[0].split(","), len(lines)) == (list(result.levels[0]), 9)
    assert all(f"`{field}`" in MANUAL for field in [*json.loads(out), *result.levels[0]])


def test_a_summary_gives_the_same_result(cli):
    assert cli(f"summarise {INPUT} --out s.parquet")[:2] == (0, "")
    # Claims are few here, so the rows themselves would give a drawn estimate.
    expected = jf.return_levels(jf.summarise(jf.load("hazard.csv", years=20)))
    printed = json.loads(cli("run s.parquet --format json").out)
    assert printed == expected.to_dict() | {"inputs": printed["inputs"]}
    assert [Path(table["file"]).name for table in printed["inputs"]] == ["s.parquet"]


def test_the_seed_fixes_the_output(cli):
    first, again, other = (cli(f"run {INPUT} --method standard --seed {x}").out for x in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("result", "run --method standard --seed 3 --replicates 200 --tvar --curve oep --level .8"),
        ("result", "run --return-periods 2.5,10 --ground-up --decimal ."),
        ("sensitivity", "sensitivity --scenarios p1,P3 --shift -.1 --flip .3 --perturbations 2"),
        ("allocation", "allocate --return-period 5 --by region"),
    ],
)
def test_the_recorded_command_repeats_the_run(cli, kind, line):
    Path("-my 'file'.csv").write_text(Path("hazard.csv").read_text().replace("value", "Our $um"))
    source = "\"./-my 'file'.csv\" --years 20 --column 'value=Our $um'"
    first = cli(f"{line} {source} --format json --out out")
    assert first.status == 0
    assert Path(f"out/{kind}.json").read_text() == first.out
    command = json.loads(Path(f"out/{kind}_record.json").read_text())["command"]
    assert cli(command.removeprefix("jaxflood") + " --format json").out == first.out


def test_synth_says_how_to_run_its_files(cli):
    status, out, err = cli("synth 'my data' --risks 50 --years 20 --format csv")
    assert (status, out) == (0, "")
    assert cli(err.splitlines()[-1].removeprefix("jaxflood")).out.startswith("Return levels: 20 y")


def test_the_demo_says_that_it_is_synthetic(cli, monkeypatch):
    monkeypatch.setitem(vars(jf), "synthesise", partial(jf.synthesise, risks=2000))
    status, out, err = cli("demo --out out")
    assert (status, out[:26]) == (0, "Return levels: 1,000 years")
    assert "synthetic" in err
    assert "<pre>jaxflood demo</pre>" in Path("out/report.html").read_text()


@pytest.mark.parametrize(("factor", "status"), [(2, 0), (3, 1)])
def test_verify_fails_on_a_mismatch(cli, monkeypatch, factor, status):
    check = partial(jf.verify, lambda x: x**2, lambda x: factor * x, [1.0, 2.0])
    monkeypatch.setitem(vars(jf), "verify", check)
    outcome = cli("verify")
    assert (outcome.status, "FAIL" in outcome.out) == (status, bool(status))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run missing.csv --years 20", "missing.csv"),
        ("run hazard.csv", "--years"),
        ("run hazard.csv --years 3", "7 distinct years"),
        ("run hazard.csv --years many", "--years"),
        (f"run {INPUT} --method magic", "analytic"),
        (f"run {INPUT} --return-periods 10;20", "with commas"),
        (f"run {INPUT} --return-periods nan", "at least 1"),
        (f"run {INPUT} --level 95", "0.95"),
        (f"run {INPUT} --column value", "NAME=HEADER"),
        (f"run {INPUT} --select a=1 --select a=2", "HEADER=VALUE"),
        (f"run {INPUT} --method direct --replicates 1000000000", "1,000,000"),
        (f"sensitivity {INPUT} --scenarios P9", "P4"),
        (f"allocate {INPUT} --by '\x1b[2J'", "region"),
        ("synth data --size small --risks 5", "not both"),
        ("synth hazard.csv --risks 5", "hazard.csv"),
    ],
)
def test_bad_input_gets_one_message(cli, line, message):
    status, out, err = cli(line)
    assert (status, out, err.count("Error: ")) == (2, "", 1)
    assert message in err.splitlines()[-1]
    assert "\x1b" not in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("demo --out hazard.csv", "not a folder"),
        (f"run {INPUT} --out hazard.csv", "not a folder"),
        ("run years.csv --years 20 --out .", "one of the inputs"),
        (f"sensitivity {INPUT} --out hazard.csv/x", "not a folder"),
        (f"allocate {INPUT} --out hazard.csv", "not a folder"),
        (f"summarise {INPUT} --out .", "not a file"),
        (f"summarise {INPUT} --out hazard.csv", "one of the inputs"),
    ],
)
def test_a_bad_out_fails_before_the_work(cli, monkeypatch, line, message):
    Path("years.csv").write_text(Path("hazard.csv").read_text())
    for name in ("return_levels", "sensitivity", "allocate", "summarise"):
        monkeypatch.setitem(vars(jf), name, lambda *_, **__: pytest.fail("the work began"))
    status, _, err = cli(line)
    assert status == 2
    assert message in err
