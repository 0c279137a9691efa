"""Lay out a user's own terms as the rows of a model."""

from typing import Any

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.given import GivenTerms, check_positions, check_terms, count_rows
from jaxflood.losses.terms import Terms
from jaxflood.model.batch import Batch
from jaxflood.numerics.tracing import refuse_traced

MAX_EVENTS = 2**31


def batch_of_terms(terms: Terms, year: Any, years: int, event: Any) -> Batch:
    """The checked terms as one batch, whose years and events are labelled by their positions."""
    refuse_traced("Model.from_terms, like return_levels,", terms=terms, year=year, event=event)
    rows = count_rows(terms, year=year, event=event)
    if not rows:
        raise InputError("A model needs at least one term.")
    check_positions("year", year, years)
    if event is not None:
        check_positions("event", event, MAX_EVENTS)
    check_terms(terms)
    terms = Terms._make(np.broadcast_to(field, rows).astype(float) for field in terms)
    if terms.low.min() < 0:
        row = terms.low.argmin()
        raise InputError(f"A loss cannot be negative, but terms.low[{row}] is {terms.low[row]:g}.")
    terms = terms._replace(chance=np.minimum(terms.chance, 1))

    cell_key = np.asarray(year, np.int64) * MAX_EVENTS
    if event is not None:
        cell_key += np.asarray(event, np.int64)
    cell_keys, cell = np.unique(cell_key, return_inverse=True)
    cell_year, cell_event = np.divmod(cell_keys, MAX_EVENTS)
    cells = pl.DataFrame({"year": cell_year, "event": cell_event}).cast(pl.String)
    if event is None:
        cells = cells.with_columns(event=pl.lit(""))
    return Batch(GivenTerms(terms), cells, cell=cell, risk=np.zeros(rows, np.intp))


def portfolio_of(batch: Batch) -> pl.DataFrame:
    """Terms name no risks, so there is one. Its value is the most that one cell can lose."""
    terms = batch.losses.terms()
    value = np.bincount(batch.cell, terms.count * terms.high).max()
    return pl.DataFrame({"risk_id": ["all"], "value": [value]})
