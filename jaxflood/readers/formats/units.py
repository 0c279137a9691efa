"""Reads the units of length and ratio that headers and titles state."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from jaxflood.errors import InputError
from jaxflood.readers.formats import money

CURRENCY_SUFFIX = rf"(?i)[\W_]({money.CODES})\W*$"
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
_RATIO = re.compile(
    rf"(?:\W*%|{_BREAK}(?i:(?P<percent>pct|perc|percent|percentage)|fraction|frac))\W*$"
)
_UNIT_DIRECTIVE = re.compile(r"(?i)\s*#\s*units?\s*[=:\s]\s*(\w+)")  # as in `#UNIT=feet`
_UNIT_IN_PROSE = re.compile(r"(?i)\b(?:depths?|units?)\W+(?:are )?(?:in )?(\w+)")


class LengthHeader(NamedTuple):
    name: str
    metres: float | None
    """The length of the unit, if the header states one."""


class RatioHeader(NamedTuple):
    name: str
    is_percent: bool


@lru_cache(1 << 12)
def split_length(header: str) -> LengthHeader:
    """The header without its unit, and that unit in metres."""
    suffix = _LENGTH.search(header)
    if suffix is None:
        return LengthHeader(header, None)
    return LengthHeader(header[: suffix.start()], METRES[suffix[1].lower()])


@lru_cache(1 << 12)
def split_ratio(header: str) -> RatioHeader:
    """The header without its unit, and whether it holds percentages."""
    has_sign = "%" in header
    suffix = _RATIO.search(header)
    if suffix is None:
        return RatioHeader(header, has_sign)
    return RatioHeader(header[: suffix.start()], has_sign or bool(suffix["percent"]))


def length_name(metres: float) -> str:
    """The short name of a unit of length."""
    return next(name for name, length in METRES.items() if length == metres)


def stated_length(header: str, titles: Iterable[str], source: str) -> float | None:
    """The unit of a column of depths, in metres, by its header or a title such as `#UNIT=feet`."""
    stated = {_unit_in_title(title, source) for title in titles}
    stated.add(split_length(header).metres)
    stated.discard(None)
    if len(stated) > 1:
        raise InputError(f"{source}: its titles and column {header!r} state two units. Keep one.")
    return next(iter(stated), None)


def _unit_in_title(title: str, source: str) -> float | None:
    directive = _UNIT_DIRECTIVE.match(title)
    if directive:
        unit = directive[1]
        if unit.lower() not in METRES:
            raise InputError(f"{source}: the unit {unit!r} is not one of {KNOWN}.")
        return METRES[unit.lower()]
    mention = _UNIT_IN_PROSE.search(title)
    return METRES.get(mention[1].lower()) if mention else None


def unstated_length(
    stated: Mapping[str, float | None], depth_unit: str | None
) -> tuple[float, list[str]]:
    """The unit, in metres, of the places that state none, and warnings.

    Without the option `depth_unit` it is the metre, unless some place states another unit.
    """
    if depth_unit is not None:
        if str(depth_unit).lower() not in METRES:
            raise InputError(f"--depth-unit must be one of {KNOWN}, not {depth_unit!r}.")
        return METRES[depth_unit.lower()], []
    unstated = [place for place, unit in stated.items() if unit is None]
    if len(unstated) in (0, len(stated)):
        return 1.0, []
    remedy = "Give --depth-unit, as m or ft, or end the header with its unit, as in 'depth_m'."
    for place, unit in stated.items():
        if unit is not None and unit != 1:
            raise InputError(
                f"What is the unit of {unstated[0]}? It is not stated, and that of {place} is not "
                f"the metre. {remedy}"
            )
    return 1.0, [f"The unit of {unstated[0]} is not stated, and is taken as the metre. {remedy}"]
