import shutil
from pathlib import Path

import polars as pl
import pytest

import jaxflood as jf
from scripts.oasis_models import Run


def table(value=100, **more):
    row = {"year": 1, "event_id": 1, "risk_id": 1, "probability": 0.5, "value": value}
    return pl.DataFrame([row | {"alpha": 1, "beta": 1} | more])


def save(path, frame, years=10):
    jf.summarise(jf.load(frame, years=years)).save(path)


def refusal(*args, **kwargs):
    with pytest.raises(jf.InputError) as caught:
        jf.load(*args, **kwargs)
    return str(caught.value)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    table().write_csv("hazard.csv")
    save("parts/a.parquet", table(100))
    save("~/parts/b.parquet", table(300))
    Run().write(Path("oasis"))


@pytest.mark.parametrize(
    "source",
    ["parts", Path("parts"), "parts/*.parquet", "~/p*/?.parquet", ["parts/a.parquet", "parts/b*"]],
)
def test_several_summaries_merge(source, tmp_path):
    summary = jf.load(source, years=10, ground_up=True)
    assert (summary.aal, summary.warnings) == (10, ())
    assert summary.sources == (tmp_path / "parts/a.parquet", tmp_path / "parts/b.parquet")
    assert jf.summarise(summary) is summary


def test_a_summary_that_is_passed_over_is_named():
    Path("parts/b.parquet").rename("parts/b.summary")
    summary = jf.load("parts")
    assert summary.aal == 2.5
    assert "were not read: b.summary" in summary.warnings[0]
    assert jf.load(["parts/a.parquet", "parts/b.summary"]).aal == 10


def test_no_losses_count_twice():
    assert "given twice" in refusal(["parts", "parts/../parts/a.parquet"])
    shutil.copy("parts/a.parquet", "copy.parquet")
    assert "a.parquet hold the same losses" in refusal(["parts", "copy.parquet"])
    jf.load("parts").save("parts/whole.parquet")
    assert "whole.parquet hold the same losses" in refusal("parts")
    save("c.parquet", table(400))
    jf.load(["parts/whole.parquet", "c.parquet"]).save("all.parquet")
    assert jf.load("all.parquet").aal == 20
    assert "hold the same losses" in refusal(["all.parquet", "parts/b.parquet"])


def test_summaries_stand_alone():
    assert "hazard.csv is not" in refusal(["parts", "hazard.csv"])
    assert "a DataFrame is not" in refusal(["parts", table()])
    Path("parts/c.parquet").write_bytes(Path("parts/a.parquet").read_bytes()[:-9])
    assert "c.parquet is not, or is damaged" in refusal("parts")


def test_a_summary_keeps_its_years_and_terms():
    assert "a.parquet was summarised over 10 years, not 20" in refusal("parts", years=20)
    save("long.parquet", table(7), years=20)
    assert "20 and 10 years" in refusal(["parts/a.parquet", "long.parquet"])
    save("net.parquet", table(deductible=5))
    assert "Summarise again with ground_up=True" in refusal("net.parquet", ground_up=True)


@pytest.mark.parametrize("source", ["parts", "oasis"])
def test_options_for_tables_are_refused(source):
    assert "portfolio= does not apply" in refusal(source, table())
    assert "columns= does not apply" in refusal(source, columns={"value": "tiv"})
    assert "decimal= does not apply" in refusal(source, decimal=",")


def test_one_oasis_directory():
    assert jf.load("oasis", columns={}).years == 5
    assert "Give one Oasis run directory" in refusal(["oasis", "parts/a.parquet"])


@pytest.mark.parametrize(
    "path", ["hazrd.csv", "oasys", "parts/c.parquet", "x" * 5000, "a\0b"], ids=range(5)
)
def test_a_mistyped_path_is_reported_before_anything_else(path):
    assert refusal(path).startswith(f"{path} does not exist")
    assert refusal(["parts", path]).startswith(f"{path} does not exist")


def test_nothing_to_read():
    assert "parts/*.csv: no table is there" in refusal("parts/*.csv")
    assert "is empty" in refusal("")
    for source in ([], None, 3):
        assert "must be a path" in refusal(source)


def test_a_table_needs_its_years():
    assert "needs years=" in refusal("hazard.csv")
    for years in (0, 2.5, "ten", 10**12):
        assert "years must be" in refusal("hazard.csv", years=years)


def test_the_arguments_are_recorded():
    origin = jf.load("hazard.csv", years=10, decimal=".").provenance.arguments
    assert (origin["input"], origin["years"], origin["decimal"]) == (["hazard.csv"], 10, ".")
    assert jf.load(table(), years=10).provenance.arguments["input"] is None
    assert (
        jf.load("hazard.csv", table()["risk_id", "value"], years=10).provenance.arguments["input"]
        is None
    )


@pytest.mark.parametrize("verb", ["summarise", "return_levels", "allocate", "sensitivity"])
def test_a_path_is_not_a_model(verb):
    with pytest.raises(jf.InputError, match="load returns, not str"):
        getattr(jf, verb)("hazard.csv")


def test_some_work_needs_rows():
    for verb in (jf.allocate, jf.sensitivity, lambda x: jf.return_levels(x, method="standard")):
        with pytest.raises(jf.InputError, match="needs every row"):
            verb(jf.load("parts"))
