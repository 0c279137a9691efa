"""Numbers and tables as people read them, in a terminal or as HTML."""

import html
import math
import re
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import NamedTuple

from rich.cells import cell_len, set_cell_size

WIDTH = 80
MISSING = "-"
_SUFFIXES = ("", "k", "M", "B", "T")  # for each power of a thousand
_TRAILING_ZEROS = re.compile(r"\.0+(?!\d)|(\.\d*?[1-9])0+(?!\d)")

Notes = Sequence[tuple[str, str]]  # each a term, and what it means


def money(value: float | None, digits: int = 4) -> str:
    """An amount to some significant `digits`, such as 122.1M."""
    if value is None:
        return MISSING
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0:
        return "0"
    power_of_ten = math.floor(math.log10(abs(rounded)))
    if not -3 <= power_of_ten < 3 * len(_SUFFIXES):
        return f"{value:.{digits - 1}e}"
    thousands = max(power_of_ten // 3, 0)
    whole_digits = power_of_ten - 3 * thousands + 1
    decimals = max(digits - whole_digits, 0)
    return f"{rounded / 1000**thousands:.{decimals}f}{_SUFFIXES[thousands]}"


def starred(value: float | None, is_trusted: bool | None) -> str:
    """An estimate, with a star if it is known not to be trusted."""
    return f"{money(value)}*" if is_trusted is False else money(value)


def plain_money(value: float) -> str:
    """A chosen amount, such as a limit, with only the digits that it needs: 120M, or 120.05M."""
    return _TRAILING_ZEROS.sub(r"\1", money(value, digits=8))


def span(low: float | None, high: float | None, *, outwards: bool = False) -> str:
    """A range of money. A guaranteed one is rounded `outwards`, so that it still holds."""
    if low is None or high is None:
        return MISSING
    if outwards:
        low = _round(low, ROUND_FLOOR)
        high = _round(high, ROUND_CEILING)
    return f"{money(low)} - {money(high)}"


def _round(value: float, direction: str) -> float:
    # Twelve digits, so that the last bits of a sum do not turn 1M into 1.001M.
    return float(Context(prec=4, rounding=direction).create_decimal(f"{value:.12g}"))


def period(years: float) -> str:
    """A return period, such as 1,000."""
    return f"{years:,.7g}"


def percent(share: float) -> str:
    """A share with no needless digits, such as 99.5%."""
    return f"{share * 100:g}%"


def change(share: float | None) -> str:
    """A relative change with its sign, such as +2.5%."""
    return MISSING if share is None else f"{share:+z,.1%}"


def yes_or_no(answer: bool | None) -> str:
    return {True: "yes", False: "no", None: MISSING}[answer]


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def harmless(text: str) -> str:
    """The text with no character that could steer a terminal."""
    return "".join(map(_harmless_character, text))


def _harmless_character(character: str) -> str:
    if character.isprintable():
        return character
    return " " if character.isspace() else "?"


def printable(label: object, most: int = 28) -> str:
    """A user's label, in at `most` so many columns. Its end is kept: long ids differ there."""
    text = harmless("(none)" if label is None else str(label))
    if cell_len(text) <= most:
        return text
    end_width = most // 4
    start = set_cell_size(text, most - end_width - len("...")).rstrip()
    end = set_cell_size(text[::-1], end_width)[::-1].lstrip()
    return f"{start}...{end}"


class Panel(NamedTuple):
    """A table of ready text, with a heading and with notes that explain its columns."""

    heading: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Notes = ()
    glossary: Notes = ()
    """Further notes, which only a report has room for, and only a newcomer needs."""

    @classmethod
    def of_columns(cls, columns: Mapping[str, Sequence[str]]) -> "Panel":
        """From the cells under each header. A column with nothing in it is dropped."""
        filled = {header: cells for header, cells in columns.items() if set(cells) - {MISSING}}
        return cls(heading=[], header=list(filled), rows=list(zip(*filled.values(), strict=True)))

    def text(self) -> str:
        """The panel for a terminal."""
        lines = []
        for paragraph in self.heading:
            lines += textwrap.wrap(paragraph, WIDTH)
        if lines:
            lines.append("")
        lines += self._table_lines()
        if self.notes:
            lines.append("")
        for name, note in self.notes:
            lines += textwrap.wrap(f"{name}: {note}", WIDTH, subsequent_indent="  ")
        return "\n".join(lines)

    def _table_lines(self) -> Iterator[str]:
        """Columns are set to the right, and from one to four spaces apart as room allows."""
        columns = zip(self.header, *self.rows, strict=True)
        widths = [max(map(cell_len, column)) for column in columns]
        room = (WIDTH - sum(widths)) // (len(widths) - 1)
        gap = " " * max(min(room, 4), 1)
        rule = ["-" * width for width in widths]
        for row in (self.header, rule, *self.rows):
            cells = [_align_right(cell, width) for cell, width in zip(row, widths, strict=True)]
            yield gap.join(cells).rstrip()

    def html(self) -> str:
        """The panel for a notebook."""
        heading = "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in self.heading)
        header = _html_row("th", self.header)
        body = "".join(_html_row("td", row) for row in self.rows)
        table = f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
        notes = "".join(
            f'<p class="note"><b>{html.escape(name)}:</b> {html.escape(note)}</p>'
            for name, note in self.notes
        )
        return f'{heading}<div class="table">{table}</div>{notes}'


def _align_right(cell: str, width: int) -> str:
    """Unlike `str.rjust`, this allows for letters that are two columns wide."""
    return " " * (width - cell_len(cell)) + cell


def _html_row(tag: str, row: Sequence[str]) -> str:
    cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
    return f"<tr>{cells}</tr>"


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """A bar on standard error, if that is a terminal. Call it with the share that is done."""
    if not (shown and sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)  # it pulses until the first report
        yield lambda done: bar.update(task, completed=done, total=1)
