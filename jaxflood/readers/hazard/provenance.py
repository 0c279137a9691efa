"""The account of every column of a hazard model's tables, with warnings of the unused ones."""

from collections.abc import Iterator, Mapping

from jaxflood.model.source import InputTable, Provenance
from jaxflood.readers.curves.library import Library
from jaxflood.readers.formats import meanings, unused_columns
from jaxflood.readers.formats.account import account_for
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.alternatives import check_alternatives, first_rows_of
from jaxflood.readers.hazard.dates import dating_headers
from jaxflood.readers.hazard.occurrence import account_for_occurrences
from jaxflood.readers.hazard.risks import Portfolio
from jaxflood.readers.hazard.tables import ModelTables

Lengths = Mapping[str, Mapping[str, float | None]]
"""By the name of a table and then of a column, its unit in metres."""


def provenance_of(
    tables: ModelTables, portfolio: Portfolio, library: Library | None, lengths: Lengths
) -> Provenance:
    accounts = [_account(table, "hazard table", portfolio, lengths) for table in tables.hazard]
    for table in tables.portfolio:
        kind = "OED location file" if _is_oed(table) else "portfolio"
        accounts.append(_account(table, kind, portfolio, lengths))
    if library:
        accounts += library.accounts
    accounts += map(account_for_occurrences, tables.occurrence)
    files = dict.fromkeys(table.path for table in tables.all if table.path)
    geometries = {table.source.geometry for table in tables.portfolio}
    geometry = geometries.pop() if len(geometries) == 1 else None
    return Provenance(files=tuple(files), tables=tuple(accounts), geometry=geometry)


def _is_oed(table: Table) -> bool:
    return key(table.header_of["risk_id"]) == "locnumber"


def _account(table: Table, kind: str, portfolio: Portfolio, lengths: Lengths) -> InputTable:
    used = {name: header for name, header in table.header_of.items() if name not in portfolio.idle}
    if table.source.geometry:
        used["geometry"] = table.source.geometry.header
    descriptive = list(filter(meanings.only_describes, table.others)) if _is_oed(table) else []
    return account_for(
        table,
        kind,
        used=used,
        lengths=lengths.get(table.name),
        descriptive=descriptive,
        jointly={"date": list(dating_headers(table).values())},
    )


def peril_column_warnings(tables: ModelTables, peril: str) -> list[str]:
    """Rows of another peril would be paid, and ceded, as if they were of this one."""
    return [
        f"{table.name}: column {header!r} is not applied, so every row is taken to be of {peril}. "
        "If it holds several perils, summarise each one's rows with its --peril, and give those "
        "summaries together."
        for table in tables.hazard
        for header in table.others
        if key(header) in ("peril", "perilcode", "perilid", "subperil")
    ][:1]


def unused_column_warnings(
    tables: ModelTables, portfolio: Portfolio, *, ground_up: bool
) -> Iterator[str]:
    """Name the columns that are not read, but may change the losses."""
    present = {
        name for table in (tables.hazard[0], *tables.portfolio[:1]) for name in table.header_of
    }
    allowed = {
        column.name for table in tables.hazard + tables.portfolio for column in table.layout.columns
    }
    absent = allowed - present
    topics = []
    if tables.curves:
        topics.append("depths")
    if not ground_up:
        topics.append("terms")

    first_rows = first_rows_of(tables.hazard[0])
    yield from check_alternatives(tables.hazard, first_rows)
    inline_portfolio = None if tables.portfolio else portfolio.frame
    for table in tables.hazard:
        yield from unused_columns.unused(table, ["hazard", *topics], absent, inline_portfolio)
    yield from unused_columns.measurements(
        tables.hazard[0], ["hazard", *topics], absent, first_rows
    )
    for table in tables.portfolio:
        kinds = ["portfolio", *topics]
        yield from unused_columns.unused(table, kinds, absent, portfolio.frame)
        yield from unused_columns.measurements(table, kinds, absent, portfolio.frame)
    for table in tables.curves + tables.occurrence:
        absent = {"damage_sd"} - table.header_of.keys()
        yield from unused_columns.unused(table, [table.layout.role], absent)
