"""CSV and TSV files: encodings, separators, titles, and numbers as people write them."""

import gzip

import polars as pl
import pytest

from jaxflood.errors import InputError

FORMS = {
    "clean": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "gzipped utf-16": lambda t: gzip.compress(t.encode("utf-16")),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "bars": lambda t: t.replace(",", "|"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "spaces": lambda t: t.replace(",", " , "),
    "quotes": lambda t: '"' + t.replace(",", '","').replace("\n", '"\n"')[:-1],
    "spaced quotes": lambda t: '"' + t.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "header in words": lambda t: t.upper().replace("_", " "),
    "synonyms": lambda t: t.replace("year", "Period").replace("value", "TIV (GBP)"),
    "titles": lambda t: 'sep=,\n"Flood\nmodel",2024\n# value\n\n' + t,
    "empty rows": lambda t: t.replace("\n", "\n\n,,\n  \n"),
    "trailing columns": lambda t: t.replace("\n", ",,\n"),
    "trailing columns in rows only": lambda t: t.replace("\n", ",\n").replace(",\n", "\n", 1),
    "unnamed index": lambda t: "," + t.replace("\n", "\n0,")[:-2],
    "notes": lambda t: t.replace("\n", ',"a,\n""b"""\n'),
    "inch marks": lambda t: t.replace("\n", ',5" pipe\n'),
    "whole numbers with a point": lambda t: t.replace("7,", "7.0,").replace("0.07.0", "0.07"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_as_the_clean_file(form, hazard, portfolio, clean, read, save, small_batches):
    write = FORMS[form]
    files = save("h.csv", write(hazard.write_csv())), save("p.csv", write(portfolio.write_csv()))
    assert read(*files) == clean


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["£1,234.50", "£ 2,000"], None, [1234.5, 2000]),
        (["1.234,5 €", "2.000 €"], None, [1234.5, 2000]),
        (["1\u00a0234,5", "1 000 000"], None, [1234.5, 1e6]),
        (["CHF 1'234.5", "1e3"], None, [1234.5, 1000]),
        (["12,34,567", "1,234"], None, [1234567, 1234]),
        (["1.234", "1.234.567"], None, [1234, 1234567]),
        (["1.234", "5"], ".", [1.234, 5]),
        (["1.234", "5"], ",", [1234, 5]),
        (["1.5", "1.234"], ",", [1.5, 1.234]),
    ],
)
def test_money(cells, decimal, values, hazard, load, save):
    path = save("p.csv", f"risk_id;value\n7;{cells[0]}\n8;{cells[1]}\n")
    assert load(hazard, path, decimal=decimal).portfolio["value"].to_list() == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.234", "5"], "(row 2 has '1.234'). Say which mark is the decimal one, with decimal="),
        (["5", "1,234"], 'decimal="." or decimal=","'),
        (["1.5", "2,5"], "not a number with a decimal point in 1 row (row 3 has '2,5')"),
        (["£5", "€5"], "changes currency"),
        (["5", "5%"], "not a number"),
        (["5", "£5 or so"], "not a number"),
        (["5", "12 34"], "not a number"),
        (["5", "(5)"], "not a number"),
        (["5", "£"], "not a number"),
    ],
)
def test_doubtful_money_is_refused(cells, message, hazard, refusal, save):
    assert message in refusal(hazard, save("p.csv", f"risk_id;value\n7;{cells[0]}\n8;{cells[1]}\n"))


def test_commas_in_a_comma_separated_file_are_thousands(hazard, load, save):
    path = save("p.csv", 'risk_id,value\n7,"250,000"\n')
    assert load(hazard, path).portfolio["value"].item() == 250000


def test_the_decimal_mark_holds_for_later_batches(hazard, load, save, small_batches):
    rows = "".join(f"{i};1.000\n" for i in range(1, 30))
    model = load(hazard, save("p.csv", "risk_id;value\n0;0,5\n" + rows))
    assert model.portfolio["value"].to_list() == [0.5] + [1000] * 29


def test_percentages(hazard, portfolio, clean, read, refusal, save):
    text = hazard.write_csv().replace("0.07", "7%").replace("0.125", "12.5 %")
    assert read(save("h.csv", text), portfolio) == clean
    bare = hazard.rename({"probability": "p (%)"})
    assert read(bare.with_columns(**{"p (%)": pl.Series([7.0, 50, 100, 12.5])}), portfolio) == clean
    assert "% sign in its header" in refusal(bare, portfolio, columns={"probability": "p (%)"})


def test_windows_code_page(hazard, load, save):
    model = load(hazard, save("p.csv", "risk_id,value,town\n7,£5,Liège\n".encode("cp1252")))
    assert model.portfolio.select("value", "town").row(0) == (5, "Liège")
    assert "Windows-1252" in model.warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,5", "row 23 has 2 fields"),
        ('"x,y",5', "row 23 has 2 fields"),
        ("x,1,000,", "row 23 has 4 fields"),
        ("x,1,000,5", "row 23 has 4 fields"),
        ('x,5,"1\ny,5,1', "row 23 cannot be split"),
        ("risk_id,value,limit", "repeats the header in 1 row (row 23 "),
        ("Total,100,", "marks a total in 1 row (row 23 has 'Total')"),
        (",100,", "missing a value in 1 row (row 23)"),
    ],
)
def test_bad_rows_are_named_by_line(row, message, hazard, refusal, save, small_batches):
    rows = "".join(f"{i},5,\n" for i in range(20))
    path = save("p.csv", f"risk_id,value,limit\n\n{rows}{row}\n")
    text = refusal(hazard, path)
    assert message in text
    assert str(path) in text


def test_data_above_the_header(hazard, refusal, save):
    assert "row 1 looks like data" in refusal(hazard, save("p.csv", "7,5\nrisk_id,value\n8,5\n"))


def test_cut_off_files(hazard, portfolio, load, refusal, save):
    text = hazard.write_csv()
    assert "cut off" in refusal(save("h.csv", text[:-7]), portfolio)
    assert "cut off" in load(save("h.csv", text.splitlines(True)[0]), portfolio).warnings[0]
    assert "is empty" in refusal(save("h.csv", ""), portfolio)
    assert "cut off" in refusal(save("h.gz", gzip.compress(text.encode())[:-6]), portfolio)
    parquet = save("h.parquet", hazard).read_bytes()
    assert "cut off" in refusal(save("h.parquet", parquet[:-6]), portfolio)
    assert "cut off" in load(save("h.csv", text[:-2]), portfolio).warnings[0]
    assert not load(save("h.csv", text), portfolio).warnings


def test_a_file_rearranged_after_loading(hazard, portfolio, load, save):
    model = load(save("h.csv", hazard), portfolio)
    save("h.csv", hazard.select(hazard.columns[::-1]))
    with pytest.raises(InputError, match="has changed"):
        list(model.batches())


def test_parquet_is_read_whole_across_batches(hazard, portfolio, read, save, monkeypatch):
    path = save("h.parquet", hazard)
    whole = read(path, portfolio)
    monkeypatch.setattr("jaxflood.readers.formats.source.BATCH_ROWS", 2)
    assert len(hazard) > 2
    assert read(path, portfolio) == whole
