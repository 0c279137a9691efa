"""The tables of a result's levels, treaties, losses and segments, as people read them."""

from collections.abc import Iterator

from jaxflood.options import RETURN_PERIOD
from jaxflood.output.rows import Rows
from jaxflood.output.text import MISSING, Panel, money, period, printable, span

LEAST_BENEFIT_SHOWN = -10  # below this share, the segments' sum is too near 0 to compare with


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


def layers(rows: Rows, drawn: bool) -> Panel:
    """What each treaty pays. `drawn` says whether the figures come from random draws."""
    cells = [
        [
            printable(row["name"], 18),
            money(row["recovery"]),
            span(row["recovery_lower"], row["recovery_upper"], outwards=True),
            _chance(row["attach_chance"]),
            _chance(row["exhaust_chance"]),
            _chance(row["use_up_chance"]),
        ]
        for row in rows
    ]
    bracket = "a range that allows for sampling error" if drawn else "bounds on it"
    notes = [
        ("Recovery", f"the treaty's expected payment in a year, and {bracket}."),
        ("Attach", "the chance that it pays in a year."),
        ("Exhaust", "the chance that one event of a year takes its whole occurrence limit."),
        ("Use up", "the chance that a year takes its whole aggregate limit."),
    ]
    header = ["Treaty", "Recovery", "Bracket", "Attach", "Exhaust", "Use up"]
    return Panel(heading=[], header=header, rows=cells, notes=notes)


def _chance(chance: float | None) -> str:
    return MISSING if chance is None else f"{chance:.2%}"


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
    note = "1 / the yearly chance of this loss or more. 'never' is beyond this run's years."
    return Panel(heading=[], header=header, rows=cells, notes=[("Return period", note)])


def _years(return_period: float | None) -> str:
    return "never" if return_period is None else period(float(f"{return_period:.4g}"))


def segments(rows: Rows, benefit: Rows, by: str, interval: str, outwards: bool) -> Iterator[Panel]:
    """Each segment's level at one period, and then the `benefit` of diversification at all."""
    headline = _headline_position(benefit)
    cells = [
        [
            printable(row["segment"], 22),
            money(row["aal"]),
            _estimate(row["levels"][headline], "estimate"),
            _range(row["levels"][headline], "estimate", outwards),
        ]
        for row in rows
    ]
    level = f"{period(benefit[headline]['return_period'])}-year level "
    yield Panel(heading=[], header=[printable(by, 22), "Average loss", level, interval], rows=cells)
    yield _diversification(benefit)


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
    note = "the share by which the whole's level is below the sum. It can be negative."
    return Panel(heading=[], header=header, rows=cells, notes=[("Diversification", note)])


def _share(share: float | None) -> str:
    if share is None or share < LEAST_BENEFIT_SHOWN:
        return MISSING
    return f"{share:.1%}"
