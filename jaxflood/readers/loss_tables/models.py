"""From the checked rows of a loss table to a model, by year or by rate."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.dates import earliest
from jaxflood.model.model import Model
from jaxflood.model.rates import CORRELATED_ROWS, MAX_RATE, RatedModel
from jaxflood.model.source import Basis, EventSet, Provenance
from jaxflood.model.table_rows import TableRows
from jaxflood.options import MAX_YEARS
from jaxflood.readers.formats.source import BATCH_ROWS
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables import schema
from jaxflood.readers.loss_tables.additions import addition_warnings
from jaxflood.readers.loss_tables.rates import (
    refuse_exceedance_curve,
    repair_rates,
    rounding_warnings,
)
from jaxflood.readers.loss_tables.rows import (
    CORRELATED_SD,
    DAY,
    EVENT,
    LOSS,
    MAX_LOSS,
    RATE,
    RISK,
    ROUNDING,
    SAMPLE,
    SPREAD,
    WEIGHT,
    YEAR,
    has_any,
    present,
    refuse_rows,
)
from jaxflood.readers.loss_tables.years import check_rates, year_weights
from jaxflood.summary.summary import check_years


@dataclass(frozen=True, eq=False, kw_only=True)
class LossTable:
    """A loss table that has been read and checked."""

    files: list[Table]
    occurrence_files: list[Table]
    rows: pl.DataFrame
    segments: list[str]
    """The headers of the labels that may split an event's loss."""
    added: list[str]
    """Those in which the rows of one event do differ."""
    samples: int
    """How many samples of the whole catalogue the rows hold."""
    portfolio: pl.DataFrame
    basis: Basis
    provenance: Provenance
    warnings: list[str]


def model_by_year(table: LossTable, years: int) -> Model:
    """The model of a table in which every row has a year. Each sample adds as many years again."""
    rows = _without_idle_maxima(table)
    warnings = list(table.warnings)
    check_years(rows[YEAR].unique(), years)
    check_rates(table.files, rows, years)
    weights = year_weights(table.files, rows, years, warnings)
    year = pl.col(YEAR).cast(pl.String)
    chance = year.replace_strict(weights) if weights else pl.lit(1 / years)
    warnings += _addition_warnings(table, rows, chance)

    if table.samples > 1:
        _check_pooled_years(table, years)
        warnings.append(
            f"The samples of {years:,} years make {years * table.samples:,}. They share their "
            "events, so the catalogue's ranges are too narrow. Its standard errors allow for "
            "that, except from a saved or merged summary, where they are too small."
        )
        if weights:
            pairs = rows.select(_with_sample(YEAR), original=year).unique(maintain_order=True)
            weights = {
                label: weights[original] / table.samples for label, original in pairs.iter_rows()
            }
        rows = rows.with_columns(_with_sample(YEAR))

    basis = table.basis
    if _has_correlated_rows(rows):
        basis = replace(basis, omitted=(CORRELATED_ROWS,))
        warnings.append(
            f"{table.files[0].name}: the rows of one event are taken to be independent, though "
            "they have correlated deviations. Mean losses are right, but intervals may be too "
            "narrow."
        )
    return Model(
        event_set=EventSet(
            years=years * table.samples,
            has_events=EVENT in rows,
            weights=weights,
            dates=_dates(table, rows),
        ),
        basis=basis,
        provenance=table.provenance,
        warnings=tuple(warnings),
        parts=[_part(piece) for piece in rows.iter_slices(BATCH_ROWS)],
        portfolio=table.portfolio,
    )


def model_by_rate(table: LossTable, years: int | None) -> RatedModel:
    """The model of an event loss table. Each sample of an event takes a share of its rate."""
    first = table.files[0]
    rows = _without_idle_maxima(table)
    warnings = list(table.warnings)
    if RATE not in rows:
        raise InputError(_no_year_or_rate(first))
    if rows[RATE].is_nan().all():
        if years is None:
            remedy = "If each event occurs once in N years, give --years N."
            raise InputError(f"{_no_year_or_rate(first)} {remedy}")
        warnings.append(
            f"{first.name}: column {first.header_of['rate']!r} is empty, so each event is given "
            f"a rate of 1 in {years:,} years. If events recur, give their years with --occurrence."
        )
        rows = rows.with_columns(pl.lit(1 / years).alias(RATE))
        years = None  # it gave the rates, and so is not the length of a catalogue to draw
    else:
        _check_rated_rows(table.files, rows)
        repaired = repair_rates(first, rows, years, warnings) if years else None
        if repaired is None:
            warnings += rounding_warnings(first, rows, years)
        else:
            rows = repaired
            years = None  # likewise
    _refuse_weights(table.files, rows)
    warnings += _addition_warnings(table, rows, pl.col(RATE))

    if EVENT not in rows:
        rows = rows.with_columns(pl.int_range(1, pl.len() + 1).cast(pl.String).alias(EVENT))
    if table.samples > 1:
        rows = rows.with_columns(_with_sample(EVENT), pl.col(RATE) / table.samples)
    rate = rows.unique(EVENT, keep="first", maintain_order=True)[RATE].to_numpy()
    if rate.sum() > MAX_RATE:
        raise InputError(
            f"{first.name}: the rates sum to {rate.sum():,.6g} events a year, past the limit of "
            f"{MAX_RATE:,.0f}. Check that column {first.header_of['rate']!r} holds yearly rates."
        )
    return RatedModel(
        event_set=EventSet(years=None),  # type: ignore[arg-type]
        basis=table.basis,
        provenance=table.provenance,
        warnings=tuple(warnings),
        parts=[_part(rows).batch().part],
        portfolio=table.portfolio,
        rate=rate,
        shared_sd=rows[CORRELATED_SD].to_numpy() if CORRELATED_SD in rows else np.zeros(len(rows)),
        length=years,
    )


def model_of_no_rows(
    files: list[Table], years: int | None, provenance: Provenance, warnings: list[str]
) -> Model:
    """A table with a header alone has no loss. Oasis writes one when every loss is 0."""
    first = files[0]
    if years is None and "year" in first.header_of:
        raise InputError(
            f"{first.name}: the loss table has no rows. If none is lost, give --years."
        )
    if years is None and "rate" not in first.header_of:
        raise InputError(_no_year_or_rate(first))
    amounts = dict.fromkeys([LOSS, MAX_LOSS, SPREAD], pl.Float64)
    rows = pl.DataFrame(schema={EVENT: pl.String, RISK: pl.UInt32, **amounts})
    model = Model if years else partial(RatedModel, rate=np.zeros(0), shared_sd=np.zeros(0))
    return model(
        event_set=EventSet(years=years, has_events="event_id" in first.header_of or not years),  # type: ignore[arg-type]
        basis=Basis(as_given=True),
        provenance=provenance,
        warnings=tuple(warnings),
        parts=[partial(iter, ()) if years else _part(rows).batch().part],
        portfolio=pl.DataFrame(schema={"risk_id": pl.String, "value": pl.Float64}),
    )


def _without_idle_maxima(table: LossTable) -> pl.DataFrame:
    """A maximum that only repeats every fixed loss is no limit to a study that raises them."""
    rows = table.rows
    if MAX_LOSS not in rows or any(map(schema.maximum_is_exposure, table.files)):
        return rows
    is_fixed = pl.col(LOSS) > 0
    if SPREAD in rows:
        is_fixed &= pl.col(SPREAD) == 0
    has_room = pl.col(MAX_LOSS).fill_nan(0) > pl.col(LOSS) * (1 + ROUNDING)
    if rows.select((is_fixed & has_room).any()).item():
        return rows
    return rows.with_columns(pl.when(is_fixed).then(np.nan).otherwise(MAX_LOSS).alias(MAX_LOSS))


def _dates(table: LossTable, rows: pl.DataFrame) -> pl.DataFrame | None:
    if DAY not in rows:
        return None
    dates = rows.select(year=YEAR, event=EVENT, day=DAY)
    # Grouping millions of rows is costly, and needless where each is an event.
    is_one_each = not table.segments and len(table.files) == 1 and not rows[DAY].has_nulls()
    return dates if is_one_each else earliest(dates)


def _addition_warnings(table: LossTable, rows: pl.DataFrame, frequency: pl.Expr) -> list[str]:
    """`frequency` is how often each row's loss comes in a year, before samples are pooled."""
    expected = pl.col(LOSS) * frequency / table.samples
    return addition_warnings(table.files[0], rows, table.added, expected)


def _check_pooled_years(table: LossTable, years: int) -> None:
    if years * table.samples > MAX_YEARS:
        raise InputError(
            f"{table.samples:,} samples of {years:,} years are past the limit of {MAX_YEARS:,} "
            f"years. Choose one, as in --select {table.files[0].header_of['sample_id']}=1."
        )


def _has_correlated_rows(rows: pl.DataFrame) -> bool:
    """Whether a row with a correlated deviation shares its event with another."""
    if not has_any(rows, CORRELATED_SD):
        return False
    shares_event = pl.len().over(present(rows, YEAR, EVENT)) > 1
    return not rows.filter(pl.col(CORRELATED_SD) > 0, shares_event).is_empty()


def _no_year_or_rate(file: Table) -> str:
    return (
        f"{file.name} gives neither a year nor a rate for its events. Name the column with "
        "--column year=HEADER or --column rate=HEADER, or give the years of each event with "
        "--occurrence."
    )


def _check_rated_rows(files: list[Table], rows: pl.DataFrame) -> None:
    refuse_rows(
        files,
        rows.filter(pl.col(RATE).fill_nan(None).is_null()),
        column=RATE,
        problem="is missing a value",
        remedy=schema.RATE.remedy,
    )
    refuse_exceedance_curve(files[0], rows)


def _refuse_weights(files: list[Table], rows: pl.DataFrame) -> None:
    if WEIGHT in rows:
        refuse_rows(
            files,
            rows.filter(pl.col(WEIGHT) != 1),
            column=WEIGHT,
            problem="has no year to weigh",
            remedy="Multiply the rates by it, or add --column weight=none.",
        )


def _with_sample(column: str) -> pl.Expr:
    """The label of a year or an event, followed by the number of the sample, as in "7/2"."""
    return pl.concat_str(column, pl.col(SAMPLE).cast(pl.Int64), separator="/").alias(column)


def _part(rows: pl.DataFrame) -> TableRows:
    labels = {"year": YEAR, "event": EVENT}
    return TableRows(
        labels=rows.select(**{name: column for name, column in labels.items() if column in rows}),
        risk=rows[RISK],
        loss=rows[LOSS],
        max_loss=rows.get_column(MAX_LOSS, default=None),
        spread=rows[SPREAD] if has_any(rows, SPREAD) else None,
    )
