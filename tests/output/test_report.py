"""What the report adds to a result, against a catalogue of certain losses worked by hand."""

import base64
import json
import pickle
import re
from html import unescape

import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from jaxflood.output import ord_tables
from jaxflood.output.maps import Map

# In year y, one event costs risk a 10 y and another costs risk b 30.
YEAR = np.arange(1, 21)
ROWS = pl.DataFrame(
    {
        "year": np.tile(YEAR, 2),
        "event_id": [f"e{y}" for y in YEAR] + ["<i>"] * 20,
        "risk_id": ["a"] * 20 + ["b"] * 20,
        "damage_mean": np.append(YEAR / 100, [0.03] * 20),
    }
).with_columns(probability=1.0, damage_sd=0.0)
RISKS = pl.DataFrame({"risk_id": ["a", "b"], "Latitude": ["51.5", "?"], "Longitude": -1.0})
RISKS = RISKS.with_columns(value=1000.0)
TREATY = {"ReinsType": "CXL", "OccAttachment": 100, "OccLimit": 50, "PlacedPercent": 1}
TREATY |= {"InuringPriority": 1, "ReinsName": "<script>"}
PERIODS = [2, 10]


@pytest.fixture(scope="module")
def model():
    return jf.load(ROWS, RISKS, years=20)


@pytest.fixture(scope="module")
def gross(model):
    return jf.return_levels(model, return_periods=PERIODS)


def everything_in(page):
    """Its text, and that of its pictures."""
    pictures = re.findall(r"svg\+xml;base64,([^\"]+)", page)
    return unescape(page) + "".join(base64.b64decode(x).decode() for x in pictures)


def test_the_details_hold_both_curves_the_tvar_and_the_map(gross):
    details = pickle.loads(pickle.dumps(gross))._for_report
    for curve, second in ("aep", 30), ("oep", 0):
        rows = details.levels["insured", curve].values()
        assert len(rows) >= 8
        for row in rows:
            largest = 10 * (21 - 20 / row["return_period"])
            assert row["estimate"] == pytest.approx(max(largest + second, 30), rel=1e-5)
    assert details.key_figures["insured"].headline["tvar_estimate"] == pytest.approx(225, rel=1e-5)
    assert details.key_figures["insured"].sd == pytest.approx(np.std(10 * YEAR))
    found = Map.of(details.risks.places)
    assert found.squares["latitude", "aal"].rows() == [(51.5, pytest.approx(105))]
    assert found.unplaced["aal"].to_list() == [pytest.approx(30)]


def test_gross_stands_beside_net_and_is_not_called_guaranteed(model, tmp_path):
    treaty = pl.DataFrame([TREATY | {"Reinstatement": 1}])
    result = jf.return_levels(model, reinsurance=treaty, return_periods=PERIODS, replicates=200)
    result.save(tmp_path, name="<b>Ours</b>")
    net = 10 * YEAR + 30 - np.clip(10 * YEAR - 100, 0, 50)
    assert result._for_report.key_figures["net"].sd == pytest.approx(net.std(), rel=1e-4)
    page = (tmp_path / "report.html").read_text()
    assert not re.search("<script|<i>|<b>Ours", page)
    for gross_ceded_net in (220, 50, 170), (190, 50, 140):  # the AEP, and then the OEP
        cells = "".join(f"<td>{loss:#.4g}</td>" for loss in gross_ceded_net)
        assert f"<tr><td>10</td>{cells}</tr>" in page
    text = everything_in(page)
    assert "guarantee" not in text.lower()
    for words in (
        "<b>Ours</b>",
        "that order is drawn",
        ">Gross<",
        "Conservative 95% interval<",
        "out: 1,",
    ):
        assert words in text


@pytest.mark.parametrize("when", [{"year": [1, 2]}, {"rate": 0.1}])
def test_a_loss_table_under_treaties(when, tmp_path):
    table = pl.DataFrame({"event_id": [1, 2], "loss": [120, 200]} | when)
    model = jf.load(table, years=10 if "year" in when else None)
    result = jf.return_levels(model, reinsurance=pl.DataFrame([TREATY]), return_periods=PERIODS)
    result.save(tmp_path)
    assert pl.read_csv(tmp_path / "alt.csv")["MeanLoss"].to_list() == [pytest.approx(25, rel=1e-3)]
    assert result._for_report.key_figures["net"].sd == (
        pytest.approx(2625**0.5) if "year" in when else None
    )
    text = everything_in((tmp_path / "report.html").read_text())
    for words in ">Net<", ">Gross<", "(AEP)", "(OEP)", "Events that drive the tail":
        assert words in text


def test_a_report_survives_the_loss_of_its_input(tmp_path):
    ROWS.write_csv(tmp_path / "rows.csv")
    result = jf.return_levels(jf.load(tmp_path / "rows.csv", RISKS, years=20), return_periods=[10])
    (tmp_path / "rows.csv").unlink()
    result.save(tmp_path)
    assert "could not be read again" in (tmp_path / "report.html").read_text()


def test_another_curve_does_not_overwrite_unnoticed(model, gross, tmp_path):
    gross.save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.warns(UserWarning, match="earlier-aep-insured"):
        jf.return_levels(model, curve="oep", return_periods=PERIODS).save(tmp_path)
    assert {x.name: x.read_bytes() for x in (tmp_path / "earlier-aep-insured").iterdir()} == before
    assert json.loads((tmp_path / "result.json").read_text())["curve"] == "oep"


def test_moment_tables_by_hand():
    rows = {"year": [1, 2, 2], "event_id": 7, "risk_id": ["a", "a", "b"], "value": 100.0}
    rows |= {"probability": [0.5, 0.5, 0.2], "damage_mean": 1.0, "damage_sd": 0.0}
    parts = [jf.summarise(jf.load(pl.DataFrame(rows), years=4))]
    names = "ChanceOfLoss", "MeanLoss", "SDLoss", "MaxLoss"
    found = ord_tables.mplt(parts).filter(SampleType=2)["PeriodWeight", *names].rows()
    expected = (0.25, 0.5, 50, 50, 100), (0.25, 0.6, 70, 4100**0.5, 200)
    assert found == [pytest.approx(row) for row in expected]
    (found,) = ord_tables.melt(parts).filter(SampleType=2)["EventRate", *names].rows()
    assert found == pytest.approx((0.5, 0.55, 60, (3300 + 100) ** 0.5, 200))


@pytest.mark.parametrize("name", ["melt", "mplt"])
def test_moment_tables_have_the_columns_of_oasis(shared, summary, name):
    theirs = pl.read_csv(shared / f"real/piwind/gul_S1_{name}.csv")
    assert getattr(ord_tables, name)([summary]).columns == theirs.columns


def test_compare(gross, tmp_path):
    dearer = RISKS.with_columns(value=pl.Series([1100.0, 1000.0]))
    after = jf.return_levels(jf.load(ROWS, dearer, years=20), return_periods=[10, 20])
    (tmp_path / "result.json").write_text(json.dumps(gross.to_dict()))
    found = jf.compare(tmp_path, after)
    rows = found.to_frame()["measure", "change", "exceeds_brackets", "exceeds_catalogue"].rows()
    assert rows[0] == ("aal", pytest.approx(10.5), True, None)
    assert rows[1:] == [("level", pytest.approx(19, rel=1e-4), True, False)]
    assert "+8.6%" in repr(found)
    assert "Only A has 1" in found.warnings[0]
    assert not jf.compare(gross, tmp_path / "result.json").to_frame()["exceeds_brackets"].any()
    found.save(tmp_path)
    assert "+8.6%" in (tmp_path / "comparison.html").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"currency": "EUR"}, "one currency"),
        ({"curve": "oep"}, "other of the OEP"),
        ({"levels": [{"estimate": 1}]}, "not the result.json"),
        ({"aal": float("nan")}, "not the result.json"),
        (None, "cannot be read"),
    ],
)
def test_compare_refuses(gross, tmp_path, change, message):
    ours = gross.to_dict() | {"currency": "GBP"}
    (tmp_path / "a.json").write_text(json.dumps(ours))
    if change:
        (tmp_path / "b.json").write_text(json.dumps(ours | change))
    with pytest.raises(jf.InputError, match=message):
        jf.compare(tmp_path / "a.json", tmp_path / "b.json")
