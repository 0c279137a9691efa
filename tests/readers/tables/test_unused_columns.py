"""Columns and cells that must not pass in silence."""

import io
from datetime import date

import polars as pl
import pytest
from matplotlib.figure import Figure

import jaxflood as jf


@pytest.mark.parametrize("header", ["PeriodWeight", "rate", "Event Rate", "frequency"])
def test_weights_and_rates(header, hazard, portfolio, clean, read, refusal):
    uneven = hazard.with_columns(pl.Series(header, [0.1, 0.1, 0.7, 0.1]))
    if header == "PeriodWeight":
        chances = dict(zip(uneven["year"].cast(str), uneven[header], strict=True))
        assert jf.load(uneven, portfolio, years=10).event_set.weights == pytest.approx(chances)
    else:
        assert f"{header!r} is not 1 / 10 years in 1 row (row 3" in refusal(uneven, portfolio)
    assert read(hazard.with_columns(**{header: 0.1}), portfolio) == clean
    assert read(uneven, portfolio, columns={"rate": "none", "weight": "none"}) == clean


@pytest.mark.parametrize(
    ("table", "header"),
    [
        *[(0, header) for header in ("ReturnPeriod", "sample_weight", "arrival rate", "rho")],
        *[(1, header) for header in ("Correlation", "our_share", "contents_value", "StockTIV")],
    ],
)
def test_a_column_that_would_change_the_answer(table, header, hazard, portfolio, load):
    tables = [hazard, portfolio]
    tables[table] = tables[table].with_columns(**{header: 0.5})
    (warning,) = load(*tables).warnings
    assert f"column {header!r} is not used" in warning


def test_columns_that_would_not(hazard, portfolio, load):
    portfolio = portfolio.with_columns(share=1, contents=0, corporate=3, value_band=pl.lit("high"))
    assert load(hazard.with_columns(day=5), portfolio).warnings == ()


def test_a_share_can_be_applied(hazard, portfolio, clean, read):
    rows = read(
        hazard, portfolio.with_columns(line=0.5, ded=1), columns={"LocParticipation": "line"}
    )
    assert rows["value"] == [value / 2 for value in clean["value"]]
    assert rows["deductible"] == [0.5] * 4


def test_currencies_in_a_plain_table(hazard, portfolio, load, refusal):
    assert load(hazard, portfolio).currency is None
    assert load(hazard, portfolio.rename({"value": "TIV (EUR)"})).currency == "EUR"
    mixed = portfolio.with_columns(Currency=pl.Series(["EUR", "eur", None, "USD"]))
    assert "changes currency from EUR in 1 row (row 4" in refusal(hazard, mixed)


@pytest.mark.parametrize(
    "form", [None, "%F", "%F %T", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y"]
)
def test_a_date_stands_for_its_year(form, hazard, portfolio, read):
    dates = pl.Series([date(2003, 2, 9), date(2003, 11, 21), date(2007, 6, 30), date(2003, 1, 1)])
    years = dates.cast(pl.Datetime).dt.strftime(form) if form else dates
    assert read(hazard.with_columns(year=years), portfolio)["year"] == [
        "2003",
        "2003",
        "2007",
        "2003",
    ]


def test_labels_that_are_not_whole_dates(hazard, portfolio, read, refusal):
    assert read(hazard.with_columns(year=pl.lit("2003-04")), portfolio)["year"][0] == "2003-04"
    assert "no century" in refusal(hazard.with_columns(year=pl.lit("09/02/03")), portfolio)


def test_a_spread_that_is_only_rounding(hazard, portfolio, read, refusal):
    hazard = hazard.drop("alpha", "beta").with_columns(damage_mean=1.0)
    assert read(hazard.with_columns(damage_sd=4e-8), portfolio)["spread"] == [0] * 4
    assert "too large" in refusal(hazard.with_columns(damage_sd=1e-4), portfolio)
    coin = hazard.with_columns(damage_mean=0.999, damage_sd=(0.999 * 0.001) ** 0.5)
    coin = coin.cast({"damage_mean": pl.Float32, "damage_sd": pl.Float32})
    assert read(coin, portfolio)["spread"] == [1] * 4


def test_years_that_span_more_than_the_catalogue(hazard, portfolio, load):
    def warnings(last):
        years = pl.Series([1991, 1991, last, 1995])
        return jf.summarise(load(hazard.with_columns(year=years), portfolio)).warnings

    assert warnings(2000) == ()
    assert "from 1991 to 2001, a span of 11, but --years is 10" in warnings(2001)[0]


def test_labels_that_clash_with_our_own(hazard, portfolio, load):
    model = load(hazard.with_columns(year=pl.lit("$5_$6")), portfolio.with_columns(share=1))
    with pytest.raises(jf.InputError, match="its own column named share"):
        jf.allocate(model, return_period=10, by="Share")
    ax = Figure().add_subplot()
    jf.return_levels(model, return_periods=[10]).plot(ax, year="$5_$6")
    ax.figure.savefig(io.BytesIO())
    assert "$5_$6" in ax.get_title("left").replace("\\", "")
