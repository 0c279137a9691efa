"""A model without the risks that have some value in a column, or without one event."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Bool

from jaxflood.analyses.sensitivity.changes import labels_of, shifted, shifted_by_row
from jaxflood.errors import InputError
from jaxflood.financial.dependence import any_within, varies_within
from jaxflood.model.batch import Batch
from jaxflood.model.labels import Labels
from jaxflood.model.model import Model
from jaxflood.model.rates import RatedModel
from jaxflood.model.segments import UNLABELLED
from jaxflood.readers.formats import columns
from jaxflood.summary.sums import EVENT

NO_LOSS = -1.0  # the shift of a row that is dropped
SUGGESTED = 5
SEARCHED = 20_000  # values, for those that are near
_TYPE_OF_TERM = re.compile(r"(Pol|Cond|Acc)(Ded|Limit)Type")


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
    """The dropped rows stay, and lose nothing.

    The column is the portfolio's, or else that of the events, or else one of another table.
    """
    name, _, value = (part.strip() for part in drop.partition("="))
    headers = [header for header, dtype in model.portfolio.schema.items() if _is_label(dtype)]
    header = _header_named(name, headers)
    if header is not None:
        return _without_risks(model, _matching(model.portfolio[header], value, drop, noun="risk"))
    if model.has_events and columns.key(name) in columns.EVENT.keys:
        return _without_event(model, value, drop)

    labels = model.read_labels() if model.read_labels else None
    for table in labels.tables if labels else ():
        header = _header_named(name, table.headers)
        if labels and header is not None:
            is_dropped = _matching(table.read(header).alias(header), value, drop, noun="risk")
            return _without_risks(model, _whole_risks(model, labels, is_dropped, drop))
        headers += table.headers
    if columns.key(name) in columns.RISK.keys:  # the portfolio has it under our name
        is_dropped = _matching(model.portfolio["risk_id"], value, drop, noun="risk")
        return _without_risks(model, is_dropped)

    if model.has_events:
        headers.append("event_id")
    problem = f"the input has no column {name!r}. It has {', '.join(dict.fromkeys(headers))}."
    raise InputError(f"--drop '{drop}': {problem} {labels.hint if labels else ''}".strip())


def terms_of_value_warnings(model: Model) -> list[str]:
    """A book holds such terms as money, so it cannot work them out again for fewer risks."""
    return [
        f"{table.file}: a policy, condition or account term that is a share of the insured value "
        "keeps its amount of money when some of its risks are dropped."
        for table in model.provenance.tables
        if model.insurance and any(map(_TYPE_OF_TERM.match, table.used))
    ]


def _without_risks(model: Model, is_dropped: Bool[np.ndarray, " risks"]) -> Model:
    return shifted(model, np.where(is_dropped, NO_LOSS, 0))


def _whole_risks(
    model: Model, labels: Labels, is_dropped: Bool[np.ndarray, " pieces"], drop: str
) -> Bool[np.ndarray, " risks"]:
    risks = len(model.portfolio)
    is_parted = varies_within(labels.risk, is_dropped.astype(int), risks)
    if is_parted.any():
        example = model.portfolio["risk_id"][int(is_parted.argmax())]
        raise InputError(
            f"--drop '{drop}' takes only some of the policies or coverages of risk {example!r}, "
            "and a risk is dropped whole. Run the input without them, and use compare."
        )
    return any_within(labels.risk, is_dropped, risks)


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


def _header_named(name: str, headers: Sequence[str]) -> str | None:
    if name in headers:
        return name
    return next((header for header in headers if columns.key(header) == columns.key(name)), None)


def _is_label(dtype: pl.DataType) -> bool:
    return dtype != pl.Binary and not dtype.is_nested()


def _listed(values: Any) -> list[Any]:
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]
