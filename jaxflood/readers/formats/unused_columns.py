"""Warns of columns that we do not use, though they may change the answer.

A column of measurements gets a warning whatever its header, unless that says that it only
describes. Whole numbers may be mere codes, so for them the header's words decide.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.readers.formats import meanings, money, units
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

# For an optional column that is absent, what it may be called.
_LOOKALIKES = {
    "subrisks": r"subrisk|^n$|^count$|buildings$",
    "deductible": r"deduct|^(loc)?ded\d|excess",
    "limit": r"limit",
    "probability": r"prob|chance|likelihood",
    "floor_height": r"floor(height|ht|hgt|level|lvl|elev)|^floor$|^ff[ehl]|flht|found(ation)?h|"
    r"threshold|plinth",
    "curve": r"curve|dmgfn|ddf",
    "damage_sd": r"sd$|std|sigma|dev|^var|^cv$|^cov$|spread",
    "currency": r"^(?!original).*currency",
}
_EQUAL_YEARS = "Every year counts equally, and every event once. Draw a catalogue of such years."


class _Meaning(NamedTuple):
    """Words in a header of some kinds of table, and what to do if they mean what they seem to."""

    kinds: tuple[str, ...]
    words: str
    remedy: str


_MEANINGS = [
    _Meaning(
        kinds=("hazard", "occurrence"),
        words=r"rates?|freq\w*|return period|rp|ae?p|weight\w*|wt",
        remedy=_EQUAL_YEARS,
    ),
    _Meaning(
        kinds=("portfolio",),
        words=r"weight\w*|wt",
        remedy="If it scales a risk, multiply the value and terms by it.",
    ),
    _Meaning(
        kinds=("occurrence",),
        words=r"prob\w*|count",
        remedy=_EQUAL_YEARS,
    ),
    _Meaning(
        kinds=("hazard", "portfolio"),
        words=r"correl\w*|corr|rho",
        remedy="Risks are independent, unless --correlation gives one figure for all.",
    ),
    _Meaning(
        kinds=("terms",),
        words=r"share|particip\w*|coins\w*|ceded|cession|retention|signed line|percent complete",
        remedy="If it is your share of each payment, add --column 'LocParticipation={header}'.",
    ),
    _Meaning(
        kinds=("hazard", "portfolio"),
        words=r"\w*tivs?|(?<!soil )values?|val|sums? insured|tsi|contents?|^bi$|max damage",
        remedy="If it is insured too, add it to the value, "
        "or use OED's columns, such as ContentsTIV.",
    ),
    _Meaning(
        kinds=("terms",),
        words=r"deductibles?|ded|limits?|attachment|franchise|excess",
        remedy="Only one deductible and one limit apply, unless they are in OED's fields.",
    ),
    _Meaning(
        kinds=("depths",),
        words=r"curve",
        remedy="A coverage's own curve is curve_contents or the like, beside OED's values.",
    ),
    _Meaning(
        kinds=("depths",),
        words=r"alpha|beta|damage|mdr",
        remedy="With --vulnerability, damage comes from the curves.",
    ),
    _Meaning(
        kinds=("depths",),
        words=r"depth (sd|std)|(sd|std) depth",
        remedy="Give a row, with its probability, to each depth.",
    ),
    _Meaning(
        kinds=("depths",),
        words=r"flood defen[cs]e height$|custom flood sop",
        remedy="Give defences in the columns defence_height or protection.",
    ),
    _Meaning(
        kinds=("hazard", "portfolio"),
        words=r"^protection$|standard of protection|protection standard|sop|^defen[cs]e height",
        remedy="A column protection needs maps by return period, and defence_height needs depths.",
    ),
    _Meaning(
        kinds=("depths",),
        words=r"ground (elev\w*|level)|elevtn|terrain (height|level)|dem|dtm",
        remedy="Depths are taken to be above the ground. Head any water levels water_level.",
    ),
    _Meaning(
        kinds=("vulnerability",),
        words=r"^(ft|m|p) \d+\w*",
        remedy="If it is a depth, head it as Hazus does, as in ft01_5 or ft02m.",
    ),
    _Meaning(
        kinds=("portfolio",),
        words=r"loc (inception|expiry) date",
        remedy="Every location is taken to be in force.",
    ),
]
_TERM = r"\b(ded|deductibles?|limits?|participation|share|excess|waiting)\b"
_NOTHING = {"0", "-999", ""}
_SIX_PLACES = 0.51e-6  # the rounding of a rate that Oasis has written
_NEUTRAL = r"share|particip|weight|complete|line"  # where 1 changes nothing


def _matters(header: str, cells: pl.Series) -> bool:
    """Whether a column holds something other than a default."""
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
        return False
    texts = cells.unique().cast(pl.String).drop_nulls().str.replace(r"\.0+$", "")
    has_digit = texts.str.contains(r"\d")
    if re.search(_NEUTRAL, key(header)):
        return (has_digit & ~texts.is_in(["1", "100%"])).any()
    is_set = ~texts.is_in(_NOTHING)
    if "curve" in key(header):  # a curve may have a name, not a number
        return is_set.any()
    return (has_digit & is_set).any()


def unused(
    table: Table, kinds: Collection[str], absent: Collection[str], cells: pl.DataFrame | None = None
) -> Iterator[str]:
    """Warnings about the unused columns of `table`, which is of these `kinds`.

    `absent` names the optional columns that it lacks. If its `cells` have been read, a column
    that holds only defaults gets no warning.
    """
    for header in table.others:
        if is_switched_off(header, table.layout) or key(header) == "rateofexchange":
            continue
        if cells is not None and header in cells and not _matters(header, cells[header]):
            continue
        remedy = _remedy(header, table.layout, kinds, absent)
        if remedy:
            yield f"{table.name}: column {header!r} is not used. {remedy}"


def measurements(
    table: Table, kinds: Collection[str], absent: Collection[str], cells: pl.DataFrame
) -> Iterator[str]:
    """A warning of the other unused columns whose `cells` have fractions, or a unit."""
    headers = [
        header
        for header in table.others
        if header in cells
        and not _is_explained(header, table.layout, kinds, absent)
        and _matters(header, cells[header])
        and _is_measured(header, cells[header])
    ]
    if headers:
        yield (
            f"{table.name}: these columns hold measurements, and are not used: "
            f"{', '.join(map(repr, headers))}. If one is a column that jaxflood reads, name it "
            "with --column NAME=HEADER."
        )


def _is_explained(
    header: str, layout: Layout, kinds: Collection[str], absent: Collection[str]
) -> bool:
    """Whether the column is harmless, is left out on request, or has a warning of its own."""
    is_term = re.search(_TERM, meanings.words(header))
    return bool(
        meanings.only_describes(header)
        or meanings.is_date(header)
        or is_switched_off(header, layout)
        or (is_term and "terms" not in kinds)
        or (re.search(_LOOKALIKES["floor_height"], key(header)) and "depths" not in kinds)
        or _remedy(header, layout, kinds, absent)
    )


def _is_measured(header: str, cells: pl.Series) -> bool:
    has_unit = (
        units.split_length(header).metres
        or units.split_ratio(header).is_percent
        or money.split_money(header).unit
    )
    texts = cells.unique().cast(pl.String).drop_nulls().str.strip_chars()
    are_numbers = texts.str.contains(r"^[-+\p{Sc}]?[\d.,eE+ -]*%?$").all()
    has_fraction = texts.str.contains(r"[.,]\d*[1-9]|%").any()
    return are_numbers and bool(has_unit or has_fraction)


def is_switched_off(header: str, layout: Layout) -> bool:
    """Whether the header names a column that the user has told us not to read."""
    return any(
        key(header) in column.keys | column.fallback_keys and layout.chosen.get(column.name) == ""
        for column in layout.columns
    )


def _remedy(
    header: str, layout: Layout, kinds: Collection[str], absent: Collection[str]
) -> str | None:
    """What to do about an unused column, or None if its header suggests nothing."""
    known = {column.name for column in layout.columns}
    for name, pattern in _LOOKALIKES.items():
        if name in absent and name in known and re.search(pattern, key(header)):
            return f"If it is the {name} column, add --column '{name}={header}'."
    for meaning in _MEANINGS:
        applies = any(kind in kinds for kind in meaning.kinds)
        if applies and re.search(rf"\b({meaning.words})\b", meanings.words(header)):
            return meaning.remedy.format(header=header)
    return None


def refuse_frequencies(rows: Rows, years: int, names: Collection[str] = ("weight", "rate")) -> None:
    """Refuse weights and rates, unless they only say that each of the `years` counts equally."""
    for name in names:
        if name not in rows.header_of:
            continue
        frequencies = rows.numbers(name)
        if name == "weight" and (frequencies == 1).all():
            continue
        rows.refuse(
            name,
            ~np.isclose(frequencies, 1 / years, rtol=0, atol=max(5e-3 / years, _SIX_PLACES)),
            f"is not 1 / {years:,} years",
            f"{_EQUAL_YEARS} If the column means something else, add --column {name}=none.",
        )
