"""Read OED's ReinsInfo and ReinsScope tables, and add their treaties to a book."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial.book import Book
from jaxflood.financial.cessions import RISK_LEVELS, Scope, TreatyTerms, reinsure
from jaxflood.financial.conditions import Conditions
from jaxflood.financial.falling import may_cede_too_much
from jaxflood.financial.reinsurance import TreatyLabel
from jaxflood.financial.treaties import Programme, Treaty
from jaxflood.readers.formats import meanings
from jaxflood.readers.formats.columns import Column, key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.oed.accounts import ACCOUNT_KEY, LOCATION_TAGS, POLICY_TAGS, Exposure
from jaxflood.readers.oed.cover_dates import NO, YES, Dates, date_warnings, season_of
from jaxflood.readers.oed.fields import Fields, numbered
from jaxflood.readers.oed.prices import PRICE_COLUMNS, read_prices
from jaxflood.readers.oed.terms import labels, money, share, whole

KINDS = ("FAC", "SS", "PR", "QS", "CXL", "AXL")
_IDS = (*ACCOUNT_KEY, "PolNumber", "LocNumber")
FILTERS = (*_IDS, *LOCATION_TAGS, *POLICY_TAGS)
_UNMATCHED = "matches nothing in the book"
_RISK_KEYS = {
    "LOC": (*ACCOUNT_KEY, "LocNumber"),
    "LGR": ("LocGroup",),
    "POL": (*ACCOUNT_KEY, "PolNumber"),
    "ACC": ACCOUNT_KEY,
    "SEL": ("PortNumber",),
}
_AMOUNTS = (
    *("RiskAttachment", "RiskLimit", "OccAttachment", "OccLimit", "AggAttachment", "AggLimit"),
    *("OccFranchiseDed", "OccReverseFranchise"),
)
_INFO = Layout(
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
_SCOPE = Layout(
    role="scope",
    columns=(*labels("ReinsNumber", *FILTERS), share("CededPercent", empty=nan)),
    required=("ReinsNumber",),
    chosen={},
    hints=(("ReinsNumber", "The table must be OED's ReinsScope."),),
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


class Reinsured(NamedTuple):
    book: Book
    treaties: Sequence[TreatyRecord]
    """In the order of the rows, by which the book's treaties are numbered."""
    warnings: Sequence[str]
    info: Fields
    scope: Fields


def read_treaties(
    exposure: Exposure, info_table: Any, scope_table: Any = None, *, decimal: str | None = None
) -> Reinsured:
    """With no table of scopes, each treaty's own row is its scope: by default, everything."""
    info = Fields(info_table, _INFO, decimal)
    _check_treaties(info, exposure.currency)
    terms = _terms(info, exposure.perils)
    covers = _describe_covers(exposure)
    if scope_table is None:
        scope = info
        treaty_rows = pl.DataFrame({"treaty": np.arange(info.count), "row": np.arange(info.count)})
    else:
        scope = Fields(scope_table, _SCOPE, decimal)
        _refuse_unknown_filters(scope)
        treaty_rows = _pair_rows(info, scope)
    _refuse_unnamed_risks(info, scope, treaty_rows, terms)

    links = _match(scope, covers).join(treaty_rows, "row")
    links = links.filter(_attaches(info, exposure, links))
    treaty = links["treaty"].to_numpy()
    cover = links["cover"].to_numpy()
    risk = np.zeros(links.height, np.int64)
    for level in np.unique(terms.risk_level):
        risk_of_cover, _ = numbered(covers.select(_RISK_KEYS[RISK_LEVELS[level]]))
        risk = np.where(terms.risk_level[treaty] == level, risk_of_cover[cover], risk)
    links = links.with_columns(risk=risk, ceded=_ceded(info, scope, links))
    _refuse_unlike_shares(info, scope, links)
    if scope_table is not None:
        links = links.unique(["treaty", "cover"])  # rows of a scope may overlap

    book = reinsure(
        exposure.book,
        terms,
        Scope._make(links[name].to_numpy() for name in Scope._fields),
        cover=exposure.cover,
        peril=exposure.leaves.peril[exposure.book.policies.origin],
    )
    records = _records(info, terms)
    warnings = list(dict.fromkeys([*info.warnings, *scope.warnings]))
    on_dates = date_warnings([record.terms for record in records], list(map(_days, records)))
    warnings += [f"{info.name}: {warning}" for warning in on_dates]
    if may_cede_too_much(book):
        warnings.append(
            f"{info.name}: treaties of one priority may together cede more than 100% of a loss. "
            "Each is paid in full, but the net loss stops at 0. If one is meant to inure to "
            "another, give it an earlier InuringPriority."
        )
    return Reinsured(book, records, warnings, info, scope)


def programme_of(reinsured: Reinsured) -> Programme:
    """The terms that the book leaves open, since they depend on more than one event."""
    records = reinsured.treaties
    programme = Programme.of(
        [record.terms for record in records],
        [Conditions(season=season_of(_days(record))) for record in records],
    )
    priorities = np.array([record.terms.priority for record in records])
    levels = [RISK_LEVELS.index(code or "SEL") for code in reinsured.info.code("RiskLevel")]
    stages = (priorities * len(RISK_LEVELS) + levels)[np.argsort(priorities, kind="stable")]
    return replace(programme, book_stages=tuple(stages.tolist()))


def _days(record: TreatyRecord) -> Dates | None:
    if record.dates is None:
        return None
    first, last = record.dates
    return first.astype(date), last.astype(date)


def _check_treaties(info: Fields, currency: str | None) -> None:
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

    remedy = "Convert every amount to one currency."
    info.refuse("ReinsFXrate", ~np.isin(info.numbers("ReinsFXrate"), (0, 1)), "is not 1", remedy)
    codes = info.code("ReinsCurrency")
    wanted = currency or next(filter(None, codes), "")
    info.refuse("ReinsCurrency", ~codes.is_in(["", wanted]), f"is not {wanted}", remedy)

    effect = "It is not applied: a recovery is that from all the reinsurers, at PlacedPercent."
    info.warn("TreatyShare", info.numbers("TreatyShare") != 1, "is not 1", effect)
    info.warn("DeemedPercentPlaced", info.numbers("DeemedPercentPlaced") > 0, "is filled", effect)


def _terms(info: Fields, perils: Sequence[int]) -> TreatyTerms:
    def limit(name: str) -> np.ndarray:
        return np.where(info.numbers(name) > 0, info.numbers(name), inf)

    reinsures = info.perils("ReinsPeril", perils, needed=np.ones(info.count, bool))
    info.warn("ReinsPeril", reinsures.sum(axis=1) == 0, "lacks the peril", "They recover nothing.")
    return TreatyTerms(
        priority=info.numbers("InuringPriority").astype(np.int64),
        risk_level=np.array([RISK_LEVELS.index(code or "SEL") for code in info.code("RiskLevel")]),
        reinsures=reinsures,
        risk_attachment=info.numbers("RiskAttachment"),
        risk_limit=limit("RiskLimit"),
        occ_attachment=info.numbers("OccAttachment"),
        occ_limit=limit("OccLimit"),
        franchise=info.numbers("OccFranchiseDed"),
        reverse_franchise=limit("OccReverseFranchise"),
        placed=info.numbers("PlacedPercent"),
    )


def _describe_covers(exposure: Exposure) -> pl.DataFrame:
    """What a scope may select each cover by."""
    locations = exposure.locations.select(*ACCOUNT_KEY, "LocNumber", *LOCATION_TAGS)
    policies = exposure.policies.select("PolNumber", *POLICY_TAGS)
    covers = exposure.covers
    return locations[covers.location].hstack(policies[covers.policy]).with_row_index("cover")


def _refuse_unknown_filters(scope: Fields) -> None:
    """Without its filter, a row would cede more than was meant."""
    for header in scope.unread:
        if meanings.names_a_part(header) and key(header) != "risklevel":
            raise InputError(
                f"{scope.name}: column {header!r} is filled, but a scope cannot select by it. "
                f"Use {', '.join(FILTERS)}, or remove the column."
            )


def _pair_rows(info: Fields, scope: Fields) -> pl.DataFrame:
    """Each `treaty`, with each `row` of its scope."""
    for name in FILTERS:
        remedy = f"Give it in {scope.name} alone."
        info.refuse(name, info.text(name) != "", "narrows the scope a second time", remedy)
    numbers = info.text("ReinsNumber")
    scoped = scope.ids("ReinsNumber")
    remedy = "Give each treaty a row of scope. One with only its ReinsNumber covers the whole book."
    is_missing = ~numbers.is_in(scoped.implode())
    info.refuse("ReinsNumber", is_missing, f"is not in {scope.name}", remedy)
    is_stray = ~scoped.is_in(numbers.implode())
    scope.refuse("ReinsNumber", is_stray, f"is not in {info.name}", "Correct or remove the row.")
    treaties = numbers.to_frame().with_row_index("treaty")
    pairs = treaties.join(scoped.to_frame().with_row_index("row"), "ReinsNumber")
    return pairs.select("treaty", "row").cast(pl.Int64)


def _refuse_unnamed_risks(
    info: Fields, scope: Fields, treaty_rows: pl.DataFrame, terms: TreatyTerms
) -> None:
    """Facultative cover and surplus shares are bought for named risks."""
    treaty = treaty_rows["treaty"].to_numpy()
    row = treaty_rows["row"].to_numpy()
    names_risks = info.code("ReinsType").is_in(["FAC", "SS"]).to_numpy()[treaty]
    for level, code in enumerate(RISK_LEVELS[:-1]):
        name = _RISK_KEYS[code][-1]
        is_blank = (scope.text(name) == "").to_numpy()[row]
        scope.refuse_rows(
            name,
            row[names_risks & is_blank & (terms.risk_level[treaty] == level)],
            "is empty",
            f"The scope of a FAC or SS treaty at the level {code} must name each risk.",
        )


def _match(scope: Fields, covers: pl.DataFrame) -> pl.DataFrame:
    """Each `row` of the scope, with each `cover` that has all the fields which the row fills."""
    filters = pl.DataFrame([scope.text(name) for name in FILTERS])
    pattern, first_rows = numbered(filters.select(pl.all() != ""))
    filters = filters.with_columns(row=np.arange(scope.count))
    matches = []
    for number, first_row in enumerate(first_rows):
        filled = [name for name in FILTERS if filters[name][int(first_row)]]
        rows = filters.filter(pattern == number).select("row", *filled)
        if filled:
            pairs = rows.join(covers.select("cover", *filled), filled)
            _report_unmatched(scope, rows.join(pairs, "row", "anti"), covers, filled)
        else:
            pairs = rows.join(covers.select("cover"), how="cross")
        matches.append(pairs.select("row", "cover"))
    links = pl.concat(matches)
    if links.is_empty():
        filled = [name for name in FILTERS if filters[name][0]]
        scope.refuse_rows(filled[-1], [0], _UNMATCHED, _check(filled))
    return links


def _report_unmatched(
    scope: Fields, rows: pl.DataFrame, covers: pl.DataFrame, filled: Sequence[str]
) -> None:
    """Refuse ids that the book lacks. A line of business or the like may be empty by chance."""
    if rows.is_empty():
        return
    ids = [name for name in filled if name in _IDS]
    if ids:
        unknown = rows.join(covers.select(ids), ids, "anti")["row"].to_numpy()
        scope.refuse_rows(ids[-1], unknown, _UNMATCHED, _check(ids))
    is_unmatched = np.isin(np.arange(scope.count), rows["row"].to_numpy())
    effect = f"No location has all of its {', '.join(filled)}, so the row cedes nothing."
    scope.warn(filled[-1], is_unmatched, _UNMATCHED, effect)


def _check(names: Sequence[str]) -> str:
    return f"Check {', '.join(names)} against the locations and accounts, or remove the row."


def _attaches(info: Fields, exposure: Exposure, links: pl.DataFrame) -> np.ndarray:
    """A treaty on risks attaching takes only the policies that start within its dates."""
    by_inception = (info.code("AttachmentBasis") == "RA").to_numpy()
    if not by_inception.any():
        return np.ones(links.height, bool)
    treaty = links["treaty"].to_numpy()
    row = exposure.policies["row"].to_numpy()[exposure.covers.policy[links["cover"].to_numpy()]]
    needed = np.isin(np.arange(exposure.accounts.count), row[by_inception[treaty]])
    inception = exposure.accounts.dates("PolInceptionDate", needed)[row]
    first, last = _period(info, by_inception)
    return ~by_inception[treaty] | ((first[treaty] <= inception) & (inception <= last[treaty]))


def _period(info: Fields, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = info.dates("ReinsInceptionDate", needed)
    last = info.dates("ReinsExpiryDate", needed)
    info.refuse("ReinsExpiryDate", needed & (last < first), "is before the start", "Correct it.")
    return first, last


def _ceded(info: Fields, scope: Fields, links: pl.DataFrame) -> np.ndarray:
    """By link. A surplus share takes it from the scope, and any other treaty from its own row."""
    treaty = links["treaty"].to_numpy()
    row = links["row"].to_numpy()
    of_treaty = info.numbers("CededPercent")[treaty]
    of_scope = scope.numbers("CededPercent")[row]
    is_stated = ~np.isnan(of_scope)
    is_surplus = (info.code("ReinsType") == "SS").to_numpy()[treaty]
    is_unused = is_stated & ~is_surplus & (of_scope != 1) & (of_scope != of_treaty)
    effect = "Only a surplus share takes it from the scope, so it is not applied."
    scope.warn("CededPercent", np.isin(np.arange(scope.count), row[is_unused]), "is filled", effect)
    is_whole = is_surplus & ~is_stated & (of_treaty == 1)
    is_doubtful = np.isin(np.arange(info.count), treaty[is_whole])
    effect = "Some of its risks have no CededPercent, so all their loss is ceded."
    info.warn("ReinsType", is_doubtful, "is a surplus share", effect)
    return np.where(is_surplus & is_stated, of_scope, of_treaty)


def _refuse_unlike_shares(info: Fields, scope: Fields, links: pl.DataFrame) -> None:
    is_surplus = (info.code("ReinsType") == "SS").gather(links["treaty"])
    is_unlike = pl.col("ceded").n_unique().over("treaty", "risk") > 1
    rows = links.filter(is_surplus).filter(is_unlike)["row"].to_numpy()
    scope.refuse_rows("CededPercent", rows, "differs within one risk", "Give each risk one share.")


def _records(info: Fields, terms: TreatyTerms) -> list[TreatyRecord]:
    uses_dates = info.code("UseReinsDates").is_in(YES)
    by_loss_date = (uses_dates & (info.code("AttachmentBasis") != "RA")).to_numpy()
    first, last = _period(info, by_loss_date)
    perils = info.peril_bits("ReinsPeril")
    texts = [info.text(name) for name in ("ReinsName", "ReinsNumber", "ReinsLayerNumber")]
    amounts = ("AggAttachment", "AggLimit", "CededPercent", "Reinstatement")
    numbers = [pl.Series(name, info.numbers(name)) for name in amounts]
    table = pl.DataFrame([info.code("ReinsType"), *texts, *numbers])

    prices = read_prices(info)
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
        )
        dates = (first[row], last[row]) if by_loss_date[row] else None
        records.append(TreatyRecord(label, treaty, int(perils[row]), dates))
    return records
