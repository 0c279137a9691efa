"""A model from a table of money: losses by year and event, or by event with its rate."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from jaxflood.errors import InputError
from jaxflood.model.correlation import with_correlation
from jaxflood.model.model import Model
from jaxflood.model.rates import SHARED, RatedModel
from jaxflood.model.source import Basis, EventSet, Provenance
from jaxflood.options import MAX_YEARS, flag
from jaxflood.readers.base import Sources
from jaxflood.readers.formats import units
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.source import BATCH_ROWS
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.hazard.occurrence import read_occurrences
from jaxflood.readers.hazard.schemas import Schemas
from jaxflood.readers.loss_tables import events as loss_events
from jaxflood.readers.loss_tables import rows as col
from jaxflood.readers.loss_tables import years as loss_years
from jaxflood.readers.loss_tables.rows import EVENT, RATE, SAMPLE, WEIGHT, YEAR, read_rows, refuse
from jaxflood.readers.loss_tables.schema import RATE as RATE_COLUMN
from jaxflood.readers.loss_tables.schema import LossLayout, Probe, check_chosen
from jaxflood.readers.loss_tables.selection import choose
from jaxflood.summary.summary import check_years

MAX_RATE = 1e5  # events a year, in all
# Words in the header of a column that is not used, and what to do if they mean what they seem to.
_DOUBTS = {
    r"^sd|sd$|std|sdev|deviation|sigma|^variance|^cv$": "A deviation is named with --column "
    "loss_sd=HEADER, sd_independent=HEADER or sd_correlated=HEADER.",
    r"rate$|freq|weight|^prob|probability$|^count$|returnperiod": "A rate or a year's weight is "
    "named with --column rate=HEADER or weight=HEADER.",
    r"deductible|limit$|share$|particip": "Losses are taken as they stand.",
    r"^(?!chanceof|max|mean).*loss$": "To use it as the loss, add --column loss=HEADER.",
}


def is_loss_table(sources: Sources, columns: Mapping[str, str] | None, fault: InputError) -> bool:
    """Of input that could not be opened as a hazard table, for this `fault`."""
    probe = Probe.of(columns or {})
    try:
        tables, _ = open_tables(sources, probe, None)
    except InputError:
        if "the hazard table has no column" in str(fault):  # the new fault is the likelier one
            raise
        return False
    return all(probe.holds_losses(table.others) for table in tables)


def load_losses(sources: Sources, *, correlation: float | None, **options: Any) -> Model:
    used = {n: options.pop(n) for n in ("years", "columns", "decimal", "occurrence", "select")}
    for name in (
        name for name, value in options.items() if value is not None and value is not False
    ):
        raise InputError(f"{flag(name)} does not apply to a loss table. Leave it out.")
    model = _load(sources, **used)
    if not isinstance(model, RatedModel):
        return with_correlation(model, 0 if correlation is None else correlation)
    if correlation:
        raise InputError("--correlation does not apply to an event loss table. Leave it out.")
    return model


def _load(
    sources: Sources,
    *,
    years: int | None,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    occurrence: Any,
    select: Mapping[str, object] | None,
) -> Model:
    """Read and check every row, and hold them in memory."""
    check_chosen(columns or {})
    layout = LossLayout.of(columns or {})
    calendars: list[Table] = []
    warnings: list[str] = []
    if occurrence is not None:
        schema = Schemas({}, ground_up=False, depths=False).occurrence
        schema = replace(schema, chosen=layout.chosen)
        calendars, warnings = open_tables(Sources(occurrence), schema, decimal)
    tables, strays = open_tables(sources, layout, decimal, [t.path for t in calendars if t.path])
    _check_columns(tables, calendars)
    choice = choose(tables, select or {})
    rows, segments = read_rows(tables, choice)
    warnings += [*strays, *(w for t in tables + calendars for w in t.source.warnings)]
    warnings += [*choice.warnings, *_doubts(tables, rows)]
    warnings += loss_events.check_segments(tables, rows, segments)
    rows, portfolio = loss_events.with_risks(rows, segments)
    about: dict[str, Any] = {
        "portfolio": portfolio,
        "basis": Basis(as_given=True, currency=_currency(tables, rows)),
        "provenance": Provenance(tuple(table.path for table in tables + calendars if table.path)),
    }
    if YEAR not in rows and EVENT in rows:
        loss_events.check_events(
            tables, rows.drop(RATE, strict=False) if calendars else rows, segments
        )
    if YEAR in rows or calendars:
        years = years or loss_years.count_years(tables, rows, warnings)
        if calendars:
            rows = _placed(tables[0], rows, calendars, years, warnings)
        elif EVENT in rows:
            rows, repeats = loss_events.number_repeats(tables[0], rows, segments)
            warnings += repeats
        return _by_year(tables, rows, years, choice.samples, warnings, about)
    return _by_rate(tables, rows, years, choice.samples, warnings, about)


def _by_year(
    tables: list[Table],
    rows: pl.DataFrame,
    years: int,
    samples: int,
    warnings: list[str],
    about: dict[str, Any],
) -> Model:
    check_years(rows[YEAR].unique().to_list(), years)
    loss_years.check_rates(tables, rows, years)
    weights = loss_years.year_weights(tables, rows, years, warnings)
    if samples > 1:
        if years * samples > MAX_YEARS:
            raise InputError(
                f"{samples:,} samples of {years:,} years are past the limit of {MAX_YEARS:,} "
                f"years. Choose one, as in --select {tables[0].found['sample_id']}=1."
            )
        warnings.append(
            f"The samples of {years:,} years make {years * samples:,}. They share their events, "
            "so the catalogue's ranges and standard error are too small."
        )
        rows = rows.with_columns(_of_sample(YEAR), plain=YEAR)
        pairs = rows.select(YEAR, "plain").unique(maintain_order=True).iter_rows()
        weights = weights and {label: weights[year] / samples for label, year in pairs}
    cell = [name for name in (YEAR, EVENT) if name in rows]
    if shared := bool(rows[col.SHARED].sum()) and len(
        rows.filter(pl.col(col.SHARED) > 0, pl.len().over(cell) > 1)
    ):
        warnings.append(
            f"{tables[0].name}: the rows of one event are taken to be independent, though they "
            "have correlated deviations. Mean losses are right, but intervals may be too narrow."
        )
    batches = map(loss_events.batch_of, rows.iter_slices(BATCH_ROWS))
    return Model(
        event_set=EventSet(years=years * samples, has_events=EVENT in rows, weights=weights),
        parts=[batch.part for batch in batches],
        warnings=tuple(warnings),
        **about | {"basis": replace(about["basis"], omitted=(SHARED,) if shared else ())},
    )


def _by_rate(
    tables: list[Table],
    rows: pl.DataFrame,
    years: int | None,
    samples: int,
    warnings: list[str],
    about: dict[str, Any],
) -> RatedModel:
    first = tables[0]
    if RATE not in rows or (rows[RATE].is_nan().all() and years is None):
        once = " If each event occurs once in N years, give --years N." * (RATE in rows)
        raise InputError(
            f"{first.name} gives neither a year nor a rate for its events. Name the column with "
            "--column year=HEADER or --column rate=HEADER, or give the years of each event with "
            f"--occurrence.{once}"
        )
    if rows[RATE].is_nan().all():
        warnings.append(
            f"{first.name}: column {first.found['rate']!r} is empty, so each event is given a rate "
            f"of 1 in {years:,} years. If events recur, give their years with --occurrence."
        )
        rows, years = rows.with_columns(pl.lit(1 / (years or 1)).alias(RATE)), None
    if len(bad := rows.filter(pl.col(RATE).fill_nan(None).is_null())):
        refuse(tables, bad, "rate", RATE, "is missing a value", RATE_COLUMN.remedy)
    if WEIGHT in rows and len(bad := rows.filter(pl.col(WEIGHT) != 1)):
        remedy = "Multiply the rates by it, or add --column weight=none."
        refuse(tables, bad, "weight", WEIGHT, "has no year to weigh", remedy)
    if EVENT not in rows:
        rows = rows.with_columns(pl.int_range(1, pl.len() + 1).cast(pl.String).alias(EVENT))
    if samples > 1:
        rows = rows.with_columns(_of_sample(EVENT), pl.col(RATE) / samples)
    rate = rows.unique(EVENT, keep="first", maintain_order=True)[RATE].to_numpy()
    if rate.sum() > MAX_RATE:
        raise InputError(
            f"{first.name}: the rates sum to {rate.sum():,.6g} events a year, past the limit of "
            f"{MAX_RATE:,.0f}. Check that column {first.found['rate']!r} holds yearly rates."
        )
    return RatedModel(
        event_set=EventSet(years=None),  # type: ignore[arg-type]
        parts=[loss_events.batch_of(rows).part],
        warnings=tuple(warnings),
        rate=rate,
        shared_sd=rows[col.SHARED].to_numpy(),
        length=years,
        **about,
    )


def _of_sample(name: str) -> pl.Expr:
    return pl.concat_str(name, pl.col(SAMPLE).cast(pl.Int64), separator="/").alias(name)


def _placed(
    table: Table, rows: pl.DataFrame, calendars: list[Table], years: int, warnings: list[str]
) -> pl.DataFrame:
    """Each row once for each occurrence of its event."""
    occurrences, repeats = read_occurrences(calendars, years)
    placed = occurrences.place(rows.select(event=EVENT, year=pl.lit("")).with_row_index())
    warnings += repeats
    if RATE in rows and rows[RATE].is_not_nan().any():
        warnings.append(f"{table.name}: column {table.found['rate']!r} gives way to --occurrence.")
    kept = rows.drop(RATE, strict=False)[placed["index"]]
    if len(idle := rows.join(kept, EVENT, how="anti")[EVENT].unique(maintain_order=True)):
        warnings.append(
            f"The occurrence table lacks {len(idle):,} of the loss table's events, such as "
            f"{idle[0]!r}. They never occur. Ids are labels, so 007 is not 7."
        )
    if kept.is_empty():
        raise InputError(warnings[-1])
    return kept.with_columns(placed["year"].alias(YEAR), placed["event"].alias(EVENT))


def _check_columns(tables: list[Table], calendars: list[Table]) -> None:
    first, layout, by_event = tables[0], tables[0].layout, bool(calendars)
    for name, header in layout.chosen.items():
        found = [table.found[name] for table in (first, *calendars) if name in table.found]
        if header and not any(layout.is_chosen(name, each) for each in found):
            raise InputError(f"--column {name}={header}: {first.name} has no column {header!r}.")
    for name in ("rate", "weight"):
        if len(having := {name in table.found: table.name for table in tables}) > 1:
            raise InputError(
                f"{having[True]} has a column for {name}, but {having[False]} has none. "
                "Give every loss file the same columns."
            )
    if by_event and "year" in first.found:
        raise InputError(
            f"{first.name} has its own years, in column {first.found['year']!r}. "
            "Remove that column, or leave out --occurrence."
        )
    if by_event and "event_id" not in first.found:
        raise InputError(f"--occurrence needs a column for event_id, and {first.name} has none.")


def _currency(tables: Sequence[Table], rows: pl.DataFrame) -> str | None:
    """That of a column of codes, or of the headers of the amounts."""
    amounts = [h for t in tables for n, h in t.found.items() if t.layout.column(n).kind == "money"]
    codes = {found[1].upper() for h in amounts if (found := re.search(units.CURRENCY_SUFFIX, h))}
    if col.CURRENCY in rows:
        codes |= set(rows[col.CURRENCY].drop_nulls().unique().str.to_uppercase())
    if len(codes) > 1:
        raise InputError(
            f"{tables[0].name} has amounts in {' and '.join(sorted(codes))}. "
            "Convert every amount to one currency."
        )
    return next(iter(codes), None)


def _doubts(tables: Sequence[Table], rows: pl.DataFrame) -> Iterator[str]:
    first = tables[0]
    dropped = {
        k for c in first.layout.columns if first.layout.chosen.get(c.name) == "" for k in c.keys
    }
    for header in (header for header in first.others if key(header) not in dropped):
        for remedy in [x for pattern, x in _DOUBTS.items() if re.search(pattern, key(header))][:1]:
            yield f"{first.name}: column {header!r} is not used. {remedy}"
    if gaps := int(rows[col.GAP].sum()):
        yield f"{first.name}: a deviation is missing in {gaps:,} of the rows, and is taken as 0."
    if clipped := int(rows[col.CLIPPED].sum()):
        yield (
            f"{first.name}: in {clipped:,} of the rows, the samples' deviation is more than any "
            "law with that mean and maximum has. Those losses are taken to be all or nothing."
        )
