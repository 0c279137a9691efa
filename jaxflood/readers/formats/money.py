"""Reads the currency and the scale, such as `£m` or `USD 000s`, that a header or title states."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from jaxflood.errors import InputError

CODES = (
    "GBP|EUR|USD|CHF|CAD|AUD|NZD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|BRL|"
    "MXN|SGD|HKD|KRW|IDR|THB|MYR|TWD|VND|BDT|PKR|NGN"
)
SIGNS = r"(?:US|AU?|CA?|NZ|HK|R)?[$£€¥₹]"
ONE_CURRENCY = "Convert every amount to one currency."
_CODE_OF_SIGN = {
    **{"£": "GBP", "€": "EUR", "₹": "INR", "ZŁ": "PLN", "KČ": "CZK", "R$": "BRL", "HK$": "HKD"},
    **{"US$": "USD", "A$": "AUD", "AU$": "AUD", "C$": "CAD", "CA$": "CAD", "NZ$": "NZD"},
}
_SHARED_SIGNS = {
    "$": {"USD", "CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "TWD"},
    "¥": {"JPY", "CNY"},
    "KR": {"SEK", "NOK", "DKK"},
}

SCALES = {
    **dict.fromkeys(["k", "thousand", "thousands", "tsd", "000", "000s", "1000s"], 1e3),
    **dict.fromkeys(["lakh", "lakhs"], 1e5),
    **dict.fromkeys(["m", "mm", "mn", "mln", "mil", "mill", "mio", "million", "millions"], 1e6),
    **dict.fromkeys(["crore", "crores"], 1e7),
    **dict.fromkeys(["bn", "bln", "mrd", "billion", "billions"], 1e9),
}
# These are scales only beside a currency: `Loss B` and `Loss 1000` may be just names.
_SCALES_OF_A_CURRENCY = {"t": 1e3, "1000": 1e3, "1000000": 1e6, "b": 1e9}
_SCALE_NAMES = {1e3: "thousands", 1e6: "millions", 1e9: "billions"}

# A code with a scale joined to it, as in kEUR, TEUR or USDm.
_GLUED = re.compile(rf"(?i)(?<![a-z])(k|m|bn|(?-i:T))?({CODES})(k|m|b|mn|bn|mm)?(?![a-z])")
_WORD = re.compile(rf"(?<![A-Za-z]){SIGNS}|[$£€¥₹]|[^\W_]+")
_CAMEL_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z]|000)")
_POWER = re.compile(r"(?i)(?<![a-z\d])(?:x ?)?(?:10\^|1e\+?0?)([369])(?!\d)")
_MULTIPLIER = re.compile(
    r"(?i)(?:(?<![a-z])x|[(\[]|(?<![a-z])in)[ _]?1((?:[,. ']?000){1,3})(?=[)\]]|$)"
)


class MoneyHeader(NamedTuple):
    name: str
    """The header without its unit."""
    currency: str | None
    """A code, or a sign that several currencies share."""
    scale: float

    @property
    def unit(self) -> str:
        """Such as "millions of GBP", or "" if none is stated."""
        scale = _SCALE_NAMES.get(self.scale, f"units of {self.scale:,.0f}")
        if self.scale == 1:
            return self.currency or ""
        return f"{scale} of {self.currency}" if self.currency else scale


@lru_cache(1 << 12)
def split_money(header: str) -> MoneyHeader:
    """The name, currency and scale in a header, in whatever order it gives them."""
    words = _words(header)
    is_currency = [bool(re.fullmatch(f"{CODES}|{SIGNS}", word.upper())) for word in words]
    currency = None
    scale = 1.0
    name: list[str] = []
    for place, word in enumerate(words):
        lower = word.lower()
        by_currency = any(is_currency[max(place - 1, 0) : place + 2])
        is_last = 0 < place == len(words) - 1
        if is_currency[place]:
            currency = currency_code(word)
        elif lower in SCALES and (by_currency or is_last or len(word) > 1):
            scale = SCALES[lower]
        elif lower in _SCALES_OF_A_CURRENCY and by_currency and _is_scale_here(word, header):
            scale = _SCALES_OF_A_CURRENCY[lower]
        else:
            name.append(word)
            continue
        if name and name[-1].lower() in ("in", "of"):
            name.pop()
    if currency is None and scale == 1:
        return MoneyHeader(header, None, 1.0)
    return MoneyHeader(" ".join(name), currency, scale)


def _is_scale_here(word: str, header: str) -> bool:
    """A bracket parts `B` from the currency in `Loss B (USD)`, but not in `Loss (USD B)`."""
    return not re.search(rf"{word}\s*[(\[]|[)\]]\s*{word}", header)


def _words(header: str) -> list[str]:
    """The words and currency signs of a header, with any power of ten written as a word."""
    by_zeros = {3: " thousands ", 6: " millions ", 9: " billions "}
    text = unicodedata.normalize("NFKC", header)
    text = _POWER.sub(lambda power: by_zeros[int(power[1])], text)
    text = _MULTIPLIER.sub(lambda factor: by_zeros[factor[1].count("0")], text)
    text = re.sub(r"(?<=\d)[,.'](?=000)|(?<=000)['\u2019](?=s)", "", text)
    text = _GLUED.sub(r" \1 \2 \3 ", _CAMEL_HUMP.sub(" ", text))
    return _WORD.findall(text)


def scale_in_title(title: str) -> str | None:
    """The scale that a title such as "Amounts in £000" states."""
    stated = split_money(title)
    has_cue = stated.currency or re.search(r"(?i)\bin (thousands|millions|billions|'?000)", title)
    return stated.unit if stated.scale != 1 and has_cue else None


def currency_code(written: str) -> str:
    """The code for a sign, unless several currencies share the sign."""
    written = written.upper().rstrip(".")
    return _CODE_OF_SIGN.get(written, written)


def is_code(currency: str) -> bool:
    return currency not in _SHARED_SIGNS


def may_be_same(first: str, second: str) -> bool:
    """Whether two codes or signs can stand for one currency."""
    return not _SHARED_SIGNS.get(first, {first}).isdisjoint(_SHARED_SIGNS.get(second, {second}))


def one_currency(stated: Iterable[str], source: str) -> str | None:
    """The code on which some codes and signs agree, if any gives one."""
    currencies = sorted(set(stated))
    if not all(may_be_same(first, second) for first in currencies for second in currencies):
        raise InputError(f"{source} has amounts in {' and '.join(currencies)}. {ONE_CURRENCY}")
    return next(filter(is_code, currencies), None)
