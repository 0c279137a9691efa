"""The commands, flags, keys, columns and files that the second release, 383eb5b, added."""

import json
import re

import polars as pl
import pytest

LOADING = """--correlation --allocation-rule --vulnerability --occurrence --peril --depth-unit
    --default-curve --select"""
FLAGS = {
    "synth": "--depths",
    "run": f"{LOADING} --reinsurance --perspective --by --losses --name",
    "summarise": f"{LOADING} --by",
    "sensitivity": f"{LOADING} --depth-shift --correlations --name",
    "allocate": f"{LOADING} --name",
    "compare": "--format --out --name",
    "check": "",
}
CHOICES = {"--method": "auto", "--curve": "both", "--perspective": "ground-up insured net ceded"}

RESULT_KEYS = """years aal method bound curve level net effective_sample_size warnings levels
    guarantee perspective aal_lower aal_upper aal_exact aal_standard_error currency"""
LEVEL_KEYS = """return_period mean_lower mean_upper median_lower median_upper interval_lower
    interval_upper estimate estimate_lower estimate_upper catalogue_lower catalogue_upper"""
TVAR_LEVEL_KEYS = f"""{LEVEL_KEYS} tvar_lower tvar_estimate tvar_upper estimate_trusted
    sampling_error tvar_trusted tvar_sampling_error"""
LOSS_KEYS = """loss return_period return_period_lower return_period_upper chance chance_lower
    chance_upper"""
LAYER_KEYS = """name type number layer priority ceded attachment limit aggregate_attachment
    aggregate_limit placed recovery recovery_lower recovery_upper attach_chance attach_chance_lower
    attach_chance_upper exhaust_chance exhaust_chance_lower exhaust_chance_upper use_up_chance
    use_up_chance_lower use_up_chance_upper"""
DIVERSIFICATION_KEYS = """return_period whole sum benefit share tvar_whole tvar_sum tvar_benefit
    tvar_share"""
ORD_MOMENTS = """ChanceOfLoss MeanLoss SDLoss MaxLoss FootprintExposure MeanImpactedExposure
    MaxImpactedExposure"""

INPUT = "hazard.csv --years 20"
TABLES = {
    "yelt.csv": "year,event_id,loss,Region\n1,1,800,N\n1,2,200,S\n2,3,400,S\n",
    "elt.csv": "event_id,rate,loss,Region\n1,0.1,800,N\n2,0.5,200,S\n3,0.25,400,S\n",
    "treaties.csv": (
        "ReinsType,InuringPriority,OccAttachment,OccLimit,PlacedPercent\nCXL,1,300,200,0.5\n"
    ),
    "depths.csv": "event_id,risk_id,depth\n1,a,2\n1,b,2\n",
    "events.csv": "event_id,year\n1,1\n1,3\n",
    "curves.csv": "curve,depth_m,damage_mean\nlow,0,0\nlow,1,0.1\nhigh,0,0\nhigh,1,0.5\n",
    "location.csv": "LocNumber,BuildingTIV,LocPerilsCovered\na,1000,ORF\nb,7000,WSS\n",
}
DEPTHS = """depths.csv --portfolio location.csv --vulnerability curves.csv --occurrence events.csv
    --years 4 --peril ORF --depth-unit ft --default-curve high"""


@pytest.fixture(autouse=True, scope="module")
def _tables(folder):
    for name, text in TABLES.items():
        (folder / name).write_text(text)


@pytest.fixture
def printed(command):
    """The JSON that a command line prints."""
    return lambda line: json.loads(command(f"{line} --format json").out)


def assert_written(folder, names):
    for name in names.split():
        assert (folder / name).stat().st_size, name


@pytest.mark.parametrize("name", FLAGS)
def test_commands_and_flags(command, name):
    assert name in command("--help").out.split()
    listed = re.findall(r"(?m)^\W*(?:-h, )?(--[a-z-]+)", command(f"{name} -h").out)
    assert {*FLAGS[name].split(), "--help"} <= set(listed)


@pytest.mark.parametrize("flag", CHOICES)
def test_choices(command, flag):
    for choice in CHOICES[flag].split():  # each gets as far as the missing input
        assert "absent.csv" in command(f"run absent.csv --years 20 {flag} {choice}", 2).err
    assert "wrong" in command(f"run {INPUT} {flag} wrong", 2).err


def test_a_plain_run(printed, starts):
    data = printed(f"run {INPUT}")
    starts(data, RESULT_KEYS)
    starts(data["levels"][0], f"{LEVEL_KEYS} estimate_trusted sampling_error")
    assert (data["guarantee"], data["perspective"]) == ("proved", "insured")
    assert (data["aal_exact"], data["currency"]) == (True, None)


@pytest.mark.parametrize(
    ("source", "years"),
    [
        (f"{INPUT} --by region", 20),
        ("yelt.csv --years 4 --by Region", 4),
        ("elt.csv --by Region", None),
    ],
)
def test_a_run_with_every_part(command, printed, starts, source, years):
    line = f"run {source} --reinsurance treaties.csv --curve both --tvar --losses 500"
    data = printed(line)
    assert (data["years"], data["perspective"]) == (years, "net")
    starts(data, f"{RESULT_KEYS} curves losses layers segments diversification")
    starts(data["curves"], "aep oep")
    assert data["levels"] == data["curves"]["aep"]
    starts(data["losses"][0], LOSS_KEYS)
    starts(data["layers"][0], LAYER_KEYS)
    starts(data["diversification"][0], DIVERSIFICATION_KEYS)
    segment = data["segments"][0]
    starts(segment, "segment aal levels curves")
    for levels in (data["levels"], data["curves"]["oep"], segment["levels"]):
        starts(levels[0], TVAR_LEVEL_KEYS)
    header = command(f"{line} --format csv").out.splitlines()[0]
    starts(header.split(","), f"{TVAR_LEVEL_KEYS} curve segment")


@pytest.mark.parametrize(
    ("perspective", "total"), [("insured", 1400), ("net", 1250), ("ceded", 150)]
)
def test_perspectives(printed, perspective, total):
    data = printed(f"run yelt.csv --years 4 --reinsurance treaties.csv --perspective {perspective}")
    assert (data["perspective"], data["aal"]) == (perspective, pytest.approx(total / 4))


def test_the_files_of_a_catalogue(command, starts, tmp_path):
    options = "--by Region --curve both --tvar --return-periods 2 --name Riverside"
    command(f"run yelt.csv --years 4 {options} --out {tmp_path}")
    assert "Riverside" in (tmp_path / "report.html").read_text(encoding="utf-8")
    tables = {path.stem: pl.read_csv(path) for path in tmp_path.glob("*.csv")}
    starts(tables["melt"].columns, f"EventId SummaryId SampleType EventRate {ORD_MOMENTS}")
    starts(
        tables["mplt"].columns,
        f"""Period PeriodWeight EventId Year Month Day Hour Minute SummaryId SampleType
        {ORD_MOMENTS}""",
    )
    starts(tables["summary_info"].columns, "SummaryId segment")
    assert tables["summary_info"][:, :2].rows() == [(1, None), (2, "N"), (3, "S")]
    assert set(tables["ept"]["EPType"]) == {1, 2, 3, 4}

    record = json.loads((tmp_path / "result_record.json").read_text())
    starts(
        record["load"],
        """input portfolio years columns decimal ground_up ignore_correlation vulnerability
        occurrence correlation allocation_rule peril depth_unit default_curve select""",
    )
    starts(
        record["options"],
        """method bound curve return_periods level tvar replicates seed precision perspective by
        reinsurance losses""",
    )


def test_the_files_of_a_table_of_rates(command, tmp_path):
    command(f"run elt.csv --out {tmp_path}")
    files = "result.csv result.json result_record.json ept.csv alt.csv curve.png report.html"
    assert_written(tmp_path, files)
    assert 2 in pl.read_csv(tmp_path / "ept.csv")["EPCalc"]

    command(f"run elt.csv --curve oep --out {tmp_path}")
    assert_written(tmp_path / "earlier-aep-insured", files)


def test_the_flags_of_loading_take_effect(printed):
    # One covered building of 1,000 is under 2 ft of water, in two years of four.
    assert printed(f"run {DEPTHS}")["aal"] == pytest.approx(1000 * 0.5 * 0.6096 * 2 / 4)
    assert printed("run yelt.csv --years 4 --select Region=S")["aal"] == pytest.approx(600 / 4)


def test_summarise_by(command, printed, tmp_path):
    command(f"summarise {INPUT} --by region --out {tmp_path}/summary.parquet")
    segments = printed(f"run {tmp_path}/summary.parquet --by region")["segments"]
    averages = {segment["segment"]: segment["aal"] for segment in segments}
    assert averages == pytest.approx({"z0": 6000, "z1": 4500, "z2": 4500})


def test_sensitivity(printed, starts, tmp_path):
    data = printed(f"sensitivity {DEPTHS} --depth-shift 1 --return-periods 4 --out {tmp_path}")
    starts(data, "years method bound curve level net warnings levels guarantee")
    deeper = data["levels"][-1]
    starts(
        deeper,
        """return_period scenario shift coin perturbations interval_lower median_lower median_upper
        interval_upper variance_ratio_lower variance_ratio_upper depth_shift correlation change
        change_lower change_upper""",
    )
    assert (deeper["depth_shift"], deeper["change"]) == (1, pytest.approx(0.5, rel=1e-3))
    assert_written(tmp_path, "sensitivity.html sensitivity.png")
    record = json.loads((tmp_path / "sensitivity_record.json").read_text())
    assert {"depth_shifts", "correlations"} <= set(record["options"])


def test_allocate(printed, starts, tmp_path):
    starts(
        printed(f"allocate {INPUT} --return-period 5 --out {tmp_path}"),
        """years curve tvar net by return_period estimate elasticity_damage elasticity_probability
        warnings contributions deciding_years""",
    )
    assert_written(tmp_path, "allocation.html")


def test_compare(printed, starts, tmp_path):
    for name, flags in {"a": "", "b": "--reinsurance treaties.csv"}.items():
        result = printed(f"run yelt.csv --years 4 --tvar --return-periods 2 {flags}")
        (tmp_path / f"{name}.json").write_text(json.dumps(result))
    data = printed(f"compare {tmp_path}/a.json {tmp_path}/b.json --out {tmp_path}")
    starts(data, "a b warnings changes")
    for side in "ab":
        starts(data[side], "name years method level perspective guarantee currency")
    columns = """measure curve segment return_period a a_lower a_upper b b_lower b_upper change
        relative_change exceeds_brackets exceeds_catalogue"""
    starts(data["changes"][0], columns)
    starts(pl.read_csv(tmp_path / "comparison.csv").columns, columns)
    assert [row["measure"] for row in data["changes"]] == ["aal", "level", "tvar"]
    assert data["changes"][0]["change"] == pytest.approx(-150 / 4)
    assert json.loads((tmp_path / "comparison.json").read_text()) == data
    assert_written(tmp_path, "comparison.png comparison.html")


def test_synth_with_depths(command, starts, tmp_path):
    command(f"synth {tmp_path} --risks 50 --years 5 --depths --format csv")
    headers = {
        "hazard": "year event_id risk_id depth_m probability",
        "portfolio": "risk_id value subrisks region curve floor_height_m latitude longitude",
        "vulnerability": "curve depth_m damage_mean damage_sd",
    }
    for name, header in headers.items():
        starts(pl.read_csv(tmp_path / f"{name}.csv").columns, header)
