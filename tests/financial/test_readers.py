"""The readers of accounts, scopes and Oasis's financial files: their forms and their refusals."""

import json

import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from jaxflood import InputError
from jaxflood.readers.oasis.tables.financial import read_contracts
from jaxflood.readers.oed import perils
from jaxflood.readers.oed.accounts import read_accounts
from jaxflood.readers.oed.scope import read_treaties
from tests.financial.test_book import net_by_leaf

OED = {
    "location": "AccNumber,LocNumber,BuildingTIV,LocDed6All,CondTag\nA,1,1000,50,\nA,2,1000,,\n",
    "account": "AccNumber,PolNumber,PolLimit6All,PolInceptionDate\nA,P,100,2025-03-01\n",
    "info": "ReinsNumber,ReinsType,RiskLevel,PlacedPercent,InuringPriority\n1,SS,LOC,1,1\n",
    "scope": "ReinsNumber,AccNumber,LocNumber,CededPercent\n1,A,1,0.5\n",
}
PROFILE = (
    "profile_id,calcrule_id,deductible1,deductible2,deductible3,attachment1,limit1,"
    "share1,share2,share3\n"
)
PROGRAMME = "from_agg_id,level_id,to_agg_id\n"
POLICYTC = "level_id,agg_id,layer_id,profile_id\n"
# The same book as Oasis would hold it.
RUN = {
    "fm_programme": PROGRAMME + "1,1,1\n2,1,2\n1,2,1\n-2,2,1\n",
    "fm_policytc": POLICYTC + "1,1,1,1\n1,2,1,2\n2,1,1,3\n",
    "fm_profile": PROFILE
    + "1,12,50,0,0,0,0,0,0,0\n2,100,0,0,0,0,0,0,0,0\n3,14,0,0,0,0,100,0,0,0\n",
    "fm_xref": "output,agg_id,layer_id\n1,1,1\n2,2,1\n",
    "RI_1/fm_programme": PROGRAMME + "1,1,1\n2,1,2\n1,2,1\n2,2,1\n",
    "RI_1/fm_policytc": POLICYTC + "1,1,1,2\n1,2,1,1\n2,1,1,3\n",
    "RI_1/fm_profile": PROFILE
    + "1,14,0,0,0,0,0,0,0,0\n2,12,0,0,0,0,0,0,0,0\n3,24,0,0,0,0,1e13,0.5,1,1\n",
}
NET = [50 / 3, 200 / 3]  # of losses of 100 each


def write(folder, texts):
    (folder / "RI_1").mkdir(exist_ok=True)
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)


def read_oed(folder, **changed):
    write(folder, OED | changed)
    exposure = read_accounts(folder / "location.csv", folder / "account.csv")
    return exposure, read_treaties(exposure, folder / "info.csv", folder / "scope.csv")


def read_run(folder):
    return read_contracts(folder, np.array([1, 2]), np.array([1000.0, 1000.0]))


def with_column(name, header, cell):
    first, *rows = OED[name].splitlines()
    return {name: "\n".join([f"{first},{header}", *(f"{row},{cell}" for row in rows)])}


def test_untidy_tables_give_the_same_book(tmp_path):
    account = "Accounts\n\nacc number;POLNUMBER;PolLimit6All\r\n A ;P;£100,00\r\n;;\r\n"
    scope = "ReinsNumber,AccNumber,LocNumber,CededPercent\n1.0,A,1,50%\n1,A,1,50%\n"
    _, reinsured = read_oed(tmp_path, account=account, scope=scope)
    np.testing.assert_allclose(net_by_leaf(reinsured.book, [100, 100]), NET)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"location": OED["location"] + "B,3,1,,\n"}, r"location.csv.*lacks.*row 4 has 'B'"),
        ({"location": OED["location"] + "A,3,1,,x\n"}, r"location.csv.*CondTag.*row 4"),
        ({"location": OED["location"] + "A,1,1000,60,\n"}, r"location.csv.*differs.*row 2.*row 4"),
        ({"scope": OED["scope"] + "1,A,9,0.5\n"}, r"scope.csv.*matches nothing.*row 3 has '9'"),
        (with_column("scope", "LOB", "x"), r"scope.csv.*matches nothing.*row 2 has 'x'"),
        ({"scope": OED["scope"] + "2,A,1,0.5\n"}, r"scope.csv.*is not in .*info.csv.*row 3"),
        ({"scope": OED["scope"] + "1,A,,0.5\n"}, r"scope.csv.*LocNumber.*is empty.*row 3"),
        ({"scope": OED["scope"] + "1,A,1,0.6\n"}, r"scope.csv.*differs within one risk"),
        ({"info": OED["info"].replace("SS", "XL")}, r"info.csv.*unknown rule.*row 2"),
        (with_column("account", "StepTriggerType", 1), r"account.csv.*step policy.*row 2"),
        (with_column("account", "PolLimitCode6All", 1), r"account.csv.*unknown rule.*row 2"),
        (with_column("account", "LayerAggLimit", 5), r"account.csv.*does not apply.*row 2"),
        (with_column("account", "CondLimit6All", 5), r"account.csv.*for no condition.*row 2"),
        (with_column("account", "PolPeril", "ORF"), r"account.csv.*only some kinds.*row 2"),
        (with_column("location", "PayoutBasis", 1), r"location.csv.*PayoutBasis.*row 2"),
        (
            with_column("info", "AttachmentBasis,ReinsInceptionDate", "RA,01/02/2025"),
            r"info.csv.*two ways.*row 2",
        ),
        (
            with_column("info", "OccLimit (EUR)", 5)
            | with_column("location", "LocCurrency", "GBP"),
            r"info.csv.*is in EUR, and the losses are in GBP",
        ),
        (with_column("info", "OccLimit,ReinsCurrency", "€5,GBP"), r"info.csv.*EUR and GBP"),
        (
            with_column("info", "OccFranchiseDed,OccReverseFranchise", "10,5"),
            r"info.csv.*is not above OccFranchiseDed.*row 2",
        ),
        ({"account": "AccNumber,PolNumber\n"}, r"account.csv.*no rows"),
        (with_column("scope", "Account", "B"), r"scope.csv.*'Account'.*cannot select"),
    ],
)
def test_a_bad_table_is_refused_by_file_and_row(tmp_path, changed, message):
    with pytest.raises(InputError, match=message):
        read_oed(tmp_path, **changed)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (with_column("account", "PolPerilsCovered", "QQ1"), "is not applied"),
        (with_column("account", "LayerParticipation", 0), "there is no layer"),
        ({"account": OED["account"] + "A,Q,100,\n"}, "count once"),
        (with_column("account", "CondTag,CondLimit6All", "x,5"), "applies to no location"),
        (with_column("account", "PolDeductible", 5), "not applied: 'PolDeductible'"),
        (with_column("account", "LayerLimt", 5), "'LayerLimt' meant for LayerLimit"),
        (with_column("account", "Share", 0.5), "not applied: 'Share'"),
        (with_column("account", "PolStatus", "C"), "not applied: 'PolStatus'"),
        (
            {"scope": with_column("scope", "LOB", "")["scope"] + "\n1,A,2,0.5,x\n"},
            "cedes nothing",
        ),
        (with_column("info", "Reinstatement", 1), "no OccLimit to reinstate"),
        (with_column("info", "Corridor", 5), "info.csv: these columns are not applied: 'Corridor'"),
        (with_column("scope", "Class", "x"), "scope.csv: these columns are not applied: 'Class'"),
    ],
)
def test_what_changes_nothing_gets_a_warning(tmp_path, changed, message):
    exposure, reinsured = read_oed(tmp_path, **changed)
    assert any(message in warning for warning in [*exposure.warnings, *reinsured.warnings])
    np.testing.assert_allclose(net_by_leaf(reinsured.book, [100, 100]), NET)


def test_a_franchise_in_the_book_is_shown_with_its_treaty(tmp_path):
    write(tmp_path, OED | with_column("info", "OccFranchiseDed,OccReverseFranchise", "10,500"))
    flood = {"year": 1, "event_id": 1, "probability": 1.0, "damage_mean": 0.1, "damage_sd": 0.0}
    hazard = pl.DataFrame(flood | {"LocNumber": [1, 2]})
    model = jf.load(hazard, tmp_path / "location.csv", accounts=tmp_path / "account.csv", years=2)
    result = jf.return_levels(
        model,
        reinsurance=tmp_path / "info.csv",
        scope=tmp_path / "scope.csv",
        return_periods=[2],
        replicates=4,
    )
    (layer,) = result.layers
    assert (layer["franchise"], layer["reverse_franchise"]) == (10, 500)
    assert layer["recovery"] == pytest.approx((100 - sum(NET)) / 2)


def test_dates_perils_and_aggregate_terms_are_carried(tmp_path):
    headers = "UseReinsDates,ReinsInceptionDate,ReinsExpiryDate,ReinsPeril,OccLimit,Reinstatement"
    info = with_column("info", headers, "Y,2025-04-01,2025-12-31,OO1;WSS,500,2")
    (treaty,) = read_oed(tmp_path, **info)[1].treaties
    assert treaty.dates == (np.datetime64("2025-04-01"), np.datetime64("2025-12-31"))
    assert treaty.perils == perils.FLOODS
    assert treaty.terms.agg_limit == 1500


@pytest.mark.parametrize(
    ("start", "ceded"),
    [("2025-03-01", 1), ("2025-03-02", 0), ("28/02/2025", 1), ("3/14/2025", 0), ("2 Mar 2025", 0)],
)
def test_risks_attach_by_the_day_their_policy_starts(tmp_path, start, ceded):
    headers = "AttachmentBasis,ReinsInceptionDate,ReinsExpiryDate"
    _, reinsured = read_oed(tmp_path, **with_column("info", headers, f"RA,{start},2025-12-31"))
    assert len(reinsured.book.treaties[0].origin) == ceded


@pytest.mark.parametrize("binary", [False, True])
def test_a_run_gives_the_same_book(tmp_path, binary):
    write(tmp_path, RUN)
    (tmp_path / "ri_layers.json").write_text(json.dumps({"1": {"directory": "/elsewhere/RI_1"}}))
    if binary:
        for path in list(tmp_path.rglob("*.csv")):
            rows = pl.read_csv(path)
            whole = [name for name in rows.columns if name.endswith(("_id", "output"))]
            dtype = [(name, "i4" if name in whole else "f4") for name in rows.columns]
            np.array(rows.rows(), dtype).tofile(path.with_suffix(".bin"))
            path.unlink()
    np.testing.assert_allclose(net_by_leaf(read_run(tmp_path).book, [100, 100]), NET)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("fm_profile", "3,14", "3,99", r"fm_profile.csv, line 4: calcrule_id is 99.*unknown"),
        ("fm_profile", "3,14", "3,28", r"fm_profile.csv, line 4.*step policy"),
        ("fm_profile", "12,50", "12,nan", r"fm_profile.csv, line 2: deductible1"),
        ("fm_programme", "-2,2,1", "2,2,3\n3,2,1", r"fm_programme.csv, line 6.*cycle"),
        ("fm_programme", "-2,2,1", "1,2,2", r"fm_programme.csv, line 5.*same level_id"),
        ("fm_programme", "-2,2,1\n", "", r"fm_programme.csv does not lead 2"),
        ("fm_policytc", "2,1,1,3", "2,1,1,4", r"fm_policytc.csv, line 4.*lacks that profile"),
        ("fm_policytc", "2,1,1,3", "2,2,1,3", r"fm_programme.csv, line 4.*no terms"),
        ("fm_xref", "2,2,1\n", "", r"fm_xref.csv has no row for item 2"),
    ],
)
def test_a_bad_run_is_refused_by_file_and_row(tmp_path, name, old, new, message):
    write(tmp_path, RUN | {name: RUN[name].replace(old, new)})
    with pytest.raises(InputError, match=message):
        read_run(tmp_path)


def test_an_empty_programme_is_refused(tmp_path):
    write(tmp_path, RUN)
    (tmp_path / "RI_1" / "fm_programme.bin").touch()
    with pytest.raises(InputError, match=r"RI_1.fm_programme.bin is empty"):
        read_run(tmp_path)
