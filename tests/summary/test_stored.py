import json
import math
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxflood as jf
from jaxflood.cli.commands import app

# Never write these files again: they stand for those that users have saved.
VERSION_1 = Path(__file__).parent / "data" / "version1.parquet"
VERSION_2 = VERSION_1.with_name("version2.parquet")
VERSION_3 = VERSION_1.with_name("version3.parquet")


def rewritten(path, cells=None, **changes):
    record = json.loads(pl.read_parquet_metadata(VERSION_1)["jaxflood"]) | changes
    cells = pl.read_parquet(VERSION_1) if cells is None else cells
    cells.write_parquet(path, metadata={"jaxflood": json.dumps(record)})
    return path


def test_a_saved_summary_gives_the_same_result(tables, tmp_path, capsys):
    def printed(*words):
        app(list(map(str, words)), standalone_mode=False)
        return capsys.readouterr().out

    pl.concat([tables[0], tables[0].head(1)]).write_parquet(tmp_path / "hazard.parquet")
    # With many claims, so that no estimate needs the rows.
    many = tables[1].with_columns(pl.col("value", "subrisks") * 10_000, deductible=500)
    many.write_csv(tmp_path / "portfolio.csv")
    inputs = tmp_path / "hazard.parquet", f"--portfolio={tmp_path}/portfolio.csv", "--years=100"
    printed("summarise", *inputs, "--out", tmp_path / "summary")
    result = printed("run", tmp_path / "summary", "--format=json")
    from_rows = json.loads(printed("run", *inputs, "--format=json"))
    from_summary = json.loads(result)
    assert [table["kind"] for table in from_summary.pop("inputs")] == ["a saved summary"]
    assert [table["kind"] for table in from_rows.pop("inputs")] == ["hazard table", "portfolio"]
    assert from_summary == from_rows
    assert json.loads(result)["net"]
    assert "1 hazard row repeats" in result


def test_saving_never_replaces_an_input(coins, tmp_path):
    coins.write_parquet(path := tmp_path / "hazard.parquet")
    with pytest.raises(jf.InputError, match="is one of the inputs"):
        jf.summarise(jf.load(path, years=10)).save(path)
    assert pl.read_parquet(path).equals(coins)


def test_merged_portfolios_equal_the_whole(tables, assert_same):
    hazard, portfolio = tables
    first, *others = (
        jf.summarise(jf.load(hazard.join(part, "risk_id", how="semi"), part, years=60))
        for part in portfolio.partition_by("region")
    )
    assert len(first.by_year) < 60
    assert_same(first.merge(*others), jf.summarise(jf.load(*tables, years=60)))


def test_merging_unlike_summaries(coins):
    def summarise(table, years=3):
        return jf.summarise(jf.load(table, years=years))

    plain = summarise(coins)
    merged = plain.merge(summarise(coins.drop("event_id").with_columns(limit=1e6)))
    assert (merged.has_events, merged.net, merged.aal) == (False, True, 2 * plain.aal)
    assert merged.cells["event"].to_list() == [""] * 3
    assert merged.warnings[-1].startswith("Only some of the merged summaries are after")
    with pytest.raises(jf.InputError, match="these have 3 and 4 years"):
        plain.merge(summarise(coins, years=4))
    with pytest.raises(jf.InputError, match="6 distinct years"):
        plain.merge(summarise(coins.with_columns(pl.col("year") + 2000)))


def test_version_1_contents():
    """One subrisk loses 16 with chance 1/4; two lose 4 with chance 1/2; one surely loses 5."""
    summary = jf.load(VERSION_1)
    assert (summary.years, summary.has_events, summary.net) == (4, True, False)
    assert summary.warnings == ("A note.",)
    assert summary.checksums == (
        "4e66031945e2c30fb2316b7f0e58f68ec70d2755a97a50e413b3485b843625c8",
    )
    assert summary.cells[pl.read_parquet_schema(VERSION_1).names()].to_dict(as_series=False) == {
        "year": ["1", "1", "3"],
        "event": ["a", "b", "c"],
        "mean": [4, 4, 5],
        "variance": [48, 8, 0],
        "third": [384, 0, 0],
        "fourth": [-1536, -64, 0],
        "absolute": [math.sqrt(48 * 5376), 16, 0],
        "low": [0, 0, 5],
        "high": [16, 8, 5],
        "log_floor": [-0.2876820724517809, -1.3862943611198906, 0],
        "claims": [0.25, 1, 0],
        "ranges": [256, 32, 0],
        "up1": [576, 16, 0],
        "up2": [6912, 32, 0],
        "down1": [192, 16, 0],
        "down2": [768, 32, 0],
        "up": [12, 2, 0],
        "down": [4, 2, 0],
    }


def test_version_1_result():
    result = jf.return_levels(jf.load(VERSION_1), return_periods=[4])
    (row,) = result.levels
    assert (result.years, result.aal, result.warnings[0]) == (4, 13 / 4, "A note.")
    # The worst year loses 5, 8, 16, 20 or 24, with chances of 9, 3, 1, 2 and 1 in 16.
    assert 5 - 1e-6 <= row["mean_lower"] <= 149 / 16 <= row["mean_upper"] <= 24 + 1e-6
    assert (row["interval_lower"], row["interval_upper"]) == pytest.approx((5, 24), rel=1e-4)


def test_version_2_holds_what_its_tables_give(assert_same):
    hazard = {"year": [1, 1, 2], "event_id": [1, 1, 2], "risk_id": ["a", "b", "a"]}
    hazard |= {"probability": [0.5, 0.25, 1.0], "damage_mean": [0.2, 0.4, 0.5]}
    hazard |= {"damage_sd": [0.1, 0.1, 0.2]}
    portfolio = {"risk_id": ["a", "b"], "value": [100.0, 200.0], "region": ["N", "S"]}
    tables = map(pl.DataFrame, (hazard, portfolio))
    model, saved = jf.load(*tables, years=4, correlation=0.3, peril="ORF"), jf.load(VERSION_2)
    assert_same(saved, jf.summarise(model, by="region"))
    assert [saved.segment(x).aal for x in saved.segments] == pytest.approx([60 / 4, 20 / 4])
    assert (saved.by, saved.factors, saved.value) == ("region", (0,), 300)
    assert (saved.basis.terms_ignored, saved.basis.peril) == (True, "ORF")


def test_a_newer_version_is_refused(tmp_path):
    path = rewritten(tmp_path / "new.parquet", pl.DataFrame({"other": [1]}), format_version=4)
    with pytest.raises(jf.InputError, match=r"new.parquet .* version 4, .* version 3. Upgrade"):
        jf.load(path)


def test_an_edited_file_is_refused(tmp_path):
    path, cells = tmp_path / "edited.parquet", pl.read_parquet(VERSION_1)
    assert jf.load(rewritten(path)).cells[cells.columns].equals(cells)
    edits = [cells.head(2), cells.drop("up"), cells.with_columns(mean=pl.col("mean") + 1e-15)]
    for change in [*({"cells": x} for x in edits), {"years": 5}, {"format_version": "one"}]:
        with pytest.raises(jf.InputError, match="is a damaged summary"):
            jf.load(rewritten(path, **change))


def test_damaged_bytes_give_the_same_summary_or_a_refusal(tmp_path):
    data, clean, path = VERSION_1.read_bytes(), jf.load(VERSION_1), tmp_path / "damaged.parquet"

    @settings(max_examples=300)
    @given(
        st.sampled_from(range(len(data))),
        st.binary(max_size=4),
        st.sampled_from([None, None, None, 0, 1, len(data)]),
    )
    def check(at, junk, removed):
        path.write_bytes(
            data[:at] + junk + data[at + (len(junk) if removed is None else removed) :]
        )
        try:
            actual = jf.load(path)
        except jf.InputError:
            return
        assert actual.cells.equals(clean.cells)
        assert repr(actual) == repr(clean)

    check()


def test_an_interrupted_save_leaves_the_earlier_summary(coins, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    earlier, later = (jf.summarise(jf.load(coins, years=years)) for years in (10, 20))
    earlier.save(tmp_path / "summary.parquet")
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        later.save(tmp_path / "summary.parquet")
    assert jf.load(tmp_path).aal == earlier.aal


def test_two_summaries_of_one_input_are_noticed_whatever_their_rounding():
    old = jf.load(VERSION_1)

    def warned(factor):
        other = replace(old, sums=old.sums.with_columns(pl.col("mean") * factor), members=())
        return any("count twice" in warning for warning in old.merge(other).warnings)

    assert warned(1)
    assert warned(1 + 1e-12)
    assert not warned(1.001)


def two_perils():
    """A river and a surface flood share event 1, on 1 March. Event 2 has no date."""
    portfolio = pl.DataFrame({"risk_id": ["a", "b"], "value": [100.0, 200.0]})
    dates = pl.DataFrame({"year": ["1"], "event": ["1"], "day": [60.5]})

    def summarise(peril, **rows):
        hazard = pl.DataFrame(rows).with_columns(probability=0.5, damage_mean=0.4, damage_sd=0.1)
        summary = jf.summarise(jf.load(hazard, portfolio, years=4, peril=peril))
        return replace(summary, event_set=replace(summary.event_set, dates=dates))

    river = summarise("ORF", year=[1, 2], event_id=[1, 2], risk_id=["a", "b"])
    return river, summarise("OSF", year=[1], event_id=[1], risk_id=["b"])


def test_version_3_holds_perils_dates_and_portfolios(assert_same):
    saved = jf.load(VERSION_3)
    means = saved.sums.select("year", "event", "peril", pl.col("mean").round(9)).rows()
    assert means == [("1", "1", "ORF", 20), ("1", "1", "OSF", 40), ("2", "2", "ORF", 40)]
    assert saved.event_set.dates.rows() == [("1", "1", 60.5)]
    assert (saved.value, saved.basis.peril) == (300, "ORF;OSF")

    river, surface = two_perils()
    assert_same(saved, river.merge(surface))
    assert saved.holdings == river.holdings + surface.holdings  # so the hash has not changed


def test_only_perils_and_dates_need_version_3(tmp_path):
    def version(summary):
        summary.save(tmp_path / "saved.parquet")
        record = pl.read_parquet_metadata(tmp_path / "saved.parquet")["jaxflood"]
        return json.loads(record)["format_version"]

    dated = two_perils()
    river, surface = (
        replace(summary, event_set=replace(summary.event_set, dates=None)) for summary in dated
    )
    assert [version(river), version(dated[0]), version(river.merge(surface))] == [2, 3, 3]
