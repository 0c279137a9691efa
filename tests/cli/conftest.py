import shlex
import sys
from typing import NamedTuple
from unittest.mock import Mock

import pytest

from jaxflood.cli import main, process, work


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    """Work in a folder that holds hazard.csv: ten rows, as someone might type them."""
    rows = [f"{i % 7},{i},r{i % 3},0.{i + 1},2,5,{i % 3 + 1}00000,z{i % 3}\n" for i in range(10)]
    header = "year,event_id,risk_id,probability,alpha,beta,value,region\n"
    (tmp_path / "hazard.csv").write_text(header + "".join(rows))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run a command line in this process, whose JAX and collector settings it must leave alone."""
    monkeypatch.setattr(process, "gc", Mock())
    monkeypatch.setattr(work, "use_compile_cache", lambda: None)
    monkeypatch.setenv("COLUMNS", "80")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxflood", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
