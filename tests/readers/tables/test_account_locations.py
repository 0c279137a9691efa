"""Locations of several rows or several buildings, with accounts."""

import polars as pl
import pytest

import jaxflood as jf

HAZARD = pl.DataFrame(
    {"year": 1, "event_id": 1, "LocNumber": ["a", "b"], "damage_mean": 0.5, "damage_sd": 0.0}
).with_columns(probability=1.0)
ACCOUNTS = pl.DataFrame({"AccNumber": "A", "PolNumber": "1", "CondTag": ["x", "y"]})


def test_the_first_row_of_a_location_gives_its_value():
    locations = pl.DataFrame(
        {
            "AccNumber": "A",
            "LocNumber": ["a", "a", "b"],
            "CondTag": ["x", "y", "x"],
            "BuildingTIV": [100.0, 80, 40],
            "Latitude": [52.0, 52.1, 53],
            "Longitude": [-1.0, -1.1, 0],
        }
    )
    accounts = ACCOUNTS.with_columns(CondPriority=pl.Series([1, 2]))
    model = jf.load(HAZARD, locations, accounts=accounts, years=1)
    assert jf.summarise(model).aal == pytest.approx(70)
    assert any("Only the first row's value counts" in warning for warning in model.warnings)
    with pytest.raises(jf.InputError, match="differs between rows"):
        jf.load(HAZARD, locations, years=1)


def test_separate_buildings_under_a_per_risk_treaty_are_warned_of():
    locations = pl.DataFrame(
        {
            "AccNumber": "A",
            "LocNumber": ["a", "b"],
            "BuildingTIV": 100.0,
            "NumberOfBuildings": [1, 10],
            "IsAggregate": 1,
        }
    )
    treaty = {"ReinsNumber": [1], "ReinsType": "PR", "RiskLevel": "LOC", "RiskAttachment": 20.0}
    result = jf.return_levels(
        jf.load(HAZARD, locations, accounts=ACCOUNTS.drop("CondTag").head(1), years=1),
        reinsurance=pl.DataFrame(treaty | {"PlacedPercent": 1.0, "InuringPriority": 1}),
        scope=pl.DataFrame({"ReinsNumber": [1], "AccNumber": "A"}),
        perspective="net",
        replicates=20,
    )
    assert result.aal == pytest.approx(40)
    assert any("at 1 of the locations, such as b" in warning for warning in result.warnings)
