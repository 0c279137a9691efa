"""Files are read as Hazus, Delft-FIAT, Oasis and CLIMADA mean them."""

import polars as pl
import pytest
from scipy import stats

import jaxflood as jf


def aal(*tables, years=1, **options):
    return pytest.approx(jf.summarise(jf.load(*tables, years=years, **options)).aal)


def flood(depth, **columns):
    return pl.DataFrame({"year": 1, "risk_id": 1, "value": 100, "depth_ft": depth} | columns)


@pytest.mark.parametrize(("depth", "loss"), [(0.5, 2), (1.25, 13), (1.5, 16), (2.5, 35)])
def test_hazus_half_feet_and_repeated_ids(depth, loss, save):
    row = "7,0,10,30,40,2,16\n"
    path = save("c.csv", f"Occupancy,DDF_ID,ft01m,ft00,ft01,ft02,ft00_5m,FT00.5\na,{row}b,{row}")
    assert aal(flood(depth, floor_height_ft=1), vulnerability=path) == loss


@pytest.mark.parametrize(
    ("text", "loss"),
    [
        ("#UNIT=feet\n#METHOD,mean\nwater depth,a\n0,0.2\n1,0.6\n", 20),
        ("id,m1,p0,p1\na,7,17,21\n", 7),
        ("id,m1,p0,p1\na,,17,21\nb,5,6,7\n", 0),
        ("curve,depth_ft,damage_mean\na,0,0.2\na,1,0.6\n", 0),
    ],
)
def test_below_a_curves_first_point(text, loss, save):
    options = {"vulnerability": save("c.csv", text), "default_curve": "a"}
    assert aal(flood(1, floor_height_ft=6), **options) == loss
    assert aal(flood(0, floor_height_ft=6), **options) == 0


@pytest.mark.parametrize("header", ["FirstFloorHt", "found_ht"])
def test_hazus_floor_heights(header):
    curve = pl.DataFrame({"depth_ft": [0, 10], "damage_mean": [0, 1]})
    assert aal(flood(5, **{header: 2}), vulnerability=curve) == 30
    assert aal(flood(5, floor_height=1, **{header: 2}), vulnerability=curve) == 40
    metric = {"vulnerability": curve.rename({"depth_ft": "depth_m"}), "years": 1}
    hazard = flood(5, **{header: 2}).rename({"depth_ft": "depth_m"})
    assert f"the header {header}_ft" in jf.load(hazard, **metric).warnings[0]
    assert aal(hazard.rename({header: f"{header}_ft"}), **metric) == 10 * (5 - 2 * 0.3048)


HAZARD = pl.DataFrame({"year": 1, "LocNumber": 5, "p": 1, "damage_mean": 0.5, "damage_sd": 0})


def site(**fields):
    return pl.DataFrame({"AccNumber": "A", "LocNumber": 5, "BuildingTIV": 80, "BITIV": 20} | fields)


def test_oed_fields_that_change_nothing():
    assert aal(HAZARD, site(PayoutBasis=2, loc_id=1)) == 50
    by_peril = site(LocPeril=["QEQ", "ORF"], LocDed6All=[20, 10], BIWaitingPeriod=[3, 0])
    assert aal(HAZARD, by_peril, peril="ORF") == 40
    with pytest.raises(jf.InputError, match="'BIWaitingPeriod' holds a term"):
        aal(HAZARD, by_peril, peril="QEQ")
    older = jf.load(HAZARD, site(CondNumber=[1, 2]), years=1)
    assert "'CondNumber' names a condition" in older.warnings[0]


def test_oasis_ids_are_not_matched_with_location_numbers():
    hazard = HAZARD.rename({"LocNumber": "loc_id"})
    locations = site(LocNumber=[5, 6], loc_id=[6, 5], BuildingTIV=[80, 180])
    with pytest.raises(jf.InputError, match='"risk_id": "loc_id"'):
        aal(hazard, locations)
    assert aal(hazard, locations, columns={"risk_id": "loc_id"}) == 100


def test_an_account_file_beside_the_locations(save):
    locations = save("sites.csv", site())
    save("scope.csv", "ReinsNumber,AccNumber,PolNumber\n1,A,X\n")
    assert not jf.load(HAZARD, locations, years=1).warnings
    save("policies.csv", "AccNumber,PolNumber,LayerLimit\nA,X,5\n")
    assert "policies.csv, beside" in jf.load(HAZARD, locations, years=1).warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "EventId,Period,Year,Month,Day\n1,1,2020,1,1\n1,2,2020,1,1\n",
        "event_id,period_no,occ_year\n1,1,9\n1,2,9\n",
    ],
)
def test_occurrences_of_ord_and_ktools(text, save):
    losses = save("l.csv", "EventId, EventRate, MeanLoss\n1, -nan, 30\n")
    model = jf.load(losses, occurrence=save("o.csv", text), years=4)
    assert jf.summarise(model).by_year["mean"].to_list() == [30, 30]


@pytest.mark.parametrize("deviations", [",30,50", "80,30,50", "80,,", "80,64,48"])
def test_ords_deviation_and_its_parts(deviations, save):
    header = "EventId,EventRate,MeanLoss,MaxLoss,SDLoss,SDLossInd,SDLossCor"
    model = jf.load(save("l.csv", f"{header}\n1,0.02,100,1000,{deviations}\n"))
    assert model.events().sd == pytest.approx([80])
    assert not model.warnings


def test_one_oversized_deviation_costs_the_others_nothing(save):
    path = save("l.csv", "id,rate,mean,sd,max\n1,.1,50,10,100\n2,.1,20,90,100\n")
    model = jf.load(path)
    assert model.events().sd == pytest.approx([10, 100 * stats.bernoulli(0.2).std()])
    assert "in 1 row (row 3" in model.warnings[0]
    assert jf.load(path, columns={"loss_sd": "none"}).events().sd.tolist() == [0, 0]


def test_a_row_of_units_is_named(save):
    text = "Period,SampleType,MeanLoss\n-,code,GBP\n1,1,5\n1,2,6\n"
    with pytest.raises(jf.InputError, match="row 2 has 'GBP'"):
        jf.load(save("l.csv", text), years=1)


@pytest.mark.parametrize(("header", "years"), [("year,event_id,loss", 10), ("id,rate,loss", None)])
def test_a_table_with_no_rows_has_no_loss(header, years, save):
    model = jf.load(save("l.csv", f"{header}\n"), years=years)
    result = jf.return_levels(model, return_periods=[10], curve="both")
    assert (result.aal, result.levels[0]["estimate"]) == (0, 0)
    assert "has no rows" in result.warnings[0]


def test_climadas_impact_file(save):
    text = (
        "haz_type,unit,tot_value,aai_agg,event_id,event_name,event_date,event_frequency,"
        "frequency_unit,at_event,eai_exp,exp_lat,exp_lon,exp_crs\n"
        "RF,USD,900.0,7.0,1,a,730120,0.1,1/year,20.0,4.0,50.1,8.0,EPSG:4326\n"
        ",,,,2,b,730121,0.01,,500.0,2.0,50.2,8.0,\n"
        ",,,,,,,,,,1.0,50.3,8.0,\n"
    )
    model = jf.load(save("impact.csv", text))
    assert (model.aal, model.currency, model.warnings) == (pytest.approx(7), "USD", ())
    assert jf.load(save("upper.csv", text.upper())).currency == "USD"
    with pytest.raises(jf.InputError, match="'1/month'"):
        jf.load(save("monthly.csv", text.replace("1/year", "1/month")))
    with pytest.raises(jf.InputError, match="'at_event' is missing a value"):
        jf.load(save("gap.csv", text.replace("500.0", "")))


def test_treaties_take_only_their_perils_of_a_loss_table():
    losses = pl.DataFrame(
        {"year": 1, "event_id": [1, 2], "Peril": ["WSS", "ORF"], "loss": [50, 20]}
    )
    treaty = pl.DataFrame(
        {"ReinsType": "QS", "InuringPriority": 1, "PlacedPercent": 0.5, "ReinsPeril": "OO1"}
    )

    def net(table, **options):
        model = jf.load(table, years=1, **options)
        return jf.return_levels(model, reinsurance=treaty, return_periods=[1]).aal

    assert net(losses) == 50 + 10
    with pytest.raises(jf.InputError, match="holds WSS, which is not the peril ORF"):
        net(losses, peril="ORF")
    with pytest.raises(jf.InputError, match="does not cover WSS"):
        net(losses.drop("Peril"), peril="WSS")
    assert net(losses, select={"Peril": "ORF"}) == 10
