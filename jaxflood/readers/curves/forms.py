"""The forms in which depth-damage curves are published, told apart by their headers."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from math import nan
from typing import NamedTuple, Self

from jaxflood.errors import InputError
from jaxflood.readers.formats import units
from jaxflood.readers.formats.columns import CURVE, DEPTH, MOMENTS, RISK, UNIT, Column, key, ratio
from jaxflood.readers.formats.header import Layout, is_named

_MEAN, _SD = MOMENTS
_COLUMNS = (
    replace(CURVE, synonyms=f"{CURVE.synonyms} ddf_id bldg_dmg_fn_id cont_dmg_fn_id inv_dmg_fn_id"),
    replace(DEPTH, synonyms=f"{DEPTH.synonyms} wd"),
    UNIT,
    replace(_MEAN, synonyms=f"{_MEAN.synonyms} damage mean damage_factor"),
    replace(_SD, synonyms=f"{_SD.synonyms} sd std stdev standard_deviation", empty=0.0),
)
WIDE = "column "  # followed by its header, the name of a column of damage ratios in a wide form
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)"


class DepthHeader(NamedTuple):
    """What a header such as `0.5m` says, in a table with a row for each curve."""

    depth: float
    unit: float | None
    """In metres, if it is stated."""
    is_hazus: bool


class MomentHeader(NamedTuple):
    """What a header such as `Europe_Std` says, in a table with a column for each curve."""

    curve: str
    is_sd: bool


def parse_depth_header(header: str) -> DepthHeader | None:
    text = header.strip().rstrip("'").casefold().replace("\u2212", "-")
    # Hazus writes minus four feet as ft04m or m4, plus four as ft04 or p4, and a half more as _5.
    hazus = re.fullmatch(r"ft(?P<feet>\d\dm?(?:[_. ]\d+)?m?)", text)
    hazus = hazus or re.fullmatch(r"(?P<feet>[mp]\d\d?(?:[_. ]\d+)?)", text)
    if hazus:
        feet = float(".".join(re.findall(r"\d+", hazus["feet"])))
        return DepthHeader(-feet if "m" in hazus["feet"] else feet, units.FOOT, is_hazus=True)
    plain = re.fullmatch(rf"(?P<number>{_NUMBER})\s*(?P<unit>[a-z]*)", text)
    if not plain or (plain["unit"] and plain["unit"] not in units.METRES):
        return None
    depth = float(plain["number"].replace(",", "."))
    return DepthHeader(depth, units.METRES.get(plain["unit"]), is_hazus=False)


def parse_moment_header(header: str) -> MomentHeader:
    name, _ = units.split_ratio(header)
    match = re.fullmatch(r"(?i)(?P<curve>.+?)[ _-]+(?:mean|(?P<sd>sd|std|stdev))", name)
    if not match:
        return MomentHeader(name, is_sd=False)
    return MomentHeader(match["curve"], is_sd=match["sd"] is not None)


class CurveLayout(Layout):
    """The three forms of a table of curves.

    The long form has a row for each point. The wide forms have a column for each curve (Delft-FIAT,
    physrisk), or a row for each curve (JRC, Hazus).
    """

    @classmethod
    def of(cls, chosen: Mapping[str, str]) -> Self:
        return cls(
            role="vulnerability",
            columns=_COLUMNS,
            required=("depth", "damage_mean"),
            chosen=chosen,
            hints=(("depth", "With a column for each curve, give the depths the header depth."),),
        )

    def column(self, name: str) -> Column:
        return ratio(name, empty=nan) if name.startswith(WIDE) else super().column(name)

    def candidates(self, headers: Sequence[str]) -> dict[str, list[str]]:
        matches = super().candidates(headers)
        headers = [header for header in headers if not _is_comment(header)]
        depth_headers = [header for header in headers if parse_depth_header(header)]
        if "depth" not in matches and _starts_with_depths(headers, depth_headers):
            matches["depth"] = [headers[0]]

        if "depth" not in matches:
            if len(depth_headers) < 2:
                return matches
            labels = {name: matches[name] for name in ("curve", "unit") if name in matches}
            return labels | _wide_columns(depth_headers)  # a row for each curve
        if "damage_mean" in matches:
            return matches  # the long form

        type_headers = [header for header in headers if key(header) == "type"]
        if type_headers:
            matches.setdefault("curve", type_headers)
        # This is a long form whose mean has another name, or a table of risks or floods.
        if "damage_sd" in matches or any(
            key(header) in RISK.keys | RISK.fallback_keys for header in headers
        ):
            return matches
        taken = {header for group in matches.values() for header in group}
        curve_headers = [header for header in headers if is_named(header) and header not in taken]
        return matches | _wide_columns(curve_headers)  # a column for each curve

    def lacking(self, found: Collection[str]) -> list[str]:
        return [] if any(name.startswith(WIDE) for name in found) else super().lacking(found)

    def match(self, headers: Sequence[str], source: str) -> dict[str, str]:
        matched = super().match(headers, source)
        for header in matched.values():
            if header.endswith("'") and is_named(header) and header[:-1] in headers:
                raise InputError(f"{source}: column {header[:-1]!r} is repeated. Keep one.")
        return matched

    def header_row(self, rows: Sequence[Sequence[str]]) -> tuple[int, int]:
        """How many columns the header names, and its position.

        It is the first whole header that has numbers below it, since a title may speak of depths.
        A row of numbers that fits under an earlier whole header is data, whatever lies between.
        """
        filled = {position: row for position, row in enumerate(rows) if "".join(row).strip()}
        rows_below = [*filled.values(), []][1:]
        whole_header: _Candidate | None = None
        header_span: set[int] = set()  # the cells that `whole_header` fills
        fallback = _Candidate(is_whole=False, columns=0, position=0)
        for (position, row), below in zip(filled.items(), rows_below, strict=True):
            matches = self.candidates([cell.strip() for cell in row])
            candidate = _Candidate(not self.lacking(matches), len(matches), position)
            if not whole_header and not candidate.is_whole and _names_over_numbers(row, below):
                return max(candidate.columns, 1), position
            if _is_comment(row[0].lstrip()) or not matches:
                continue

            span = {0} | {place for place, cell in enumerate(row) if cell.strip()}
            fits_under_header = span <= header_span
            if whole_header and fits_under_header and any(map(_is_number, row)):
                return whole_header.columns, whole_header.position
            if candidate.is_whole and _has_figures_below(matches, row, below):
                return candidate.columns, position
            if candidate.is_whole and not fits_under_header:
                whole_header = candidate
                header_span = span
            if candidate.is_likelier_than(fallback) and not any(map(parse_depth_header, row)):
                fallback = candidate
        return fallback.columns, fallback.position

    def check_titles(
        self, titles: Sequence[Sequence[str]], headers: Sequence[str], source: str
    ) -> None:
        """Refuse a row of data above the header, which is one with two numbers or more."""
        for number, row in enumerate(titles, 1):
            if sum(map(_is_number, row)) > 1:
                raise InputError(
                    f"{source}: row {number} looks like data, but the header is below it, in "
                    f"row {len(titles) + 1}. Move the header up, or remove the row."
                )


class _Candidate(NamedTuple):
    """A row that may be the header."""

    is_whole: bool
    """Whether it names every column that is needed."""
    columns: int
    position: int

    def is_likelier_than(self, other: "_Candidate") -> bool:
        return (self.is_whole, self.columns) > (other.is_whole, other.columns)


def _is_number(cell: str) -> bool:
    return re.fullmatch(_NUMBER, cell.strip()) is not None


def _is_comment(cell: str) -> bool:
    return cell.startswith("#")


def _wide_columns(headers: Sequence[str]) -> dict[str, list[str]]:
    return {WIDE + header: [header] for header in headers}


def _starts_with_depths(headers: Sequence[str], depth_headers: Sequence[str]) -> bool:
    """Whether the first column holds the depths, though it has no usual name for them."""
    if not headers or not re.search(r"(?i)^'*$|^unnamed: 0$|depth", headers[0]):
        return False
    # Curves may be numbered, but depths with units head the columns of the other wide form.
    return not any(re.search("[a-zA-Z]", header) for header in depth_headers)


def _names_over_numbers(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether names stand over a row of bare numbers, which is then no header of depths."""
    names = [cell for cell in row if cell.strip() and not parse_depth_header(cell)]
    if len(names) < 2 or any(_is_comment(name.lstrip()) for name in names):
        return False
    if not below or not below[0].strip():
        return False
    cells_below = [cell for cell in below if cell.strip()]
    return all(map(_is_number, cells_below)) and len(cells_below) <= len(names) + 1


def _has_figures_below(
    matches: Mapping[str, list[str]], row: Sequence[str], below: Sequence[str]
) -> bool:
    """Whether a number stands under the depth's header, or with no such column under any."""
    cell_under = dict(zip(map(str.strip, row), below, strict=False))
    headers = matches.get("depth") or [header for group in matches.values() for header in group]
    figure = rf"\s*{_NUMBER}\S*\s*"  # which may have a unit
    return any(re.fullmatch(figure, cell_under.get(header, "")) for header in headers)
