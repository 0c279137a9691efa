"""The invented files of the manual's worked examples: a book, a renewal, and a valley's maps."""

from pathlib import Path

import numpy as np
import polars as pl

from jaxflood.atomic import write_files
from jaxflood.errors import InputError
from jaxflood.readers.maps.extra import require_extra
from jaxflood.readers.synthetic.depths import curves
from jaxflood.readers.synthetic.floods import synthesise

_LOCATIONS = 3000
_BUSINESS_EVERY = 10  # one location in this many is a business, and the rest are homes
_LOCATIONS_IN_ACCOUNT = 200  # the businesses among this many neighbours share an account
_BOOK_TREATIES = """\
ReinsNumber,ReinsName,ReinsType,InuringPriority,RiskLevel,RiskAttachment,RiskLimit,\
OccAttachment,OccLimit,PlacedPercent,ReinsPeril,ReinsCurrency
1,Per risk,PR,1,LOC,250000,1000000,,,1,ORF,GBP
2,Catastrophe,CXL,2,,,,1000000,3000000,0.9,ORF,GBP
"""
_BOOK_SCOPE = """\
ReinsNumber,PortNumber
1,Business
2,Business
2,Homes
"""

_RENEWAL_YEARS = 10_000
_PROGRAMME_HEADER = (
    "ReinsName,ReinsType,InuringPriority,OccAttachment,OccLimit,PlacedPercent,"
    "Reinstatement,ReinstatementCharge,ReinsPremium\n"
)
_LOW_LAYER = "10M xs 10M,CXL,1,10000000,10000000,1,1,1,1100000\n"
_MIDDLE_LAYER = "20M xs 20M,CXL,1,20000000,20000000,1,1,1,900000\n"
_TOP_LAYER = "40M xs 40M,CXL,1,40000000,40000000,1,1,1,700000\n"
_PROGRAMMES = {
    "expiring.csv": [_LOW_LAYER, _MIDDLE_LAYER],
    "higher.csv": [_MIDDLE_LAYER, _TOP_LAYER],
    "full.csv": [_LOW_LAYER, _MIDDLE_LAYER, _TOP_LAYER],
}

_WATER_LEVELS = {10: 0.8, 50: 1.5, 100: 1.8, 500: 2.6}  # metres above the bank, by return period
_BUILDINGS = 400
_CELLS = 200  # along each side of a map
_CELL_DEGREES = 1e-4
_WEST = -1.6
_NORTH = 53.0


def write_example(name: str) -> list[Path]:
    """Write one example into a folder of its name, and replace no file that differs from ours."""
    make_files = {"book": _book, "renewal": _renewal, "maps": _maps}[name]
    files = {Path(name, file): content for file, content in make_files().items()}
    for path, content in files.items():
        if path.is_file() and path.read_bytes() != content:
            raise InputError(f"{path} exists, and is not the example's. Work in another folder.")
    write_files(files)
    return list(files)


def _csv(table: pl.DataFrame) -> bytes:
    return table.write_csv().encode()


def _book() -> dict[str, bytes]:
    """OED's four tables for homes and businesses, and 1000 years of floods at them."""
    floods, risks = synthesise(_LOCATIONS)
    # A location is one building, which is likelier to flood than one of a postcode's many.
    hazard = floods.with_columns((pl.col("probability") * 4).clip(0, 1).round(4))
    locations = _locations(risks)
    last_quarter = locations.with_columns((pl.col("BuildingTIV") * 0.9).cast(pl.Int64))
    return {
        "hazard.csv": _csv(hazard.rename({"risk_id": "LocNumber"})),
        "location.csv": _csv(locations),
        "location_last_quarter.csv": _csv(last_quarter),
        "account.csv": _csv(_accounts(locations)),
        "ri_info.csv": _BOOK_TREATIES.encode(),
        "ri_scope.csv": _BOOK_SCOPE.encode(),
    }


def _locations(risks: pl.DataFrame) -> pl.DataFrame:
    number = pl.col("risk_id")
    is_business = number % _BUSINESS_EVERY == 0
    business_account = pl.format("B{}", (number - 1) // _LOCATIONS_IN_ACCOUNT + 1)
    home_value = 3 * pl.col("value") / pl.col("subrisks")
    value = pl.when(is_business).then(home_value * 5).otherwise(home_value)
    return risks.select(
        PortNumber=pl.when(is_business).then(pl.lit("Business")).otherwise(pl.lit("Homes")),
        AccNumber=pl.when(is_business).then(business_account).otherwise(pl.format("H{}", number)),
        LocNumber=number,
        BuildingTIV=((value / 1000).round() * 1000).cast(pl.Int64),
        LocDed1Building=pl.when(is_business).then(10_000).otherwise(1000),
        LocPerilsCovered=pl.lit("ORF"),
        LocPeril=pl.lit("ORF"),
        LocCurrency=pl.lit("GBP"),
        Region=pl.col("region"),
    )


def _accounts(locations: pl.DataFrame) -> pl.DataFrame:
    """One policy for each account. That of a business is a share of a layer."""
    is_business = pl.col("PortNumber") == "Business"
    accounts = locations.select("PortNumber", "AccNumber").unique(maintain_order=True)
    return accounts.with_columns(
        PolNumber=1,
        PolPerilsCovered=pl.lit("ORF"),
        AccCurrency=pl.lit("GBP"),
        LayerAttachment=pl.when(is_business).then(50_000),
        LayerLimit=pl.when(is_business).then(5_000_000),
        LayerParticipation=pl.when(is_business).then(0.8),
    )


def _renewal() -> dict[str, bytes]:
    """A year-event loss table with dates, and three programmes to choose from."""
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(1, _RENEWAL_YEARS + 1), rng.poisson(1.5, _RENEWAL_YEARS))
    losses = pl.DataFrame(
        {
            "Year": year,
            "EventId": np.arange(1, len(year) + 1),
            "DayOfYear": rng.integers(1, 366, len(year)),
            "Loss": rng.lognormal(np.log(1e6), 1.5, len(year)).round().astype(np.int64),
        }
    )
    files = {"yelt.csv": _csv(losses)}
    for file, layers in _PROGRAMMES.items():
        files[file] = "".join([_PROGRAMME_HEADER, *layers]).encode()
    return files


def _maps() -> dict[str, bytes]:
    """Four maps of depth in a winding valley, its buildings, and their curves."""
    require_extra("Writing the example's maps")
    from jaxflood.readers.maps.rasters import geotiff

    south, east = np.indices((_CELLS, _CELLS)) / _CELLS  # as shares of the map's side
    river = 0.5 + 0.15 * np.sin(7 * east)
    ground = 8 * np.abs(south - river)
    files = {}
    for period, level in _WATER_LEVELS.items():
        depth = (level - ground).clip(0).round(2)
        files[f"rp{period}.tif"] = geotiff(depth, west=_WEST, north=_NORTH, step=_CELL_DEGREES)
    map_list = pl.DataFrame({"file": list(files), "return_period": list(_WATER_LEVELS)})
    return files | {
        "maps.csv": _csv(map_list),
        "buildings.csv": _csv(_buildings()),
        "curves.csv": _csv(curves()),
    }


def _buildings() -> pl.DataFrame:
    rng = np.random.default_rng(0)
    south, east = rng.uniform(0.02, 0.98, (2, _BUILDINGS))
    side = _CELLS * _CELL_DEGREES
    return pl.DataFrame(
        {
            "risk_id": np.arange(1, _BUILDINGS + 1),
            "longitude": (_WEST + side * east).round(6),
            "latitude": (_NORTH - side * south).round(6),
            "value": 1000 * rng.integers(120, 450, _BUILDINGS),
            "curve": rng.choice(["bungalow", "house", "flats"], _BUILDINGS),
            "floor_height_m": rng.choice([0.1, 0.2, 0.3], _BUILDINGS),
            "district": np.where(east < 0.5, "Upstream", "Downstream"),
        }
    )
