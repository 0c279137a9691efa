"""From the rows of the portfolio to its risks: their ids, values, terms and curves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.cover import Cover
from jaxflood.losses.parts import Exposure
from jaxflood.readers.curves.library import COVERAGE_CURVES, Library
from jaxflood.readers.formats import money, units
from jaxflood.readers.formats.columns import DEFENCE, EXPOSURE, FLOOR, GROUND, SUBRISKS, key
from jaxflood.readers.formats.label_index import LabelIndex, joined
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.cover import read_cover
from jaxflood.readers.locations import FILE, KEY, Locations, checked_column
from jaxflood.readers.oed import location, perils

_UNKNOWN_HEIGHT = -999  # in OED
_IN_FEET = 1  # OED's code

ChooseSplit = Callable[[pl.DataFrame], np.ndarray]
"""From a portfolio to the risks whose coverages are told apart by terms that its rows lack."""


class Height(NamedTuple):
    values: np.ndarray
    unit: float | None
    """In metres, if it is stated."""


class Risks:
    """What a row of the hazard table needs from the portfolio."""

    def __init__(self, locations: Locations, cover: Cover) -> None:
        self.key = locations.shared_key
        self.cover = cover
        self.count = locations.frame.height
        self._index = LabelIndex(joined([locations[name] for name in self.key]))

    def find(self, rows: Rows) -> np.ndarray:
        """The position of each row's risk."""
        risk = self._index.find(joined([_key_labels(rows, name) for name in self.key]))
        problem = "names a risk that is not in the portfolio"
        if len(self.key) > 1:
            problem += f", by {', '.join(rows.header_of[name] for name in self.key)},"
        remedy = "Add the risk, or correct the id. Ids are labels, so 007 is not 7."
        rows.refuse("risk_id", risk < 0, problem, remedy)
        return risk


def refuse_oed_ground(header_of: Mapping[str, str], source: object) -> None:
    """OED's elevations may be in feet or in metres, whatever the unit of the water levels."""
    header = header_of[GROUND.name]
    if key(header_of["risk_id"]) == "locnumber" and key(header) == "groundelevation":
        raise InputError(
            f"{source}: in OED, column {header!r} may be in feet or metres. To take it off water "
            f"levels, give it the header {header}_ft or {header}_m. Beside depths, add "
            "--column ground_elevation=none."
        )


def _key_labels(rows: Rows, name: str) -> pl.Series:
    if name == "risk_id":
        return rows.labels(name)
    return rows.text(name).fill_null("")


class Portfolio:
    """The portfolio, read and checked."""

    def __init__(
        self,
        tables: Sequence[Table],
        hazard: Sequence[Table],
        names: Sequence[str],
        peril: int,
        library: Library | None,
        choose_split: ChooseSplit | None = None,
        has_accounts: bool = False,
    ) -> None:
        """`names` are the columns that describe a risk. `choose_split` is for ground-up rows."""
        self.warnings: list[str] = []
        self.omitted: list[str] = []
        first_table = (tables or hazard)[0]
        if key(first_table.header_of["risk_id"]) != "locnumber":
            names = [name for name in names if name not in KEY[:-1]]
        self._one_value = "value" in first_table.header_of or "value" in hazard[0].header_of
        self._used = set(names)
        if self._one_value:
            self._used -= location.fields_not_chosen(first_table.layout.chosen)

        self.idle = set(names) - self._used
        """The columns that are read only to warn that they are left out."""

        self.locations = Locations(tables, hazard, names, self._read_column)
        location.choose_rows(self.locations, self._used, peril, has_accounts=has_accounts)
        if tables:
            self.locations.add_inline(hazard)
        self.currency = self._currency([*tables, *hazard])
        location.refuse_unapplied(self.locations, self._used)
        self._take_unknown_buildings_as_one()

        values = self._values()
        exposure = Exposure(values, self._curves(values, library))
        cover = self._cover(exposure)
        participation = self._participation()
        self.net = cover.tiers is not None or bool((participation != 1).any())
        self.frame = self._describe(values.sum(0), cover)
        if choose_split and len(cover.curve) > 1:  # some risk has several curves
            split = choose_split(self.frame) & exposure.curves_differ(range(len(values)))
            cover = Cover.of(exposure, cover.subrisks, terms=[], split=split)
        covered = perils.covered(self.locations, peril, self.warnings, self.omitted)
        self.risks = Risks(self.locations, cover.at_share(participation, covered))

    def heights(self, *, has_levels: bool) -> dict[str, Height]:
        """The floors and the defences, if any risk has them, and the ground under water levels."""
        heights = {FLOOR.name: self._floors(), DEFENCE.name: self._height(DEFENCE.name, absent=0)}
        heights = {name: height for name, height in heights.items() if height.values.any()}
        if not has_levels:
            return heights
        if GROUND.name not in self.locations:
            raise InputError(
                "Water levels need each risk's ground_elevation. Add that column to the portfolio, "
                "or name it with --column ground_elevation=HEADER."
            )
        refuse_oed_ground(self.locations.header_of, self.locations.frame[FILE].first())
        ground = self._height(GROUND.name, absent=np.nan)
        known = np.where(ground.values > _UNKNOWN_HEIGHT, ground.values, np.nan)
        return heights | {GROUND.name: ground._replace(values=known)}

    def _height(self, name: str, absent: float) -> Height:
        unit = units.split_length(self.locations.header_of.get(name, "")).metres
        return Height(self.locations.numbers(name, absent), unit)

    def _floors(self) -> Height:
        locations = self.locations
        header = locations.header_of.get(FLOOR.name, "")
        height = locations.numbers(FLOOR.name)
        _, unit = units.split_length(header)
        has_oed_id = key(locations.header_of["risk_id"]) == "locnumber"
        is_oed = has_oed_id or location.FLOOR_UNIT.name in locations
        if is_oed and key(header) == "firstfloorheight":
            in_feet = locations.numbers(location.FLOOR_UNIT.name, _IN_FEET) == _IN_FEET
            unit = units.FOOT if in_feet.any() else 1.0
            height = np.where(height == _UNKNOWN_HEIGHT, 0, height)
            height = np.where(in_feet, height, height / unit)
        remedy = "Leave the cell empty if the height is not known."
        locations.refuse(FLOOR.name, height <= _UNKNOWN_HEIGHT, "is far below ground", remedy)
        return Height(height, unit)

    def _read_column(self, rows: Rows, name: str) -> pl.Series:
        column = rows.layout.column(name)
        if column.kind == "label":
            return _key_labels(rows, name) if name in KEY else rows.text(name)
        if name == "subrisks" and key(rows.header_of[name]) == "numberofbuildings":
            column = replace(SUBRISKS, low=0, empty=1)
        try:
            numbers = rows.numbers(name, column)
        except Fault:
            if name in self._used:
                raise
            numbers = np.full(rows.frame.height, np.nan)  # it only needs a warning
        return pl.Series(numbers)

    def _currency(self, tables: Sequence[Table]) -> str | None:
        locations = self.locations
        remedy = money.ONE_CURRENCY
        header_of_currency = {
            table.currency_of[header]: header
            for table in tables
            for name, header in table.header_of.items()
            if header in table.currency_of and name not in self.idle
        }

        in_cells = None
        if "currency" in locations:
            codes = locations["currency"].str.to_uppercase()
            first = codes.drop_nulls().first()
            if first is not None:
                in_cells = str(first)
                differs = (codes != in_cells).fill_null(False)
                locations.refuse("currency", differs, f"changes currency from {in_cells}", remedy)

        if not all(money.may_be_same(*pair) for pair in combinations(header_of_currency, 2)):
            headers = " and ".join(map(repr, header_of_currency.values()))
            raise InputError(f"The portfolio's columns {headers} differ in currency. {remedy}")
        # An amount's own currency comes first: it may be that of a conversion.
        for currency, header in header_of_currency.items():
            if in_cells and not money.may_be_same(currency, in_cells):
                self.warnings.append(
                    f"The portfolio's column {header!r} is taken to be in {currency}, though "
                    f"{locations.header_of['currency']!r} says {in_cells}."
                )
                return currency if money.is_code(currency) else None
        return next(filter(money.is_code, header_of_currency), in_cells)

    def _take_unknown_buildings_as_one(self) -> None:
        locations = self.locations
        unknown = locations.numbers("subrisks", 1) == 0
        if unknown.any():
            place = locations.place("subrisks", unknown, "is 0, for unknown,")
            self.warnings.append(f"{place} Each is taken as one building.")
            locations.frame = locations.frame.with_columns(pl.col("subrisks").clip(1))

    def _values(self) -> np.ndarray:
        """The insured values, by coverage and risk."""
        if self._one_value:
            return self.locations.numbers("value")[None]
        return np.stack([self.locations.numbers(name) for name in location.VALUES])

    def _participation(self) -> np.ndarray:
        if "LocParticipation" in self._used:
            return self.locations.numbers("LocParticipation", 1)
        return np.ones(self.locations.frame.height)

    def _cover(self, exposure: Exposure) -> Cover:
        left_out = location.left_out(self.locations, self._used)
        if left_out.values:
            total = sum(self.locations.numbers(name).sum() for name in left_out.values)
            self._warn_of_left_out("values", left_out.values, total)
        if left_out.terms:
            self._warn_of_left_out("terms", left_out.terms)

        terms = location.site_terms(self.locations, self._used, exposure.values)
        cover = read_cover(self.locations, exposure, terms, self.warnings)
        if left_out.terms and cover.tiers is not None:
            self.omitted.append("policy terms")
        return cover

    def _warn_of_left_out(self, kind: str, names: Sequence[str], total: float = 0) -> None:
        headers = ", ".join(self.locations.header_of[name] for name in names)
        amount = f", {total:,.0f} in all," if total > 0 else ""
        self.warnings.append(
            f"{self.locations.frame[FILE][0]}: the {kind} in {headers}{amount} are left out. "
            "To use every OED field, leave out --column value, and any column called value."
        )

    def _curves(self, values: np.ndarray, library: Library | None) -> np.ndarray:
        """The number of each curve in the library, by coverage and risk."""
        curves = np.zeros(values.shape, np.intp)
        if library is None:
            return curves
        columns = [""] if self._one_value else [column.name for column in COVERAGE_CURVES]
        for coverage, name in enumerate(columns):
            curves[coverage] = library.assign(self.locations, name, values[coverage] > 0)
        self.warnings += library.warnings(curves[values > 0])
        return curves

    def _describe(self, value: np.ndarray, cover: Cover) -> pl.DataFrame:
        """The model's portfolio. An id has OED's three parts if the last is not enough."""
        frame = self.locations.frame
        id_columns = ["risk_id"]
        if len(self.locations.key) > 1 and frame["risk_id"].n_unique() < frame.height:
            id_columns = [checked_column(name) for name in self.locations.key]
        figures = {"value": value, "subrisks": self.locations.numbers("subrisks", 1)}
        if self.net:
            outline = cover.outline(frame.height)
            figures |= {"deductible": outline.deductible, "limit": outline.limit}
        return frame.select(
            pl.concat_str(id_columns, separator="/").alias("risk_id"),
            *(pl.Series(name, column, pl.Float64) for name, column in figures.items()),
            pl.exclude("risk_id", *EXPOSURE, "^ .*$"),
        ).rechunk()
