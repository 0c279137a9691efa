"""Read each treaty's premium and reinstatement charges from OED's ReinsInfo table."""

from functools import lru_cache

import numpy as np
import polars as pl

from jaxflood.financial.premiums import Price
from jaxflood.readers.formats import numbers
from jaxflood.readers.formats.columns import Column, financial_term
from jaxflood.readers.formats.rows import Rows
from jaxflood.readers.oed.fields import Fields

CHARGE = "ReinstatementCharge"
PRICE_COLUMNS = (
    financial_term("ReinsPremium", "", high=1e300, empty=0.0),
    Column(CHARGE, "label", "ReinstatementCharges"),
)
LARGEST_CHARGE = 5  # times the premium: a larger one is a percentage that has lost its sign
_FORM = "Give shares of the premium with semicolons between, as in 0;0.5;1, or in 100%."


def read_prices(table: Rows | Fields) -> list[Price]:
    """In the order of the rows. In OED a premium of 0 is one that is not given."""
    charges = [_parse_charges(cell, table.decimal) for cell in table.text(CHARGE)]
    is_unreadable = np.array([np.isnan(listed).any() for listed in charges])
    table.refuse(CHARGE, is_unreadable, "is not a list of charges", _FORM)
    is_odd = np.array([((listed < 0) | (listed > LARGEST_CHARGE)).any() for listed in charges])
    table.refuse(CHARGE, is_odd, f"has a charge outside 0 to {LARGEST_CHARGE}", _FORM)

    counts = table.numbers("Reinstatement")
    lengths = np.array([len(listed) for listed in charges])
    table.refuse(
        CHARGE,
        (lengths > 1) & (lengths != counts),
        "does not fit the count in Reinstatement",
        "Give one charge for all the reinstatements, or one for each.",
    )
    return [
        Price(
            premium=premium or None,
            reinstatements=int(count) if np.isfinite(count) else None,
            charges=tuple(listed.tolist()),
        )
        for premium, count, listed in zip(
            table.numbers("ReinsPremium").tolist(), counts, charges, strict=True
        )
    ]


@lru_cache  # a table repeats its charges, and parsing one takes milliseconds
def _parse_charges(cell: str | None, decimal: str | None) -> np.ndarray:
    """NaN stands for a charge that cannot be read."""
    listed = (cell or "").strip().removesuffix(";")
    if not listed:
        return np.zeros(0)
    if decimal == "," or ";" in listed:  # elsewhere 0,1 may be meant as a list
        listed = listed.replace(",", ".")
    texts = numbers.tidy(pl.Series(listed.split(";")))
    return numbers.parse(texts, ".", money=False, ratio=True).to_numpy()
