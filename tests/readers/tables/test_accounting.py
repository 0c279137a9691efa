"""What was read, and the rules for columns that are not used."""

import gzip
import io
import zipfile

import polars as pl
import pytest

import jaxflood as jf
from jaxflood.readers.formats import excel


def aal(model):
    return pytest.approx(model.aal if model.years is None else jf.summarise(model).aal)


def said(source, words):
    return any(words in warning for warning in source.warnings)


def test_every_table_and_column_is_accounted_for(save):
    losses = save("l.csv", "Title\nYear,Storm,Loss (£m),Notes\n1,7,1.5,a\n\n2,8,2.5,b\n")
    treaty = save("t.csv", "ReinsType,InuringPriority,PlacedPercent (%),Broker\nQS,1,20,Ann\n")
    model = jf.load(losses, years=4, columns={"event_id": "Storm"})
    result = jf.return_levels(model, reinsurance=treaty, return_periods=[2])
    assert result.aal == pytest.approx(0.8e6)
    keys = list(result.to_dict())
    assert keys.index("inputs") > keys.index("layers")
    table, treaties = result.inputs
    assert table == {
        "file": str(losses),
        "kind": "year loss table",
        "rows": 2,
        "used": {"year": "Year", "event_id": "Storm", "loss": "Loss (£m), in millions of GBP"},
        "unused": ["Notes"],
    }
    assert (treaties["kind"], treaties["rows"], treaties["unused"]) == ("treaties", 1, ["Broker"])
    assert "Not used: Notes." in " ".join(repr(result).split())
    (by_notes,) = jf.return_levels(model, by="notes", return_periods=[2]).inputs
    assert (by_notes["used"]["segments"], by_notes["unused"]) == ("Notes", [])


@pytest.mark.parametrize("name", ["h.csv", "h.csv.gz", "h.parquet", "h.xlsx"])
def test_rows_are_counted_before_they_stream(name, hazard, portfolio, load, save):
    text = "Floods\n\n" + hazard.write_csv().replace("\n", "\r\n,,,,,\r\n\r\n", 2).rstrip()
    content = {"h.csv": text, "h.csv.gz": gzip.compress(text.encode())}.get(name, hazard)
    tables = load(save(name, content), portfolio).provenance.tables
    assert [(table.kind, table.rows) for table in tables] == [("hazard table", 4), ("portfolio", 4)]


def test_a_workbook_is_parsed_once(save, monkeypatch):
    path = save("l.xlsx", pl.DataFrame({"year": [1], "loss": [5]}))
    types = []
    parse = excel._load
    monkeypatch.setattr(excel, "_load", lambda *words: types.append(words[2]) or parse(*words))
    jf.load(path, years=2)
    assert sorted(types) == ["boolean", "float", "string"]


@pytest.mark.parametrize(("header", "cell"), [("Drempel", 0.3), ("sill_cm", 30), ("Stock (£)", 9)])
def test_a_measurement_is_named_whatever_its_header(header, cell, hazard, portfolio, load):
    portfolio = portfolio.with_columns(lat=51.5, FloorArea=80.5, storeys=2, **{header: cell})
    (warning,) = load(hazard, portfolio).warnings
    assert f"are not used: {header!r}." in warning


TWO = "year,event_id,{},loss\n1,1,0,100\n2,2,0,40\n1,3,1,120\n3,4,1,60\n"


@pytest.mark.parametrize("header", ["rlz_id", "Realisation", "ensemble member", "Sim No", "Trial"])
def test_alternatives_are_refused_and_both_remedies_work(header, save):
    path = save("l.csv", TWO.format(header))
    with pytest.raises(jf.InputError, match="must not be added") as caught:
        jf.load(path, years=10)
    assert f'select={{"{header}": "0"}}' in str(caught.value)
    assert f'columns={{"sample_id": "{header}"}}' in str(caught.value)
    assert aal(jf.load(path, years=10, select={header: 0})) == 14
    assert aal(jf.load(path, years=10, columns={"sample_id": header})) == 16


def test_trials_of_one_calendar_year_are_the_years(save):
    path = save("l.csv", "Iteration,Year,Loss\n1,2030,10\n2,2030,30\n")
    with pytest.raises(jf.InputError, match='"year": "Iteration"'):
        jf.load(path, years=2)
    model = jf.load(path, years=2, columns={"year": "Iteration"})
    assert jf.summarise(model).by_year["mean"].to_list() == [10, 30]


def test_adding_needs_a_reason(save):
    path = save("l.csv", TWO.format("Variante"))
    model = jf.load(path, years=10)
    assert said(
        model,
        "alternatives, the average annual loss would be 16 (from 14 to 18), and not 32",
    )
    assert jf.summarise(model, by="Variante").segment("1").aal == pytest.approx(18)
    assert aal(jf.load(path, years=10, select={"Variante": 0})) == 14
    assert not jf.load(save("r.csv", TWO.format("Region")), years=10).warnings
    rated = save(
        "e.csv", "id,rate,loss,warming\n1,.1,10,1.5\n2,.1,30,1.5\n3,.1,20,2.0\n4,.1,60,2.0\n"
    )
    assert said(jf.load(rated), "would be 6 (from 4 to 8), and not 12")


def test_perspectives_are_known_by_their_values(save):
    path = save("l.csv", "year,event_id,View,loss\n1,1,Gross,10\n1,1,Net,4\n")
    with pytest.raises(jf.InputError, match="Gross, Net, whose losses must not be added"):
        jf.load(path, years=1)
    assert aal(jf.load(path, years=1, select={"View": "Gross"})) == 10


def test_loss_types(save):
    def table(header="loss_type", **losses):
        rows = "".join(f"1,1,{name},{loss}\n" for name, loss in losses.items())
        return save("l.csv", f"#,,,generated_by='OpenQuake'\nyear,event_id,{header},loss\n{rows}")

    total = {"nonstructural+structural": 7}
    path = table(structural=5, nonstructural=2, structural_ins=3, occupants=1, **total)
    assert aal(jf.load(path, years=1)) == 7
    assert aal(jf.load(path, years=1, select={"loss_type": "structural_ins"})) == 3
    for losses in ({"structural": 5} | total, {"direct": 5, "indirect": 2}):
        with pytest.raises(jf.InputError, match="give the column the header Coverage"):
            jf.load(table(**losses), years=1)
    assert aal(jf.load(table("Coverage", direct=5, indirect=2), years=1)) == 7


@pytest.mark.usefixtures("small_batches")
def test_alternatives_in_a_hazard_or_occurrence_table(hazard, portfolio, load, refusal):
    def doubled(table, header):
        return pl.concat(table.with_columns(**{header: number}) for number in (0, 1))

    assert "'rlz_id' holds 2 values" in refusal(doubled(hazard, "rlz_id"), portfolio)
    assert said(load(doubled(hazard, "Variante"), portfolio), "would be 1 / 2 of that given")
    when = doubled(hazard.select("year", "event_id").unique(), "rlz_id")
    assert "'rlz_id' holds 2" in refusal(hazard.drop("year"), portfolio, occurrence=when)
    trials = doubled(hazard, "trial").with_columns(year=2030)
    assert '"year": "trial"' in refusal(trials, portfolio)
    assert not load(trials, portfolio, columns={"year": "trial"}).warnings
    own_years = doubled(hazard, "trial").with_columns(year=pl.col("year") + 5 * pl.col("trial"))
    assert not load(own_years, portfolio).warnings


@pytest.mark.parametrize(
    "label", ["2 Total", "Total 2", "Average", "AAL", "All", "Gesamt", "Yhteensä", "2 Summa"]
)
def test_totals_and_averages_are_never_years(label, save):
    with pytest.raises(jf.InputError, match=rf"row 4 has '{label}'\). Remove rows of totals"):
        jf.load(save("l.csv", f"Year,Loss\n1,100\n2,200\n{label},150\n"), years=10)


def test_a_total_is_known_in_any_label(save):
    with pytest.raises(jf.InputError, match="'Storm' marks a total"):
        jf.load(save("l.csv", "Storm,rate,loss\nAda,.1,5\nBen,.1,7\nGrand Total,.2,12\n"))


def test_years_may_have_names(save):
    assert aal(jf.load(save("l.csv", "Year,Loss\nYear 1,1\nYear 2,2\n2003a,3\n"), years=3)) == 2


def zipped(name):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(name, "year,loss\n1,5\n")
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("depths.tif", b"II*\0\x08\0\0\0", "a TIFF raster"),
        ("impact.h5", b"\x89HDF\r\n\x1a\n", "an HDF5 or netCDF file"),
        ("l.csv", b"\x28\xb5\x2f\xfd\x24", "Zstandard. Unpack it"),
        ("l.zip", zipped("l.csv"), "a zip archive. Unpack it"),
        ("l.rds", gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        ("occurrence_lt.bin", b"\1\0\0\0\xe8\3\0\0\0\xd8", "such as Oasis writes.*occurrencetocsv"),
        ("l.dat", bytes(range(200)), "is a binary file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_binary_file_is_named(name, content, words, save):
    with pytest.raises(jf.InputError, match=words):
        jf.load(save(name, content), years=1)
