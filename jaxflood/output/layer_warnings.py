"""Warn of a treaty whose mean recovery is not to be relied on."""

from collections.abc import Iterator

from jaxflood.engines.solution import DecidingYears, Solution
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.output.layer_rows import layer_rows
from jaxflood.output.layer_tables import by_name
from jaxflood.output.rows import Row
from jaxflood.output.text import money

OF_GROUND_UP = "The treaties' figures are of the ground-up loss."
FEW_YEARS = 10  # of equal recoveries, which leave a catalogue error of about 30%


def layer_warnings(treaties: Reinsurance, solution: Solution) -> Iterator[str]:
    layers = by_name(layer_rows(treaties, solution))
    for (name, row), spread in zip(layers, solution.spreads, strict=True):
        if any(row["reinstatement_charges"]) and row["limit"] is None:
            yield f"ReinstatementCharge is not applied to {name!r}, which has no OccLimit."
        if not spread.sd and not row["recovery"]:
            yield _unreached(name, row)
        elif spread.deciding and spread.deciding.effective_count < FEW_YEARS:
            yield _few_years(name, row, spread.deciding)


def _unreached(name: str, row: Row) -> str:
    warning = f"No year reaches {name!r}, so its recovery is given as 0."
    if row["recovery_upper"]:
        return (
            f"{warning} Claims too rare to be drawn could make it {money(row['recovery_upper'])}."
        )
    return f"{warning} This input cannot tell what it is worth."


def _few_years(name: str, row: Row, deciding: DecidingYears) -> str:
    warning = (
        f"A few years decide the recovery of {name!r}: "
        f"year {deciding.largest_year} alone gives {deciding.largest_share:.0%} of it."
    )
    if row["catalogue_error"]:
        warning += (
            f" Its mean of {money(row['recovery'])} has a catalogue error of "
            f"{money(row['catalogue_error'], digits=3)}."
        )
    return warning
