"""Which of a table's columns is which."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from jaxflood.errors import InputError
from jaxflood.readers.formats.columns import Column, key

TITLE_ROWS = 100


def distinct(headers: Sequence[str]) -> list[str]:
    """The headers, trimmed, and with repeats told apart by marks that matching ignores."""
    result: dict[str, None] = {}
    for header in map(str.strip, headers):
        while header in result:
            header += "'"
        result[header] = None
    return list(result)


def is_named(header: str) -> bool:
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

    def column(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def lacking(self, found: Collection[str]) -> list[str]:
        groups = map(str.split, self.required)
        return [group[0] for group in groups if not any(name in found for name in group)]

    def is_chosen(self, name: str, header: str) -> bool:
        return is_named(header) and key(header) == key(self.chosen[name])

    def candidates(self, headers: Sequence[str]) -> dict[str, list[str]]:
        """For each of our names, the headers that could be it."""
        headers = list(filter(is_named, headers))
        columns = {c.name: c for c in self.columns if self.chosen.get(c.name) != ""}
        picked = {
            name: [h for h in headers if h == wanted]
            or [h for h in headers if self.is_chosen(name, h)]
            for name, wanted in self.chosen.items()
            if name in columns
        }
        taken = {header for group in picked.values() for header in group}
        free = [header for header in headers if header not in taken]
        found = {
            name: picked.get(name)
            or [h for h in free if key(h) in column.keys]
            or [h for h in free if key(column.unitless(h)) in column.keys]
            for name, column in columns.items()
        }
        if self.role == "portfolio" and not found.get("risk_id"):  # elsewhere it may number rows
            found["risk_id"] = [h for h in free if key(h) == "id"]
        return {name: group for name, group in found.items() if group}

    def match(self, headers: Sequence[str], source: str) -> dict[str, str]:
        """The header of each column that the table has."""
        found = self.candidates(headers)
        form = self._form(found, source)
        unwanted = {name for other in self.forms for name in other} - set(form)
        found = {name: group for name, group in found.items() if name not in unwanted}
        for name, group in found.items():
            if len(group) > 1:
                raise InputError(
                    f"{source}: columns {group[0]!r} and {group[1]!r} could both be {name}. "
                    f"Remove one, or choose with --column {name}=HEADER."
                )
        if missing := self.lacking(found) + [name for name in form if name not in found]:
            listed = ", ".join(repr(h[:40]) for h in headers[:30] if is_named(h)) or "none"
            raise InputError(
                f"{source}: the {self.role} table has no column for {', '.join(missing)}. Its "
                f"columns are {listed}. Name the right one with --column {missing[0]}=HEADER."
                + "".join(f" {hint}" for name, hint in self.hints if name in missing)
            )
        return {name: group[0] for name, group in found.items()}

    def _form(self, found: Mapping[str, list[str]], source: str) -> tuple[str, ...]:
        forms = [form for form in self.forms if any(name in found for name in form)]
        forms = [form for form in forms if any(name in self.chosen for name in form)] or forms
        if len(forms) > 1:
            given = ", ".join(repr(found[n][0]) for form in forms for n in form if n in found)
            raise InputError(
                f"{source}: one thing is given in two ways, by {given}. Keep "
                f"{', or '.join(' and '.join(form) for form in forms)}, or choose with "
                f"{' or '.join(f'--column {form[0]}=HEADER' for form in forms)}."
            )
        return (*forms, *self.forms, ())[0]

    def header_row(self, rows: Sequence[Sequence[str]]) -> tuple[int, int]:
        """How many columns the likeliest header among `rows` names, and its position."""
        scores = [0]
        for row in rows:
            found = self.candidates(row)
            scores.append(len(found))
            if not self.lacking(found):
                return len(found), len(scores) - 2
        return max(scores), max(scores.index(max(scores)) - 1, 0)

    def check_titles(
        self, titles: Sequence[Sequence[str]], headers: Sequence[str], source: str
    ) -> None:
        """Refuse to pass over a row of data as though it were a title."""
        found = self.candidates(headers)
        for number, row in enumerate(titles, 1):
            cells = dict(zip(headers, row, strict=False))
            values = {
                self.column(name): cells.get(group[0], "").strip() for name, group in found.items()
            }
            needed = {c: cell for c, cell in values.items() if c.empty is None and not c.kept}
            figures = [cell for column, cell in values.items() if column.kind != "label"]
            figure = next(filter(None, figures or needed.values()), "")
            if all(needed.values()) and re.fullmatch(r"\W*\d[\d.,\seE+-]*\W*", figure):
                raise InputError(
                    f"{source}: row {number} looks like data, but the header is below it, in "
                    f"row {len(titles) + 1}. Move the header up, or remove the row."
                )
