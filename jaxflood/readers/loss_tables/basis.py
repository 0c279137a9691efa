"""What a loss table's amounts are: their scale, their currency and their peril."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.segments import Segments
from jaxflood.readers.formats import money
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables import climada
from jaxflood.readers.loss_tables.rows import CURRENCY
from jaxflood.readers.oed import perils

_UNIT_HEADER = r"(loss|value|amount|currency)?(units?|scale)"
_UNREAD_UNIT = (
    r"(?i)(?<![a-z])(\d+(k|m|mn|bn)|(?<!\d)100?$|cents|pence|hundreds?|trillions?|tn)(?![a-z])"
)
_PERIL_HEADER = r"(loc|sub)?peril(code|id)?"


def refuse_mixed_scales(files: Sequence[Table]) -> None:
    """Beside an amount with a scale, one that states no unit at all may or may not share it."""
    for file in files:
        stated = {header: money.split_money(header) for header in file.money_headers}
        scaled = [header for header, unit in stated.items() if unit.scale != 1]
        bare = [header for header, unit in stated.items() if not unit.unit]
        if scaled and bare:
            unit = stated[scaled[0]]
            raise InputError(
                f"{file.name}: column {scaled[0]!r} is in {unit.unit}, but {bare[0]!r} states no "
                f"scale. End every amount's header with its unit, as in '{bare[0]} ({unit.unit})', "
                f"or '{bare[0]} ({unit.currency or 'USD'})' for whole units."
            )


def unread_scale_warnings(file: Table) -> Iterator[str]:
    """Name a header that seems to state a unit which we cannot apply, such as "¥100m"."""
    for header in file.money_headers:
        unit = re.search(_UNREAD_UNIT, money.split_money(header).name)
        if unit:
            yield (
                f"{file.name}: column {header!r} speaks of {unit[0]!r}, which is not applied. If "
                "the amounts are in that unit, so are the results."
            )


def currency(files: Sequence[Table], rows: pl.DataFrame) -> str | None:
    """The one currency that the amounts, their headers and any column of units state."""
    first = files[0]
    stated = [code for file in files for code in file.currency_of.values()]
    for file in files:
        climada.refuse_other_frequencies(file)
        unit = climada.stated(file, "unit")
        if unit:
            stated += _currency_in_unit(file, "unit", unit)
    for header in first.others:
        if header in rows and re.fullmatch(_UNIT_HEADER, key(header)):
            for unit in rows[header].drop_nulls().unique():
                stated += _currency_in_unit(first, header, unit)
    if CURRENCY in rows:
        for code in rows[CURRENCY].drop_nulls().unique():
            stated += _currency_in_unit(first, first.header_of["currency"], code) or [code.upper()]
    return money.one_currency(stated, first.name)


def _currency_in_unit(file: Table, header: str, cell: str) -> list[str]:
    """The currency, if any, in a cell such as "EUR". A scale there must be the header's too."""
    unit = money.split_money(f"in {cell}")
    loss = file.header_of["loss"]
    if unit.scale not in (1, money.split_money(loss).scale):
        raise InputError(
            f"{file.name}: column {header!r} says that amounts are in {unit.unit}. Put that in "
            f"each amount's header, as in '{loss} ({unit.unit})'."
        )
    return [unit.currency] if unit.currency else []


def peril(file: Table, rows: pl.DataFrame, segments: list[str], named: str | None) -> str | None:
    """The perils that a treaty must cover: those `named`, or else any OED codes in the table."""
    named_bits = perils.named(named) if named is not None else 0
    for header in segments:
        if not re.fullmatch(_PERIL_HEADER, key(header)):
            continue
        codes = sorted(rows[header].drop_nulls().str.to_uppercase().unique())
        if not all(map(perils.parse, codes)):
            continue
        others = [code for code in codes if perils.parse(code) & ~named_bits]
        if named_bits and others:
            raise InputError(
                f"{file.name}: column {header!r} holds {others[0]}, which is not the peril "
                f"{named}. Leave out --peril, and choose any rows with --select '{header}=CODE'."
            )
        return ";".join(codes)
    return None


def perils_of_risks(portfolio: pl.DataFrame, named: str | None) -> Segments | None:
    """From a column that holds several of OED's codes. An empty cell is the peril `named`."""
    for header in portfolio.columns:
        if not re.fullmatch(_PERIL_HEADER, key(header)):
            continue
        codes = portfolio[header].cast(pl.String).fill_null(named or "").str.to_uppercase()
        labels = codes.unique().sort()
        if len(labels) > 1 and all(map(perils.parse, filter(None, labels))):
            of_risk = codes.cast(pl.Enum(labels)).to_physical().cast(pl.Int32).to_numpy()
            return Segments(header, tuple(labels), of_risk)
    return None
