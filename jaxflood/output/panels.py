"""The tables of a result's levels, given losses and segments, as people read them."""

from collections.abc import Iterator

from jaxflood.options import REINSURED
from jaxflood.output.rows import Row, Rows, headline_period
from jaxflood.output.text import MISSING, Panel, money, period, printable, span, starred

LABEL_WIDTH = 32
LEAST_BENEFIT_SHOWN = -10  # below this share, the segments' sum is too near 0 to compare with
_NEGATIVE = (
    "no error, since levels do not add. Where segments flood in different years, the whole has a "
    "large loss more often than any one of them."
)


def level_cells(row: Row, *, outwards: bool) -> list[str]:
    """A return level's estimate, and its interval."""
    return [
        _aligned(starred(row["estimate"], row["estimate_trusted"])),
        span(row["interval_lower"], row["interval_upper"], outwards=outwards),
    ]


def tvar_cells(row: Row, *, bracketed: bool) -> list[str]:
    """A TVaR's estimate, and any bracket on its mean."""
    cells = [_aligned(starred(row["tvar_estimate"], row["tvar_trusted"]))]
    if bracketed:
        cells.append(span(row["tvar_lower"], row["tvar_upper"], outwards=True))
    return cells


def _aligned(amount: str) -> str:
    """With a space where it has no star, so that the digits of a column line up."""
    return amount if amount.endswith("*") else f"{amount} "


def losses(rows: Rows, curve: str, bracketed: bool) -> Panel:
    """The return period of each loss that the user asked about."""
    header = [f"Loss ({curve.upper()})", "Return period"]
    if bracketed:
        header.append("Bracket")
    cells = []
    for row in rows:
        line = [money(row["loss"]), _years(row["return_period"])]
        if bracketed:
            shortest = _years(row["return_period_lower"])
            longest = _years(row["return_period_upper"])
            line.append(f"{shortest} - {longest}")
        cells.append(line)
    notes = []
    if any("never" in cell for line in cells for cell in line):
        notes.append(("never", "beyond this run's years."))
    glossary = [("Return period", "1 / the yearly chance of this loss or more.")]
    return Panel(heading=[], header=header, rows=cells, notes=notes, glossary=glossary)


def _years(return_period: float | None) -> str:
    return "never" if return_period is None else period(float(f"{return_period:.4g}"))


def segments(
    rows: Rows, benefit: Rows, *, by: str, whose: str, interval: str, outwards: bool
) -> Iterator[Panel]:
    """Each segment's level at one period, and then the `benefit` of diversification at all.

    `whose` names their perspective. Any figures after treaties follow, in tables of their own.
    """
    headline = _headline_position(benefit)
    level = f"{period(benefit[headline]['return_period'])}-year level "
    header = [printable(by, LABEL_WIDTH), "Average loss", level, interval]
    cells = [
        [
            printable(row["segment"], LABEL_WIDTH),
            money(row["aal"]),
            *level_cells(row["levels"][headline], outwards=outwards),
        ]
        for row in rows
    ]
    yield Panel(heading=[f"Each segment, {whose}"], header=header, rows=cells)
    yield _diversification(benefit)

    for perspective in REINSURED:
        if perspective in rows[0]:
            cells = [
                [
                    printable(row["segment"], LABEL_WIDTH),
                    money(row[perspective]["aal"]),
                    _aligned(money(row[perspective]["levels"][headline]["estimate"])),
                ]
                for row in rows
            ]
            heading = [f"Each segment, {perspective} (estimates)"]
            yield Panel(heading=heading, header=header[:3], rows=cells)


def _headline_position(benefit: Rows) -> int:
    """Where the headline period is, or the first if none has an answer."""
    periods = [row["return_period"] for row in benefit]
    years = headline_period([row["return_period"] for row in benefit if row["whole"] is not None])
    return 0 if years is None else periods.index(years)


def _diversification(benefit: Rows) -> Panel:
    cells = [
        [period(row["return_period"]), money(row["sum"]), money(row["whole"]), _share(row["share"])]
        for row in benefit
    ]
    header = ["Return period", "Sum of segments", "Whole", "Diversification"]
    notes = []
    if any((row["share"] or 0) < 0 for row in benefit):
        notes.append(("Negative diversification", _NEGATIVE))
    glossary = [("Diversification", "the share by which the whole's level is below the sum.")]
    return Panel(heading=[], header=header, rows=cells, notes=notes, glossary=glossary)


def _share(share: float | None) -> str:
    if share is None or share < LEAST_BENEFIT_SHOWN:
        return MISSING
    return f"{share:.1%}"
