import csv
import hashlib
import io
import json
import re
from dataclasses import replace
from html import unescape

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxflood as jf
from jaxflood.model.source import InputTable, Provenance
from jaxflood.output import FILES, first_page, ord_tables
from jaxflood.output.base import csv_text
from jaxflood.output.text import money


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    """A result whose input has a hostile name, and its folder."""
    folder = tmp_path_factory.mktemp("out")
    source = tmp_path_factory.mktemp("in") / "<img src=x>$title\udcff.csv"
    table = InputTable(file=str(source), kind="hazard table", used={"year": "<script>"})
    provenance = Provenance(files=(source,), arguments={"input": [str(source)]}, tables=(table,))
    run = replace(result._run, source=replace(result._run.source, provenance=provenance))
    odd = {
        "warnings": ["<script>alert(1)</script>"],
        "_solve_for_report": lambda: result._for_report,
    }
    replace(result, **odd, _run=run).save(folder)
    return folder


def test_the_files_hold_the_result(result, saved):
    assert {path.name for path in saved.iterdir()} == set(FILES["result"])
    assert json.loads((saved / "result.json").read_text())["levels"] == result.levels
    assert_frame_equal(pl.read_csv(saved / "result.csv"), result.to_frame(), check_dtypes=False)
    assert pl.read_csv(saved / "years.csv")["mean"].sum() / 1000 == pytest.approx(result.aal)
    assert pl.read_csv(saved / "ept.csv")["ReturnPeriod"].to_list() == [500, 200, 100, 20, 2] * 2


def test_the_studies_save_their_files(study, allocation, tmp_path):
    study.save(tmp_path)
    allocation.save(tmp_path)
    expected = {*FILES["sensitivity"], "sensitivity_10.png", *FILES["allocation"]}
    assert {path.name for path in tmp_path.iterdir()} == expected
    assert json.loads((tmp_path / "sensitivity.json").read_text()) == study.to_dict()
    found = pl.read_csv(tmp_path / "allocation.csv")
    assert found["contribution"].sum() == pytest.approx(allocation.estimate)
    assert "'=1+1" in found["risk_id"]


def test_the_report_is_self_contained_and_escaped(saved):
    page = (saved / "report.html").read_text()
    assert "<script" not in page
    assert "<img src=x>" not in page
    assert "&lt;script&gt;" in page
    assert "&lt;img src=x&gt;$title" in page
    links = re.findall(r'(?:src|srcset|href)="(.{5})', page)
    assert set(links) == {"data:"}


def test_the_report_leads_with_the_200_year_level(result, saved):
    page = unescape((saved / "report.html").read_text())
    row, sd = result.levels[3], pl.read_csv(saved / "alt.csv")["SDLoss"][1]
    figures = row["estimate"], result.aal, row["tvar_estimate"], sd
    assert re.findall("<strong>(.*?)<", page) == [money(x) for x in figures]
    order = "<h1>|Date|Peril|Insured value|Currency|200-year loss|Average annual|leave out"
    order += "|total loss (AEP)|<table|event (OEP)|Years that drive|Events that drive"
    order += "|>All warnings|Assumptions|Repeating"
    places = [page.index(text) for text in order.split("|")]
    assert places == sorted(places)


@pytest.mark.parametrize("periods", [[2, 20, 50], [50]])
def test_a_portfolio_with_no_loss_has_a_report(tmp_path, periods):
    row = {"year": 1, "risk_id": 1, "probability": 0, "alpha": 1, "beta": 1, "value": 1}
    result = jf.return_levels(jf.load(pl.DataFrame([row]), years=20), return_periods=periods)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert ("20-year loss" in page) == (20 in periods)
    assert "jf.return_levels(model" in page


def test_the_headline_owns_up_to_a_doubtful_estimate(result):
    figures = result._for_report
    doubtful = figures.key_figures["insured"]._replace(headline=result.levels[0])
    figures = figures._replace(key_figures={"insured": doubtful})
    result = replace(result, _solve_for_report=lambda: figures)
    (card,) = first_page.cards(result)
    assert card.figures[0].amount.endswith("*")
    assert "not to be trusted" in dict(first_page.glossary(result, [card], []))["*"]


def test_the_record_names_its_inputs(result, tmp_path):
    source = tmp_path / "hazard.csv"
    source.write_bytes(b"abc")
    summary = replace(result._run.source, provenance=Provenance(files=(source,)))
    record = replace(result._run, source=summary).record
    digest = hashlib.sha256(b"abc").hexdigest()
    assert record["inputs"] == [{"path": str(source), "bytes": 3, "sha256": digest}]
    assert record["versions"]["jaxflood"] == jf.__version__
    assert record["command"] is None


@pytest.mark.parametrize("text", ["=A1", "+1", "-1", "@x", "  =A1", "\t=A1", "a;=A1", "a\n=A1"])
def test_text_cannot_become_a_formula(text):
    written = csv_text(pl.DataFrame({text: [text], "number": [-1.5], "plain": ["a-b; c"]}))
    header, row = csv.reader(io.StringIO(written))
    for cell in header[0], row[0]:
        assert cell.replace("'", "") == text
        assert not any(part.strip()[:1] in set("=+-@") for part in re.split("[;\t\n]", cell))
    assert row[1:] == ["-1.5", "a-b; c"]


def test_ord_tables_match_oasis(shared):
    folder = shared / "oasis/piwind-10"
    result = jf.return_levels(jf.load(folder, ignore_correlation=True), tvar=True)
    ours = ord_tables.ept(result.to_frame(), "aep")
    theirs = pl.read_csv(folder / "reference/gul_S1_ept.csv")
    theirs = theirs.join(ours, theirs.columns[:-1], how="semi", maintain_order="left")
    assert_frame_equal(ours, theirs, check_dtypes=False, rel_tol=0.02, abs_tol=10_000)
    theirs = pl.read_csv(folder / "reference/gul_S1_palt.csv")
    assert_frame_equal(
        ord_tables.alt([result._run.source]), theirs, check_dtypes=False, rel_tol=3e-4
    )


def test_oep_has_its_own_ord_codes(result):
    table = ord_tables.ept(result.to_frame(), "oep").filter(ReturnPeriod=2)
    row = result.levels[0]
    assert table["EPType", "Loss"].rows() == [(1, row["estimate"]), (2, row["tvar_estimate"])]
