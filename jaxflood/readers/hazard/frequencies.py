"""How often a hazard table's floods come: in equal or weighted years, at rates, or by period."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.model import Model
from jaxflood.model.periods import PeriodModel
from jaxflood.model.rated_hazard import RatedHazard
from jaxflood.model.rates import MAX_RATE
from jaxflood.model.source import EventSet
from jaxflood.options import MAX_RETURN_PERIODS
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table
from jaxflood.readers.formats.unused_columns import refuse_frequencies
from jaxflood.readers.loss_tables.rows import EVENT, FILE, RATE, WEIGHT, YEAR, refuse_rows
from jaxflood.readers.loss_tables.years import year_weights

_PERIOD = "return_period"
_CHECKED = {"year": YEAR, "event_id": EVENT, "rate": RATE, "weight": WEIGHT, _PERIOD: _PERIOD}


class Frequencies(NamedTuple):
    """A table has years, or `rates`, or `periods`."""

    event_set: EventSet
    rates: pl.DataFrame | None = None
    """Each event, and its rate."""
    periods: np.ndarray | None = None
    length: int | None = None
    """Of any catalogue that is drawn from the rates, if the user chose it."""

    def model(self, rows: Model, protection: np.ndarray) -> Model:
        """The kind of model that these floods make of the `rows`."""
        if self.periods is not None:
            return PeriodModel(**vars(rows), periods=self.periods, protection=protection)
        if self.rates is None:
            return rows
        return RatedHazard(
            **vars(rows),
            labels=self.rates[EVENT],
            rate=self.rates[RATE].to_numpy(),
            shared_sd=np.zeros(0),
            length=self.length,
        )


def read_frequencies(
    tables: Sequence[Table], years: int | None, warnings: list[str], *, has_occurrences: bool
) -> Frequencies:
    """Unless the years are equally likely, this takes a pass over the columns that say so."""
    first = tables[0]
    no_years = EventSet(years=None)  # type: ignore[arg-type]
    if "year" in first.header_of or has_occurrences:
        if years is None:
            raise InputError(
                "A hazard table needs --years, the length of the catalogue. "
                "Years with no loss have no row, so the table cannot say how many there are."
            )
        weights = _weights(tables, years, warnings)
        has_events = "event_id" in first.header_of
        return Frequencies(EventSet(years=years, has_events=has_events, weights=weights))

    stated = [name for name in (_PERIOD, "rate", "weight") if name in first.header_of]
    if len(stated) > 1:
        headers = " and ".join(repr(first.header_of[name]) for name in stated)
        raise InputError(
            f"{first.name}: columns {headers} each say how often a flood comes. Keep one, as with "
            f"--column {stated[-1]}=none. One over a map's return period is no event's rate."
        )
    if _PERIOD in stated:
        if years is not None:
            raise InputError("--years does not apply to maps by return period. Leave it out.")
        return Frequencies(no_years, periods=_periods(tables))
    return Frequencies(no_years, rates=_rates(tables), length=years)


def refuse_rates_beside_years(rows: Rows, years: int | None) -> None:
    """A rate passes only if it says what the years say already."""
    if "year" in rows.header_of and years:
        refuse_frequencies(rows, years, names=["rate"])


def _weights(tables: Sequence[Table], years: int, warnings: list[str]) -> dict[str, float] | None:
    weighted = [table for table in tables if "weight" in table.header_of]
    if not weighted:
        return None
    rows = _distinct_rows(weighted, ["year", "weight"])
    weights = year_weights(weighted, rows, years, warnings) if rows.height else None
    if weights:
        _require_column(tables, "weight")
    return weights


def _rates(tables: Sequence[Table]) -> pl.DataFrame:
    first = tables[0]
    if "event_id" not in first.header_of:
        raise InputError(
            f"{first.name} has rates, but no column for event_id. Add one, or name it with "
            "--column event_id=HEADER."
        )
    _require_column(tables, "rate")
    rows = _distinct_rows(tables, ["event_id", "rate"])
    refuse_rows(
        tables,
        rows.filter(pl.col(RATE) != pl.col(RATE).first().over(EVENT)),
        column=RATE,
        problem="changes within an event",
        remedy="An event has one rate.",
    )
    rates = rows.unique(EVENT, maintain_order=True)
    if rates[RATE].sum() > MAX_RATE:
        raise InputError(
            f"{first.name}: the rates sum to over {MAX_RATE:,.0f} events a year. Check that column "
            f"{first.header_of['rate']!r} holds yearly rates."
        )
    return rates


def _periods(tables: Sequence[Table]) -> np.ndarray:
    names = [name for name in (_PERIOD, "event_id") if name in tables[0].header_of]
    rows = _distinct_rows(tables, names)
    if EVENT in rows:
        refuse_rows(
            tables,
            rows.filter(pl.col(EVENT) != pl.col(EVENT).first().over(_PERIOD)),
            column=_PERIOD,
            problem="is that of another event too",
            remedy="A return period has one map. Give events their rates instead. If they are "
            "parts of one map, add --column event_id=none.",
        )
    return checked_periods(rows[_PERIOD].to_numpy(), tables[0].name)


def checked_periods(periods: np.ndarray, source: str) -> np.ndarray:
    """The distinct ones, in order."""
    distinct = np.unique(periods)
    if not 1 <= len(distinct) <= MAX_RETURN_PERIODS // 2:
        raise InputError(
            f"{source} has {len(distinct):,} return periods. Give 1 to {MAX_RETURN_PERIODS // 2}."
        )
    return distinct


def _require_column(tables: Sequence[Table], name: str) -> None:
    for table in tables:
        if name not in table.header_of:
            raise InputError(
                f"{table.name} has no column for {name}. Give every hazard file the same columns."
            )


def _distinct_rows(tables: Sequence[Table], names: list[str]) -> pl.DataFrame:
    """The first row with each set of values, in the columns that the loss tables' checks take."""
    is_label = {name: tables[0].layout.column(name).kind == "label" for name in names}
    types = {_CHECKED[name]: pl.String if is_label[name] else pl.Float64 for name in names}

    def convert(file: int, rows: Rows) -> pl.DataFrame:
        cells = {
            _CHECKED[name]: rows.labels(name) if is_label[name] else rows.numbers(name)
            for name in names
        }
        frame = pl.DataFrame({**cells, ROW: rows.frame[ROW]})
        firsts = frame.unique(list(types), keep="first", maintain_order=True)
        return firsts.cast(pl.Schema(types)).with_columns(pl.lit(file, pl.Int64).alias(FILE))

    def pieces() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema={**types, ROW: pl.Int64, FILE: pl.Int64})
        for file, table in enumerate(tables):
            yield from table.read(partial(convert, file), only=names)

    return pl.concat(pieces(), how="vertical_relaxed")
