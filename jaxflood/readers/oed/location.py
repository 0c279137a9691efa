"""The fields of an Open Exposure Data (OED) location file, and what they mean for a flood."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from jaxflood.financial.tiers import Level
from jaxflood.readers.formats.columns import VALUE, Column, ratio, term
from jaxflood.readers.locations import Locations, ours
from jaxflood.readers.oed import perils

COVERAGES = ("Building", "Other", "Contents", "BI")
VALUES = tuple(f"{coverage}TIV" for coverage in COVERAGES)
# In the order in which their terms apply.
LEVELS: dict[str, tuple[int, ...]] = {
    f"{i + 1}{coverage}": (i,) for i, coverage in enumerate(COVERAGES)
}
LEVELS |= {"5PD": (0, 1, 2), "6All": (0, 1, 2, 3)}
MONEY, OF_LOSS, OF_VALUE = 0, 1, 2

# Each deductible and limit, with the fields that qualify it. We apply only the first, its type.
TERMS = {
    f"Loc{kind}{level}": tuple(f"Loc{word}{level}" for word in words)
    for level in LEVELS
    for kind, words in [
        ("Ded", ("DedType", "DedCode", "MinDed", "MaxDed")),
        ("Limit", ("LimitType", "LimitCode")),
    ]
}
# The financial fields that we do not apply, with the value that changes nothing.
UNAPPLIED = {name: 0.0 for fields in TERMS.values() for name in fields[1:]}
UNAPPLIED |= {"BIWaitingPeriod": 0.0, "BIPOI": 365.0, "PayoutBasis": 0.0}


def _code(name: str, high: float, remedy: str, empty: float = 0) -> Column:
    return Column(name, "whole", "", remedy, high=high, empty=empty, kept=True)


_TYPES = "Give 0 for money, 1 for a share of the loss, or 2 for a share of the value."
EXPOSED = (
    *(replace(VALUE, name=name, synonyms="", empty=0.0, kept=True) for name in VALUES),
    *(Column(n, "label", kept=True) for n in ("LocPerilsCovered", "LocPeril", "CondTag")),
)
FINANCIAL = (
    *(term(name, "", 1e300, 0.0, kept=True) for name in TERMS),
    *(_code(fields[0], OF_VALUE, _TYPES) for fields in TERMS.values()),
    *(term(name, "", 1e300, empty, kept=True) for name, empty in UNAPPLIED.items()),
    replace(ratio("LocParticipation", empty=1.0), kept=True),
    _code("IsAggregate", 1, "Give 0 for one site, or 1 for separate buildings."),
)
FLOOR_UNIT = replace(_code("FirstFloorHeightUnit", 2, "Give 1 for feet or 2 for metres.", 1), low=1)
_GROUND_UP = "For losses before any terms, add --ground-up."


def fields_of(terms: Collection[str]) -> set[str]:
    """The fields that these deductibles and limits depend on."""
    return {name for each in terms for name in (each, *TERMS[each], "IsAggregate")}


def filled(locations: Locations, name: str) -> np.ndarray:
    """The rows in which a financial field would change the loss."""
    default = 1.0 if name == "LocParticipation" else UNAPPLIED.get(name, 0.0)
    numbers = locations.numbers(name, default)
    if name.startswith("BI"):  # a period of indemnity of 0 is one that is not known
        return (numbers != default) & (numbers != 0) & (locations.numbers("BITIV") != 0)
    if "Code" in name:
        return (numbers != default) & filled(locations, name.replace("Code", ""))
    return numbers != default


def choose_rows(locations: Locations, used: Collection[str], peril: int) -> None:
    """A location has a row for each peril's terms, and for each condition. Leave it one."""
    tags = [name for name in ("LocPeril", "CondTag") if name in locations]
    locations.refuse_repeats(tags)
    if not tags:
        return
    terms = [name for name in fields_of(TERMS) - {"IsAggregate"} if name in locations]
    amounts = [name for name in terms if name in used and "Type" not in name]
    applies = np.any([filled(locations, name) for name in amounts], axis=0)
    if applies.any() and "LocPeril" in locations:
        possible = peril or perils.FLOODS
        if "LocPerilsCovered" in locations:
            covered = perils.listed(locations, "LocPerilsCovered", False) & possible
            possible = np.where(covered > 0, covered, possible)  # type: ignore[assignment]
        given = locations["LocPeril"].is_not_null().to_numpy()
        mine = np.where(given, perils.listed(locations, "LocPeril", given & applies), -1) & possible
        locations.refuse(
            "LocPeril",
            applies & (mine != 0) & (mine != possible),
            "gives terms for only some kinds of flood",
            f"Name the hazard table's peril with --peril, as {perils.CHOICES}.",
        )
        applies &= mine != 0
    applies = pl.Series(" applies", np.broadcast_to(applies, locations.frame.height))
    frame = locations.frame.with_columns(applies).with_columns(
        pl.when(" applies").then(ours(name)).otherwise(0.0) for name in terms if name in used
    )
    key = [ours(name) for name in locations.key]
    if frame.select(key).n_unique() < frame.height:
        for name in locations.found:
            if name in locations and name not in (*locations.key, *tags):
                among = (
                    frame.filter(pl.col(" applies") & (name in used)) if name in terms else frame
                )
                locations.refuse_conflicts(among, locations.key, name)
        frame = frame.filter(pl.col(" applies") | ~pl.col(" applies").any().over(key))
        frame = frame.unique(key, keep="first", maintain_order=True)
    locations.frame = frame.drop(" applies")


def covered(locations: Locations, peril: int, notes: list[str], omitted: list[str]) -> np.ndarray:
    """Whether each location is insured against the hazard table's peril."""
    name, everywhere = "LocPerilsCovered", np.ones(locations.frame.height, bool)
    if name not in locations:
        if peril and "LocPeril" not in locations:
            notes.append(f"--peril leaves out no risk, as the portfolio has no column {name}.")
        return everywhere
    bits = perils.listed(locations, name, bool(peril))
    if peril:
        partly = (bits & peril != 0) & (bits & peril != peril)
        remedy = f"Give --peril one code, such as {perils.CHOICES}."
        locations.refuse(name, partly, "covers only a part of the peril", remedy)
        if (outside := bits & peril == 0).any():
            notes.append(f"{locations.place(name, outside, 'lacks the peril')} They lose nothing.")
        return ~outside
    floods = bits & perils.FLOODS
    fewer = (floods != np.bitwise_or.reduce(floods)) | (floods == 0)
    if (doubtful := fewer if fewer.any() else floods & perils.INLAND != perils.INLAND).any():
        notes.append(
            f"{locations.place(name, doubtful, 'leaves out some kinds of flood')} It is not "
            f"applied. Name the hazard table's peril with --peril, as {perils.CHOICES}."
        )
    omitted += ["perils covered"] * bool(fewer.any())
    return everywhere


def refuse_unapplied(locations: Locations, used: Collection[str]) -> None:
    names = [n for n in UNAPPLIED if n in used and n in locations and filled(locations, n).any()]
    if names:
        more = f"So do {', '.join(locations.found[n] for n in names[1:])}. " * (len(names) > 1)
        problem = "holds a term that jaxflood does not apply,"
        locations.refuse(names[0], filled(locations, names[0]), problem, more + _GROUND_UP)


def levels(
    locations: Locations, used: Collection[str], values: np.ndarray
) -> Iterator[tuple[str, Level]]:
    """Each level that has terms, in money for the whole location, and a field that holds them.

    `values` are by coverage and risk. If there is only one, the user has chosen terms for it.
    """
    for suffix, coverages in LEVELS.items():
        if not {f"LocDed{suffix}", f"LocLimit{suffix}"} & locations.found.keys():
            continue
        coverages = (0,) if len(values) == 1 else coverages
        value, money, share, names = values[list(coverages)].sum(0), [], [], []
        for name in (f"LocDed{suffix}", f"LocLimit{suffix}"):
            amount, kind = (
                locations.numbers(n if name in used else "") for n in (name, TERMS[name][0])
            )
            remedy = f"{TERMS[name][0]} makes it a share, which is from 0 to 1."
            locations.refuse(name, (kind != MONEY) & (amount > 1), "is above 1", remedy)
            money.append(np.select([kind == MONEY, kind == OF_VALUE], [amount, amount * value]))
            share.append(amount * (kind == OF_LOSS))
            names += [name] * bool(amount.any())
        if names:  # in OED a limit of 0 is none
            limit = np.where((money[1] > 0) & (money[1] < value), money[1], np.inf)
            cap = np.where(share[1] > 0, share[1], 1)
            yield names[0], Level(coverages, money[0] * (value > 0), limit, 1 - share[0], cap)


def left_out(locations: Locations, used: Collection[str]) -> tuple[list[str], list[str]]:
    """The values, and the terms, that are filled but not used."""
    unused = [name for name in locations.found if name in locations and name not in used]
    amounts = (*TERMS, *UNAPPLIED, "LocParticipation")
    return (
        [name for name in unused if name in VALUES and locations.numbers(name).any()],
        [name for name in unused if name in amounts and filled(locations, name).any()],
    )
