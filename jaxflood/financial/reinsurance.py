"""A programme of treaties as a user gave it: with each treaty's names and any warnings."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from jaxflood.errors import InputError
from jaxflood.financial.conditions import Franchise
from jaxflood.financial.premiums import Price
from jaxflood.financial.treaties import Programme


class TreatyLabel(NamedTuple):
    name: str
    kind: str
    """OED's code, such as "CXL"."""
    number: str | None
    layer: str | None
    price: Price = Price()
    risk_attachment: float = 0.0
    risk_limit: float = inf
    """Both are for each risk. The book applies them, so they are here only to be shown."""
    franchise: Franchise | None = None
    """Likewise one that the book applies. Any other is among the programme's conditions."""


class Reinsurance(NamedTuple):
    programme: Programme
    labels: Sequence[TreatyLabel]
    """In the programme's order."""
    warnings: Sequence[str]
    name: str
    """Of its table, for messages."""

    def check(self, *, has_events: bool, has_dates: bool) -> None:
        """Refuse an input that says too little of its events for these treaties."""
        if self.programme.has_occurrence_terms and not has_events:
            raise InputError(
                f"{self.name} has terms for each occurrence, but the input has no event_id column. "
                "Add one, or name it with --column event_id=HEADER."
            )
        for label, conditions in zip(self.labels, self.programme.conditions, strict=True):
            if conditions.season and not has_dates:
                raise InputError(
                    f"{self.name}: under UseReinsDates, {label.name!r} covers only a part of the "
                    "year, but the events have no dates. Give each event of each year its date, "
                    "or set UseReinsDates to N. A summary must have been made with the dates."
                )
