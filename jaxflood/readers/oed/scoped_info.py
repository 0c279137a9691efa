"""Read and check OED's ReinsInfo table, for treaties that go into a book."""

from collections.abc import Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxflood.financial.cessions import RISK_LEVELS, TreatyTerms
from jaxflood.financial.reinsurance import TreatyLabel
from jaxflood.financial.treaties import Treaty
from jaxflood.readers.formats.columns import Column
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.oed.cover_dates import NO, YES
from jaxflood.readers.oed.fields import Fields
from jaxflood.readers.oed.franchises import FRANCHISES, read_franchises
from jaxflood.readers.oed.prices import PRICE_COLUMNS, read_prices
from jaxflood.readers.oed.scope_rows import FILTERS
from jaxflood.readers.oed.terms import labels, money, share, whole
from jaxflood.readers.oed.treaty_currency import refuse_other_currencies

KINDS = ("FAC", "SS", "PR", "QS", "CXL", "AXL")
_AMOUNTS = (
    *("RiskAttachment", "RiskLimit", "OccAttachment", "OccLimit", "AggAttachment", "AggLimit"),
    *FRANCHISES,
)
INFO_LAYOUT = Layout(
    role="reinsurance",
    columns=(
        *labels("ReinsNumber", "ReinsLayerNumber", "ReinsName", "ReinsType", "RiskLevel"),
        *labels("ReinsPeril", "ReinsCurrency", "AttachmentBasis", "UseReinsDates", *FILTERS),
        *labels("ReinsInceptionDate", "ReinsExpiryDate"),
        *map(money, (*_AMOUNTS, "ReinsFXrate", "AggPeriod")),
        *map(share, ("CededPercent", "TreatyShare")),
        share("PlacedPercent", empty=None),
        share("DeemedPercentPlaced", empty=0.0),
        whole("InuringPriority", empty=None),
        Column("Reinstatement", "number", "Reinstatements", "Give a whole number.", empty=nan),
        *PRICE_COLUMNS,
    ),
    required=("ReinsType", "PlacedPercent", "InuringPriority"),
    chosen={},
    hints=(("ReinsType", "The table must be OED's ReinsInfo."),),
)


class TreatyRecord(NamedTuple):
    """A treaty's names, and those of its terms that one event's losses cannot settle."""

    label: TreatyLabel
    terms: Treaty
    """Its aggregate terms, with any reinstatements, are left for the caller to apply."""
    perils: int
    """As `perils.parse` gives them. The book already leaves out the others."""
    dates: tuple[np.datetime64, np.datetime64] | None
    """The first and last days of loss that it covers, where they are to be used."""


def check_treaties(info: Fields, currency: str | None) -> None:
    info.ids("ReinsType")  # which refuses an empty cell, or a row of totals
    choices = {
        "ReinsType": KINDS,
        "RiskLevel": ("", *RISK_LEVELS),
        "AttachmentBasis": ("", "LO", "RA"),
        "UseReinsDates": YES + NO,
    }
    for name, known in choices.items():
        remedy = f"Give one of {', '.join(filter(None, known))}."
        info.refuse(name, ~info.code(name).is_in(known), "holds an unknown rule", remedy)

    kind = info.code("ReinsType")
    is_bare = ~np.any([info.numbers(name) for name in _AMOUNTS], axis=0)
    is_layer = kind.is_in(["CXL", "AXL"]).to_numpy()
    effect = "They take their share of every loss in their scope."
    info.warn("ReinsType", is_layer & is_bare, "is a layer with no attachment or limit", effect)
    lacks_level = kind.is_in(["FAC", "SS", "PR"]) & (info.code("RiskLevel") == "")
    info.warn("ReinsType", lacks_level, "has no RiskLevel", "Each portfolio is taken as one risk.")

    layers = pl.DataFrame([info.text("ReinsNumber"), info.text("ReinsLayerNumber")])
    is_repeated = layers.is_duplicated() & (layers["ReinsLayerNumber"] != "")
    info.refuse("ReinsLayerNumber", is_repeated, "repeats a layer", "Give each layer one row.")
    is_odd = ~np.isin(info.numbers("AggPeriod"), (0, 365, 366))
    info.refuse("AggPeriod", is_odd, "is not a year", "Aggregate terms apply over 365 days.")
    is_fraction = info.numbers("Reinstatement") % 1 > 0
    info.refuse("Reinstatement", is_fraction, "is not a whole number", "Correct it.")
    has_no_limit = (info.numbers("OccLimit") == 0) & (info.numbers("RiskLimit") == 0)
    is_idle = has_no_limit & (info.numbers("Reinstatement") > 0)
    effect = "It is not applied where there is no OccLimit to reinstate."
    info.warn("Reinstatement", is_idle, "is filled", effect)

    remedy = "Convert every amount to one currency."
    info.refuse("ReinsFXrate", ~np.isin(info.numbers("ReinsFXrate"), (0, 1)), "is not 1", remedy)
    codes = info.code("ReinsCurrency")
    wanted = currency or next(filter(None, codes), "")
    info.refuse("ReinsCurrency", ~codes.is_in(["", wanted]), f"is not {wanted}", remedy)
    for table in info.tables:
        refuse_other_currencies(table, list(filter(None, codes.unique())), currency)

    effect = "It is not applied: a recovery is that from all the reinsurers, at PlacedPercent."
    info.warn("TreatyShare", info.numbers("TreatyShare") != 1, "is not 1", effect)
    info.warn("DeemedPercentPlaced", info.numbers("DeemedPercentPlaced") > 0, "is filled", effect)


def read_terms(info: Fields, perils: Sequence[int]) -> TreatyTerms:
    def limit(name: str) -> np.ndarray:
        return np.where(info.numbers(name) > 0, info.numbers(name), inf)

    reinsures = info.perils("ReinsPeril", perils, needed=np.ones(info.count, bool))
    info.warn("ReinsPeril", reinsures.sum(axis=1) == 0, "lacks the peril", "They recover nothing.")
    return TreatyTerms(
        priority=info.numbers("InuringPriority").astype(np.int64),
        risk_level=risk_levels(info),
        reinsures=reinsures,
        risk_attachment=info.numbers("RiskAttachment"),
        risk_limit=limit("RiskLimit"),
        occ_attachment=info.numbers("OccAttachment"),
        occ_limit=limit("OccLimit"),
        franchise=info.numbers("OccFranchiseDed"),
        reverse_franchise=limit("OccReverseFranchise"),
        placed=info.numbers("PlacedPercent"),
    )


def risk_levels(info: Fields) -> np.ndarray:
    """Each treaty's position in `RISK_LEVELS`."""
    return np.array([RISK_LEVELS.index(code or "SEL") for code in info.code("RiskLevel")])


def cover_period(info: Fields, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each treaty's first and last day, which the `needed` rows must have."""
    first = info.dates("ReinsInceptionDate", needed)
    last = info.dates("ReinsExpiryDate", needed)
    info.refuse("ReinsExpiryDate", needed & (last < first), "is before the start", "Correct it.")
    return first, last


def read_records(info: Fields, terms: TreatyTerms) -> list[TreatyRecord]:
    uses_dates = info.code("UseReinsDates").is_in(YES)
    by_loss_date = (uses_dates & (info.code("AttachmentBasis") != "RA")).to_numpy()
    first, last = cover_period(info, by_loss_date)
    perils = info.peril_bits("ReinsPeril")
    texts = [info.text(name) for name in ("ReinsName", "ReinsNumber", "ReinsLayerNumber")]
    amounts = ("AggAttachment", "AggLimit", "CededPercent", "Reinstatement")
    numbers = [pl.Series(name, info.numbers(name)) for name in amounts]
    table = pl.DataFrame([info.code("ReinsType"), *texts, *numbers])

    prices = read_prices(info)
    franchises = read_franchises(info)
    records = []
    for row, cells in enumerate(table.iter_rows(named=True)):
        treaty = Treaty(
            occ_attachment=float(terms.occ_attachment[row]),
            occ_limit=float(terms.occ_limit[row]),
            agg_attachment=cells["AggAttachment"],
            agg_limit=cells["AggLimit"] or inf,
            ceded=cells["CededPercent"],
            placed=float(terms.placed[row]),
            priority=int(terms.priority[row]),
        )
        if not np.isnan(cells["Reinstatement"]):
            treaty = treaty.with_reinstatements(cells["Reinstatement"])
        label = TreatyLabel(
            name=cells["ReinsName"] or f"{cells['ReinsType']} {cells['ReinsNumber'] or row + 1}",
            kind=cells["ReinsType"],
            number=cells["ReinsNumber"] or None,
            layer=cells["ReinsLayerNumber"] or None,
            price=prices[row],
            risk_attachment=float(terms.risk_attachment[row]),
            risk_limit=float(terms.risk_limit[row]),
            franchise=franchises[row],
        )
        dates = (first[row], last[row]) if by_loss_date[row] else None
        records.append(TreatyRecord(label, treaty, int(perils[row]), dates))
    return records
