"""Columns that we do not use, though they look as if they would change the answer."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import polars as pl

from jaxflood.readers.formats.columns import FREQUENCIES, key
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table

# For an optional column that is absent, what it may be called.
_LOOKALIKES = {
    "subrisks": r"subrisk|^n$|^count$|buildings$",
    "deductible": r"deduct|^(loc)?ded\d|excess",
    "limit": r"limit",
    "probability": r"prob|chance|likelihood",
    "floor_height": r"floor(height|level|elev)|^floor$|^ff[eh]|flht|foundationh|threshold",
    "curve": r"curve|dmgfn|ddf",
    "damage_sd": r"sd$|std|sigma|dev|^var|^cv$|^cov$|spread",
    "currency": r"^(?!original).*currency",
}
_EQUAL_YEARS = "Every year counts equally, and every event once. Draw a catalogue of such years."
# For each kind of table, words in a header, and what to do if they mean what they seem to.
_MEANINGS = [
    ("hazard occurrence", r"rates?|freq\w*|return period|rp|ae?p|weight\w*|wt", _EQUAL_YEARS),
    ("portfolio", r"weight\w*|wt", "If it scales a risk, multiply the value and terms by it."),
    ("occurrence", r"prob\w*|count", _EQUAL_YEARS),
    (
        "hazard portfolio",
        r"correl\w*|corr|rho",
        "Risks are independent, unless --correlation gives one figure for all.",
    ),
    (
        "terms",
        r"share|particip\w*|coins\w*|ceded|cession|retention|signed line|percent complete",
        "If it is your share of each payment, add --column 'LocParticipation={}'.",
    ),
    (
        "hazard portfolio",
        r"\w*tivs?|(?<!soil )values?|val|sums? insured|tsi|contents?|^bi$|max damage",
        "If it is insured too, add it to the value, or use OED's columns, such as ContentsTIV.",
    ),
    (
        "terms",
        r"deductibles?|ded|limits?|attachment|franchise|excess",
        "Only one deductible and one limit apply, unless they are in OED's fields.",
    ),
    (
        "depths",
        r"curve",
        "A coverage's own curve is curve_contents or the like, beside OED's values.",
    ),
    ("depths", r"alpha|beta|damage|mdr", "With --vulnerability, damage comes from the curves."),
    (
        "depths",
        r"depth (sd|std)|(sd|std) depth",
        "Give a row, with its probability, to each depth.",
    ),
    ("depths", r"flood defen[cs]e height$|custom flood sop", "Let the depths allow for defences."),
    ("portfolio", r"loc (inception|expiry) date", "Every location is taken to be in force."),
]
_NOTHING = {"0", "-999", ""}
_NEUTRAL = r"share|particip|weight|complete|line"  # where 1 changes nothing


def _words(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z])(?=[A-Z][a-z])", " ", header)
    return " ".join(re.findall(r"[^\W_]+", spaced)).casefold()


def _matters(header: str, cells: pl.Series) -> bool:
    """Whether a column holds something other than a default."""
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
        return False
    texts = cells.unique().cast(pl.String).drop_nulls().str.replace(r"\.0+$", "")
    if re.search(_NEUTRAL, key(header)):
        return (texts.str.contains(r"\d") & ~texts.is_in(["1", "100%"])).any()
    return ((texts.str.contains(r"\d") | ("curve" in key(header))) & ~texts.is_in(_NOTHING)).any()


def unused(
    table: Table, kinds: Collection[str], absent: Collection[str], cells: pl.DataFrame | None = None
) -> Iterator[str]:
    """Warnings about `table`, which is of these `kinds`. Its `cells`, if read, may excuse some."""
    known = {column.name for column in table.layout.columns}
    for header in table.others:
        if any(
            key(header) in c.keys
            for c in table.layout.columns
            if table.layout.chosen.get(c.name) == ""
        ):
            continue
        if cells is not None and header in cells and not _matters(header, cells[header]):
            continue
        remedies = [
            f"If it is the {name} column, add --column '{name}={header}'."
            for name, pattern in _LOOKALIKES.items()
            if name in absent and name in known and re.search(pattern, key(header))
        ]
        remedies += [
            remedy
            for where, pattern, remedy in _MEANINGS
            if set(where.split()) & set(kinds) and re.search(rf"\b({pattern})\b", _words(header))
        ]
        if remedies and key(header) != "rateofexchange":
            yield f"{table.name}: column {header!r} is not used. " + remedies[0].replace(
                "{}", header
            )


def refuse_frequencies(rows: Rows, years: int) -> None:
    """A weight or a rate passes only if it says what a catalogue of `years` says already."""
    for name in (column.name for column in FREQUENCIES if column.name in rows.found):
        numbers = rows.numbers(name)
        if not (name == "weight" and (numbers == 1).all()):
            rows.refuse(
                name,
                ~np.isclose(numbers * years, 1, rtol=0, atol=5e-3),
                f"is not 1 / {years:,} years",
                f"{_EQUAL_YEARS} If the column means something else, add --column {name}=none.",
            )
