"""Check that the amounts in a table of treaties are in the money of the losses."""

from collections.abc import Iterator, Sequence

from jaxflood.errors import InputError
from jaxflood.model.source import LossSource
from jaxflood.readers.formats import money
from jaxflood.readers.formats.account import scale_warnings
from jaxflood.readers.formats.table import Table


def check_units(table: Table, codes: Sequence[str], losses: LossSource) -> list[str]:
    """Warnings about the units of a table whose amounts have been read, with its `codes`."""
    for header, currency in table.currency_of.items():
        if losses.currency and not money.may_be_same(currency, losses.currency):
            raise InputError(
                f"{table.name}: column {header!r} is in {currency}, and the losses are in "
                f"{losses.currency}. {money.ONE_CURRENCY}"
            )
    currencies = [*table.currency_of.values(), *codes]
    money.one_currency(currencies, table.name)
    return [*scale_warnings(table), *_sign_warnings(table, currencies, losses)]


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
