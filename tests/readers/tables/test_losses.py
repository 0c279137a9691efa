"""Loss tables, as they are read."""

import numpy as np
import polars as pl
import pytest

import jaxflood as jf

YELT = "year,event_id,loss\n1,7,100\n1,8,50\n3,9,30\n"
ELT = "event_id,rate,loss\n1,0.1,100\n2,0.02,1000\n"
SPREAD = "event_id,rate,loss,loss_sd,max_loss\n"


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (path := tmp_path / "losses.csv").write_text(text)
        return jf.load(path, **options)

    return load


def ranked(model, rank):
    """The AEP and OEP of the mean losses."""
    summary = jf.summarise(model)
    largest = summary.cells.group_by("year").agg(pl.max("mean"))
    return [x["mean"].sort(descending=True)[rank - 1] for x in (summary.by_year, largest)]


def said(source, words):
    return any(words in warning for warning in source.warnings)


@pytest.mark.parametrize(
    ("name", "options", "figures"),
    [
        (
            "pandas-ylt/example_pareto_poisson_yelt_first2000years.csv",
            {"years": 2000},
            (3350.08, 87_039.91, 87_039.91),
        ),
        ("piwind/gul_S1_mplt.csv", {}, (235_819.24, 3_749_520, 3_400_000)),
        (
            "piwind/gul_S1_mplt.csv",
            {"select": {"SampleType": 2}},
            (232_122.91, 3_604_993.25, 3_399_224.5),
        ),
        ("piwind/gul_S1_splt.csv", {"years": 1000}, (232_122.91, 3_400_000, 3_400_000)),
        ("piwind/gul_S1_splt.csv", {"select": {"sampleid": -1}}, (235_819.24, 3_749_520, 3.4e6)),
    ],
)
def test_real_tables_by_year(shared, name, options, figures):
    model = jf.load(shared / "real" / name, **options)
    found = jf.summarise(model).aal, *ranked(model, model.years // 200)
    assert found == pytest.approx(figures, abs=0.3)


def test_a_real_melt_has_no_rates(shared):
    with pytest.raises(jf.InputError, match="neither a year nor a rate"):
        jf.load(shared / "real/piwind/gul_S1_melt.csv")
    model = jf.load(shared / "real/piwind/gul_S1_melt.csv", years=1000)
    result = jf.return_levels(model, curve="both", return_periods=[200])
    assert result.aal == pytest.approx(235_819.24, abs=0.01)
    found = [rows[0]["estimate"] for rows in result.curves.values()]
    assert found == pytest.approx([3_425_160, 3_400_000], rel=1e-4)
    assert said(result, "rate of 1 in 1,000 years")


@pytest.mark.parametrize(
    "header",
    [
        "event_id,rate,loss,sd_independent,sd_correlated,max_loss",
        "id,rate,mean,sdevi,sdevc,exp",
        "EVENTID,RATE,PERSPVALUE,STDDEVI,STDDEVC,EXPVALUE",
        "Event Id,Annual Rate,Mean Loss Net Pre Cat,Std Dev Independent,Std Dev Correlated,"
        "Exposure Value",
    ],
)
def test_vendor_headers_and_parts_of_the_deviation_add(load, header):
    model = load(f"{header}\n5,1.5E-02,100,30,20,1000\n")
    assert np.ravel(model.events()) == pytest.approx([0.015, 100, 50, 1000])
    assert model.years is None
    assert not model.warnings


def test_a_spread_is_a_beta_law(load):
    text = "year,event_id,loss,loss_sd,max_loss\n1,1,100,60,400\n"
    row = jf.summarise(load(text, years=2)).to_frame().row(0, named=True)
    assert [row[x] for x in ("mean", "sd", "minimum", "maximum")] == pytest.approx(
        [100, 60, 0, 400]
    )


def test_a_hazard_table_with_a_loss_column_is_still_one(load):
    text = (
        "year,event_id,risk_id,probability,damage_mean,damage_sd,value,loss\n1,1,A,1,.5,0,10,99\n"
    )
    assert jf.summarise(load(text, years=1)).aal == 5
    with pytest.raises(jf.InputError, match="hazard table has no column for probability"):
        load(text.replace("probability", "pr"), years=1)
    with pytest.raises(jf.InputError, match="select= does not apply"):
        load(text, years=1, select={"year": 1})


def test_segments_of_one_event_add_and_can_be_chosen(load):
    text = "Period,EventId,SummaryId,MeanLoss\n1,7,1,100\n1,7,2,40\n2,8,2,120\n"
    model = load(text, years=4)
    assert ranked(model, 1) == [140, 140]
    assert said(model, "'SummaryId' are added")
    parts = jf.summarise(model, by="summaryid")
    assert [parts.segment(label).aal for label in parts.segments] == [25, 40]
    assert jf.summarise(load(text, years=4, select={"SummaryId": 2})).aal == 40


def test_an_event_keeps_one_rate_over_its_segments(load):
    text = "id,rate,mean,sdevi,sdevc,exp,Region\n1,.1,10,3,1,100,N\n1,.1,20,4,2,200,S\n"
    model = load(text)
    assert np.ravel(model.events()) == pytest.approx([0.1, 30, 5 + 3, 300])
    assert jf.return_levels(model, return_periods=[20]).guarantee == "none"


@pytest.mark.parametrize(("day", "warned"), [(5, True), (6, False)])
def test_an_event_twice_in_a_year_is_two_occurrences(load, day, warned):
    text = f"Year,EventID,Day,Region,Loss\n1,7,5,N,10\n1,7,5,S,1\n1,7,{day},N,20\n1,7,{day},S,2\n"
    model = load(text, years=1)
    assert ranked(model, 1) == [33, 22]
    assert said(model, "further occurrence") == warned


def test_samples_are_pooled_and_their_mean_is_left_out(load):
    text = "Period,PeriodWeight,EventId,Year,SampleId,Loss\n"
    text += "".join(f"2,0.25,1,1999,{i},{x}\n" for i, x in [(-1, 50), (-5, 900), (1, 20), (3, 70)])
    model = load(text)
    assert (model.years, jf.summarise(model).aal, ranked(model, 1)) == (12, 7.5, [70, 70])
    assert jf.summarise(load(text, select={"SampleId": -1})).aal == 12.5
    rated = load("EventId,EventRate,SampleId,Loss\n1,.3,-1,50\n1,.3,1,20\n1,.3,3,70\n")
    assert rated.events().aal == pytest.approx(0.3 * 30)


@pytest.mark.parametrize(
    ("weights", "years", "aal"),
    [
        ((0.7, 0.05), 3, 0.7 * 120 + 0.05 * 300),
        ((3, 1), 2, 0.75 * 120 + 0.25 * 300),
        ((0.333333, 0.333334), 3, 140),
        ((0.000033, 0.000033), 30_000, 0.014),
        ((0.1, 0.1), None, 42),
    ],
)
def test_period_weights(load, weights, years, aal):
    text = "Period,PeriodWeight,EventId,Loss\n1,{},1,120\n2,{},2,300\n".format(*weights)
    assert jf.summarise(load(text, years=years)).aal == pytest.approx(aal, rel=1e-12)


def test_occurrences_give_years_to_events(load):
    when = pl.DataFrame({"Storm": [1, 1, 1], "yr": [1, 1, 2]})
    text = "Storm,Amount\n1,100\n2,7\n"
    model = load(text, years=4, occurrence=when, columns={"event_id": "Storm", "loss": "Amount"})
    assert (jf.summarise(model).aal, ranked(model, 1)) == (75, [200, 100])
    assert said(model, "lacks 1 of the loss table's events")


def test_a_table_of_years_alone_has_no_oep(load):
    model = load("year,loss\n1,10\n2,30\n", years=4)
    assert jf.summarise(model).aal == 10
    with pytest.raises(jf.InputError, match="OEP curve needs"):
        jf.return_levels(model, curve="oep")


def test_untidy_files_and_frames(load, tmp_path):
    text = "Losses, gross\n\nEvent ID;Annual Rate;Loss (EUR)\n1;0,1;100\n2;0,02;1.000,0\n"
    assert (load(text).events().aal, load(text).currency) == (30, "EUR")
    frame = pl.read_csv(ELT.encode())
    frame.write_parquet(tmp_path / "elt.parquet")
    assert {jf.load(x).events().aal for x in (frame, tmp_path / "elt.parquet")} == {30}


@pytest.mark.parametrize("text", [YELT, ELT])
def test_two_portfolios_in_two_files_share_their_events(tmp_path, text):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(text)
    model = jf.load(tmp_path, years=5)
    assert (ranked(model, 1)[1] if model.years else model.events().mean[0]) == 200
    assert said(model, "Several files")


def test_a_missing_deviation_is_warned_of(load):
    assert said(load(SPREAD + "1,.1,50,,100\n2,.1,50,5,100\n"), "missing in 1 of the rows")


def test_oasis_summary_sets_are_not_added(tmp_path):
    for name in ("S1", "S2"):
        (tmp_path / f"{name}.csv").write_text("Period,EventId,SummaryId,MeanLoss\n1,7,1,100\n")
    with pytest.raises(jf.InputError, match=r"S2\.csv.*repeats another file's loss"):
        jf.load(tmp_path, years=2)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ELT + "3,-0.1,5\n", {}, r"losses\.csv: column 'rate' is out of range.*row 4"),
        (ELT + "3,,5\n", {}, "'rate' is missing a value.*row 4"),
        (ELT + "3,nan,5\n", {}, "'rate' is missing a value.*row 4"),
        (ELT + "3,0.1,-5\n", {}, "'loss' is out of range.*row 4"),
        (ELT + "2,0.02,1000\n", {}, "repeats an event.*row 4"),
        (ELT + "Total,0.12,1100\n", {}, "marks a total"),
        (SPREAD + "1,.1,50,0,40\n", {}, "above its maximum.*row 2"),
        (SPREAD + "1,.1,50,51,100\n", {}, "'loss_sd' is too large.*row 2"),
        (SPREAD + "1,.1,50,5,\n", {}, "no max_loss.*row 2"),
        ("year,loss\n", {}, "has no rows"),
        ("id,rate,loss,Peril\n1,.1,5,A\n1,.2,5,B\n", {}, "differs from its event's.*row 3"),
        ("id,rate,loss,Peril\n1,.1,5,A\n1,.1,5,Total\n", {}, "total beside its parts"),
        ("id,rate,loss,PERSPCODE\n1,.1,5,GU\n1,.1,4,GR\n", {}, "GU, GR.*must not be added"),
        ("id,rate,loss,currency\n1,.1,5,GBP\n2,.1,4,EUR\n", {}, "EUR and GBP"),
        ("id,rate,gross_loss,net_loss\n1,.1,5,4\n", {}, "could both be loss"),
        ("event_id,loss\n1,5\n", {}, "neither a year nor a rate"),
        ("year,event_id,rate,loss\n1,1,.3,5\n", {"years": 2}, "not 1 / 2 years"),
        ("year,event_id,weight,loss\n1,1,.1,5\n", {"years": 2}, "not 1 / 2 years"),
        ("year,event_id,weight,loss\n1,1,.1,5\n1,2,.2,5\n", {"years": 2}, "changes within a year"),
        ("year,event_id,weight,loss\n1,1,.000033,5\n", {}, "needs years"),
        ("year,event_id,SampleType,loss\n1,1,1,5\n2,1,,5\n", {"years": 2}, "missing a value"),
        (YELT, {}, "needs years"),
        (YELT, {"years": 1}, "2 distinct years"),
        (YELT, {"years": 3, "ground_up": True}, "ground_up=True does not apply"),
        (YELT, {"years": 3, "columns": {"loss": "Gross"}}, "no column 'Gross'"),
        (YELT, {"years": 3, "select": {"year": 9}}, "no row.*holds 1, 3"),
        (YELT, {"years": 3, "select": {"Region": "N"}}, "no column 'region'"),
        (ELT, {"correlation": 0.2}, "correlation= does not apply"),
    ],
)
def test_refusals(load, text, options, message):
    with pytest.raises(jf.InputError, match=message):
        load(text, **options)


def test_a_total_among_its_parts_is_noticed(load):
    parts = [(1, 1, 10, 4), (1, 2, 7, 7), (2, 3, 5, 1)]
    rows = "".join(f"{y},{e},1,{x}\n{y},{e},2,{a}\n{y},{e},3,{x - a}\n" for y, e, x, a in parts)
    text = "Period,EventId,SummaryId,MeanLoss\n" + rows
    with pytest.raises(jf.InputError, match="SummaryId '1' equal all the others"):
        load(text, years=2)
    assert jf.summarise(load(text, years=2, select={"SummaryId": 1})).aal == 11
    assert jf.summarise(load(text, years=2, columns={"summary_id": "none"})).aal == 22
    assert said(load(text.replace("SummaryId", "Basis"), years=2), "Basis '1' equal all the")
    assert not said(load(text.replace(",10\n", ",11\n"), years=2), "equal all")


HAZARD_SHEET = [["year", "risk_id", "probability", "alpha", "beta", "value"], [1, 7, 1, 1, 1, 10]]
LOSS_SHEET = [["event_id", "rate", "loss"], [1, 0.1, 300]]


def test_a_workbook_of_both_kinds_is_a_hazard_table_if_it_has_years(save):
    path = save("both.xlsx", {"Losses": LOSS_SHEET, "Hazard": HAZARD_SHEET})
    assert jf.summarise(jf.load(path, years=1)).aal == 5
    assert jf.load(path).events().aal == 30


def test_two_sheets_of_losses_are_refused_unless_beside_a_hazard_table(save):
    sheets = {"Gross": LOSS_SHEET, "Net": LOSS_SHEET}
    with pytest.raises(jf.InputError, match="could both be the loss table"):
        jf.load(save("two.xlsx", sheets))
    path = save("three.xlsx", sheets | {"Hazard": HAZARD_SHEET})
    assert jf.summarise(jf.load(path, years=1)).aal == 5


@pytest.mark.parametrize("sheet", [HAZARD_SHEET, LOSS_SHEET], ids=["hazard", "loss"])
def test_a_query_of_either_kind_is_run_once(sheet):
    runs = []

    def count_run(frame):
        runs.append(frame.height)
        return frame

    header, *rows = sheet
    frame = pl.DataFrame(rows, schema=header, orient="row")
    jf.load(frame.lazy().map_batches(count_run).unique(), years=1)
    assert runs == [1]
