"""The fields of an Open Exposure Data (OED) location file, and how its terms are read."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.financial.sites import Amount, SiteTerms
from jaxflood.readers.formats.columns import VALUE, Column, financial_term, key, ratio
from jaxflood.readers.formats.table import Table
from jaxflood.readers.locations import Locations, checked_column
from jaxflood.readers.oed import perils

COVERAGES = ("Building", "Other", "Contents", "BI")
VALUES = tuple(f"{coverage}TIV" for coverage in COVERAGES)
# The coverages under each level's terms, in the order in which the terms apply.
LEVELS: dict[str, tuple[int, ...]] = {
    "1Building": (0,),
    "2Other": (1,),
    "3Contents": (2,),
    "4BI": (3,),
    "5PD": (0, 1, 2),
    "6All": (0, 1, 2, 3),
}
# The types of a deductible or a limit.
MONEY = 0
OF_LOSS = 1
OF_VALUE = 2
_FILES_SEARCHED = 500
REPLACEMENT_COST = 2  # the PayoutBasis with no depreciation, which is what we work out
_APPLIES = " applies"  # a working column: whether a row has terms for the hazard's peril


class Qualifiers(NamedTuple):
    """The fields that qualify one deductible or limit."""

    type: str
    unapplied: tuple[str, ...]


def _term_fields() -> dict[str, Qualifiers]:
    fields = {}
    for level in LEVELS:
        fields[f"LocDed{level}"] = Qualifiers(
            type=f"LocDedType{level}",
            unapplied=(f"LocDedCode{level}", f"LocMinDed{level}", f"LocMaxDed{level}"),
        )
        fields[f"LocLimit{level}"] = Qualifiers(
            type=f"LocLimitType{level}", unapplied=(f"LocLimitCode{level}",)
        )
    return fields


TERMS = _term_fields()
# The financial fields that we do not apply, with the value that changes nothing.
UNAPPLIED = {name: 0.0 for qualifiers in TERMS.values() for name in qualifiers.unapplied}
UNAPPLIED |= {"BIWaitingPeriod": 0.0, "BIPOI": 365.0, "PayoutBasis": 0.0}


def _code(name: str, remedy: str, *, low: int = 0, high: int) -> Column:
    """A column of whole codes, in which an empty cell is the lowest."""
    return Column(name, "whole", remedy=remedy, low=low, high=high, empty=low, kept=True)


def _money(name: str, empty: float = 0.0) -> Column:
    return financial_term(name, synonyms="", high=1e300, empty=empty, kept=True)


_TYPES = "Give 0 for money, 1 for a share of the loss, or 2 for a share of the value."
EXPOSED = (
    *(replace(VALUE, name=name, synonyms="", empty=0.0, kept=True) for name in VALUES),
    *(Column(name, "label", kept=True) for name in ("LocPerilsCovered", "LocPeril")),
    Column("CondTag", "label", kept=True, fallbacks="CondNumber"),  # its name before OED 2
)
FINANCIAL = (
    *(_money(name) for name in TERMS),
    *(_code(qualifiers.type, _TYPES, high=OF_VALUE) for qualifiers in TERMS.values()),
    *(_money(name, empty) for name, empty in UNAPPLIED.items()),
    replace(ratio("LocParticipation", empty=1.0), kept=True),
    _code("IsAggregate", "Give 0 for one site, or 1 for separate buildings.", high=1),
)
FLOOR_UNIT = _code("FirstFloorHeightUnit", "Give 1 for feet or 2 for metres.", low=1, high=2)


def fields_not_chosen(chosen: Collection[str]) -> set[str]:
    """The values and terms that go unused with one column of value, as the user named none."""
    needed = set()
    for name in chosen:
        if name in TERMS:
            needed |= {*_with_qualifiers(name), "IsAggregate"}
        elif name == "LocParticipation":
            needed.add(name)
    return {*VALUES, *(column.name for column in FINANCIAL)} - needed


def _with_qualifiers(name: str) -> tuple[str, ...]:
    return (name, TERMS[name].type, *TERMS[name].unapplied)


def _filled(locations: Locations, name: str) -> np.ndarray:
    """The rows in which a financial field would change the loss."""
    default = 1.0 if name == "LocParticipation" else UNAPPLIED.get(name, 0.0)
    numbers = locations.numbers(name, default)
    changed = numbers != default
    if name.startswith("BI"):  # a period of indemnity of 0 is one that is not known
        return changed & (numbers != 0) & (locations.numbers("BITIV") != 0)
    if name == "PayoutBasis":
        return changed & (numbers != REPLACEMENT_COST)
    if "Code" in name:
        return changed & _filled(locations, name.replace("Code", ""))
    return changed


def choose_rows(
    locations: Locations, used: Collection[str], peril: int, *, has_accounts: bool = False
) -> None:
    """Leave each location one row, where it has one for each peril's terms or each condition.

    With accounts the first row gives the values, as in Oasis, and their reader warns of any others.
    """
    tags = [name for name in ("LocPeril", "CondTag") if name in locations]
    locations.refuse_repeats(tags)
    if not tags:
        return
    fields = [field for name in TERMS for field in _with_qualifiers(name) if field in locations]
    if "BIWaitingPeriod" in locations:
        fields.append("BIWaitingPeriod")
    used_fields = [name for name in fields if name in used]

    applies = np.zeros(locations.frame.height, bool)
    for name in used_fields:
        if "Type" not in name:
            applies |= _filled(locations, name)
    if applies.any() and "LocPeril" in locations:
        applies = perils.terms_apply(locations, peril, has_terms=applies)

    frame = locations.frame.with_columns(pl.Series(_APPLIES, applies))
    frame = frame.with_columns(
        pl.when(_APPLIES).then(checked_column(name)).otherwise(0.0) for name in used_fields
    )
    ids = [checked_column(name) for name in locations.key]
    if frame.select(ids).n_unique() < frame.height:
        unused_fields = [name for name in fields if name not in used]
        free = [*tags, *unused_fields]
        if has_accounts:
            free += VALUES
        _refuse_conflicts(locations, frame, terms=used_fields, free=free)
        frame = frame.filter(pl.col(_APPLIES) | ~pl.col(_APPLIES).any().over(ids))
        frame = frame.unique(ids, keep="first", maintain_order=True)
    locations.frame = frame.drop(_APPLIES)


def _refuse_conflicts(
    locations: Locations, frame: pl.DataFrame, terms: Sequence[str], free: Sequence[str]
) -> None:
    """A location's rows must agree, but for `free` columns, and `terms` that do not apply."""
    for name in locations.header_of:
        if name in locations and name not in (*locations.key, *free):
            rows = frame.filter(pl.col(_APPLIES)) if name in terms else frame
            locations.refuse_conflicts(rows, locations.key, name)


def refuse_unapplied(locations: Locations, used: Collection[str]) -> None:
    """Refuse any term that is filled in, and that we cannot apply."""
    present = [name for name in UNAPPLIED if name in used and name in locations]
    names = [name for name in present if _filled(locations, name).any()]
    if not names:
        return
    first, *others = names
    remedy = "For losses before any terms, add --ground-up."
    if first != "PayoutBasis":
        remedy += " With --accounts, it is applied."
    if others:
        remedy = f"So do {', '.join(locations.header_of[name] for name in others)}. {remedy}"
    problem = "holds a term that jaxflood does not apply,"
    locations.refuse(first, _filled(locations, first), problem, remedy)


def condition_warnings(locations: Locations) -> Iterator[str]:
    if "CondTag" not in locations:
        return
    tagged = locations["CondTag"].is_not_null()
    if key(locations.header_of["CondTag"]) == "condnumber":
        tagged &= locations["CondTag"] != "0"
    if tagged.any():
        place = locations.place("CondTag", tagged, "names a condition")
        yield f"{place} Conditions are in the account file, whose terms are not applied."


def account_file_warnings(portfolio: Sequence[Table]) -> Iterator[str]:
    """Warn of an OED account file in the folder of a location file."""
    if not portfolio or not portfolio[0].path or "AccNumber" not in portfolio[0].header_of:
        return
    for path in sorted(portfolio[0].path.parent.glob("*.*"))[:_FILES_SEARCHED]:
        if path != portfolio[0].path and _is_account_file(path):
            yield (
                f"{path.name}, beside {portfolio[0].name}, is an OED account file, and is not "
                "read. The losses are before its policies' layers, shares and conditions. "
                "To apply them, give it with --accounts."
            )
            return


def _is_account_file(path: Path) -> bool:
    """Whether its header has policies, and is not that of a treaty's scope."""
    header = ""
    with suppress(OSError, pl.exceptions.PolarsError):
        if path.suffix.lower() == ".parquet" and path.is_file():
            header = " ".join(pl.read_parquet_schema(path))
        elif path.suffix.lower() == ".csv" and path.is_file():
            with path.open(errors="replace") as file:
                header = file.readline(1 << 16)
    names = key(header)
    return "polnumber" in names and "reinsnumber" not in names and "locnumber" not in names


def site_terms(
    locations: Locations, used: Collection[str], values: np.ndarray
) -> dict[str, SiteTerms]:
    """The terms of each level that has any, in order, under the name of a field that holds them.

    `values` are by coverage and risk. If there is only one, the user has chosen terms for it.
    """
    terms = {}
    for level, coverages in LEVELS.items():
        deductible = f"LocDed{level}"
        limit = f"LocLimit{level}"
        present = [name for name in (deductible, limit) if name in used and name in locations]
        filled = [name for name in present if locations.numbers(name).any()]
        if filled:
            terms[filled[0]] = SiteTerms.stated(
                coverages=(0,) if len(values) == 1 else coverages,
                values=values,
                deductible=_amount(locations, used, deductible),
                limit=_amount(locations, used, limit),
            )
    return terms


def _amount(locations: Locations, used: Collection[str], name: str) -> Amount:
    if name not in used:
        zeros = np.zeros(locations.frame.height)
        return Amount(money=zeros, of_loss=zeros, of_value=zeros)
    amount = locations.numbers(name)
    kind = locations.numbers(TERMS[name].type)
    remedy = f"{TERMS[name].type} makes it a share, which is from 0 to 1."
    locations.refuse(name, (kind != MONEY) & (amount > 1), "is above 1", remedy)
    return Amount(
        money=np.where(kind == MONEY, amount, 0),
        of_loss=np.where(kind == OF_LOSS, amount, 0),
        of_value=np.where(kind == OF_VALUE, amount, 0),
    )


class LeftOut(NamedTuple):
    """The names of fields that are filled in, but not used."""

    values: list[str]
    terms: list[str]


def left_out(locations: Locations, used: Collection[str]) -> LeftOut:
    unused = [name for name in locations.header_of if name in locations and name not in used]
    amounts = (*TERMS, *UNAPPLIED, "LocParticipation")
    return LeftOut(
        values=[name for name in unused if name in VALUES and locations.numbers(name).any()],
        terms=[name for name in unused if name in amounts and _filled(locations, name).any()],
    )
