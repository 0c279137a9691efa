"""A model with other weights for its years, or other rates for its events."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxflood.analyses.sensitivity.changes import labels_of
from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.rates import MAX_RATE, RatedModel
from jaxflood.readers.reweighting import Reweighting

SHOWN = 3  # labels in a message
ROUNDING = 1e-3  # in a sum of weights
_LABELS = "Ids are labels, so 007 is not 7."


def reweighted(model: Model, table: Reweighting) -> tuple[Model, list[str]]:
    """The model, and warnings about what the table names and leaves out."""
    if isinstance(model, RatedModel):
        return _with_rates(model, table)
    return _with_weights(model, table)


def _with_rates(model: RatedModel, table: Reweighting) -> tuple[Model, list[str]]:
    events = model.event_means()["event"].to_list()
    own_rates = dict(zip(events, model.rate, strict=True))
    unknown = [event for event in table.frequency if event not in own_rates]
    left_out = [event for event in events if event not in table.frequency]
    if len(left_out) == len(events):
        raise InputError(
            f"{table.name} names none of the input's events. It has {_named(unknown, 'event')}, "
            f"and the input has {_named(events, 'event')}. {_LABELS}"
        )
    rate = np.array([table.frequency.get(event, own) for event, own in own_rates.items()])
    if rate.sum() > MAX_RATE:
        raise InputError(
            f"{table.name}: the rates sum to over {MAX_RATE:,.0f} events a year. Give yearly rates."
        )
    warnings = []
    if unknown:
        warnings.append(
            f"{table.name}: the input has no row for {_named(unknown, 'event')}. Such an event "
            f"adds no loss. {_LABELS}"
        )
    if left_out:
        warnings.append(
            f"{table.name} has no rate for {_named(left_out, 'event')}. Such an event keeps the "
            "rate that it has."
        )
    return replace(model, rate=rate), warnings


def _with_weights(model: Model, table: Reweighting) -> tuple[Model, list[str]]:
    """A year with no loss has no row, and so may have any label."""
    known = labels_of(model, "year")
    left_out = [year for year in known if year not in table.frequency]
    if left_out:
        raise InputError(
            f"{table.name} has no weight for {_named(left_out, 'year')}. Give one to every year "
            f"that has a loss. {_LABELS}"
        )
    known_years = set(known)
    unknown = [year for year in table.frequency if year not in known_years]
    if len(table.frequency) > model.years:
        raise InputError(
            f"{table.name} has {len(table.frequency):,} years, but the catalogue has "
            f"{model.years:,}. The input has no row for {_named(unknown[::-1], 'year')}."
        )
    weights, warnings = _chances(table, model.years)
    if unknown and not _are_consecutive(list(table.frequency), model.years):
        warnings.append(
            f"{table.name}: the input has no row for {_named(unknown, 'year')}. Such a year is "
            "taken to have no loss."
        )
    return replace(model, event_set=replace(model.event_set, weights=weights)), warnings


def _chances(table: Reweighting, years: int) -> tuple[dict[str, float], list[str]]:
    """Weights for all the years are relative. Those for only some must be their chances."""
    total = sum(table.frequency.values())
    unlisted = years - len(table.frequency)
    if not total:
        raise InputError(f"{table.name}: every weight is 0. Give some year a weight above 0.")
    if unlisted and total > 1 + ROUNDING:
        raise InputError(
            f"{table.name}: the weights sum to {total:g}, though {unlisted:,} of the {years:,} "
            "years have none. List every year, those with no loss too, or give chances."
        )
    warnings = []
    scale = total
    if unlisted:
        scale = max(total, 1)
        warnings.append(
            f"{table.name} has no weight for {unlisted:,} of the {years:,} years, which have no "
            f"loss. They share the {1 - total / scale:.3g} that the others leave of 1."
        )
    elif min(abs(total - 1), abs(total / years - 1)) > ROUNDING:
        warnings.append(
            f"{table.name}: the years' weights sum to {total:g}, and are rescaled to sum to 1."
        )
    return {year: weight / scale for year, weight in table.frequency.items()}, warnings


def _are_consecutive(labels: list[str], years: int) -> bool:
    """Whether they number every year of the catalogue in turn."""
    if len(labels) < years or not all(label.isdecimal() for label in labels):
        return False
    numbers = [int(label) for label in labels]
    return max(numbers) - min(numbers) + 1 == years


def _named(labels: Sequence[str], noun: str) -> str:
    """Such as "year '7'", or "12 years ('1', '2', '3', ...)"."""
    if len(labels) == 1:
        return f"{noun} {labels[0]!r}"
    shown = [repr(label) for label in labels[:SHOWN]]
    if len(labels) > SHOWN:
        shown.append("...")
    return f"{len(labels):,} {noun}s ({', '.join(shown)})"
