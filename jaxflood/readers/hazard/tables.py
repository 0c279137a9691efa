"""Open the four tables of a hazard model, and check that their headers fit together."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from jaxflood.errors import InputError
from jaxflood.readers.base import LoadOptions, Sources
from jaxflood.readers.formats.columns import RISK, key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.hazard.schemas import Schemas
from jaxflood.readers.oed import location


@dataclass
class ModelTables:
    """Each table is a list of its files, which is empty if it was not given."""

    hazard: list[Table] = field(default_factory=list)
    portfolio: list[Table] = field(default_factory=list)
    curves: list[Table] = field(default_factory=list)
    occurrence: list[Table] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def all(self) -> list[Table]:
        return self.hazard + self.portfolio + self.curves + self.occurrence


def open_model_tables(hazard: Sources, schemas: Schemas, options: LoadOptions) -> ModelTables:
    """Read the headers. The hazard table comes last, as its folder may hold the others' files."""
    tables = ModelTables()

    def open_table(sources: Sources, layout: Layout) -> list[Table]:
        taken = [table.path for table in tables.all if table.path]
        opened, warnings = open_tables(sources, layout, options.decimal, taken)
        tables.warnings += warnings
        return opened

    def open_optional(source: Any, layout: Layout) -> list[Table]:
        return [] if source is None else open_table(Sources(source), layout)

    tables.occurrence = open_optional(options.occurrence, schemas.occurrence)
    tables.curves = open_optional(options.vulnerability, schemas.curves)
    tables.portfolio = open_optional(options.portfolio, schemas.portfolio)
    tables.hazard = open_table(hazard, schemas.hazard)

    first = tables.hazard[0]
    if not tables.portfolio and not has_values(first.header_of):
        raise InputError(
            f"{first.name} has no column for value. Give the portfolio with --portfolio, "
            "or name the column with --column value=HEADER."
        )
    if tables.portfolio:
        _refuse_unlike_ids(first, tables.portfolio[0])
    if tables.occurrence:
        refuse_own_years(first)
    return tables


def has_values(names: Collection[str]) -> bool:
    """Whether a table with these columns says what its risks are worth."""
    return any(name in names for name in ("value", *location.VALUES))


def refuse_own_years(table: Table) -> None:
    """A table whose years come from `--occurrence` must not have years too."""
    if "year" in table.header_of:
        raise InputError(
            f"{table.name} has its own years, in column {table.header_of['year']!r}. "
            "Remove that column, or leave out --occurrence."
        )


def _refuse_unlike_ids(hazard: Table, portfolio: Table) -> None:
    """Where one table has two ids, both must use that which they share."""
    if "risk_id" in hazard.layout.chosen:
        return
    for table, other in ((hazard, portfolio), (portfolio, hazard)):
        header = other.header_of["risk_id"]
        if key(header) in RISK.fallback_keys and key(header) in map(key, table.others):
            raise InputError(
                f"{table.name}: columns {table.header_of['risk_id']!r} and {header!r} could both "
                f"be risk_id. To match {other.name}, add --column risk_id={header}."
            )


def check_chosen_headers(tables: ModelTables, schemas: Schemas) -> None:
    """A mistyped --column must not fall back on a column with a usual name."""
    for name, header in schemas.chosen.items():
        holders = [table for table in tables.all if name in table.header_of]
        if header and not any(
            table.layout.is_chosen(name, table.header_of[name]) for table in holders
        ):
            likeliest = tables.portfolio[-1] if tables.portfolio else tables.hazard[0]
            raise InputError(
                f"--column {name}={header}: no table that can hold {name} has a column {header!r}. "
                f"Check its spelling against the header of {likeliest.name}."
            )
