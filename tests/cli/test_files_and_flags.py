"""Repeated options, what is said of the input, and the files that runs leave."""

import re
from pathlib import Path

import polars as pl
import pytest

from jaxflood.output import plots

SPLT = "Period,EventId,SampleId,Loss\n1,1,-1,10\n1,1,1,5\n1,1,2,15\n2,2,2,9\n"


@pytest.fixture(autouse=True)
def _tables(_folder, monkeypatch):
    monkeypatch.setattr(plots, "render", lambda *_, **__: b"")
    Path("splt.csv").write_text(SPLT)


def test_an_option_given_twice(cli):
    line = "run splt.csv --years 9 --years=4 --column loss=Loss --column year=Period"
    status, out, err = cli(f"{line} --return-periods 2 --return-periods 4")
    assert status == 0
    assert "--years is given 2 times. Only the last is used: 4." in err
    assert "--column is given" not in err
    assert "splt.csv: year loss table, 4 rows. Used: " in err
    assert "Read " not in out
    (remedy,) = re.findall(r"For all of them, give (.*)\.", err)
    assert len(cli(f"{line} {remedy} --format csv").out.splitlines()) == 3


def test_an_argument_has_its_help(cli):
    out = cli("run --help").out
    assert out.count("Hazard or loss tables") == 1
    assert "\\[" not in out


def test_ords_codes_say_what_was_ranked(cli):
    def saved(options, name):
        assert cli(f"run splt.csv --years 2 --return-periods 2 --out out {options}").status == 0
        return pl.read_csv(f"out/{name}.csv")

    assert saved("--select SampleId=-1", "ept")["EPCalc"].to_list() == [1]
    periods = saved("", "mplt").filter(SampleType=2).select("Period", "MeanLoss")
    assert sorted(periods.rows()) == [(1, 5), (2, 15), (4, 9)]
    assert pl.read_csv("out/ept.csv")["EPCalc"].to_list() == [2]
    assert "What was read" in Path("out/report.html").read_text()


def test_an_earlier_results_files_are_set_aside(cli):
    Path("elt.csv").write_text("id,rate,loss\n1,0.1,5\n")
    assert cli("run splt.csv --years 2 --by EventId --column event_id=none --out out").status == 0
    Path("out/notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    assert "That result is now in" in cli("run elt.csv --out out").err
    assert cli("run elt.csv --out fresh").status == 0
    assert {path.name for path in Path("out").glob("*.*")} == {
        "notes.txt",
        *(path.name for path in Path("fresh").iterdir()),
    }
    del before["notes.txt"]
    assert {path.name: path.read_bytes() for path in Path("out").glob("earlier*/*")} == before
