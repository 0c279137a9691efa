"""From the rows of the portfolio to its risks: their ids, values, terms and curves."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial.layer import Layer
from jaxflood.readers.curves.library import COVERAGE_CURVES, Library
from jaxflood.readers.formats import units
from jaxflood.readers.formats.columns import EXPOSURE, FLOOR, SUBRISKS, key
from jaxflood.readers.formats.label_index import Index, joined
from jaxflood.readers.formats.rows import Fault, Rows
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.cover import Cover, cover_of
from jaxflood.readers.locations import FILE, KEY, Locations, ours
from jaxflood.readers.oed import location as oed

_UNKNOWN_HEIGHT = -999  # in OED


class Risks:
    """What a row of the hazard table needs from the portfolio."""

    def __init__(self, locations: Locations, cover: Cover) -> None:
        self.key, self.cover, self.count = locations.shared, cover, locations.frame.height
        self._index = Index(joined([locations[name] for name in self.key]))

    def find(self, rows: Rows) -> np.ndarray:
        """The position of each row's risk."""
        risk = self._index.find(joined([_label(rows, name) for name in self.key]))
        by = f", by {', '.join(rows.found[name] for name in self.key)}," * (len(self.key) > 1)
        remedy = "Add the risk, or correct the id. Ids are labels, so 007 is not 7."
        rows.refuse("risk_id", risk < 0, f"names a risk that is not in the portfolio{by}", remedy)
        return risk


def _label(rows: Rows, name: str) -> pl.Series:
    return rows.labels(name) if name == "risk_id" else rows.text(name).fill_null("")


class Portfolio:
    """The portfolio, read and checked."""

    def __init__(
        self,
        tables: Sequence[Table],
        hazard: Sequence[Table],
        names: Sequence[str],
        peril: int,
        library: Library | None,
    ) -> None:
        """`names` are the columns that describe a risk."""
        self.warnings: list[str] = []
        self.omitted: list[str] = []
        home = (tables or hazard)[0]
        self._one_value = "value" in home.found or "value" in hazard[0].found
        if key(home.found["risk_id"]) != "locnumber":
            names = [name for name in names if name not in KEY[:-1]]
        # Whoever names the one value also names the terms, as for any other table.
        optional = {*oed.VALUES, *(column.name for column in oed.FINANCIAL)}
        if self._one_value:
            optional -= oed.fields_of([name for name in home.layout.chosen if name in oed.TERMS])
            optional -= {"LocParticipation"} & home.layout.chosen.keys()
        self._used = set(names) - optional if self._one_value else set(names)

        self.locations = locations = Locations(tables, hazard, names, self._read)
        oed.choose_rows(locations, self._used, peril)
        if tables:
            locations.add_inline(hazard)
        self.currency = self._currency()
        oed.refuse_unapplied(locations, self._used)
        self._unknown_buildings()
        values = self._values()
        self._warn_of_left_out()

        cover = self._cover(values, library)
        share = locations.numbers("LocParticipation", 1) ** ("LocParticipation" in self._used)
        self.net = cover.contract is not None or bool((share != 1).any())
        self.frame = self._describe(values.sum(0), cover)
        share = share * oed.covered(locations, peril, self.warnings, self.omitted)
        self.risks = Risks(locations, cover.scaled(share) if (share != 1).any() else cover)

    def _read(self, rows: Rows, name: str) -> pl.Series:
        column, header = rows.layout.column(name), key(rows.found[name])
        if column.kind == "label":
            return _label(rows, name) if name in KEY else rows.text(name)
        if name == "subrisks" and header == "numberofbuildings":
            column = replace(SUBRISKS, low=0, empty=1)
        try:
            numbers = rows.numbers(name, column)
        except Fault:
            if name in self._used:
                raise
            numbers = np.full(rows.frame.height, np.nan)  # it only needs a warning
        return pl.Series(numbers)

    def _currency(self) -> str | None:
        locations = self.locations
        money = [locations.found.get(name, "") for name in (*EXPOSURE, *oed.VALUES)]
        stated = {m[1].upper(): h for h in money if (m := re.search(units.CURRENCY_SUFFIX, h))}
        remedy = "Convert every amount to one currency."
        if "currency" in locations:
            codes = locations["currency"].str.to_uppercase()
            if (first := codes.drop_nulls().first()) is not None:
                other = (codes != first).fill_null(False)
                locations.refuse("currency", other, f"changes currency from {first!s}", remedy)
                # A header's currency is that of its own column, perhaps after conversion.
                stated = stated or {str(first): ""}
        if len(stated) > 1:
            headers = " and ".join(map(repr, stated.values()))
            raise InputError(f"The portfolio's columns {headers} differ in currency. {remedy}")
        return next(iter(stated), None)

    def _unknown_buildings(self) -> None:
        locations = self.locations
        if (unknown := locations.numbers("subrisks", 1) == 0).any():
            place = locations.place("subrisks", unknown, "is 0, for unknown,")
            self.warnings.append(f"{place} Each is taken as one building.")
            locations.frame = locations.frame.with_columns(pl.col("subrisks").clip(1))

    def _values(self) -> np.ndarray:
        """By coverage and risk."""
        if self._one_value:
            return self.locations.numbers("value")[None]
        return np.stack([self.locations.numbers(name) for name in oed.VALUES])

    def _warn_of_left_out(self) -> None:
        locations = self.locations
        values, terms = oed.left_out(locations, self._used)
        remedy = "To use every OED field, leave out --column value, and any column called value."
        for names, kind in ((values, "values"), (terms, "terms")):
            if names:
                total = sum(locations.numbers(name).sum() for name in names)
                amount = f", {total:,.0f} in all," * bool(kind == "values" and total > 0)
                self.warnings.append(
                    f"{locations.frame[FILE][0]}: the {kind} in "
                    f"{', '.join(locations.found[name] for name in names)}{amount} are left out. "
                    + remedy
                )
        self._terms_left_out = bool(terms)

    def _cover(self, values: np.ndarray, library: Library | None) -> Cover:
        locations = self.locations
        levels = dict(oed.levels(locations, self._used, values))
        curves = np.zeros(values.shape, np.intp)
        if library:
            own = [""] if self._one_value else [column.name for column in COVERAGE_CURVES]
            for curve, value, name in zip(curves, values, own, strict=True):
                curve[:] = library.assign(locations, name, value > 0)
            self.warnings += library.doubts(curves[values > 0])
        cover = cover_of(locations, values, curves, levels, self.warnings)

        plain = Layer(locations.numbers("deductible"), locations.numbers("limit", np.inf))
        for name, has in (("deductible", plain.deductible > 0), ("limit", plain.limit < np.inf)):
            if has.any():
                remedy = f"Give every term in OED's fields, such as {next(iter(levels), '')}."
                locations.refuse(name, has & bool(levels), "adds a term to OED's own", remedy)
                cover = replace(cover, contract=plain)
        if zeros := (plain.limit == 0).sum():
            self.warnings.append(
                f"A limit of 0 pays nothing, and {zeros:,} of the risks have one. "
                "For no limit, leave the cell empty."
            )
        self.omitted += ["policy terms"] * (self._terms_left_out and cover.contract is not None)
        return cover

    def _describe(self, value: np.ndarray, cover: Cover) -> pl.DataFrame:
        """The model's portfolio. An id has OED's three parts if the last is not enough."""
        frame, key = self.locations.frame, [ours(name) for name in self.locations.key]
        whole = len(key) > 1 and frame["risk_id"].n_unique() < frame.height
        columns = {"value": value, "subrisks": self.locations.numbers("subrisks", 1)}
        if self.net:
            columns |= cover.outline(frame.height)._asdict()
        return frame.select(
            pl.concat_str(key if whole else "risk_id", separator="/").alias("risk_id"),
            *(pl.Series(name, column, pl.Float64) for name, column in columns.items()),
            pl.exclude("risk_id", *EXPOSURE, "^ .*$"),
        ).rechunk()

    def floors(self) -> tuple[np.ndarray, float | None]:
        """Each risk's floor height, and its unit in metres if that is stated."""
        locations, header = self.locations, self.locations.found.get(FLOOR.name, "")
        height, unit = locations.numbers(FLOOR.name), units.split_length(header)[1]
        in_oed = oed.FLOOR_UNIT.name in locations or key(locations.found["risk_id"]) == "locnumber"
        if key(header) == "firstfloorheight" and in_oed:
            feet = locations.numbers(oed.FLOOR_UNIT.name, 1) == 1
            height, unit = height * (height != _UNKNOWN_HEIGHT), units.FOOT if feet.any() else 1.0
            height = np.where(feet, height, height / unit)
        remedy = "Leave the cell empty if the height is not known."
        locations.refuse(FLOOR.name, height <= _UNKNOWN_HEIGHT, "is far below ground", remedy)
        return height, unit
