"""Finds the header row of a table, and matches its headers to the columns that we know."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import inf

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import Column, key

TITLE_ROWS = 100  # the header must be among this many rows at the top
# The tables whose columns `--column` can name.
_NAMED_BY_OPTION = ("hazard", "portfolio", "vulnerability", "occurrence", "loss", "map")
_LOOKS_NUMERIC = re.compile(r"\W*\d[\d.,\seE+-]*\W*")


def distinct(headers: Sequence[str]) -> list[str]:
    """The headers, trimmed, and with repeats told apart by marks that matching ignores."""
    unique: dict[str, None] = {}
    for header in map(str.strip, headers):
        while header in unique:
            header += "'"
        unique[header] = None
    return list(unique)


def is_named(header: str) -> bool:
    """Whether a header is more than a blank, which `distinct` may have marked."""
    return bool(header.strip("'"))


@dataclass(frozen=True)
class Layout:
    """The schema of one kind of table: the columns that it may have."""

    role: str
    columns: tuple[Column, ...]
    required: tuple[str, ...]
    """Each is a name, or several with spaces between them, of which any one will do."""
    chosen: Mapping[str, str]
    """The user's header for some of our names, or "" where the table has no such column."""
    forms: tuple[tuple[str, ...], ...] = ()
    """Sets of columns that say one thing in different ways. The table has just one, whole."""
    hints: tuple[tuple[str, str], ...] = ()
    """What else to say if a column is missing."""
    deepest: float = inf
    """In metres, the greatest depth that can be a flood's, and not a map's mark for no data."""

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def lacking(self, present: Collection[str]) -> list[str]:
        """The required columns that are not among the names `present`."""
        alternatives = [requirement.split() for requirement in self.required]
        return [names[0] for names in alternatives if not any(name in present for name in names)]

    def is_chosen(self, name: str, header: str) -> bool:
        """Whether this is the header that the user chose for the column `name`."""
        return is_named(header) and key(header) == key(self.chosen[name])

    def candidates(self, headers: Sequence[str]) -> dict[str, list[str]]:
        """For each of our names, the headers that could be it."""
        headers = list(filter(is_named, headers))
        columns = {
            column.name: column for column in self.columns if self.chosen.get(column.name) != ""
        }
        picked = {name: self._picked(name, headers) for name in self.chosen if name in columns}
        taken = {header for group in picked.values() for header in group}
        free = [header for header in headers if header not in taken]
        candidates = {
            name: picked.get(name) or _recognised(column, free) for name, column in columns.items()
        }
        # In other tables, a column `id` may only number the rows.
        if self.role == "portfolio" and not candidates.get("risk_id"):
            candidates["risk_id"] = [header for header in free if key(header) == "id"]
        # In ORD's table of occurrences, Period is the catalogue's year, and Year is part of a date.
        years = candidates.get("year", ())
        if self.role == "occurrence" and sorted(map(key, years)) == ["period", "year"]:
            candidates["year"] = [header for header in years if key(header) == "period"]
        return {name: group for name, group in candidates.items() if group}

    def _picked(self, name: str, headers: Sequence[str]) -> list[str]:
        """The headers that the user's choice for a column could mean."""
        exact = [header for header in headers if header == self.chosen[name]]
        return exact or [header for header in headers if self.is_chosen(name, header)]

    def match(self, headers: Sequence[str], source: str) -> dict[str, str]:
        """The header of each column that the table has. `source` names the table in errors."""
        candidates = self.candidates(headers)
        form = self._form(candidates, source)
        other_forms = {name for other in self.forms for name in other} - set(form)
        matched = {}
        for name, group in candidates.items():
            if name in other_forms:
                continue
            if len(group) > 1:
                raise InputError(
                    f"{source}: columns {group[0]!r} and {group[1]!r} could both be {name}. "
                    f"Remove one, or choose with --column {name}=HEADER."
                )
            matched[name] = group[0]
        missing = self.lacking(matched) + [name for name in form if name not in matched]
        if missing:
            raise self._missing_error(missing, headers, source)
        return matched

    def _missing_error(self, missing: list[str], headers: Sequence[str], source: str) -> InputError:
        shown = [repr(header[:40]) for header in headers[:30] if is_named(header)]
        listed = ", ".join(shown) or "none"
        hints = "".join(f" {hint}" for name, hint in self.hints if name in missing)
        remedy = f"Give the right one the header {missing[0]}."
        if self.role in _NAMED_BY_OPTION:
            remedy = f"Name the right one with --column {missing[0]}=HEADER."
        return InputError(
            f"{source}: the {self.role} table has no column for {', '.join(missing)}. Its "
            f"columns are {listed}. {remedy}{hints}"
        )

    def _form(self, candidates: Mapping[str, list[str]], source: str) -> tuple[str, ...]:
        """The one of `forms` that the table uses, or the first if it shows none."""
        present = [form for form in self.forms if any(name in candidates for name in form)]
        chosen = [form for form in present if any(name in self.chosen for name in form)]
        forms = chosen or present
        if not forms:
            return self.forms[0] if self.forms else ()
        if len(forms) > 1:
            names = [name for form in forms for name in form if name in candidates]
            headers = ", ".join(repr(candidates[name][0]) for name in names)
            ways = ", or ".join(" and ".join(form) for form in forms)
            flags = " or ".join(f"--column {form[0]}=HEADER" for form in forms)
            raise InputError(
                f"{source}: one thing is given in two ways, by {headers}. Keep {ways}, "
                f"or choose with {flags}."
            )
        return forms[0]

    def header_row(self, rows: Sequence[Sequence[str]]) -> tuple[int, int]:
        """How many columns the likeliest header among `rows` names, and its position.

        It is the first row with all the required columns, or else the first with the most.
        """
        best_count = 0
        best_position = 0
        for position, row in enumerate(rows):
            candidates = self.candidates(row)
            if not self.lacking(candidates):
                return len(candidates), position
            if len(candidates) > best_count:
                best_count = len(candidates)
                best_position = position
        return best_count, best_position

    def check_titles(
        self, titles: Sequence[Sequence[str]], headers: Sequence[str], source: str
    ) -> None:
        """Refuse to pass over a row of data as though it were a title."""
        header_of = {
            self.column(name): group[0] for name, group in self.candidates(headers).items()
        }
        for number, row in enumerate(titles, 1):
            by_header = dict(zip(headers, row, strict=False))
            cells = {
                column: by_header.get(header, "").strip() for column, header in header_of.items()
            }
            if _looks_like_data(cells):
                raise InputError(
                    f"{source}: row {number} looks like data, but the header is below it, in "
                    f"row {len(titles) + 1}. Move the header up, or remove the row."
                )


def _recognised(column: Column, headers: Sequence[str]) -> list[str]:
    """The headers that are names of the column; failing that, with a unit; and then fallbacks."""
    for keys in (column.keys, column.fallback_keys):
        plain = [header for header in headers if key(header) in keys]
        matches = plain or [header for header in headers if key(column.unitless(header)) in keys]
        if matches:
            return matches
    return []


def _looks_like_data(cells: Mapping[Column, str]) -> bool:
    """Whether a row fills every column that needs a value, and its first figure is a number."""
    needed = [cell for column, cell in cells.items() if column.empty is None and not column.kept]
    figures = [cell for column, cell in cells.items() if column.kind != "label"]
    first_figure = next(filter(None, figures or needed), "")
    return all(needed) and _LOOKS_NUMERIC.fullmatch(first_figure) is not None
