"""What a column is called and what it may hold, and the columns of the plain tables."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import inf, nan
from typing import Literal

from jaxflood.readers.formats import money, units


@lru_cache(1 << 12)
def key(header: str) -> str:
    """A header without its case, punctuation or currency. Other units, such as %, stay."""
    text = re.sub(units.CURRENCY_SUFFIX, "", unicodedata.normalize("NFKC", header))
    return re.sub(r"[^\w%]|_", "", text).casefold()


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["label", "number", "whole", "money", "ratio", "share", "length"]
    """Money may carry a currency and a scale, a ratio a % sign, and a length a unit.
    A share is a ratio that is a fraction unless its header has a % sign, whatever its words."""
    synonyms: str = ""
    """Other headers for it, with spaces between them."""
    remedy: str = ""
    """What to tell the user about a cell that is refused."""
    low: float = 0
    high: float = 1e300
    empty: float | None = None
    """What an empty cell means, where one is allowed."""
    kept: bool = False
    """Whether the portfolio also keeps it as it is written, to group by."""
    fallbacks: str = ""
    """Headers that stand for it only in a table that has none of the usual ones."""

    @cached_property
    def keys(self) -> frozenset[str]:
        """The `key` of each header that stands for this column."""
        return frozenset(map(key, (self.name, *self.synonyms.split())))

    @cached_property
    def fallback_keys(self) -> frozenset[str]:
        return frozenset(map(key, self.fallbacks.split()))

    def unitless(self, header: str) -> str:
        """The header, less any unit that this kind of column can convert."""
        if self.kind == "length":
            return units.split_length(header).name
        if self.kind == "ratio":
            return units.split_ratio(header).name
        if self.kind == "share":
            return header.replace("%", "")
        if self.kind == "money":
            return money.split_money(header).name
        return header


def ratio(name: str, synonyms: str = "", empty: float | None = None) -> Column:
    """A column of fractions or percentages."""
    remedy = "Give a fraction from 0 to 1, or a percentage with its sign, such as 5%."
    return Column(name, "ratio", synonyms, remedy, high=1, empty=empty)


def length(name: str, synonyms: str, empty: float | None = None, kept: bool = False) -> Column:
    """A column of depths or heights, whose header may state a unit."""
    remedy = "Give a finite number, and its unit in the header."
    return Column(name, "length", synonyms, remedy, low=-1e30, high=1e30, empty=empty, kept=kept)


def financial_term(
    name: str, synonyms: str, high: float, empty: float, kept: bool = False
) -> Column:
    """A column for a financial term, such as a deductible, which a risk need not have."""
    remedy = "Give an amount of money that is not negative, or leave the cell empty for none."
    return Column(name, "money", synonyms, remedy, high=high, empty=empty, kept=kept)


YEAR = Column(
    "year", "label", "period period_no period_id year_id year_no sim_year simulation_year yr"
)
EVENT = Column("event_id", "label", "event event_no event_number")
# Oasis adds its own loc_id to a location file that has LocNumber.
RISK = Column(
    "risk_id", "label", "risk risk_no risk_number location_id loc_number", fallbacks="loc_id"
)
# With LocNumber, these name a location in OED.
ACCOUNT = tuple(Column(name, "label", kept=True) for name in ("PortNumber", "AccNumber"))

_FINITE = "Give a finite number that is not negative."
PROBABILITY = ratio("probability", "p prob flood_probability flood_prob p_flood")
SHAPES = (
    Column("alpha", "number", "damage_alpha shape1", remedy=_FINITE),
    Column("beta", "number", "damage_beta shape2", remedy=_FINITE),
)
MOMENTS = (
    ratio("damage_mean", "mean_damage mean_damage_ratio damage_ratio mdr"),
    ratio("damage_sd", "sd_damage damage_std damage_stdev damage_ratio_sd"),
)
DEPTH = length("depth", "water_depth flood_depth inundation_depth")
WATER_LEVEL = length("water_level", "water_surface_elevation wse wsel")
# No flood is this deep, in metres, but 99, 255, 999 and 9999 are how maps mark a cell with no data.
DEEPEST = 98.9
UNIT = Column("unit", "label", "units depth_unit depth_units")
RETURN_PERIOD = Column(
    "return_period",
    "number",
    "rp return_period_years return_period_yr",
    remedy="Give a number of years, at least 1.",
    low=1,
    high=1e12,
)
FREQUENCIES = (
    Column("weight", "number", "period_weight year_weight event_weight", remedy=_FINITE),
    Column(
        "rate", "number", "event_rate annual_rate frequency event_frequency freq", remedy=_FINITE
    ),
)

# The caps keep fourth moments finite.
VALUE = Column(
    "value",
    "money",
    "tiv total_insured_value insured_value total_value sum_insured tsi",
    remedy="Give an amount of money from 0 to 1e30.",
    high=1e30,
)
SUBRISKS = Column(
    "subrisks",
    "whole",
    "n_subrisks num_subrisks number_of_subrisks subrisk_count number_of_buildings",
    remedy="Give a whole number from 1 to 1e12.",
    low=1,
    high=1e12,
)
POLICY = (
    financial_term("deductible", "ded deductibles", high=1e300, empty=0.0),
    financial_term("limit", "lim limits", high=inf, empty=inf),
)
CURRENCY = Column("currency", "label", "loc_currency ccy currency_code", kept=True)
HAZUS_FLOORS = "first_floor_ht found_ht"  # in FAST, and in the National Structure Inventory
FLOOR = replace(
    length("floor_height", "ground_floor_height ground_flht", empty=0.0, kept=True),
    fallbacks=HAZUS_FLOORS,
)
GROUND = length("ground_elevation", "ground_level ground_elevtn", empty=nan, kept=True)
DEFENCE = replace(length("defence_height", "defense_height", empty=0.0, kept=True), low=0)
PROTECTION = Column(
    "protection",
    "number",
    "standard_of_protection protection_standard",
    remedy="Give a return period in years, or leave the cell empty for none.",
    empty=0.0,
    kept=True,
)
CURVE = Column(
    "curve",
    "label",
    "curve_id curve_name damage_curve damage_function vulnerability vulnerability_id "
    "vulnerability_curve flexi_loc_curve",
    kept=True,
)

# The figures of a risk that its losses depend on.
EXPOSURE = ("value", "subrisks", "deductible", "limit")
