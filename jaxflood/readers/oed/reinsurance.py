"""OED's ReinsInfo table."""

from collections.abc import Iterator
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial.treaties import Programme, Treaty
from jaxflood.readers.base import Sources
from jaxflood.readers.formats.columns import Column, key, term
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.source import ROW
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.oed import perils

MAX_TREATIES = 50
KINDS = ("QS", "CXL", "AXL")
_AMOUNTS = ("OccAttachment", "OccLimit", "AggAttachment", "AggLimit")
# Fields that must keep their default, and why.
_FRANCHISE = "A franchise makes the net loss fall as the loss rises, which would break the bounds."
_REFUSED = {
    "RiskAttachment": (0, "Terms for each risk are not applied."),
    "RiskLimit": (0, "Terms for each risk are not applied."),
    "OccFranchiseDed": (0, _FRANCHISE),
    "OccReverseFranchise": (0, _FRANCHISE),
    "DeemedPercentPlaced": (0, "Notional cover is not applied."),
    "ReinsFXrate": (1, "Give every amount in the portfolio's currency."),
}
_SCOPE = (
    *("PortNumber", "AccNumber", "PolNumber", "LocGroup", "LocNumber", "CedantName"),
    *("ProducerName", "LOB", "CountryCode", "ReinsTag"),
)
_LABELS = (
    *("ReinsNumber", "ReinsLayerNumber", "ReinsName", "ReinsType", "ReinsPeril", "ReinsCurrency"),
    *("UseReinsDates", "ReinstatementCharge", *_SCOPE),
)
# These change nothing for a treaty on the whole portfolio that uses no dates.
_IDLE = (
    *("RiskLevel", "ReinsInceptionDate", "ReinsExpiryDate", "AttachmentBasis", "OEDVersion"),
    *("OriginalCurrency", "RateOfExchange"),
)
_SHARE = "OED's percents are fractions from 0 to 1. Give 0.2, or 20% with its sign."
_WHOLE = "Give a whole number that is not negative."
LAYOUT = Layout(
    "reinsurance",
    (
        *(Column(name, "label") for name in _LABELS),
        *(term(name, "", 1e300, 0.0) for name in (*_AMOUNTS, "ReinsPremium")),
        *(Column(name, "money", "", why, empty=usual) for name, (usual, why) in _REFUSED.items()),
        Column("PlacedPercent", "share", "", _SHARE, high=1),
        *(Column(name, "share", "", _SHARE, 0, 1, 1.0) for name in ("CededPercent", "TreatyShare")),
        Column("InuringPriority", "whole", "", _WHOLE, high=1e9),
        Column("Reinstatement", "number", "Reinstatements", _WHOLE, empty=nan),
        Column("AggPeriod", "number", "", "Give 365.", empty=365.0),
    ),
    ("ReinsType", "PlacedPercent", "InuringPriority"),
    {},
    hints=(("ReinsType", "The table must be OED's ReinsInfo."),),
)


class Reinsurance(NamedTuple):
    programme: Programme
    layers: list[dict[str, Any]]  # the names and terms of each treaty, for people
    warnings: list[str]
    table: Table


def read_reinsurance(
    source: Any, decimal: str | None, currency: str | None, peril: str | None
) -> Reinsurance:
    """`currency` and `peril` are the portfolio's, where they are known."""
    (table, *others), _ = open_tables(Sources(source), LAYOUT, decimal)
    if others:
        raise InputError(f"--reinsurance takes one table, not {1 + len(others)}.")

    def convert(rows: Rows) -> Reinsurance:
        _refuse_unapplied(rows)
        warnings = [*_check_cover(rows, currency, peril), *_unused(rows, table)]
        programme, layers = _programme(rows)
        return Reinsurance(programme, layers, [f"{table.name}: {x}" for x in warnings], table)

    for found in list(table.read(convert, whole=True)):
        return found._replace(warnings=[*table.source.warnings, *found.warnings])
    raise InputError(f"{table.name} holds no treaty. Is it cut off?")


def _upper(rows: Rows, name: str) -> pl.Series:
    return rows.text(name).str.to_uppercase().fill_null("")


def _refuse_unapplied(rows: Rows) -> None:
    rows.labels("ReinsType")  # which refuses an empty cell, or a row of totals
    remedy = f"Only {', '.join(KINDS)} are applied: FAC, SS and PR act on each risk."
    rows.refuse("ReinsType", ~_upper(rows, "ReinsType").is_in(KINDS), "is another type", remedy)
    for name, (usual, why) in _REFUSED.items():
        rows.refuse(name, ~np.isin(rows.numbers(name), (0, usual)), "is filled", why)
    for name in _SCOPE:
        remedy = "A treaty must cover the whole portfolio."
        rows.refuse(name, rows.text(name).is_not_null(), "narrows the scope", remedy)
    dated = ~_upper(rows, "UseReinsDates").is_in(["", "N", "NO", "0", "FALSE"])
    rows.refuse("UseReinsDates", dated, "is not N", "A treaty must cover the whole of every year.")
    odd = ~np.isin(rows.numbers("AggPeriod"), (0, 365, 366))
    rows.refuse("AggPeriod", odd, "is not a year", "Aggregate terms apply over 365 days.")
    remedy = f"The limit is {MAX_TREATIES}."
    rows.refuse("ReinsType", np.arange(rows.frame.height) >= MAX_TREATIES, "has too many", remedy)


def _check_cover(rows: Rows, currency: str | None, peril: str | None) -> Iterator[str]:
    """Refuse a treaty in another currency, or on only some of the losses."""
    codes = _upper(rows, "ReinsCurrency")
    if wanted := (currency or "").upper() or next(filter(None, codes), None):
        whose = "the portfolio's" if currency else "the first treaty's"
        remedy = "Convert every amount to one currency."
        other = ~codes.is_in(["", wanted])
        rows.refuse("ReinsCurrency", other, f"is not {whose} {wanted}", remedy)

    names = _upper(rows, "ReinsPeril").replace("", "AA1")
    covers = np.array([perils.parse(name) for name in names])
    rows.refuse("ReinsPeril", covers == 0, "has an unknown code", "Give OED's, such as WW1;ORF.")
    needed = perils.named(peril) if peril else perils.INLAND
    if not (short := covers & needed != needed).any():
        return
    remedy = "A treaty must cover every loss. Remove it, or widen its perils."
    if peril:
        rows.refuse("ReinsPeril", short, f"does not cover {peril}", remedy)
    remedy += " For a hazard table, --peril says which peril the losses are."
    rows.refuse("ReinsPeril", covers != covers[0], "differs between treaties", remedy)
    yield f"ReinsPeril is {names[0]}, and every loss is taken to be of those perils."


def _unused(rows: Rows, table: Table) -> Iterator[str]:
    if (rows.numbers("TreatyShare") != 1).any():
        yield "TreatyShare is not applied: a recovery is that from all the reinsurers together."
    if ((rows.numbers("Reinstatement") > 0) & (rows.numbers("OccLimit") == 0)).any():
        yield "Reinstatement is not applied where there is no OccLimit to reinstate."
    charged = rows.text("ReinstatementCharge").str.contains("[1-9]").any()
    if charged or rows.numbers("ReinsPremium").any():
        yield "ReinsPremium and ReinstatementCharge are not applied: losses are before premiums."
    if unknown := [header for header in table.others if key(header) not in map(key, _IDLE)]:
        yield f"these columns are not used: {', '.join(map(repr, unknown))}."
    for path in sorted(table.path.parent.glob("*[Ss]cope*"))[:1] if table.path else ():
        if path != table.path and path.is_file():
            yield f"{path.name} beside it is not read. Every treaty covers the whole portfolio."


def _programme(rows: Rows) -> tuple[Programme, list[dict[str, Any]]]:
    attachment, limit, deductible, cap = (rows.numbers(name) for name in _AMOUNTS)
    limit, cap = (np.where(x > 0, x, inf) for x in (limit, cap))
    count = rows.numbers("Reinstatement")
    rows.refuse("Reinstatement", count > np.floor(count), "is not a whole number", _WHOLE)
    cap = np.fmin(cap, (count + 1) * limit)
    by_event, by_year = (attachment > 0) | (limit < inf), (deductible > 0) | (cap < inf)
    kinds = _upper(rows, "ReinsType")
    bare = (kinds != "QS").to_numpy() & ~by_event & ~by_year
    remedy = "Give OccAttachment and OccLimit, or AggAttachment and AggLimit."
    rows.refuse("ReinsType", bare, "is a layer with no attachment and no limit", remedy)

    priority = rows.numbers("InuringPriority").astype(int)
    order = np.argsort(priority, kind="stable")
    ceded, placed = rows.numbers("CededPercent"), rows.numbers("PlacedPercent")
    fields = priority, by_event, by_year, ceded, attachment, limit, deductible, cap, placed
    programme = Programme(tuple(Treaty(*(x[i].item() for x in fields)) for i in order))
    for pair in programme.late():
        problem = "puts occurrence terms after aggregate terms or counted reinstatements"
        remedy = "The net loss would depend on the order of events. Give the layers one priority."
        rows.refuse("InuringPriority", np.isin(range(len(order)), order[[*pair]]), problem, remedy)
    for some in programme.overlapping():
        problem = "is shared by overlapping layers, which cede more than 100% of a loss"
        remedy = "Part the layers, lower their shares, or let one inure to the other."
        rows.refuse("InuringPriority", np.isin(range(len(order)), order[some]), problem, remedy)

    number, layer, name = (rows.text(x) for x in _LABELS[:3])
    named = pl.DataFrame([number, layer]).is_duplicated() & layer.is_not_null()
    rows.refuse("ReinsLayerNumber", named, "repeats a layer", "Give each layer one row.")
    terms = {"ceded": ceded, "attachment": attachment, "limit": limit}
    terms |= {"aggregate_attachment": deductible, "aggregate_limit": cap, "placed": placed}
    return programme, [
        {"name": name[i] or f"{kinds[i]}, row {rows.frame[ROW][i]}", "type": kinds[i]}
        | {"number": number[i], "layer": layer[i], "priority": int(priority[i])}
        | {term: float(x[i]) if x[i] < inf else None for term, x in terms.items()}
        for i in order.tolist()
    ]
