"""Parses numbers as people write them, with separators, currencies, scales and percent signs."""

from collections.abc import Sequence
from math import log10

import polars as pl

from jaxflood.readers.formats.money import CODES, SCALES

_CURRENCY = rf"(?:US|AU?|CA?|NZ|HK|R)?\p{{Sc}}|{CODES}|kr\.?|zł|Kč"
_EXPONENTS = {word: f"e{log10(scale):.0f}" for word, scale in SCALES.items() if word.isalpha()}
_EXPONENTS["b"] = "e9"
_SCALE = rf"(?i) *({'|'.join(_EXPONENTS)})\.?$"
_EMPTY = ["", "NA"]  # NA is how R writes an empty cell
# For each decimal mark, what may separate the thousands.
_GROUP_SEPARATORS = {".": r"[, '\u2019]", ",": r"[. '\u2019]"}


def tidy(text: pl.Series) -> pl.Series:
    """Trimmed text with plain digits and spaces, or null for an empty cell."""
    text = text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True).str.strip_chars()
    return text.set(text.is_in(_EMPTY).fill_null(False), None)


def currency(text: pl.Series) -> pl.Series:
    """The currency sign or code in each cell, or null."""
    return text.str.extract(_CURRENCY, 0)


def has_scale(text: pl.Series) -> pl.Series:
    """Whether each amount has a scale of its own, as `£1.5m` has."""
    return _without_currency(text).str.contains(_SCALE).fill_null(False)


def _without_currency(text: pl.Series) -> pl.Series:
    return text.str.replace(rf"^(?:{_CURRENCY}) *| *(?:{_CURRENCY})$", "")


def _scale_as_exponent(text: pl.Series) -> pl.Series:
    """`1.5m` as `1.5e6`."""
    word = text.str.extract(_SCALE)
    if word.null_count() == len(word):
        return text
    exponent = word.str.to_lowercase().replace(_EXPONENTS).fill_null("")
    return text.str.replace(_SCALE, "") + exponent


def parse(text: pl.Series, mark: str, *, money: bool, ratio: bool) -> pl.Series:
    """The numbers in tidy text with decimal `mark`, or null where there is none."""
    if money:
        text = _scale_as_exponent(_without_currency(text))
    percent = text.str.ends_with("%") & ratio
    if ratio:
        text = text.str.replace(" *%$", "")
    group = _GROUP_SEPARATORS[mark]
    thousands = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+"  # 1,234,567
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"  # 12,34,567
    number = rf"[+-]?(?:{thousands}|{lakhs}|\d*)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    valid = text.str.contains(rf"^{number}$|^(?i)(inf|-?nan$)")
    plain = text.str.replace_all(group, "").str.replace(mark, ".", literal=True)
    # Shifting the exponent makes 7% exactly 0.07, which dividing by 100 need not.
    plain = (plain + "e-2").zip_with(percent, plain)
    return plain.cast(pl.Float64, strict=False).set(~valid.fill_null(False), None)


def has_mark(text: pl.Series) -> pl.Series:
    """Whether each cell holds a point or a comma."""
    return text.str.contains("[.,\uff0e\uff0c]").fill_null(False)


def decimal_mark(columns: Sequence[pl.Series]) -> str | None:
    """The decimal mark, if some number can be read in only one way."""
    if not columns:
        return None
    first_rows = [column[:100] for column in columns]  # these nearly always settle it
    return _vote_on_mark(first_rows) or _vote_on_mark(columns)


def _vote_on_mark(columns: Sequence[pl.Series]) -> str | None:
    text = pl.concat(columns)
    text = text.filter(has_mark(text))
    if text.is_empty():
        return None
    text = tidy(text)
    reads_with_point = parse(text, ".", money=True, ratio=True).is_not_null()
    reads_with_comma = parse(text, ",", money=True, ratio=True).is_not_null()
    point_votes = int((reads_with_point & ~reads_with_comma).sum())
    comma_votes = int((reads_with_comma & ~reads_with_point).sum())
    if point_votes == comma_votes == 0:
        return None
    return "." if point_votes >= comma_votes else ","
