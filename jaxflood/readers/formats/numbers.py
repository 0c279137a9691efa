"""Numbers as people write them."""

from collections.abc import Sequence

import polars as pl

from jaxflood.readers.formats.units import CURRENCY_CODES

_CURRENCY = rf"(?:US|AU?|CA?|NZ|HK|R)?\p{{Sc}}|{CURRENCY_CODES}|kr\.?|zł|Kč"
_EMPTY = ["", "NA"]  # NA is how R writes an empty cell
_GROUPS = {".": r"[, '\u2019]", ",": r"[. '\u2019]"}


def tidy(text: pl.Series) -> pl.Series:
    """Trimmed text with plain digits and spaces, or null for an empty cell."""
    text = text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True).str.strip_chars()
    return text.set(text.is_in(_EMPTY).fill_null(False), None)


def currency(text: pl.Series) -> pl.Series:
    return text.str.extract(_CURRENCY, 0)


def parse(text: pl.Series, mark: str, *, money: bool, ratio: bool) -> pl.Series:
    """The numbers in tidy text with decimal `mark`, or null where there is none."""
    if money:
        text = text.str.replace(rf"^(?:{_CURRENCY}) *| *(?:{_CURRENCY})$", "")
    percent = text.str.ends_with("%") & ratio
    if ratio:
        text = text.str.replace(" *%$", "")
    group = _GROUPS[mark]
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d*"
    valid = text.str.contains(rf"^[+-]?(?:{whole})(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?$|^(?i)inf")
    plain = text.str.replace_all(group, "").str.replace(mark, ".", literal=True)
    # Shifting the exponent makes 7% exactly 0.07, which dividing by 100 need not.
    plain = (plain + "e-2").zip_with(percent, plain)
    return plain.cast(pl.Float64, strict=False).set(~valid.fill_null(False), None)


def has_mark(text: pl.Series) -> pl.Series:
    return text.str.contains("[.,\uff0e\uff0c]").fill_null(False)


def decimal_mark(columns: Sequence[pl.Series]) -> str | None:
    """The decimal mark, if some number can be read in only one way."""
    for rows in (100, None) if columns else ():  # the first few nearly always settle it
        text = pl.concat([column[:rows] for column in columns])
        if (text := text.filter(has_mark(text))).is_empty():
            continue
        text = tidy(text)
        point, comma = (parse(text, m, money=True, ratio=True).is_not_null() for m in ".,")
        votes = {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark])
    return None
