"""Whether several portfolios can be merged, and the event set and basis of the whole."""

from collections.abc import Sequence

from jaxflood.errors import InputError
from jaxflood.model.dates import merged_dates
from jaxflood.model.source import UNDRAWN_YEARS, Basis, EventSet, LossSource, Provenance

_ONE_EVENT_SET = "Summaries merge only if they share one event set"


def check_mergeable(parts: Sequence[LossSource]) -> None:
    """Refuse parts that differ in their years, their currency or the weights of their years."""
    first = parts[0]
    if len(parts) > 1 and any(UNDRAWN_YEARS in part.basis.omitted for part in parts):
        raise InputError(
            f"{_ONE_EVENT_SET}, but these have years that were drawn from rates. "
            "Give the event loss tables together."
        )
    if any(part.years != first.years for part in parts):
        years = " and ".join(f"{part.years:,}" for part in parts)
        raise InputError(f"{_ONE_EVENT_SET}, but these have {years} years.")
    currencies = {part.currency for part in parts if part.currency}
    if len(currencies) > 1:
        raise InputError(f"Summaries in {' and '.join(sorted(currencies))} cannot be merged.")
    if any(part.event_set.weights != first.event_set.weights for part in parts):
        raise InputError(f"{_ONE_EVENT_SET}, but these give their years different weights.")


def event_set(parts: Sequence[LossSource]) -> EventSet:
    """The parts' common years. Events are told apart only if every part tells them apart."""
    has_events = all(part.has_events for part in parts)
    return EventSet(
        years=parts[0].years,
        has_events=has_events,
        weights=parts[0].event_set.weights,
        recurring=any(part.event_set.recurring for part in parts),
        dates=merged_dates([part.event_set.dates for part in parts]) if has_events else None,
    )


def basis(parts: Sequence[LossSource]) -> Basis:
    """What the sum of the parts' losses is. Whatever any part leaves out, the whole leaves out."""
    bases = [part.basis for part in parts]
    has_terms = any(basis.has_terms for basis in bases)
    currencies = [basis.currency for basis in bases if basis.currency]
    omitted = [name for basis in bases for name in basis.omitted]
    return Basis(
        has_terms=has_terms,
        terms_ignored=any(basis.terms_ignored for basis in bases) and not has_terms,
        as_given=any(basis.as_given for basis in bases),
        currency=currencies[0] if currencies else None,
        peril=_all_perils(bases),
        omitted=tuple(dict.fromkeys(omitted)),
    )


def _all_perils(bases: Sequence[Basis]) -> str | None:
    """A list of OED's codes, unless some losses are of no stated peril."""
    perils = [basis.peril.upper() for basis in bases if basis.peril]
    if len(perils) < len(bases):
        return None
    if len(set(perils)) == 1:
        return bases[0].peril
    return ";".join(sorted({code for codes in perils for code in codes.split(";")}))


def provenance(parts: Sequence[LossSource]) -> Provenance:
    """The files and tables of all the parts."""
    return Provenance(
        files=tuple(path for part in parts for path in part.sources),
        tables=tuple(table for part in parts for table in part.provenance.tables),
    )
