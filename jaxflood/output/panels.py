"""The tables of a result's levels, given losses and segments, as people read them."""

from collections.abc import Iterator

from jaxflood.options import REINSURED, RETURN_PERIOD
from jaxflood.output.rows import Rows
from jaxflood.output.text import MISSING, Panel, money, period, printable, span

LABEL_WIDTH = 32
LEAST_BENEFIT_SHOWN = -10  # below this share, the segments' sum is too near 0 to compare with
_NEGATIVE = (
    "no error, since levels do not add. Where segments flood in different years, the whole has a "
    "large loss more often than any one of them."
)


def levels(rows: Rows, measure: str, outwards: bool) -> list[list[str]]:
    """For each period: the estimate of the level or TVaR, its range, and the catalogue's.

    `measure` is "estimate" for the level, or "tvar".
    """
    return [
        [
            period(row["return_period"]),
            _estimate(row, measure),
            _range(row, measure, outwards),
            span(row["catalogue_lower"], row["catalogue_upper"]),
        ]
        for row in rows
    ]


def _estimate(row: dict, measure: str) -> str:
    """The estimate, with a star if it is not trusted."""
    estimate = row["tvar_estimate" if measure == "tvar" else "estimate"]
    mark = "*" if row[f"{measure}_trusted"] is False else " "
    return money(estimate) + mark


def _range(row: dict, measure: str, outwards: bool) -> str:
    prefix = "tvar" if measure == "tvar" else "interval"
    return span(row[f"{prefix}_lower"], row[f"{prefix}_upper"], outwards=outwards)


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
            _estimate(row["levels"][headline], "estimate"),
            _range(row["levels"][headline], "estimate", outwards),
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
                    money(row[perspective]["levels"][headline]["estimate"]) + " ",
                ]
                for row in rows
            ]
            heading = [f"Each segment, {perspective} (estimates)"]
            yield Panel(heading=heading, header=header[:3], rows=cells)


def _headline_position(benefit: Rows) -> int:
    """Where the headline period is, or else the longest that has an answer, or else the first."""
    answered = {
        position: row["return_period"]
        for position, row in enumerate(benefit)
        if row["whole"] is not None
    }
    for position, years in answered.items():
        if years == RETURN_PERIOD:
            return position
    return max(answered, key=lambda position: answered[position], default=0)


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
