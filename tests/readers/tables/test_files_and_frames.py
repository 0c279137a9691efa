"""Frames, Parquet, workbooks, folders and globs."""

import pandas as pd
import polars as pl
import pytest


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_files(suffix, hazard, portfolio, clean, read, save):
    assert read(save(f"h[1].{suffix}", hazard), str(save(f"p.{suffix}", portfolio))) == clean


def test_frames(hazard, portfolio, clean, read):
    assert read(hazard.lazy(), portfolio) == clean
    assert read(hazard.cast(pl.String), portfolio.cast(pl.Decimal(20, 3))) == clean
    floods = pd.DataFrame(hazard.to_dict(as_series=False))
    risks = pd.DataFrame(portfolio.to_dict(as_series=False))
    assert read(floods, risks.set_index("risk_id")) == clean
    assert read(floods.convert_dtypes(), risks.astype(object)) == clean
    assert read(floods.astype({"year": "category", "risk_id": str}), risks) == clean


def test_gaps_in_pandas(hazard, load, refusal):
    frame = pd.DataFrame(
        {
            "risk_id": pd.array([2**62 + 1, 7], "Int64"),
            "value": [1, 2],
            "limit": [float("nan"), 5],
            "deductible": pd.array([1, None], "Int64"),
            "town": ["York", None],
            "listed": pd.array([True, None], "boolean"),
        }
    )
    assert load(hazard, frame).portfolio.rows() == [
        (str(2**62 + 1), 1, 1, 1, float("inf"), "York", True),
        ("7", 2, 1, 0, 5, None, None),
    ]
    assert "missing a value in 1 row (row 2)" in refusal(hazard, frame.assign(value=[1, None]))


def test_other_objects_are_refused(refusal):
    assert "not list" in refusal([1])


def test_workbook_cells(hazard, load, save):
    rows = [
        [],
        [None, "Exposure"],
        [None, "Risk ID", "TIV"],
        [None, 7, 1.234],
        [],
        [None, "007", "1.234,5"],
        [None, 123456789012345, 1e-12],
        [None, 1.5, "2.000"],
    ]
    model = load(hazard, save("p.xlsx", {"Notes": [["See the next sheet"]], "Data": rows}))
    assert model.portfolio.select("risk_id", "value").rows() == [
        ("7", 1.234),
        ("007", 1234.5),
        ("123456789012345", 1e-12),
        ("1.5", 2000),
    ]
    assert "without 'Notes'" in model.warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1234567890123456, 1, 1], "may have lost digits in 1 row (row 4"),
        ([8, True, 1], "not a number in 1 row (row 4"),
        ([8, "#N/A", 1], "missing a value in 1 row (row 4)"),
        ([8, 1, "#N/A"], "'limit' has an error or an uncalculated formula in row 4"),
    ],
)
def test_bad_workbook_cells(row, message, hazard, refusal, save):
    rows = [[None, *cells] for cells in ([], ["risk_id", "value", "limit"], [7, 1], row)]
    assert message in refusal(hazard, save("p.xlsx", {"Empty": [], "Data": rows}))


def test_sheets(hazard, portfolio, clean, read, refusal, save):
    floods = [hazard.columns, *hazard.rows()]
    risks = [portfolio.columns, *portfolio.rows()]
    book = save("both.xlsx", {"P": risks, "H": floods})
    assert read(book, book) == clean
    assert "sheets 'A' and 'B'" in refusal(save("two.xlsx", {"A": floods, "B": floods}), portfolio)


def test_folder_and_glob(hazard, portfolio, clean, load, read, save, tmp_path, monkeypatch):
    files = [
        save("in/h1.csv", hazard[:2].rename({"year": "period"})),
        save("in/h2.parquet", hazard[2:].select(hazard.columns[::-1])),
        save("in/h3.csv", hazard[:0]),
        save("in/portfolio.csv", portfolio),
    ]
    for stray in ("_SUCCESS", ".h2.parquet.crc", "~$open.xlsx", "README.txt", "map.png"):
        save(f"in/{stray}", "x")
    monkeypatch.chdir(tmp_path)
    assert read("in", files[3]) == read("in/h*", files[3]) == clean
    model = load("in", files[3])
    assert model.sources == tuple(files)
    assert model.warnings[0].endswith("not read: README.txt, map.png.")


def test_hive_partitions(hazard, portfolio, clean, read, save, tmp_path):
    for (year,), part in hazard.group_by("year"):
        save(f"limit=5/h/year={year}/0.parquet", part.drop("year"))
    expected = (
        pl.DataFrame(clean, strict=False).sort("year", maintain_order=True).to_dict(as_series=False)
    )
    assert read(tmp_path / "limit=5/h", portfolio) == expected
    assert read(f"{tmp_path}/limit=5/h/year=*/*.parquet", portfolio) == expected


def test_doubtful_folders(hazard, portfolio, refusal, save, tmp_path):
    assert "no table is there" in refusal(tmp_path, portfolio)
    assert "absent.csv does not exist" in refusal(tmp_path / "absent.csv", portfolio)
    save("a.csv", hazard)
    save("b.csv", hazard.drop("event_id"))
    assert "b.csv has none" in refusal(tmp_path, portfolio)
    save("b.csv", "return_period,loss\n2,5\n")
    assert "b.csv: the hazard table has no column for risk_id" in refusal(tmp_path, portfolio)
    save("a.parquet", hazard)
    assert "saved twice" in refusal(tmp_path, portfolio)
