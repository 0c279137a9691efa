"""Add the treaties of OED's ReinsInfo and ReinsScope tables to a book."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxflood.financial.book import Book
from jaxflood.financial.cessions import RISK_LEVELS, Scope, reinsure
from jaxflood.financial.conditions import Conditions
from jaxflood.financial.falling import may_cede_too_much
from jaxflood.financial.treaties import Programme
from jaxflood.readers.oed import scope_rows, scoped_info
from jaxflood.readers.oed.accounts import Exposure
from jaxflood.readers.oed.cover_dates import Dates, date_warnings, season_of
from jaxflood.readers.oed.fields import Fields, numbered
from jaxflood.readers.oed.scoped_info import TreatyRecord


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
    info = Fields(info_table, scoped_info.INFO_LAYOUT, decimal)
    scoped_info.check_treaties(info, exposure.currency)
    terms = scoped_info.read_terms(info, exposure.perils)
    covers = scope_rows.describe_covers(exposure)
    if scope_table is None:
        scope = info
        treaty_rows = pl.DataFrame({"treaty": np.arange(info.count), "row": np.arange(info.count)})
    else:
        scope = Fields(scope_table, scope_rows.SCOPE_LAYOUT, decimal)
        scope_rows.refuse_unknown_filters(scope)
        treaty_rows = scope_rows.pair_rows(info, scope)
    scope_rows.refuse_unnamed_risks(info, scope, treaty_rows, terms)

    links = scope_rows.match_rows(scope, covers).join(treaty_rows, "row")
    links = links.filter(_attaches(info, exposure, links))
    treaty = links["treaty"].to_numpy()
    cover = links["cover"].to_numpy()
    risk = np.zeros(links.height, np.int64)
    for level in np.unique(terms.risk_level):
        risk_of_cover, _ = numbered(covers.select(scope_rows.RISK_KEYS[RISK_LEVELS[level]]))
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
    records = scoped_info.read_records(info, terms)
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
    levels = scoped_info.risk_levels(reinsured.info)
    stages = (priorities * len(RISK_LEVELS) + levels)[np.argsort(priorities, kind="stable")]
    return replace(programme, book_stages=tuple(stages.tolist()))


def _days(record: TreatyRecord) -> Dates | None:
    if record.dates is None:
        return None
    first, last = record.dates
    return first.astype(date), last.astype(date)


def _attaches(info: Fields, exposure: Exposure, links: pl.DataFrame) -> np.ndarray:
    """A treaty on risks attaching takes only the policies that start within its dates."""
    by_inception = (info.code("AttachmentBasis") == "RA").to_numpy()
    if not by_inception.any():
        return np.ones(links.height, bool)
    treaty = links["treaty"].to_numpy()
    row = exposure.policies["row"].to_numpy()[exposure.covers.policy[links["cover"].to_numpy()]]
    needed = np.isin(np.arange(exposure.accounts.count), row[by_inception[treaty]])
    inception = exposure.accounts.dates("PolInceptionDate", needed)[row]
    first, last = scoped_info.cover_period(info, by_inception)
    return ~by_inception[treaty] | ((first[treaty] <= inception) & (inception <= last[treaty]))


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
