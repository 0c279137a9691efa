"""Warn of the columns of an OED table that are not read, though they may bear on a payment."""

import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches

import polars as pl

from jaxflood.readers.formats import meanings
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.table import Table

# Every other column of a table of treaties or of scopes is a term or a filter.
IDLE = ("OEDVersion", "OriginalCurrency", "RateOfExchange")
_OF_TREATIES = ("reinsurance", "scope")
_LOOKS_LIKE_A_TERM = re.compile(r"(?i)(?!flexi).*(ded(?!percent)|limit|attachment|participation)")
_MARKET_WORDS = re.compile(r"\b(share|line|xs|excess|retention|franchise|coins\w*|ceded|order)\b")
_IN_FORCE = re.compile(r"\b(status|expiry)\b")  # a policy may be cancelled, or have run out
_SIMILARITY = 0.9  # of a header that is taken to be misspelt
_EMPTY = ("", "0", "0.0")


def doubtful_headers(table: Table) -> list[str]:
    """Those whose cells decide whether to warn."""
    if table.layout.role in _OF_TREATIES:
        return [header for header in table.others if key(header) not in map(key, IDLE)]
    return [header for header in table.others if _may_matter(header, table)]


def _may_matter(header: str, table: Table) -> bool:
    words = meanings.words(header)
    if table.layout.role == "account" and _IN_FORCE.search(words):
        return True
    return bool(_MARKET_WORDS.search(words) or _meant(header, table))


def filled_headers(table: Table, frames: Sequence[pl.DataFrame]) -> list[str]:
    """The doubtful ones that hold anything."""
    return [
        header
        for header in doubtful_headers(table)
        if any(_is_filled(frame[header]) for frame in frames)
    ]


def unread_warnings(table: Table, filled: Sequence[str]) -> Iterator[str]:
    headers = [
        header for header in table.others if header in filled or _LOOKS_LIKE_A_TERM.match(header)
    ]
    if not headers:
        return
    warning = f"{table.name}: these columns are not applied: {', '.join(map(repr, headers))}."
    for header in headers:
        meant = _meant(header, table)
        if meant:
            warning += f" Is {header!r} meant for {meant}?"
    yield warning


def _meant(header: str, table: Table) -> str | None:
    """The absent column whose name the header nearly is."""
    absent = {
        key(column.name): column.name
        for column in table.layout.columns
        if column.name not in table.header_of
    }
    matches = get_close_matches(key(header), absent, n=1, cutoff=_SIMILARITY)
    return absent[matches[0]] if matches else None


def _is_filled(cells: pl.Series) -> bool:
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
        return False
    return not cells.cast(pl.String).str.strip_chars().drop_nulls().is_in(_EMPTY).all()
