"""The rows that a run's `RI_n` folders have in a result's `layers`, and their currency."""

import json
import shutil
from math import inf

import pytest

import jaxflood as jf


def own_treaties(run):
    return jf.load(run).insurance.read_own_treaties().reinsurance


def test_each_layer_has_its_name_and_terms(shared):
    treaties = own_treaties(shared / "oasis" / "piwind-mixed")
    assert [(label.name, label.kind, label.layer) for label in treaties.labels] == [
        ("RI_1 layer 1", "FAC", None),
        ("Surplus", "SS", "1"),
        ("Per risk", "PR", "1"),
        ("Quota share", "QS", "1"),
        ("Cat XL", "CXL", "1"),
        ("Cat XL", "CXL", "2"),
    ]
    assert treaties.programme.treaties[2:] == (
        jf.Treaty(occ_limit=14e6, priority=3),
        jf.Treaty(ceded=0.3, placed=0.9, priority=4),
        jf.Treaty(occ_attachment=13e6, occ_limit=20e6, placed=0.95, priority=5),
        jf.Treaty(occ_attachment=33e6, occ_limit=37e6, placed=0.8, priority=5),
    )
    assert [label.risk_limit for label in treaties.labels[:3]] == [inf, inf, 150_000]
    assert "8 facultative treaties" in treaties.warnings[0]


def test_the_recovery_is_what_oasis_takes_off_the_insured_loss(shared):
    run = shared / "oasis" / "piwind-10-insured"
    insured, net = (
        json.loads((run / "reference" / name).read_text()) for name in ("il.json", "ri.json")
    )
    (row,) = jf.return_levels(jf.load(run), perspective="net").layers
    assert row["name"] == "ABC QS"
    ceded = insured["aal"] - net["aal"]
    # Oasis's two means come from the same samples, so the ceded share of their error is left.
    margin = 4 * insured["aal_error"] * ceded / insured["aal"]
    assert row["recovery_lower"] - margin < ceded < row["recovery_upper"] + margin


@pytest.mark.parametrize(
    ("file", "text", "warning"),
    [
        ("ri_info.csv", None, None),
        ("ri_layers.json", None, None),
        ("ri_layers.json", '{"1": {}}', None),
        ("ri_info.csv", "", "named after their folders"),
        (
            "ri_info.csv",
            "ReinsName,ReinsType,InuringPriority,RiskLevel,PlacedPercent\nOther,SS,1,LOC,0.5\n",
            "does not match",
        ),
    ],
)
def test_a_layer_with_no_sure_name_has_its_folder_s(shared, tmp_path, file, text, warning):
    run = shutil.copytree(shared / "oasis" / "piwind-10-insured", tmp_path / "run")
    (run / "input" / file).unlink()
    if text is not None:
        (run / "input" / file).write_text(text)
    treaties = own_treaties(run)
    assert [label.name for label in treaties.labels] == ["RI_1 layer 1"]
    assert [warning in message for message in treaties.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("text", "currency"),
    [
        ("LocNumber,LocCurrency\n1,gbp\n2,GBP\n", "GBP"),
        ("LocCurrency\nGBP\nEUR\n", None),
        ("", None),
    ],
)
def test_a_run_has_the_one_currency_of_its_locations(shared, tmp_path, text, currency):
    run = shutil.copytree(shared / "oasis" / "piwind-10-insured", tmp_path / "run")
    (run / "input" / "location.csv").unlink()
    (run / "input" / "location.csv").write_text(text)
    assert jf.load(run).currency == currency
