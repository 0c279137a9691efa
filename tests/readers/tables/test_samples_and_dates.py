"""Samples of one year are not further years, and dates may part what is one occurrence."""

import numpy as np
import polars as pl
import pytest

import jaxflood as jf


def layer(attachment, limit, **terms):
    treaty = {"ReinsType": "CXL", "InuringPriority": 1, "PlacedPercent": 1}
    return pl.DataFrame([{**treaty, "OccAttachment": attachment, "OccLimit": limit, **terms}])


SAMPLES = pl.DataFrame(
    {"Period": [5, 5, 5, 5, 7], "EventId": [1, 1, 1, 1, 2], "SampleId": [1, 2, 3, 4, 2]}
).with_columns(Loss=pl.Series([1001.0, 1002, 1003, 1004, 200]))


def test_a_catalogue_error_counts_years_and_not_their_samples(tmp_path):
    model = jf.load(SAMPLES, years=100)
    result = jf.return_levels(model, reinsurance=layer(500, 400), return_periods=[10])
    assert (result.layers[0]["recovery"], result.layers[0]["catalogue_error"]) == pytest.approx(
        (4, 4)
    )
    assert any("year 5 alone gives 100%" in text for text in result.warnings)
    net = np.append([602.5, 50], np.zeros(98))
    assert result.aal_standard_error == pytest.approx(net.std(ddof=1) / 10)

    jf.summarise(model).save(tmp_path / "saved.parquet")
    saved = jf.return_levels(jf.load(tmp_path / "saved.parquet"), return_periods=[10])
    assert any("saved or merged summary, where they are too small" in w for w in saved.warnings)


def test_weighted_samples_have_the_error_of_their_years_means():
    weight = pl.col("Period").replace_strict({5: 0.02, 7: 0.005}).alias("PeriodWeight")
    means = pl.DataFrame({"Period": [5, 7], "Loss": [1002.5, 50]})
    pooled, averaged = (
        jf.return_levels(jf.load(table.with_columns(weight), years=100), return_periods=[10])
        for table in (SAMPLES, means)
    )
    assert pooled.aal_standard_error == pytest.approx(averaged.aal_standard_error)


def test_piwind_samples_give_the_error_of_a_thousand_years(shared):
    model = jf.load(shared / "real/piwind/gul_S1_splt.csv")
    treaty = layer(3e6, 3e6, Reinstatement=1)
    result = jf.return_levels(model, reinsurance=treaty, return_periods=[200])
    assert result.layers[0]["catalogue_error"] == pytest.approx(1358, abs=0.5)


def dated(regions, days):
    dates = [f"2020-03-0{day}" for day in days]
    return pl.DataFrame(
        {"year": 1, "event_id": 7, "region": list(regions), "date": dates, "loss": 100.0}
    )


@pytest.mark.parametrize(("columns", "recovery"), [(None, 0), ({"date": "none"}, 100)])
def test_an_event_that_its_dates_part_is_warned_of_with_a_remedy_that_works(columns, recovery):
    model = jf.load(dated("NS", [1, 2]), years=2, columns=columns)
    result = jf.return_levels(model, reinsurance=layer(100, 100), return_periods=[2])
    assert 2 * result.layers[0]["recovery"] == recovery
    told = [text for text in result.warnings if "--column date=none" in text]
    assert len(told) == (columns is None)
    assert all("event 7 of year 1" in text and "'region'" in text for text in told)


@pytest.mark.parametrize("table", [dated("NSNS", [1, 1, 2, 2]), dated("NN", [1, 2])])
def test_an_event_that_plainly_comes_twice_is_not_warned_of(table):
    assert not any("date=none" in text for text in jf.load(table, years=2).warnings)


def test_a_date_can_only_be_switched_off():
    with pytest.raises(jf.InputError, match="known by its header"):
        jf.load(dated("NS", [1, 2]), years=2, columns={"date": "region"})
