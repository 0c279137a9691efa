"""Scales, currencies, rounded rates, and values that no flood has."""

import polars as pl
import pytest

import jaxflood as jf

CURVE = pl.DataFrame({"depth_m": [0, 2], "damage_mean": [0.0, 0.8]})


def yearly(header, *cells):
    return pl.DataFrame({"year": 1, "event_id": range(len(cells)), header: cells})


def aal(*tables, **options):
    return pytest.approx(jf.summarise(jf.load(*tables, years=1, **options)).aal)


@pytest.mark.parametrize(
    ("header", "scale", "currency"),
    [
        ("Loss (£m)", 1e6, "GBP"),
        ("Loss (£'000)", 1e3, "GBP"),
        ("Loss ('000s)", 1e3, None),
        ("Loss (x1,000)", 1e3, None),
        ("Loss (1000 EUR)", 1e3, "EUR"),
        ("Loss [10^6 CHF]", 1e6, "CHF"),
        ("Loss_USD_millions", 1e6, "USD"),
        ("Loss in thousands of USD", 1e3, "USD"),
        ("LossUSDm", 1e6, "USD"),
        ("loss_kEUR", 1e3, "EUR"),
        ("loss_musd", 1e6, "USD"),
        ("Loss (TEUR)", 1e3, "EUR"),
        ("Loss (Mio. €)", 1e6, "EUR"),
        ("Gross Loss (US$ bn)", 1e9, "USD"),
        ("$M loss", 1e6, None),
        ("loss_k", 1e3, None),
        ("Loss B (USD)", 1, "USD"),
        ("Loss 1000", 1, None),
        ("Loss (€)", 1, "EUR"),
    ],
)
def test_a_headers_scale_and_currency(header, scale, currency):
    model = jf.load(yearly(header, 1.5), years=1)
    assert model.portfolio["value"].to_list() == [1.5 * scale]
    assert model.currency == currency
    assert bool(model.warnings) == (scale != 1)


def test_scales_in_cells_and_titles(save):
    assert aal(yearly("Loss", "£1.5m", "250k", "2 bn", "7")) == 2_001_750_007
    with pytest.raises(jf.InputError, match="a scale in its header and a cell"):
        aal(yearly("Loss (k)", "250k"))
    (warning,) = jf.load(save("l.csv", "Amounts in £000\nyear,Loss\n1,2\n"), years=1).warnings
    assert "as in 'Loss (thousands of GBP)'" in warning
    assert aal(yearly("Loss (thousands of GBP)", 2)) == 2000
    with pytest.raises(jf.InputError, match=r"as in 'Loss \(millions of USD\)'"):
        aal(yearly("Loss", 2).with_columns(Units=pl.lit("USD m")))
    assert aal(yearly("Loss (millions of USD)", 2).with_columns(Units=pl.lit("USD m"))) == 2e6


def test_every_amount_beside_a_scale_states_its_unit():
    table = pl.DataFrame({"rate": [0.1], "Loss (£k)": [15], "Max Loss": [20_000]})
    with pytest.raises(jf.InputError, match=r"'Max Loss \(GBP\)' for whole units"):
        jf.load(table)
    model = jf.load(table.rename({"Max Loss": "Max Loss (GBP)"}))
    assert (model.aal, model.portfolio["value"][0]) == (pytest.approx(1500), 20_000)


def test_a_portfolios_scales_and_currencies():
    hazard = yearly("risk_id", "A").with_columns(p=1, damage_mean=0.5, damage_sd=0)
    portfolio = pl.DataFrame({"id": "A", "TIV (£m)": 2, "Deductible (£k)": 100})
    assert aal(hazard, portfolio) == 900_000
    with pytest.raises(jf.InputError, match="differ in currency"):
        aal(hazard, portfolio.with_columns(limit=pl.lit("€5")))


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("table", [yearly("Loss (GBP)", "$5"), yearly("Loss", *["£5"] * 3, "€5")])
def test_cells_keep_their_columns_currency(table):
    with pytest.raises(jf.InputError, match="changes currency from GBP"):
        aal(table)


def test_treaties_share_the_losses_money():
    def recovered(losses, header, limit):
        treaty = {"ReinsType": "CXL", "InuringPriority": 1, "PlacedPercent": 1, header: limit}
        options = {"reinsurance": pl.DataFrame(treaty), "perspective": "ceded"}
        return jf.return_levels(jf.load(losses, years=1), return_periods=[1], **options)

    pounds = yearly("Loss", "£3m")
    assert recovered(pounds, "OccLimit (£m)", 2).aal == 2e6
    for header, limit in (("OccLimit (USD)", 5), ("OccLimit", "€5"), ("OccLimit", "$5")):
        with pytest.raises(jf.InputError, match="and the losses are in GBP"):
            recovered(pounds, header, limit)
    assert "is in GBP, but" in " ".join(recovered(yearly("Loss ($)", 9), "OccLimit", "£5").warnings)


def test_years_repair_rounded_rates():
    counts = [1, 1, 2, 5]
    table = pl.DataFrame({"rate": [f"{count / 70_000:f}" for count in counts], "loss": 7e4})
    assert "--years N repairs" in jf.load(table).warnings[0]
    assert jf.load(table, years=70_000).aal == pytest.approx(sum(counts), rel=1e-12)
    unfitting = jf.load(table, years=50_000)
    assert unfitting.aal == jf.load(table).aal
    assert unfitting.warnings
    chosen = pl.DataFrame({"rate": [0.1, 0.0001], "loss": [1.0, 1e6]})
    assert not jf.load(chosen).warnings
    assert jf.load(chosen.head(1), years=7).aal == pytest.approx(0.1)


def test_frequencies_of_exceedance_are_no_rates():
    curve = pl.DataFrame({"T": [10, 30, 100], "freq": [0.1, 0.0333, 0.01], "loss": [10, 20, 50]})
    with pytest.raises(jf.InputError, match=r"is 1 / 'T'.* is then 1.633, and not 2.166"):
        jf.load(curve)
    with pytest.raises(jf.InputError, match="is named for exceedance"):
        jf.load(curve.drop("T").rename({"freq": "AEP"}), columns={"rate": "AEP"})
    own_rates = curve.with_columns(freq=pl.Series([0.0667, 0.0233, 0.01])).drop("T")
    assert jf.load(own_rates).aal == pytest.approx(1.633)
    assert jf.load(curve.with_columns(pl.col("loss").reverse())).aal == pytest.approx(5.766)


@pytest.mark.parametrize(
    ("header", "flood", "mark"),
    [("depth_m", 30, 99), ("depth_ft", 99, 999), ("depth_cm", 999, 32767)],
)
def test_a_mark_for_no_data_is_no_flood(header, flood, mark):
    def hazard(*depths):
        return yearly(header, *depths).with_columns(risk_id=1, value=10)

    with pytest.raises(jf.InputError, match=r"deeper than any flood in 1 row \(row 2"):
        aal(hazard(flood, mark), vulnerability=CURVE)
    assert aal(hazard(flood, -9999), vulnerability=CURVE) == 8


def test_a_water_level_is_no_depth():
    hazard = yearly("WSE (m)", 41).with_columns(risk_id=1, value=10)
    with pytest.raises(jf.InputError, match="need each risk's ground_elevation"):
        aal(hazard, vulnerability=CURVE)
    model = jf.load(hazard, years=1, vulnerability=CURVE, columns={"depth": "WSE (m)"})
    assert "If it is a water level" in model.warnings[0]


def test_a_period_too_long_for_an_integer():
    result = jf.return_levels(jf.load(yearly("loss", 5), years=2), return_periods=[2, 1e40])
    assert result.to_frame()["estimate"].to_list() == [5, None]
