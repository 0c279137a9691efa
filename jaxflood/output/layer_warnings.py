"""Warn of a treaty whose mean recovery is not to be relied on."""

from collections.abc import Iterator

from jaxflood.engines.solution import DecidingYears, Solution
from jaxflood.financial.premiums import line_of
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.output.text import money

FEW_YEARS = 10  # of equal recoveries, which leave a catalogue error of about 30%


def layer_warnings(treaties: Reinsurance, solution: Solution) -> Iterator[str]:
    for label, treaty, recovery, spread in zip(
        treaties.labels,
        treaties.programme.treaties,
        solution.recoveries,
        solution.spreads,
        strict=True,
    ):
        if any(label.price.charges) and line_of(treaty) is None:
            yield f"ReinstatementCharge is not applied to {label.name!r}, which has no OccLimit."
        if not spread.sd and not recovery.paid.estimate:
            yield (
                f"No year reaches {label.name!r}, so its recovery is given as 0. "
                "Its true price depends on floods larger than any in this input."
            )
        elif spread.deciding and spread.deciding.effective_count < FEW_YEARS:
            warning = (
                f"A few years decide the recovery of {label.name!r}: {_share(spread.deciding)}"
            )
            if spread.catalogue_error:
                warning += (
                    f" Its mean of {money(recovery.paid.estimate)} has a catalogue error of "
                    f"{money(spread.catalogue_error, digits=3)}."
                )
            yield warning


def _share(deciding: DecidingYears) -> str:
    return f"year {deciding.largest_year} alone gives {deciding.largest_share:.0%} of it."
