"""The reader of a hazard table whose locations come with an OED account table."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial.cutting import cut_book
from jaxflood.financial.dependence import varies_within
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.losses.cover import Cover
from jaxflood.model.insurance import CoverParts, Insurance, ReinsuredBook
from jaxflood.model.labels import Labels
from jaxflood.model.model import Model
from jaxflood.model.source import InputTable
from jaxflood.readers.base import LoadOptions, Sources
from jaxflood.readers.formats import meanings
from jaxflood.readers.formats.account import account_for, scale_warnings
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.reader import HazardTables
from jaxflood.readers.hazard.schemas import tidy_headers
from jaxflood.readers.oed.accounts import ACCOUNT_KEY, Exposure, read_accounts
from jaxflood.readers.oed.labels import labels_of_locations, labels_of_strands
from jaxflood.readers.oed.scope import Reinsured, programme_of, read_treaties

_ROUNDING = 1e-6  # relative, between two readings of one value
_GROUND_UP = "For losses before any terms, add --ground-up."


class HazardTablesWithAccounts(HazardTables):
    """The rows are read ground-up, and every term, the sites' too, goes into the book."""

    takes = (*HazardTables.takes, "accounts")

    def recognises(self, sources: Sources, options: LoadOptions) -> bool:
        return options.accounts is not None

    def read(self, sources: Sources, options: LoadOptions) -> Model:
        if options.portfolio is None:
            raise InputError("--accounts needs an OED location file, with --portfolio.")
        exposure = cache(partial(_exposure, options))
        choose_split = None if options.ground_up else partial(_risks_to_split, exposure)
        model, cover = self.read_with_cover(sources, replace(options, ground_up=True), choose_split)
        if options.ground_up:
            return replace(model, read_labels=partial(_ground_up_labels, model, options))
        if not model.has_events:
            raise InputError(
                "Account terms apply to each event, but the input has no event_id column. "
                "Add one, or name it with --column event_id=HEADER."
            )
        chosen = tidy_headers(options.columns or {})
        for name in ("value", "deductible", "limit"):
            if chosen.get(name):
                raise InputError(
                    f"--column {name} cannot go with --accounts, which takes every value and term "
                    "from OED's fields. Name one of those, such as BuildingTIV or LocDed6All."
                )
        return _insured(model, cover, exposure(), options)


def _exposure(options: LoadOptions) -> Exposure:
    return read_accounts(
        options.portfolio,
        options.accounts,
        peril_codes=[options.peril] if options.peril else [],
        decimal=options.decimal,
        chosen=tidy_headers(options.columns or {}),
    )


def _ground_up_labels(model: Model, options: LoadOptions) -> Labels:
    exposure = _exposure(options)
    return labels_of_locations(exposure, _risks(model.portfolio, exposure))


def _insured(model: Model, cover: Cover, exposure: Exposure, options: LoadOptions) -> Model:
    leaves = exposure.leaves
    if not len(leaves.value):
        raise InputError(f"{exposure.sites.name}: no location has a value. {_GROUND_UP}")
    risk_of_location = _risks(model.portfolio, exposure)
    risk = risk_of_location[leaves.location]
    value = np.bincount(risk, leaves.value, len(model.portfolio))
    if not np.allclose(value, model.portfolio["value"].to_numpy(), rtol=_ROUNDING, atol=0):
        raise InputError(
            f"{exposure.sites.name}: the values differ from the sums of OED's fields, which "
            "--accounts needs. Remove any column called value, or add --column value=none."
        )
    subrisks = model.portfolio["subrisks"].to_numpy()
    buildings = np.ones(len(subrisks), int)
    buildings[risk_of_location] = _buildings_with_terms(exposure, subrisks[risk_of_location])
    part = cover.part_of(risk, leaves.coverage)

    insurance = Insurance(
        book=exposure.book,
        risk=risk,
        member=np.zeros(len(risk), int),
        share=leaves.value / np.bincount(part, leaves.value)[part],
        cover_parts=CoverParts(part, cover.risk) if len(cover.risk) > len(value) else None,
        is_foldable=(subrisks == buildings)[cover.risk],
        buildings=buildings[cover.risk],
        read_scoped_treaties=partial(
            _reinsured, exposure, subrisks[risk_of_location] > 1, decimal=options.decimal
        ),
    )
    accounts = exposure.accounts.tables
    tables = [_with_terms_used(table, exposure) for table in model.provenance.tables]
    tables += [_account(table, "OED account file") for table in accounts]
    warnings = [*model.warnings, *exposure.warnings, *scale_warnings(accounts[0])]
    warnings += _plain_term_warnings(tables)
    return replace(
        model,
        insurance=insurance,
        read_labels=partial(labels_of_strands, exposure, risk_of_location),
        basis=replace(model.basis, has_terms=True),
        provenance=replace(model.provenance.with_files(*_paths(accounts)), tables=tuple(tables)),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _risks(portfolio: pl.DataFrame, exposure: Exposure) -> np.ndarray:
    """Each location's position in the portfolio, whose ids have more parts only if they must."""
    locations = exposure.locations
    key = ["LocNumber"]
    if locations["LocNumber"].is_duplicated().any():
        key = [*(name for name in ACCOUNT_KEY if name in exposure.sites), *key]
    ids = locations.select(risk_id=pl.concat_str(key, separator="/"))
    risks = portfolio.select("risk_id").with_row_index()
    risk = ids.join(risks, "risk_id", "left", maintain_order="left")["index"]
    if len(risk) != len(risks) or risk.has_nulls() or risk.is_duplicated().any():
        raise InputError(
            f"{exposure.sites.name}: with --accounts, the risks must be named by OED's PortNumber, "
            "AccNumber and LocNumber. Remove any other column of ids, such as risk_id."
        )
    return risk.cast(pl.Int64).to_numpy()


def _buildings_with_terms(exposure: Exposure, subrisks: np.ndarray) -> np.ndarray:
    """By location, how many buildings each have an equal part of its site terms, or else 1."""
    has_terms = np.zeros(len(subrisks), bool)
    for step in exposure.book.sites:
        has_terms[exposure.leaves.location[step.clause.mixes[step.node]]] = True
    is_aggregate = exposure.sites.numbers("IsAggregate")[exposure.locations["row"].to_numpy()] == 1
    return np.where(is_aggregate & has_terms, subrisks, 1)


def _risks_to_split(exposure: Callable[[], Exposure], portfolio: pl.DataFrame) -> np.ndarray:
    """A row has one damage ratio, which is exact only if no term tells unlike coverages apart."""
    risk = _risks(portfolio, exposure())[exposure().leaves.location]
    pool = cut_book(exposure().book, height=np.zeros(len(risk), int)).pool
    return varies_within(risk, pool, len(portfolio))


def _reinsured(
    exposure: Exposure, has_buildings: np.ndarray, info: Any, scope: Any, decimal: str | None
) -> ReinsuredBook:
    """`has_buildings` says which locations have several."""
    reinsured = read_treaties(exposure, info, scope, decimal=decimal)
    records = reinsured.treaties
    _refuse_reinstated_risks(reinsured)
    order = sorted(range(len(records)), key=lambda row: records[row].terms.priority)
    position = np.argsort(order).astype(np.int32)
    stages = [
        stage._replace(contract=position[stage.contract]) for stage in reinsured.book.treaties
    ]
    reinsurance = Reinsurance(
        programme=programme_of(reinsured),
        labels=[records[row].label for row in order],
        warnings=[
            *reinsured.warnings,
            *scale_warnings(reinsured.info.tables[0]),
            *_aggregate_risk_warnings(exposure, has_buildings, reinsured),
        ],
        name=reinsured.info.name,
    )
    tables = [_account(table, "treaties") for table in reinsured.info.tables]
    tables += [_account(table, "scope of treaties") for table in reinsured.scope.tables]
    return ReinsuredBook(
        book=reinsured.book._replace(treaties=tuple(stages)),
        tables=tuple(tables),
        files=_paths([*reinsured.info.tables, *reinsured.scope.tables]),
        reinsurance=reinsurance,
    )


def _aggregate_risk_warnings(
    exposure: Exposure, has_buildings: np.ndarray, reinsured: Reinsured
) -> Iterator[str]:
    """Of locations of separate buildings that are under a treaty's terms on each location."""
    info = reinsured.info
    has_risk_terms = (info.numbers("RiskAttachment") > 0) | (info.numbers("RiskLimit") > 0)
    is_per_location = has_risk_terms & (info.code("RiskLevel") == "LOC").to_numpy()
    is_under = np.zeros(len(exposure.locations), bool)
    for stage in reinsured.book.treaties:
        strands = stage.origin[is_per_location[stage.contract]]
        is_under[exposure.leaves.location[reinsured.book.policies.origin[strands]]] = True
    is_aggregate = exposure.sites.numbers("IsAggregate")[exposure.locations["row"].to_numpy()] == 1
    ids = exposure.locations["LocNumber"].filter(is_under & is_aggregate & has_buildings)
    if len(ids):
        yield (
            f"{info.name}: a treaty on each location takes all the buildings of one with "
            f"IsAggregate 1 as one risk. That holds at {len(ids):,} of the locations, such as "
            f"{ids[0]}. For terms on each building, give each its own row."
        )


def _refuse_reinstated_risks(reinsured: Reinsured) -> None:
    info = reinsured.info
    is_per_risk = (info.numbers("RiskLimit") > 0) & (info.numbers("OccLimit") == 0)
    info.refuse(
        "Reinstatement",
        is_per_risk & ~np.isnan(info.numbers("Reinstatement")),
        "is filled for a treaty with no OccLimit",
        "Give the most that it pays in a year as AggLimit, or leave the cell empty.",
    )


def _account(table: Table, kind: str) -> InputTable:
    return account_for(table, kind, descriptive=list(filter(meanings.only_describes, table.others)))


def _with_terms_used(account: InputTable, exposure: Exposure) -> InputTable:
    """A location table is read twice: for its values and curves, and for its terms."""
    for table in exposure.sites.tables:
        is_same = table.path is None or table.name == account.file  # each reading names a frame
        if is_same and account.kind == "OED location file":
            terms = account_for(table, account.kind)
            used = {
                name: use for name, use in terms.used.items() if use not in account.used.values()
            }
            unused = tuple(header for header in account.unused if header in terms.unused)
            return replace(account, used={**account.used, **used}, unused=unused)
    return account


def _plain_term_warnings(tables: list[InputTable]) -> Iterator[str]:
    for table in tables:
        headers = [name for name in table.unused if name.casefold().startswith(("ded", "limit"))]
        if headers and table.kind == "hazard table":
            listed = ", ".join(map(repr, headers))
            yield f"{table.file}: with --accounts, these columns are not applied: {listed}."


def _paths(tables: list[Table]) -> tuple[Path, ...]:
    return tuple(table.path for table in tables if table.path)
