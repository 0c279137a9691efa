"""The table that gives years other weights, or events other rates, in a sensitivity study."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.source import InputTable
from jaxflood.readers.base import Sources
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.columns import EVENT, FREQUENCIES, YEAR
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import open_tables

_WEIGHT, _RATE = FREQUENCIES
_OF_YEARS = Layout(
    role="reweighting",
    # Oasis's periods.csv calls it weighting.
    columns=(YEAR, replace(_WEIGHT, synonyms=f"{_WEIGHT.synonyms} weighting")),
    required=("year", "weight"),
    chosen={},
    hints=(("weight", "The input has years, so it takes a weight for each, and no rates."),),
)
_OF_EVENTS = Layout(
    role="reweighting",
    columns=(EVENT, _RATE),
    required=("event_id", "rate"),
    chosen={},
    hints=(("rate", "The input has no years, so it takes a rate for each event."),),
)


class Reweighting(NamedTuple):
    frequency: dict[str, float]
    """The weight of each year, or the rate of each event, by label."""
    account: InputTable
    files: tuple[Path, ...]
    warnings: list[str]

    @property
    def name(self) -> str:
        return self.account.file


def read_reweighting(source: Any, *, of_events: bool, decimal: str | None) -> Reweighting:
    """From a path or a frame. A label may be repeated, but only with the same figure."""
    layout = _OF_EVENTS if of_events else _OF_YEARS
    tables, warnings = open_tables(Sources(source), layout, decimal)
    if len(tables) > 1:
        raise InputError(f"{source} has {len(tables)} tables. Give each its own --reweight.")
    (table,) = tables
    batches = list(table.read(_frequencies, whole=True))
    if not batches:
        raise InputError(f"{table.name}: the reweighting table has no rows.")
    return Reweighting(
        frequency=batches[0],
        account=account_for(table, "reweighting"),
        files=(table.path,) if table.path else (),
        warnings=[*warnings, *table.source.warnings],
    )


def _frequencies(rows: Rows) -> dict[str, float]:
    label, figure = rows.layout.required
    frame = pl.DataFrame({label: rows.labels(label).cast(pl.String), figure: rows.numbers(figure)})
    differs = frame.select(pl.col(figure) != pl.col(figure).first().over(label)).to_series()
    problem = f"differs from that of an earlier row with the same {label}"
    rows.refuse(figure, differs, problem, f"Give each {label} one {figure}.")
    return dict(frame.iter_rows())
