"""The reader of a table of damage by return period, in a column for each period or in rows."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.model.batch import Batch
from jaxflood.model.periods import PeriodModel
from jaxflood.model.source import Basis, EventSet, Provenance
from jaxflood.readers.base import LoadOptions, Reader, Sources
from jaxflood.readers.formats import columns, money, unused_columns
from jaxflood.readers.formats.account import account_for, scale_warnings
from jaxflood.readers.formats.columns import Column, key
from jaxflood.readers.formats.header import Layout, is_named
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table, open_tables, read_headers
from jaxflood.readers.hazard.frequencies import checked_periods
from jaxflood.readers.hazard.schemas import tidy_headers
from jaxflood.readers.loss_tables.recognition import frame_headers

_LOSS = Column("loss", "money", "damage total_damage total_loss", columns.VALUE.remedy, high=1e30)
_RISK = replace(columns.RISK, synonyms=f"{columns.RISK.synonyms} object_id")
_COLUMNS = (_RISK, columns.RETURN_PERIOD, _LOSS)
# Such as "Total Damage (10Y)", "total_damage_2.0y" or "TotalDamageRP100".
_YEARS = r"(\d+(?:\.\d+)?)"
_ONE_PERIOD = re.compile(
    rf"(?i)(?:total[\W_]*)?(?:damage|loss)[\W_]*(?:rp[\W_]*{_YEARS}|{_YEARS}[\W_]*y(?:ea)?r?s?)\W*"
)
# With one of these, a table is of events, of depths, or of ORD's several curves.
_OF_OTHER_TABLES = (columns.YEAR, columns.EVENT, *columns.FREQUENCIES, columns.DEPTH)
_ORD_CURVES = {"epcalc", "eptype", "summaryid"}
_AVERAGES = {"aal", "ead", "riskead", "eaddamage", "expectedannualdamage", "expectedannualdamages"}
_FIAT_NOTES = ["Description", "Show In Metrics Table", "Long Name"]  # rows under its header


@dataclass(frozen=True)
class _PeriodLayout(Layout):
    """A header that names a period is the column "loss at 100 years", or the like."""

    def column(self, name: str) -> Column:
        return replace(_LOSS, name=name) if name.startswith("loss at") else super().column(name)

    def candidates(self, headers: Sequence[str]) -> dict[str, list[str]]:
        usual = super().candidates(headers)
        wide: dict[str, list[str]] = {}
        for header in headers:
            period = _period_in(header)
            if period:
                wide.setdefault(f"loss at {period:.10g} years", []).append(header)
        if not wide or "return_period" in usual:
            return usual
        return {name: group for name, group in usual.items() if name == "risk_id"} | wide

    def lacking(self, present: Collection[str]) -> list[str]:
        is_wide = any(name.startswith("loss at") for name in present)
        return [] if is_wide else super().lacking(present)


def _period_in(header: str) -> float | None:
    match = _ONE_PERIOD.fullmatch(header) or _ONE_PERIOD.fullmatch(money.split_money(header).name)
    return float(match[1] or match[2]) if match else None


def _layout(options: LoadOptions) -> _PeriodLayout:
    chosen = tidy_headers(options.columns or {})
    return _PeriodLayout("loss", _COLUMNS, required=("return_period", "loss"), chosen=chosen)


class DamageByPeriod(Reader):
    kind = "a table of damage by return period"
    takes = ("columns", "decimal")

    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        if options.portfolio is not None or options.vulnerability is not None:
            return False
        layout = _layout(options)
        headers = frame_headers(sources.source)
        if sources.paths and not sources.in_memory:
            with suppress(InputError):  # a later reader reports the fault
                headers = read_headers(sources, next(iter(sources.files.tables)), layout)
        others = Layout("loss", _OF_OTHER_TABLES, required=(), chosen=layout.chosen)
        if others.candidates(headers) or not _ORD_CURVES.isdisjoint(map(key, headers)):
            return False
        return not layout.lacking(list(layout.candidates(headers)))

    def read(self, sources: Sources, options: LoadOptions) -> PeriodModel:
        options.check_for_tables()
        if options.years is not None:
            raise self.inapplicable("years")
        if options.ground_up:
            raise self.inapplicable("ground_up")
        tables, warnings = open_tables(sources, _layout(options), options.decimal)
        if len(tables) > 1:
            raise InputError(f"{tables[1].name}: give damage by return period in one table.")
        (table,) = tables
        _check_chosen(table)
        labels = [header for header in table.source.headers if not is_named(header)][:1]
        others = [*labels, *table.others]
        convert = partial(_losses_and_risks, table, labels)
        read = next(table.read(convert, others=others, whole=True), None)
        if read is None:
            raise InputError(f"{table.name}: no row holds a loss. Is it cut off?")
        rows, portfolio = read
        periods = checked_periods(rows["period"].to_numpy(), table.name)
        if periods[0] < 1:
            raise InputError(f"{table.name}: a return period is at least 1, not {periods[0]:g}.")

        if "return_period" in table.header_of:  # Delft-FIAT's many other columns only describe
            warnings += unused_columns.measurements(table, kinds=(), absent=(), cells=portfolio)
        used = dict(table.header_of)
        if labels:
            used.setdefault("risk_id", "the column with no header")
        account = account_for(table, "table of damage by return period", used=used)
        currency = account.currency if money.is_code(account.currency or "") else None
        model = PeriodModel(
            event_set=EventSet(years=None),  # type: ignore[arg-type]
            basis=Basis(as_given=True, currency=currency),
            provenance=Provenance(files=(table.path,) if table.path else (), tables=(account,)),
            warnings=(*warnings, *table.source.warnings, *scale_warnings(table)),
            parts=[_batch(rows, periods).part],
            portfolio=portfolio,
            periods=periods,
        )
        return replace(model, warnings=(*model.warnings, *_average_warnings(table, model)))


def _average_warnings(table: Table, model: PeriodModel) -> Iterator[str]:
    """A table that states its own average annual loss should agree with ours."""
    for header in table.others:
        if key(header) in _AVERAGES:
            stated = model.portfolio[header].cast(pl.Float64, strict=False).fill_nan(0).sum()
            if stated and not np.isclose(float(stated), model.aal, rtol=0.01):
                yield (
                    f"{table.name}: column {header!r} is not used. It sums to {stated:,.0f}, but "
                    f"the table's losses give an average annual loss of {model.aal:,.0f}."
                )


def _check_chosen(table: Table) -> None:
    for name, header in table.layout.chosen.items():
        if header and not table.layout.is_chosen(name, table.header_of.get(name, "")):
            raise InputError(
                f"--column {name}={header}: {table.name} has no such column. A table of damage by "
                "return period takes risk_id, return_period and loss."
            )


def _losses_and_risks(
    table: Table, labels: list[str], rows: Rows
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A `risk`, a `period` and a `loss` for each figure, and the portfolio.

    `labels` has the header of any unnamed column, in which pandas writes its index.
    """
    for header in labels:
        is_note = pl.col(header).cast(pl.String).is_in(_FIAT_NOTES).fill_null(False)
        rows.frame = rows.frame.filter(~is_note)
        if "risk_id" not in rows.header_of:
            rows.header_of = {**rows.header_of, "risk_id": header}
    is_long = "return_period" in rows.header_of
    if "risk_id" in rows.header_of:
        ids = rows.labels("risk_id").cast(pl.String)
    elif is_long:
        ids = pl.repeat("all", rows.frame.height, eager=True)
    else:
        ids = rows.frame[ROW].cast(pl.String)
    described = rows.frame.with_columns(risk_id=ids)[["risk_id", *table.others]]
    risks = described.unique("risk_id", keep="first", maintain_order=True)
    risk = ids.cast(pl.Enum(risks["risk_id"])).to_physical().cast(pl.Int64)

    if is_long:
        figures = {"period": rows.numbers("return_period"), "loss": rows.numbers("loss")}
        losses = pl.DataFrame({"risk": risk, **figures})
        remedy = "Give each risk one row for each period, and name it in a column risk_id."
        is_repeated = losses.select("risk", "period").is_duplicated()
        rows.refuse("return_period", is_repeated, "is repeated", remedy)
    else:
        rows.refuse("risk_id", ids.is_duplicated(), "is repeated", "Give each risk one row.")
        losses = pl.concat(
            pl.DataFrame({"risk": risk, "period": _period_in(header), "loss": rows.numbers(name)})
            for name, header in table.header_of.items()
            if name != "risk_id"
        )
    largest = np.zeros(risks.height)
    np.maximum.at(largest, losses["risk"].to_numpy(), losses["loss"].to_numpy())
    return losses, risks.with_columns(value=largest)


def _batch(rows: pl.DataFrame, periods: np.ndarray) -> Batch:
    """Each loss is certain."""
    one = np.ones(rows.height)
    return Batch(
        losses=BetaLosses(
            probability=one,
            value=rows["loss"].to_numpy(),
            subrisks=one,
            damage_mean=one,
            spread=np.zeros(rows.height),
        ),
        cells=pl.DataFrame({"year": "", "event": pl.Series(periods).cast(pl.String)}),
        cell=np.searchsorted(periods, rows["period"].to_numpy()),
        risk=rows["risk"].to_numpy(),
    )
