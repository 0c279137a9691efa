"""A model without the risks that have some value in a column, or without one event."""

import difflib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool

from jaxflood.analyses.sensitivity.changes import labels_of, shifted, shifted_by_row
from jaxflood.errors import InputError
from jaxflood.model.batch import Batch
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.segments import UNLABELLED
from jaxflood.readers.formats import columns
from jaxflood.summary.summary import EVENT

NO_LOSS = -1.0  # the shift of a row that is dropped
SUGGESTED = 5
SEARCHED = 20_000  # values, for those that are near


def drops_of(drop: Any) -> list[str]:
    """The keyword `drop`, as a text COLUMN=VALUE for each scenario."""
    if isinstance(drop, Mapping):
        return [f"{name}={value}" for name, values in drop.items() for value in _listed(values)]
    texts = [] if drop is None else _listed(drop)
    for text in texts:
        if not isinstance(text, str) or not text.partition("=")[0].strip() or "=" not in text:
            raise InputError(f"--drop takes COLUMN=VALUE, such as region=north, not {text!r}.")
    return texts


def without(model: Model, drop: str) -> Model:
    """The dropped rows stay, and lose nothing. A column of the portfolio goes before the events."""
    name, _, value = (part.strip() for part in drop.partition("="))
    headers = [header for header, dtype in model.portfolio.schema.items() if _is_label(dtype)]
    header = _header_named(name, headers)
    if header is not None:
        is_dropped = _matching(model.portfolio[header], value, drop, noun="risk")
        return shifted(model, np.where(is_dropped, NO_LOSS, 0))
    if model.has_events and columns.key(name) in columns.EVENT.keys:
        return _without_event(model, value, drop)
    if model.has_events:
        headers = list(dict.fromkeys([*headers, "event_id"]))
    raise InputError(
        f"--drop '{drop}': the input has no column {name!r}. It has {', '.join(headers)}."
    )


def _without_event(model: Model, value: str, drop: str) -> Model:
    if isinstance(model, RatedModel):
        labels = model.event_means()["event"].alias("event_id")
        is_dropped = _matching(labels, value, drop, noun="event")
        return replace(model, rate=np.where(is_dropped, 0, model.rate))

    events = pl.DataFrame({"event": labels_of(model, "event")}, schema={"event": pl.String})
    labels = events.select(event_id=EVENT).to_series()
    dropped = labels.filter(_matching(labels, value, drop, noun="event")).implode()

    def shifts(batch: Batch) -> np.ndarray:
        is_dropped = batch.cells.select(EVENT.is_in(dropped)).to_series().to_numpy()
        return np.where(is_dropped[batch.cell], NO_LOSS, 0)

    return shifted_by_row(model, shifts)


def _matching(column: pl.Series, value: str, drop: str, *, noun: str) -> Bool[np.ndarray, " rows"]:
    """The value as it is written, or else in another case, or else as a number."""
    labels = column.cast(pl.String).str.strip_chars().replace("", None).fill_null(UNLABELLED)
    matches = labels == (value or UNLABELLED)
    if not matches.any():
        matches = labels.str.to_lowercase() == value.lower()
    if not matches.any() and column.dtype.is_numeric():
        with suppress(ValueError):
            matches = (column == float(value)).fill_null(False)
    if matches.any():
        return matches.to_numpy()
    raise InputError(
        f"--drop '{drop}' matches nothing: no {noun} has {value!r} in column {column.name!r}. "
        + _suggestion(value, labels.unique(maintain_order=True))
    )


def _suggestion(value: str, labels: pl.Series) -> str:
    by_lowercase = {label.lower(): label for label in labels.head(SEARCHED)}
    near = difflib.get_close_matches(value.lower(), by_lowercase, SUGGESTED)
    if near:
        return f"Did you mean {' or '.join(repr(by_lowercase[label]) for label in near)}?"
    shown = ", ".join(map(repr, labels.head(SUGGESTED))) or "none"
    return f"Its values {'include' if len(labels) > SUGGESTED else 'are'} {shown}."


def _header_named(name: str, headers: list[str]) -> str | None:
    """The portfolio has some columns under our names, so those answer to their synonyms too."""
    if name in headers:
        return name
    for header in headers:
        if columns.key(header) == columns.key(name):
            return header
    return "risk_id" if columns.key(name) in columns.RISK.keys else None


def _is_label(dtype: pl.DataType) -> bool:
    return dtype != pl.Binary and not dtype.is_nested()


def _listed(values: Any) -> list[Any]:
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]
