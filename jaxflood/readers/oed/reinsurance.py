"""Read treaties on the whole portfolio from OED's ReinsInfo table. For a scope, see `scope.py`."""

from collections.abc import Iterator, Sequence
from math import inf, nan
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial import monotonicity
from jaxflood.financial.conditions import Conditions
from jaxflood.financial.reinsurance import Reinsurance, TreatyLabel
from jaxflood.financial.treaties import Programme, Treaty
from jaxflood.model.source import InputTable, LossSource
from jaxflood.readers.base import Sources
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.columns import Column, financial_term, key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.oed.cover_dates import NO, YES, Dates, date_warnings, season_of
from jaxflood.readers.oed.fields import NO_DATE, YEAR_FIRST, read_dates
from jaxflood.readers.oed.franchises import FRANCHISES, read_franchises
from jaxflood.readers.oed.prices import PRICE_COLUMNS, read_prices
from jaxflood.readers.oed.treaty_currency import check_units
from jaxflood.readers.oed.treaty_perils import read_perils
from jaxflood.readers.oed.unread import IDLE

MAX_TREATIES = 50
KINDS = ("QS", "CXL", "AXL")
_AMOUNTS = ("OccAttachment", "OccLimit", "AggAttachment", "AggLimit")
_DATES = ("ReinsInceptionDate", "ReinsExpiryDate")
# Fields that must keep their default, and why.
WITH_SCOPE = "For that, give --accounts and --scope."
_REFUSED = {
    "RiskAttachment": (0, f"Terms for each risk are not applied. {WITH_SCOPE}"),
    "RiskLimit": (0, f"Terms for each risk are not applied. {WITH_SCOPE}"),
    "DeemedPercentPlaced": (0, "Notional cover is not applied."),
    "ReinsFXrate": (1, "Give every amount in the portfolio's currency."),
}
_SCOPE = (
    *("PortNumber", "AccNumber", "PolNumber", "LocGroup", "LocNumber", "CedantName"),
    *("ProducerName", "LOB", "CountryCode", "ReinsTag"),
)
_LABELS = (
    *("ReinsNumber", "ReinsLayerNumber", "ReinsName", "ReinsType", "ReinsPeril", "ReinsCurrency"),
    *("UseReinsDates", "AttachmentBasis", *_DATES, *_SCOPE),
)
# These change nothing for a treaty on the whole portfolio.
_IDLE = ("RiskLevel", *IDLE)
_SHARE = "OED's percents are fractions from 0 to 1. Give 0.2, or 20% with its sign."
_WHOLE = "Give a whole number that is not negative."
LAYOUT = Layout(
    role="reinsurance",
    columns=(
        *(Column(name, "label") for name in _LABELS),
        *(financial_term(name, "", 1e300, 0.0) for name in (*_AMOUNTS, *FRANCHISES)),
        *PRICE_COLUMNS,
        *(Column(name, "money", "", why, empty=usual) for name, (usual, why) in _REFUSED.items()),
        Column("PlacedPercent", "share", "", _SHARE, high=1),
        *(Column(name, "share", "", _SHARE, 0, 1, 1.0) for name in ("CededPercent", "TreatyShare")),
        Column("InuringPriority", "whole", "", _WHOLE, high=1e9),
        Column("Reinstatement", "number", "Reinstatements", _WHOLE, empty=nan),
        Column("AggPeriod", "number", "", "Give 365.", empty=365.0),
    ),
    required=("ReinsType", "PlacedPercent", "InuringPriority"),
    chosen={},
    hints=(("ReinsType", "The table must be OED's ReinsInfo."),),
)


class ReinsInfo(NamedTuple):
    reinsurance: Reinsurance
    files: tuple[Path, ...]
    account: InputTable


def read_reinsurance(source: Any, losses: LossSource, perils: Sequence[str] = ()) -> ReinsInfo:
    """`perils` are any that the losses keep apart."""
    basis = losses.basis
    tables, _ = open_tables(Sources(source), LAYOUT, basis.decimal)
    if len(tables) > 1:
        raise InputError(f"--reinsurance takes one table, not {len(tables)}.")
    (table,) = tables
    codes: list[str] = []

    def convert(rows: Rows) -> Reinsurance:
        _refuse_unapplied(rows)
        _check_currency(rows, basis.currency)
        codes.extend(filter(None, _upper(rows, "ReinsCurrency")))
        treaty_perils = read_perils(rows, perils or [basis.peril or ""])
        warnings = [*treaty_perils.warnings, *_unused(rows, table)]
        treaties = _treaties(rows)
        order = sorted(range(len(treaties)), key=lambda row: treaties[row].priority)
        dates = _dates(rows)
        conditions = list(map(Conditions, read_franchises(rows), map(season_of, dates)))
        programme = treaty_perils.applied_to(Programme.of(treaties, conditions), order)
        row_labels = _labels(rows)
        labels = [row_labels[row] for row in order]
        warnings += date_warnings(treaties, dates)
        warnings += _overlap_warnings(programme, labels)
        return Reinsurance(
            programme=programme,
            labels=labels,
            warnings=[f"{table.name}: {warning}" for warning in warnings],
            name=table.name,
        )

    converted = list(table.read(convert, whole=True))
    if not converted:
        raise InputError(f"{table.name} holds no treaty. Is it cut off?")
    (reinsurance,) = converted
    warnings = [*table.source.warnings, *reinsurance.warnings, *check_units(table, codes, losses)]
    files = (table.path,) if table.path else ()
    return ReinsInfo(reinsurance._replace(warnings=warnings), files, account_for(table, "treaties"))


def _upper(rows: Rows, name: str) -> pl.Series:
    return rows.text(name).str.to_uppercase().fill_null("")


def _refuse_unapplied(rows: Rows) -> None:
    rows.labels("ReinsType")  # which refuses an empty cell, or a row of totals
    remedy = f"Only {', '.join(KINDS)} are applied: FAC, SS and PR act on each risk. {WITH_SCOPE}"
    rows.refuse("ReinsType", ~_upper(rows, "ReinsType").is_in(KINDS), "is another type", remedy)
    for name, (usual, why) in _REFUSED.items():
        rows.refuse(name, ~np.isin(rows.numbers(name), (0, usual)), "is filled", why)
    for name in _SCOPE:
        remedy = f"The treaty would cover only a part of the portfolio. {WITH_SCOPE}"
        rows.refuse(name, rows.text(name).is_not_null(), "narrows the scope", remedy)
    odd = ~np.isin(rows.numbers("AggPeriod"), (0, 365, 366))
    rows.refuse("AggPeriod", odd, "is not a year", "Aggregate terms apply over 365 days.")
    remedy = f"The limit is {MAX_TREATIES}."
    rows.refuse("ReinsType", np.arange(rows.frame.height) >= MAX_TREATIES, "has too many", remedy)


def _check_currency(rows: Rows, currency: str | None) -> None:
    codes = _upper(rows, "ReinsCurrency")
    if currency:
        wanted = currency.upper()
        whose = "the portfolio's"
    else:
        wanted = next(filter(None, codes), "")
        whose = "the first treaty's"
    remedy = "Convert every amount to one currency."
    rows.refuse("ReinsCurrency", ~codes.is_in(["", wanted]), f"is not {whose} {wanted}", remedy)


def _unused(rows: Rows, table: Table) -> Iterator[str]:
    if (rows.numbers("TreatyShare") != 1).any():
        yield "TreatyShare is not applied: a recovery is that from all the reinsurers together."
    if ((rows.numbers("Reinstatement") > 0) & (rows.numbers("OccLimit") == 0)).any():
        yield "Reinstatement is not applied where there is no OccLimit to reinstate."
    unknown = [header for header in table.others if key(header) not in map(key, _IDLE)]
    if unknown:
        yield f"these columns are not used: {', '.join(map(repr, unknown))}."
    scope = min(table.path.parent.glob("*[Ss]cope*"), default=None) if table.path else None
    if scope is not None and scope != table.path and scope.is_file():
        yield (
            f"{scope.name} beside it is not read. Every treaty covers the whole portfolio. "
            "To apply it, give --accounts and --scope."
        )


def _treaties(rows: Rows) -> list[Treaty]:
    """In the order of the rows. In OED a limit of 0 is no limit."""
    amounts = {name: rows.numbers(name).tolist() for name in _AMOUNTS}
    reinstatements = rows.numbers("Reinstatement")
    is_fraction = reinstatements > np.floor(reinstatements)
    rows.refuse("Reinstatement", is_fraction, "is not a whole number", _WHOLE)
    ceded = rows.numbers("CededPercent").tolist()
    placed = rows.numbers("PlacedPercent").tolist()

    treaties = []
    for row, priority in enumerate(rows.numbers("InuringPriority")):
        treaty = Treaty(
            occ_attachment=amounts["OccAttachment"][row],
            occ_limit=amounts["OccLimit"][row] or inf,
            agg_attachment=amounts["AggAttachment"][row],
            agg_limit=amounts["AggLimit"][row] or inf,
            ceded=ceded[row],
            placed=placed[row],
            priority=int(priority),
        )
        if not np.isnan(reinstatements[row]):
            treaty = treaty.with_reinstatements(reinstatements[row].item())
        treaties.append(treaty)

    is_layer = (_upper(rows, "ReinsType") != "QS").to_numpy()
    has_terms = np.array(
        [treaty.has_occurrence_terms or treaty.has_aggregate_terms for treaty in treaties]
    )
    has_terms |= np.array([franchise is not None for franchise in read_franchises(rows)])
    problem = "is a layer with no attachment and no limit"
    remedy = "Give OccAttachment and OccLimit, or AggAttachment and AggLimit."
    rows.refuse("ReinsType", is_layer & ~has_terms, problem, remedy)
    return treaties


def _dates(rows: Rows) -> list[Dates | None]:
    """Each treaty's first and last day of cover, if it uses them."""
    answers = _upper(rows, "UseReinsDates")
    rows.refuse("UseReinsDates", ~answers.is_in(YES + NO), "holds an unknown rule", "Give Y or N.")
    is_dated = answers.is_in(YES)
    rows.refuse(
        "AttachmentBasis",
        is_dated & ~_upper(rows, "AttachmentBasis").is_in(["", "LO"]),
        "is not LO",
        f"Risks attaching go by the dates of their policies. {WITH_SCOPE}",
    )
    first, last = (read_dates(rows.text(name).fill_null("")) for name in _DATES)
    for name, days in zip(_DATES, (first, last), strict=True):
        if name not in rows.header_of:
            rows.refuse("UseReinsDates", is_dated, f"is not N, with no {name},", "Add that column.")
        rows.refuse(name, is_dated & days.is_null(), NO_DATE, YEAR_FIRST)
    is_reversed = is_dated & (last < first).fill_null(False)
    rows.refuse("ReinsExpiryDate", is_reversed, "is before the start", "Correct it.")
    return [(first[row], last[row]) if uses else None for row, uses in enumerate(is_dated)]


def _overlap_warnings(programme: Programme, labels: list[TreatyLabel]) -> Iterator[str]:
    """`labels` are in the programme's order."""
    positions = next(monotonicity.overlapping(programme), None)
    if positions:
        names = " and ".join(repr(labels[position].name) for position in positions)
        yield (
            f"{names} share a priority and overlap, so they cede more than 100% of a slice of "
            "loss, over which the net loss falls. Each is paid in full, but the net loss stops at "
            "0. If one is meant to inure to another, give it an earlier InuringPriority."
        )


def _labels(rows: Rows) -> list[TreatyLabel]:
    number = rows.text("ReinsNumber")
    layer = rows.text("ReinsLayerNumber")
    is_repeated = pl.DataFrame([number, layer]).is_duplicated() & layer.is_not_null()
    rows.refuse("ReinsLayerNumber", is_repeated, "repeats a layer", "Give each layer one row.")
    names = rows.text("ReinsName")
    prices = read_prices(rows)
    return [
        TreatyLabel(
            name=names[row] or f"{kind}, row {rows.frame[ROW][row]}",
            kind=kind,
            number=number[row],
            layer=layer[row],
            price=prices[row],
        )
        for row, kind in enumerate(_upper(rows, "ReinsType"))
    ]
