"""The dates of events, from every kind of table that may have them."""

from datetime import date, datetime

import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from jaxflood.readers.oasis.tables.dates import days_of_binary

EVENTS = {"Period": [1, 1, 1], "EventId": [1, 2, 3]}
DAMAGE = {"risk_id": 1, "value": 9.0, "probability": 1.0, "damage_mean": 0.5, "damage_sd": 0.0}
DAYS = [60, 13, 365]  # 1 March, 14 January and 31 December, from 0 in a leap year


def losses(**columns):
    table = pl.DataFrame(EVENTS | {"SummaryId": 1, "Loss": 5.0} | columns)
    return jf.load(table, years=1)


def days(model):
    return model.event_set.dates.sort(pl.col("event").cast(str))["day"].to_list()


@pytest.mark.parametrize(
    "columns",
    [
        {"Month": [3, 1, 12], "Day": [1, 14, 31]},
        {"Month": ["March", "jan", " Dec "], "Day": ["1", "14", "31"]},
        {"Day": [60, 14, 365]},
        {"DayOfYear": [60.0, 14.0, 365.0]},
        {"date": [date(2023, 3, 1), date(2023, 1, 14), date(2023, 12, 31)]},
        {"LossDate": ["01/03/2023", "14/01/2023", "31/12/2023"]},
        {"LossDate": ["3/1/2023", "1/14/2023", "12/31/2023"]},
        {"Event Date": ["1 Mar 2023", "14th January 2023", "31-Dec-2023"]},
        {"date": ["0007-03-01", "0007-01-14", "0007-12-31"]},
        {"date": [20230301, 20230114, 20231231]},
    ],
)
def test_a_date_may_take_many_forms(columns):
    model = losses(**columns)
    assert days(model) == DAYS
    assert not any("date" in warning for warning in model.warnings)


@pytest.mark.parametrize(
    "columns",
    [
        {"Year": [5, 5, 6], "Month": [3, 3, 1], "Day": 1, "Hour": [18, 6, 0], "Minute": 0},
        {"date": [datetime(2005, 3, 1, 18), datetime(2005, 3, 1, 6), datetime(2006, 1, 1)]},
        {"date": ["2005-03-01", "2005-03-01", "2006-01-01"], "time": ["6:00 pm", "06:00", None]},
    ],
)
def test_hours_count_and_a_period_may_span_two_years(columns):
    assert days(losses(**columns)) == [60.75, 60.25, 366]


@pytest.mark.parametrize(
    "columns",
    [
        {"Month": [3, 1, 12]},
        {"seq": [2, 1, 3]},
        {"date": [45100, 45000, 45200]},
        {"time": [0.5, 0.1, 0.9]},
    ],
)
def test_some_columns_give_only_an_order(columns):
    second, first, third = days(losses(**columns))
    assert first < second < third < 0


@pytest.mark.parametrize(
    "columns",
    [{"date": ["01/03/2023", "02/01/2023", "soon"]}, {"Month": [13, 2, 0], "Day": [1, 30, 0]}],
)
def test_a_date_that_cannot_be_read_is_warned_of(columns):
    model = losses(**columns)
    assert model.event_set.dates is None
    assert any("cannot be read" in warning for warning in model.warnings)


def test_a_sequence_parts_the_events_of_one_day():
    second, first, third = days(losses(day=[300, 300, 301], seq=[3, 2, 1]))
    assert 300 < first < second < 301 < third


def test_a_hazard_table_dates_an_event_by_its_first_row_in_time():
    hazard = pl.DataFrame(EVENTS | DAMAGE | {"day": [60, 14, 365]})
    later = hazard.with_columns(
        risk_id=pl.lit(2, hazard["risk_id"].dtype), day=pl.lit(365, pl.Int64)
    )
    model = jf.load(pl.concat([later, hazard]), years=1)
    assert days(model) == DAYS
    assert model.provenance.tables[0].used["date"] == "day"


@pytest.mark.parametrize("table", [DAMAGE, {"loss": 5.0}])
def test_an_occurrence_table_dates_each_occurrence(table):
    occurrence = pl.DataFrame(
        {"event_id": [1, 1, 2], "period_no": 1, "occ_month": [3, 1, 12], "occ_day": [1, 14, 31]}
    )
    model = jf.load(pl.DataFrame({"event_id": [1, 2]} | table), occurrence=occurrence, years=1)
    assert days(model) == DAYS
    assert not any("repeat" in warning for warning in model.warnings)


def oasis_date_id(year, month, day):
    """As Oasis's converter of occurrences has it."""
    month = (month + 9) % 12
    year -= month // 10
    return 365 * year + year // 4 - year // 100 + year // 400 + (month * 306 + 5) // 10 + day - 1


def test_the_date_ids_of_oasis():
    ids = np.array([oasis_date_id(1, *month_day) for month_day in [(3, 1), (1, 14), (12, 31)]])

    def read(ids, options):
        return days_of_binary(pl.DataFrame({"period_no": 1, "occ_date_id": ids}), options).to_list()

    assert read(ids, 1) == DAYS
    assert read(1440 * ids + 360, 3) == [day + 0.25 for day in DAYS]
    assert np.argsort(read(ids, 0)).tolist() == [1, 0, 2]
