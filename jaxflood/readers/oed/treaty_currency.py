"""Check that the amounts in a table of treaties are in the money of the losses."""

from collections.abc import Iterator, Sequence

from jaxflood.errors import InputError
from jaxflood.model.source import LossSource
from jaxflood.readers.formats import money
from jaxflood.readers.formats.account import scale_warnings
from jaxflood.readers.formats.table import Table


def check_units(table: Table, codes: Sequence[str], losses: LossSource) -> list[str]:
    """Warnings about the units of a table whose amounts have been read, with its `codes`."""
    refuse_other_currencies(table, codes, losses.currency)
    currencies = [*table.currency_of.values(), *codes]
    return [*scale_warnings(table), *_sign_warnings(table, currencies, losses)]


def refuse_other_currencies(table: Table, codes: Sequence[str], of_losses: str | None) -> None:
    """The currencies of its amounts must agree with the losses', and with its own `codes`."""
    for header, currency in table.currency_of.items():
        if of_losses and not money.may_be_same(currency, of_losses):
            raise InputError(
                f"{table.name}: column {header!r} is in {currency}, and the losses are in "
                f"{of_losses}. {money.ONE_CURRENCY}"
            )
    money.one_currency([*table.currency_of.values(), *codes], table.name)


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
