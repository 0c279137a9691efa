"""OED's peril codes, as sets held in the bits of an integer, and the locations they apply to."""

import re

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
_SINGLE_PERILS = dict.fromkeys(_GROUPS["AA1"].split())
_BITS = {code: 1 << position for position, code in enumerate(_SINGLE_PERILS)}
_BITS |= {name: sum({_BITS[code] for code in codes.split()}) for name, codes in _GROUPS.items()}
INLAND = _BITS["OO1"]
FLOODS = INLAND | _BITS["WSS"]
CHOICES = "ORF (river flood), OSF (surface flood) or WSS (storm surge)"
_NAME_THE_PERIL = f"Name the hazard table's peril with --peril, as {CHOICES}."
_COVERED = "LocPerilsCovered"


def parse(text: str | None) -> int:
    """The perils in a list of codes, or 0 if a code is unknown or there is none."""
    bits = 0
    for code in re.findall(r"\w+", (text or "").upper()):
        if code not in _BITS:
            return 0
        bits |= _BITS[code]
    return bits


def named(peril: str) -> int:
    """The perils that the option --peril names."""
    bits = parse(str(peril))
    if not bits:
        raise InputError(f"--peril takes an OED code, such as {CHOICES}, not {peril!r}.")
    return bits


def terms_apply(locations: Locations, peril: int, has_terms: np.ndarray) -> np.ndarray:
    """Those of the rows with terms whose LocPeril is the hazard table's peril, or is empty."""
    possible = np.asarray(peril or FLOODS)
    if _COVERED in locations:
        insured = _listed(locations, _COVERED, required=False) & possible
        possible = np.where(insured > 0, insured, possible)
    stated = locations["LocPeril"].is_not_null().to_numpy()
    listed = _listed(locations, "LocPeril", required=stated & has_terms)
    matching = np.where(stated, listed & possible, possible)
    applies = has_terms & (matching != 0)
    partly = applies & (matching != possible)
    locations.refuse(
        "LocPeril", partly, "gives terms for only some kinds of flood", _NAME_THE_PERIL
    )
    return applies


def covered(
    locations: Locations, peril: int, warnings: list[str], omitted: list[str]
) -> np.ndarray:
    """Whether each location is insured against the hazard table's peril."""
    everywhere = np.ones(locations.frame.height, bool)
    if _COVERED not in locations:
        if peril and "LocPeril" not in locations:
            warnings.append(
                f"--peril leaves out no risk, as the portfolio has no column {_COVERED}."
            )
        return everywhere
    if not peril:
        _warn_of_floods_not_covered(locations, warnings, omitted)
        return everywhere

    matching = _listed(locations, _COVERED, required=True) & peril
    insured = matching != 0
    remedy = f"Give --peril one code, such as {CHOICES}."
    partly = insured & (matching != peril)
    locations.refuse(_COVERED, partly, "covers only a part of the peril", remedy)
    if not insured.all():
        place = locations.place(_COVERED, ~insured, "lacks the peril")
        warnings.append(f"{place} They lose nothing.")
    return insured


def _warn_of_floods_not_covered(
    locations: Locations, warnings: list[str], omitted: list[str]
) -> None:
    """With no peril named, every location is taken as covered, which some may not be."""
    floods = _listed(locations, _COVERED, required=False) & FLOODS
    doubtful = (floods != np.bitwise_or.reduce(floods)) | (floods == 0)
    if doubtful.any():
        omitted.append("perils covered")
    else:
        doubtful = (floods & INLAND) != INLAND
    if doubtful.any():
        place = locations.place(_COVERED, doubtful, "leaves out some kinds of flood")
        warnings.append(f"{place} It is not applied. {_NAME_THE_PERIL}")


def _listed(locations: Locations, name: str, required: np.ndarray | bool) -> np.ndarray:
    """The perils in a column. Rows in which they are `required` must name some."""
    texts = locations[name].fill_null("")
    bits_of_text = {text: parse(text) for text in texts.unique()}
    bits = np.asarray(texts.replace_strict(bits_of_text, return_dtype=pl.Int64), np.int64)
    remedy = "Give OED's codes with semicolons, such as WW1;ORF."
    locations.refuse(name, (bits == 0) & required, "is empty or has an unknown code", remedy)
    return bits
