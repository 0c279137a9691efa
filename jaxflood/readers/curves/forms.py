"""The forms in which depth-damage curves are published, told apart by their headers."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from math import nan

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
CELLS = "column "  # with its header, the name of a column of damage ratios in a wide form
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)"


def depth_in(header: str) -> tuple[float, float | None, bool] | None:
    """The depth that heads a column, its unit, and whether the header is of Hazus's kind."""
    text = header.strip().rstrip("'").casefold().replace("\u2212", "-")
    if found := re.fullmatch(r"ft(\d\d)(m?)|([mp])(\d\d?)", text):
        below = "m" in (found[2], found[3])
        return float(found[1] or found[4]) * (-1 if below else 1), units.FOOT, True
    found = re.fullmatch(rf"({_NUMBER})\s*([a-z]*)", text)
    if found and (not found[2] or found[2] in units.METRES):
        return float(found[1].replace(",", ".")), units.METRES.get(found[2]), False
    return None


def moment_in(header: str) -> tuple[str, bool]:
    """The curve of a column such as `Europe_Std`, and whether that is its standard deviation."""
    name = units.split_ratio(header)[0]
    found = re.fullmatch(r"(?i)(.+?)[ _-]+(?:mean|(sd|std|stdev))", name)
    return (found[1], bool(found[2])) if found else (name, False)


def _heads(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether names stand over a row of bare numbers, which is then no header of depths."""
    names = [cell for cell in row if cell.strip() and not depth_in(cell)]
    numbers = [cell for cell in below if cell.strip()]
    if any(name.lstrip().startswith("#") for name in names) or len(names) < 2:
        return False
    bare = all(re.fullmatch(_NUMBER, cell.strip()) for cell in numbers)
    return bare and bool(numbers) and bool(below[0].strip()) and len(numbers) <= len(names) + 1


class CurveLayout(Layout):
    """Long; a column for each curve (Delft-FIAT, physrisk); or a row for each (JRC, Hazus)."""

    @classmethod
    def of(cls, chosen: Mapping[str, str]) -> "CurveLayout":
        hints = (("depth", "With a column for each curve, give the depths the header depth."),)
        return cls("vulnerability", _COLUMNS, ("depth", "damage_mean"), chosen, hints=hints)

    def column(self, name: str) -> Column:
        return ratio(name, empty=nan) if name.startswith(CELLS) else super().column(name)

    def candidates(self, headers: Sequence[str]) -> dict[str, list[str]]:
        found = super().candidates(headers)
        headers = [header for header in headers if not header.startswith("#")]
        across = [header for header in headers if depth_in(header)]
        first = headers[0] if headers else "-"
        if "depth" not in found and re.search(r"(?i)^'*$|^unnamed: 0$|depth", first):
            # Curves may be numbered, but depths with units head the columns of the other form.
            with_units = any(re.search("[a-zA-Z]", header) for header in across)
            found |= {} if with_units else {"depth": [first]}
        if "depth" not in found:
            kept = {name: found[name] for name in ("curve", "unit") if name in found}
            return kept | {CELLS + h: [h] for h in across} if len(across) > 1 else found
        if "damage_mean" in found:
            return found
        if "curve" not in found and (kind := [h for h in headers if key(h) == "type"]):
            found["curve"] = kind
        taken = {header for group in found.values() for header in group}
        # This is a long form whose mean has another name, or a table of risks or floods.
        if "damage_sd" in found or any(key(header) in RISK.keys for header in headers):
            return found
        return found | {CELLS + h: [h] for h in headers if is_named(h) and h not in taken}

    def lacking(self, found: Collection[str]) -> list[str]:
        return [] if any(name.startswith(CELLS) for name in found) else super().lacking(found)

    def match(self, headers: Sequence[str], source: str) -> dict[str, str]:
        found = super().match(headers, source)
        for header in found.values():
            if header.endswith("'") and is_named(header) and header[:-1] in headers:
                raise InputError(f"{source}: column {header[:-1]!r} is repeated. Keep one.")
        return found

    def header_row(self, rows: Sequence[Sequence[str]]) -> tuple[int, int]:
        """The first whole header that has numbers below it, since a title may speak of depths.

        A row of numbers that fits under an earlier whole header is data, whatever lies between.
        """
        filled = [(i, row) for i, row in enumerate(rows) if "".join(row).strip()]
        best, whole, spanned = (0, 0, 0), (0, 0), set[int]()
        for (position, row), (_, below) in zip(filled, [*filled[1:], (0, [])], strict=False):
            found = self.candidates([cell.strip() for cell in row])
            if not whole[0] and self.lacking(found) and _heads(row, below):
                return max(len(found), 1), position
            if row[0].lstrip().startswith("#") or not found:
                continue
            places = {0} | {i for i, cell in enumerate(row) if cell.strip()}
            if places <= spanned and any(re.fullmatch(_NUMBER, cell.strip()) for cell in row):
                return whole
            if not self.lacking(found) and not places <= spanned:
                whole, spanned = (len(found), position), places
            cells = dict(zip(map(str.strip, row), below, strict=False))
            figures = found.get("depth") or [h for group in found.values() for h in group]
            numeric = any(re.fullmatch(rf"\s*{_NUMBER}\S*\s*", cells.get(h, "")) for h in figures)
            if not self.lacking(found) and numeric:
                return len(found), position
            if not any(depth_in(cell) for cell in row):
                best = max(best, (not self.lacking(found), len(found), -position))
        return best[1], -best[2]

    def check_titles(
        self, titles: Sequence[Sequence[str]], headers: Sequence[str], source: str
    ) -> None:
        """Rows of data above the header are those with two numbers or more."""
        for number, row in enumerate(titles, 1):
            if sum(bool(re.fullmatch(_NUMBER, cell.strip())) for cell in row) > 1:
                raise InputError(
                    f"{source}: row {number} looks like data, but the header is below it, in "
                    f"row {len(titles) + 1}. Move the header up, or remove the row."
                )
