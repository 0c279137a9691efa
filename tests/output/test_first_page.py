"""What a committee reads: one value for each figure, the perspectives, the layers and warnings."""

import ast
import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxflood as jf
from jaxflood.output import layer_plots, layer_tables, plots, result_plots
from jaxflood.output.circumstances import without_folders
from jaxflood.output.seriousness import PHRASES, Grade, grade_of, ranked
from jaxflood.output.text import money

OPTIONS = {"return_periods": [10, 200], "replicates": 256, "seed": 7}
TREATIES = pl.DataFrame(
    {
        "ReinsName": ["Cat", "Cat", r"$\quota$"],
        "ReinsNumber": [1, 1, 2],
        "ReinsLayerNumber": [1, 2, 1],
        "ReinsType": ["CXL", "CXL", "QS"],
        "InuringPriority": [1, 1, 2],
        "CededPercent": [1, 1, 0.2],
        "PlacedPercent": [0.95, 0.8, 1],
        "OccAttachment": [1000, 1500, 0],
        "OccLimit": [500, 1250, 0],
        "ReinsPremium": [95, 50, 10],
    },
    strict=False,
)
ELT = pl.DataFrame({"event_id": [1, 2, 3], "rate": 0.1, "loss": [800, 1200, 2500]})


def first_page(folder):
    page = (folder / "report.html").read_text()
    first = page[page.index("<main>") : page.index("<section")]
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", first)).split())


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    event, risk = np.divmod(np.arange(400 * 12), 12)
    hazard = pl.DataFrame({"year": event // 2, "event_id": event, "risk_id": risk})
    hazard = hazard.with_columns(probability=rng.uniform(size=400)[event], alpha=2.0, beta=5.0)
    risks = pl.DataFrame({"risk_id": range(12), "region": ["north", "south"] * 6})
    return jf.load(hazard, risks.with_columns(value=600.0, deductible=40.0), years=200)


@pytest.fixture(scope="module")
def net(model):
    return jf.return_levels(model, reinsurance=TREATIES, by="region", **OPTIONS)


@pytest.fixture(scope="module")
def saved(net, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    net.save(folder)
    return folder


@pytest.mark.parametrize(
    ("perspective", "curve"),
    [("ground-up", "aep"), ("insured", "aep"), ("ceded", "aep"), ("net", "aep"), ("net", "oep")],
)
def test_each_figure_is_that_of_a_run_which_asks_for_it(model, net, saved, perspective, curve):
    treaties = None if perspective == "ground-up" else TREATIES
    asked = jf.return_levels(
        model, reinsurance=treaties, perspective=perspective, curve=curve, **OPTIONS
    )
    for row in asked.levels:
        in_report = net._for_report.levels[perspective, curve][row["return_period"]]
        assert in_report["estimate"] == pytest.approx(row["estimate"], rel=1e-9)
        assert money(row["estimate"]) in first_page(saved)


def test_the_gross_loss_has_one_value_in_the_headline_segments_and_chart(net, saved):
    gross = net.diversification[-1]["whole"]
    assert re.search(rf"Gross What [^.]*\. 200-year loss \(AEP\) {money(gross)}", first_page(saved))
    ax = result_plots.smooth_curves(Figure().subplots(), net, ["aep"])
    (line,) = (line for line in ax.lines if line.get_label() == "Gross")
    assert dict(line.get_xydata())[200] == gross


def test_the_averages_add_up_and_match_the_layers(net):
    figures = net._for_report.key_figures
    assert list(figures) == ["ground-up", "insured", "ceded", "net"]
    assert figures["net"].aal == net.aal
    assert figures["ceded"].aal == sum(layer["recovery"] for layer in net.layers)
    assert figures["ceded"].aal + net.aal == pytest.approx(figures["insured"].aal)


def test_a_perspective_keeps_its_colour(model, net, saved):
    gross = jf.return_levels(model, **OPTIONS)
    charts = [
        result_plots.smooth_curves(Figure().subplots(), net, ["aep", "oep"]),
        net.plot(Figure().subplots()),
        gross.plot(Figure().subplots()),
    ]
    page = (saved / "report.html").read_text()
    lines = [line for ax in charts for line in ax.lines if line.get_marker() != "x"]
    assert len(lines) == 8 + 1 + 1
    for line in lines:
        name = line.get_label().split()[0]
        assert f'{to_hex(line.get_color())}">\n<h2>{name}</h2>'.lower() in page.lower()


def test_net_segments_are_printed_and_saved(net, saved):
    rows = pl.read_csv(saved / "segments_net.csv").filter(return_period=200)
    for segment, row in zip(net.segments, rows.to_dicts(), strict=True):
        assert row["estimate"] == segment["net"]["levels"][-1]["estimate"]
        assert re.search(
            rf"{row['segment']} +{money(row['aal'])} +{money(row['estimate'])}", repr(net)
        )


def test_a_recovery_is_printed_with_its_terms_error_and_price(net):
    text = repr(net)
    assert max(map(len, text.splitlines())) <= 80
    assert re.search(r"Cat L2 +CXL +1.25k xs 1.5k +- +80%", text)
    for layer in net.layers:
        assert f"{money(layer['recovery'])} +/- {money(layer['catalogue_error'], 3)}" in text
    assert re.search(r"Cat L1 +95.00 +20.00%", text)  # 95 / (0.95 * 500)


def test_the_picture_of_layers_is_to_scale(net):
    ax = layer_plots.tower(Figure().subplots(), net.layers, {"Gross": 2000})
    ax.figure.draw_without_rendering()
    ceded = [box for box in ax.patches if to_hex(box.get_fc()).upper() == plots.COLOURS["ceded"]]
    column = ax.patches[0].get_width()
    drawn = [
        (box.get_x(), box.get_y(), box.get_height(), box.get_width() / column) for box in ceded
    ]
    expected = [(0, 1000, 500, 0.95), (0, 1500, 1250, 0.8), (1, 0, ax.get_ylim()[1], 0.2)]
    np.testing.assert_allclose(drawn, expected)
    key = "\n".join(text.get_text() for text in ax.get_legend().get_texts())
    for words in "500 xs 1k per event, 95% placed", "rate on line 20.00%", "20% ceded":
        assert words in key


@pytest.mark.parametrize(
    ("terms", "year", "reinstatements"),
    [
        ({"Reinstatement": 2, "ReinstatementCharge": "1;0.5"}, None, "2 at 100%/50%"),
        ({"Reinstatement": 0}, None, "0"),
        ({"Reinstatement": 2, "AggLimit": 700}, "700 xs 0", "2"),
        ({"AggAttachment": 100}, "All xs 100", None),
    ],
)
def test_terms_for_a_year_in_words(terms, year, reinstatements):
    treaty = pl.DataFrame([TREATIES.row(0, named=True) | terms])
    (layer,) = jf.return_levels(jf.load(ELT), reinsurance=treaty).layers
    assert layer_tables.year_terms(layer) == year
    assert layer_tables.reinstatements(layer) == reinstatements


def test_a_treatys_conditions_are_printed():
    losses = pl.DataFrame({"year": [1, 2], "event_id": [1, 2], "day_of_year": 20, "loss": 1400})
    dates = {"ReinsInceptionDate": "2024-11-01", "ReinsExpiryDate": "2025-03-31"}
    terms = {"OccAttachment": 0, "OccFranchiseDed": 1000, "UseReinsDates": "Y"} | dates
    treaty = pl.DataFrame([TREATIES.row(0, named=True) | terms])
    result = jf.return_levels(jf.load(losses, years=10), reinsurance=treaty, return_periods=[5])
    assert "Cat: pays only for events above 1k and from 1 Nov to 31 Mar." in repr(result)


def test_maps_have_one_curve_and_their_largest_risks(tmp_path):
    table = {"risk_id": ["a", "b"] * 2, "return_period": [10, 10, 100, 100], "loss": [30, 10] * 2}
    jf.return_levels(jf.load(pl.DataFrame(table))).save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert page.count("<figure>") == 1
    assert "<tr><td>a</td><td>3.000</td><td>75.0%</td></tr>" in page
    assert "treaties need events" in first_page(tmp_path)


def test_the_first_page_names_the_peril_and_what_is_absent(tmp_path):
    table = ELT.with_columns(Notes=pl.lit("x"))
    jf.return_levels(jf.load(table, peril="ORF")).save(tmp_path)
    text = first_page(tmp_path)
    for words in "River flood (ORF)", "no treaties were given", "does not say which", "on: Notes.":
        assert words in text


def test_an_oasis_run_has_its_perils(shared):
    model = jf.load(shared / "oasis/piwind-10")
    assert model.provenance.perils == ("WSS", "WTC")


def test_the_serious_warning_leads_and_has_no_folder(tmp_path):
    table = tmp_path / "my data" / "elt.csv"
    table.parent.mkdir()
    ELT.write_csv(table)
    minor = [f"{table}: the last row has no line end. {number}" for number in range(4)]
    serious = f"{table}: a title speaks of thousands, which is not applied."
    result = replace(jf.return_levels(jf.load(table)), warnings=[*minor, serious])
    result.save(tmp_path)
    text = first_page(tmp_path)
    assert "first Could change the figures greatly. elt.csv: a title" in text
    assert "my data" not in text
    assert "all 5 warnings" in text
    assert result.to_dict()["warnings"] == [*minor, serious]


def test_only_paths_lose_their_folders():
    text = r"/a/b/c.csv (C:\d\e.csv) has 1 / 2 in 'm/s' at 100%/50%."
    assert without_folders(text, []) == "c.csv (e.csv) has 1 / 2 in 'm/s' at 100%/50%."


def test_warnings_are_ranked_by_what_they_say():
    in_order = [
        "The damage correlation is ignored. Correlation can make real intervals many times wider.",
        "loc.csv: these columns are not applied: 'LocDed6All'.",
        "The years that decide the 2-year level hold too few claims to be trusted.",
        "Something new, in a column 'Nothing is extrapolated'.",
        "10 replicates are too few to place the ends of a 95% interval.",
        "--years is not used: the rates give the levels with no catalogue.",
    ]
    assert ranked(reversed(in_order)) == in_order
    assert grade_of(in_order[3]) is Grade.ASSUMED


def test_every_phrase_that_ranks_a_warning_is_still_said():
    sources = (
        path for path in Path(jf.__file__).parent.rglob("*.py") if path.stem != "seriousness"
    )
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_bytes())))
    said = " ".join(str(node.value) for node in nodes if isinstance(node, ast.Constant)).casefold()
    phrases = [phrase for of_grade in PHRASES.values() for phrase in of_grade]
    assert [phrase for phrase in phrases if phrase.casefold() not in said] == []


def test_a_pricing_report_shows_every_programmes_layers(tmp_path):
    pricing = jf.price(jf.load(ELT), reinsurance=[TREATIES.head(1), TREATIES.head(2)])
    pricing.save(tmp_path)
    page = (tmp_path / "pricing.html").read_text()
    assert page.count("<td>500 xs 1k</td>") == page.count('alt="The treaties') == 2
    assert page.count("<b>Rate on line:</b>") == 1
