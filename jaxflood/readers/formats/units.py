"""The units that headers and titles state."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from jaxflood.errors import InputError

CURRENCY_CODES = "GBP|EUR|USD|CHF|CAD|AUD|NZD|JPY|CNY|INR|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|BRL"
CURRENCY_SUFFIX = rf"(?i)[\W_]({CURRENCY_CODES})\W*$"
FOOT = 0.3048
METRES = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["cm", "centimetres", "centimeters"], 0.01),
    **dict.fromkeys(["mm", "millimetres", "millimeters"], 0.001),
    **dict.fromkeys(["ft", "foot", "feet"], FOOT),
    **dict.fromkeys(["in", "inch", "inches"], FOOT / 12),
}
KNOWN = "m, cm, mm, ft or in"

_BREAK = r"(?:[\W_]+(?i:in[\W_]+)?|(?<=[a-z])(?=[A-Z]))"  # as in `depth (m)`, or `DepthFt`
_LENGTH = re.compile(rf"{_BREAK}((?i:{'|'.join(METRES)}))\W*$")
_RATIO = re.compile(rf"(?:\W*(%)|{_BREAK}(?i:(pct|perc|percent|percentage)|fraction|frac))\W*$")


@lru_cache(1 << 12)
def split_length(header: str) -> tuple[str, float | None]:
    """The header without its unit, and that unit in metres."""
    found = _LENGTH.search(header)
    return (header[: found.start()], METRES[found[1].lower()]) if found else (header, None)


@lru_cache(1 << 12)
def split_ratio(header: str) -> tuple[str, bool]:
    """The header without its unit, and whether it holds percentages."""
    found = _RATIO.search(header)
    return header[: found.start()] if found else header, "%" in header or bool(found and found[2])


def stated_length(header: str, titles: Iterable[str], source: str) -> float | None:
    """The unit of a column of depths, by its header or a title such as `#UNIT=feet`."""
    found = {split_length(header)[1]}
    for title in titles:
        if line := re.match(r"(?i)\s*#\s*units?\s*[=:\s]\s*(\w+)", title):
            if line[1].lower() not in METRES:
                raise InputError(f"{source}: the unit {line[1]!r} is not one of {KNOWN}.")
            found.add(METRES[line[1].lower()])
        elif line := re.search(r"(?i)\b(?:depths?|units?)\W+(?:are )?(?:in )?(\w+)", title):
            found.add(METRES.get(line[1].lower()))
    found.discard(None)
    if len(found) > 1:
        raise InputError(f"{source}: its titles and column {header!r} state two units. Keep one.")
    return next(iter(found), None)


def unstated_length(
    stated: Mapping[str, float | None], given: str | None
) -> tuple[float, list[str]]:
    """The unit of the places that state none, and warnings. Only metres go without saying."""
    if given is not None:
        if str(given).lower() not in METRES:
            raise InputError(f"--depth-unit must be one of {KNOWN}, not {given!r}.")
        return METRES[given.lower()], []
    silent = [place for place, unit in stated.items() if unit is None]
    spoken = {place: unit for place, unit in stated.items() if unit is not None}
    if not silent or not spoken:
        return 1.0, []
    remedy = "Give --depth-unit, as m or ft, or end the header with its unit, as in 'depth_m'."
    for place, unit in spoken.items():
        if unit != 1:
            raise InputError(
                f"What is the unit of {silent[0]}? It is not stated, and that of {place} is not "
                f"the metre. {remedy}"
            )
    return 1.0, [f"The unit of {silent[0]} is not stated, and is taken as the metre. {remedy}"]
