"""OED's peril codes, as sets held in the bits of an integer."""

import re
from functools import reduce
from operator import or_

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.locations import Locations

_GROUPS = {
    "OO1": "ORF OSF",
    "WW1": "WTC WEC WSS",
    "WW2": "WTC WEC",
    "QQ1": "QEQ QFF QTS QSL QLS QLF",
    "XX1": "XSL XTD XHL XLT",
    "ZZ1": "ZSN ZIC ZFZ ZST",
    "XZ1": "XSL XTD XHL XLT ZSN ZIC ZFZ ZST",
    "BB1": "BBF BSK",
    "CC1": "CSB CPD",
    "MM1": "MNT MTR",
    "VV1": "VVA VVE VVL",
    "GG1": "XCH",
    "PP1": "PNF",
}
_GROUPS["AA1"] = " ".join([*_GROUPS.values(), "BFR SBU SSD"])
_BITS = {code: 1 << i for i, code in enumerate(dict.fromkeys(_GROUPS["AA1"].split()))}
_BITS |= {name: sum({_BITS[code] for code in codes.split()}) for name, codes in _GROUPS.items()}
INLAND, FLOODS = _BITS["OO1"], _BITS["OO1"] | _BITS["WSS"]
CHOICES = "ORF (river flood), OSF (surface flood) or WSS (storm surge)"


def parse(text: str | None) -> int:
    """0 if a code is unknown, or there is none."""
    codes = re.findall(r"\w+", (text or "").upper())
    return reduce(or_, map(_BITS.__getitem__, codes), 0) if _BITS.keys() >= set(codes) else 0


def named(peril: str) -> int:
    if not (bits := parse(str(peril))):
        raise InputError(f"--peril takes an OED code, such as {CHOICES}, not {peril!r}.")
    return bits


def listed(locations: Locations, name: str, checked: np.ndarray | bool) -> np.ndarray:
    """The perils in a column. Rows that are `checked` must name some."""
    texts = locations[name].fill_null("")
    known = {text: parse(text) for text in texts.unique()}
    bits = np.asarray(texts.replace_strict(known, return_dtype=pl.Int64), np.int64)
    remedy = "Give OED's codes with semicolons, such as WW1;ORF."
    locations.refuse(name, (bits == 0) & checked, "is empty or has an unknown code", remedy)
    return bits
