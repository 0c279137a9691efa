"""A treaty's dates of cover for losses occurring, as the part of every year that it covers."""

from collections.abc import Iterator, Sequence
from datetime import date

from jaxflood.financial.conditions import Season
from jaxflood.financial.treaties import Treaty

YES = ("Y", "YES", "1", "TRUE")
NO = ("", "N", "NO", "0", "FALSE")

Dates = tuple[date, date]  # the first and the last day of cover


def season_of(dates: Dates | None) -> Season | None:
    return Season.between(*dates) if dates else None


def date_warnings(treaties: Sequence[Treaty], dates: Sequence[Dates | None]) -> Iterator[str]:
    """Each year of the catalogue stands alone, from January to December."""
    dated = [(treaty, days) for treaty, days in zip(treaties, dates, strict=True) if days]
    if not dated:
        return
    start = min(first for _, (first, _) in dated)
    end = max(last for _, (_, last) in dated)
    if (end - start).days > 366:
        yield (
            f"the dates of cover run from {start} to {end}, but only their days and months are "
            "applied. Every treaty applies in every year, so leave out any other year's treaties."
        )
    for treaty, (first, last) in dated:
        if treaty.has_aggregate_terms and last > date(first.year + 1, 1, 1):
            yield (
                f"a treaty runs from {first} to {last}, but its aggregate terms and reinstatements "
                "start afresh with each year of the catalogue, and not at its inception."
            )
            return
