"""Merge the summaries of several portfolios or perils, if they share one event set."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.dates import merged_dates
from jaxflood.model.source import UNDRAWN_YEARS, Basis, EventSet, LossSource, Provenance
from jaxflood.summary.holdings import OVERLAP, Holding, total_value
from jaxflood.summary.sums import EVENT, merged

if TYPE_CHECKING:
    from jaxflood.summary.summary import Summary

ROUNDING = 1e-6  # relative, between two summaries of one input
_SOME_TERMS = "the terms of a portfolio that was summarised ground-up"
_ONE_EVENT_SET = "Summaries merge only if they share one event set"


def merge(parts: Sequence["Summary"]) -> "Summary":
    _check_mergeable(parts)
    event_set = _event_set(parts)
    if any(part.factors for part in parts) and not event_set.has_events:
        raise InputError(
            "One summary is correlated within each event, but another has no events. "
            "Summarise that one again with an event_id column."
        )

    frames = _with_perils(parts)
    if _split_alike(parts):
        by = parts[0].by
        segments = tuple(dict.fromkeys(label for part in parts for label in part.segments))
    else:
        by = None
        segments = ()
        frames = [frame.drop("segment") for frame in frames]
    if not event_set.has_events:
        frames = [frame.with_columns(event=pl.lit("")) for frame in frames]

    holdings: tuple[Holding, ...] = ()
    if all(part.holdings for part in parts):
        holdings = tuple(holding for part in parts for holding in part.holdings)
    value = total_value(holdings) if holdings else None
    warnings = _merged_warnings(parts)
    if holdings and value is None:
        warnings.append(OVERLAP)
    whole = type(parts[0])(
        event_set=event_set,
        basis=_basis(parts),
        provenance=_provenance(parts),
        warnings=tuple(dict.fromkeys(warnings)),
        sums=merged(frames),
        members=tuple(checksum for part in parts for checksum in part.checksums),
        value=value,
        by=by,
        segments=segments,
        holdings=holdings,
    )
    if event_set.recurring and not (event_set.has_events and all(map(_can_recur, parts))):
        return whole.drawn_afresh(
            "Only some of the merged summaries repeat the draw of an event that occurs twice, "
            "so every occurrence is drawn afresh."
        )
    return whole


def _with_perils(parts: Sequence["Summary"]) -> list[pl.DataFrame]:
    """The parts' sums, labelled with their perils if those differ."""
    perils = [(part.basis.peril or "").upper() for part in parts]
    if len(set(perils)) == 1 and not any(part.perils for part in parts):
        return [part.sums for part in parts]
    return [
        part.sums if part.perils else part.sums.with_columns(peril=pl.lit(peril))
        for part, peril in zip(parts, perils, strict=True)
    ]


def _merged_warnings(parts: Sequence["Summary"]) -> list[str]:
    """The warnings of the parts, and then those about merging them."""
    warnings = [warning for part in parts for warning in part.warnings if warning != OVERLAP]
    if _count_twice(parts):
        warnings.append("Two of the merged summaries hold the same losses, which now count twice.")
    if len({part.net for part in parts}) > 1:
        warnings.append("Only some of the merged summaries are after deductibles and limits.")
    if not _split_alike(parts):
        warnings.append("The merged summaries are not split by one column: segments are lost.")
    return warnings


def _split_alike(parts: Sequence["Summary"]) -> bool:
    """Whether all are split into segments by the same column, or none is split."""
    return len({part.by for part in parts}) == 1


def _count_twice(parts: Sequence["Summary"]) -> bool:
    """Whether any two hold the same losses."""
    checksums = [checksum for part in parts for checksum in part.checksums]
    if len(set(checksums)) < len(checksums):
        return True
    return any(_equal_but_for_rounding(one, other) for one, other in combinations(parts, 2))


def _equal_but_for_rounding(one: "Summary", other: "Summary") -> bool:
    """Two passes over one input can differ in their last digits, and so in their checksums."""
    if not abs(one.aal - other.aal) < ROUNDING * one.aal:
        return False
    if not one.by_year["year"].equals(other.by_year["year"]):
        return False
    columns = ["mean", "variance", "high"]
    return np.allclose(
        one.by_year.select(columns).to_numpy(),
        other.by_year.select(columns).to_numpy(),
        rtol=ROUNDING,
        atol=0,
    )


def _can_recur(summary: "Summary") -> bool:
    """Whether it is right to give all the cells with one event label the same draw."""
    return summary.event_set.recurring or not summary.cells.select(EVENT).is_duplicated().any()


def _check_mergeable(parts: Sequence[LossSource]) -> None:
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


def _event_set(parts: Sequence[LossSource]) -> EventSet:
    """The parts' common years. Events are told apart only if every part tells them apart."""
    has_events = all(part.has_events for part in parts)
    return EventSet(
        years=parts[0].years,
        has_events=has_events,
        weights=parts[0].event_set.weights,
        recurring=any(part.event_set.recurring for part in parts),
        dates=merged_dates([part.event_set.dates for part in parts]) if has_events else None,
    )


def _basis(parts: Sequence[LossSource]) -> Basis:
    """What the sum of the parts' losses is. Whatever any part leaves out, the whole leaves out."""
    bases = [part.basis for part in parts]
    has_terms = any(basis.has_terms for basis in bases)
    currencies = [basis.currency for basis in bases if basis.currency]
    omitted = [name for basis in bases for name in basis.omitted]
    if has_terms and any(basis.terms_ignored for basis in bases):
        omitted.append(_SOME_TERMS)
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


def _provenance(parts: Sequence[LossSource]) -> Provenance:
    """The files and tables of all the parts."""
    return Provenance(
        files=tuple(path for part in parts for path in part.sources),
        tables=tuple(table for part in parts for table in part.provenance.tables),
    )
