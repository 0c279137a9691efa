"""The account of a table of treaties, and the check that its amounts are in the losses' money."""

from collections.abc import Iterator
from typing import Any

from jaxflood.errors import InputError
from jaxflood.model.source import InputTable, LossSource
from jaxflood.readers.base import Sources
from jaxflood.readers.formats import money
from jaxflood.readers.formats.account import account_for, scale_warnings
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.formats.table import Table, open_tables
from jaxflood.readers.oed.reinsurance import LAYOUT


def account_for_treaties(reinsurance: Any, losses: LossSource) -> tuple[InputTable, list[str]]:
    """What is read from a ReinsInfo table, and warnings about its units."""
    (table,), _ = open_tables(Sources(reinsurance), LAYOUT, losses.basis.decimal)
    codes = [code for batch in table.read(_currency_codes, whole=True) for code in batch]
    for header, currency in table.currency_of.items():
        if losses.currency and not money.may_be_same(currency, losses.currency):
            raise InputError(
                f"{table.name}: column {header!r} is in {currency}, and the losses are in "
                f"{losses.currency}. {money.ONE_CURRENCY}"
            )
    currencies = [*table.currency_of.values(), *codes]
    money.one_currency(currencies, table.name)
    warnings = [*scale_warnings(table), *_sign_warnings(table, currencies, losses)]
    return account_for(table, "treaties"), warnings


def _currency_codes(rows: Rows) -> list[str]:
    """Those of ReinsCurrency. Reading the amounts makes the table note theirs."""
    for name in rows.header_of:
        if rows.layout.column(name).kind == "money":
            rows.numbers(name)
    return rows.text("ReinsCurrency").drop_nulls().str.to_uppercase().to_list()


def _sign_warnings(table: Table, currencies: list[str], losses: LossSource) -> Iterator[str]:
    """Losses in a sign such as $ have no code, but still cannot be in pounds."""
    for source in losses.provenance.tables:
        sign = source.currency
        others = [
            currency for currency in currencies if sign and not money.may_be_same(currency, sign)
        ]
        if others:
            problem = f"{table.name} is in {others[0]}, but {source.file} is in {sign}."
            yield f"{problem} {money.ONE_CURRENCY}"
            return
