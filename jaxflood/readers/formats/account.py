"""Accounts for every column of a table: which were used as what, in which unit, and which not."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from jaxflood.model.source import InputTable
from jaxflood.readers.formats import money, units
from jaxflood.readers.formats.header import is_named
from jaxflood.readers.formats.table import Table


def account_for(
    table: Table,
    kind: str,
    *,
    used: Mapping[str, str] | None = None,
    jointly: Mapping[str, Sequence[str]] | None = None,
    lengths: Mapping[str, float | None] | None = None,
    descriptive: Collection[str] = (),
) -> InputTable:
    """The account of a table, all of whose matched columns are `used` unless that is given.

    `jointly` has the headers that serve one purpose together, such as the parts of a date.
    `lengths` has the unit of some columns in metres, and `descriptive` headers need not be named.
    """
    used = table.header_of if used is None else used
    uses = {}
    for name, header in used.items():
        unit = _unit(table, name, (lengths or {}).get(name))
        uses[name] = f"{header}, in {unit}" if unit else header
    taken = set(used.values())
    for name, group in (jointly or {}).items():
        if group:
            uses[name] = ", ".join(group)
            taken.update(group)
    headers = dict.fromkeys([*table.source.headers, *table.others])
    unused = [header for header in headers if is_named(header) and header not in taken]
    return InputTable(
        file=table.name,
        kind=kind,
        rows=table.count_rows(),
        used=uses,
        unused=tuple(unused),
        descriptive=tuple(header for header in unused if header in descriptive),
        currency=next(iter(table.currency_of.values()), None),
    )


def _unit(table: Table, name: str, metres: float | None) -> str:
    if metres:
        return units.length_name(metres)
    if name not in table.header_of:
        return ""
    header = table.header_of[name]
    kind = table.layout.column(name).kind
    if kind == "money":
        stated = money.split_money(header)
        return stated._replace(currency=table.currency_of.get(header)).unit
    if kind == "ratio" and units.split_ratio(header).is_percent:
        return "percent"
    return "percent" if kind == "share" and "%" in header else ""


def scale_warnings(table: Table) -> Iterator[str]:
    """Say that a header's scale is applied, since other amounts may share it, and a title's not."""
    stated = {header: money.split_money(header) for header in table.money_headers}
    scaled = [header for header, unit in stated.items() if unit.scale != 1]
    if scaled:
        unit = stated[scaled[0]]
        yield (
            f"{table.name}: column {scaled[0]!r} is in {unit.unit}, and is multiplied by "
            f"{unit.scale:,.0f}. The results are in whole units, and so is any other amount, in "
            "this table or another, whose header states no scale."
        )
        return
    for title in table.source.titles if stated else ():
        scale = money.scale_in_title(title)
        if scale:
            yield (
                f"{table.name}: a title speaks of {scale}, which is not applied. To apply it, end "
                f"each amount's header with it, as in '{next(iter(stated))} ({scale})'."
            )
