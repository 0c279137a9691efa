"""The portfolios in a summary, known well enough to count each one's value once in a merge."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import UInt64

from jaxflood.financial.dependence import scramble
from jaxflood.model.source import Basis
from jaxflood.numerics import ragged

SAMPLE = 32  # hashes, by which two portfolios are seen to share some risks
RISKS_AT_ONCE = 2**16
ROUNDING = 1e-12  # relative, between two sums of the same values

OVERLAP = (
    "The merged summaries of different perils share some risks, but not all. So the insured value "
    "is not stated. To have it, summarise each peril with the same portfolio file."
)


class Holding(NamedTuple):
    """One portfolio under one peril."""

    peril: str | None
    value: float
    checksum: int | None = None
    """The sum of its risks' hashes, so that the parts of a portfolio add up to the whole.

    A loss table has none, and nor has a summary that an earlier release saved.
    """
    sample: tuple[int, ...] = ()
    """The least of those hashes."""

    @classmethod
    def of(cls, portfolio: pl.DataFrame, basis: Basis) -> "Holding":
        peril = basis.peril.upper() if basis.peril else None
        value = float(portfolio["value"].sum())
        if basis.as_given:
            return cls(peril, value)
        pieces = portfolio.select("risk_id", "value").iter_slices(RISKS_AT_ONCE)
        hashes = np.concatenate([np.zeros(0, np.uint64), *map(_hash_risks, pieces)])
        return cls(
            peril=peril,
            value=value,
            checksum=int(hashes.sum()),
            sample=tuple(pl.Series(hashes).bottom_k(SAMPLE).sort()),
        )

    def is_same_portfolio(self, other: "Holding") -> bool:
        """Without checksums, two perils' portfolios of one value are taken to be the same."""
        if self.checksum is not None and other.checksum is not None:
            return self.checksum == other.checksum
        perils_differ = bool(self.peril and other.peril) and self.peril != other.peril
        return perils_differ and math.isclose(self.value, other.value, rel_tol=ROUNDING)


def total_value(holdings: Sequence[Holding]) -> float | None:
    """The value of all the risks, each once. None if two perils share an unknown part of them."""
    perils = dict.fromkeys(holding.peril for holding in holdings)
    by_peril = [
        _together(_distinct([holding for holding in holdings if holding.peril == peril]))
        for peril in perils
    ]
    # Perils may have their regions in common, or only the whole that their regions make.
    for portfolios in (_distinct(by_peril), _distinct(holdings)):
        if not any(_overlap(one, other) for one, other in combinations(portfolios, 2)):
            return sum(portfolio.value for portfolio in portfolios)
    return None


def _distinct(holdings: Sequence[Holding]) -> list[Holding]:
    distinct: list[Holding] = []
    for holding in holdings:
        if not any(map(holding.is_same_portfolio, distinct)):
            distinct.append(holding)
    return distinct


def _together(holdings: Sequence[Holding]) -> Holding:
    """Separate portfolios under one peril, as one."""
    checksums = [holding.checksum for holding in holdings if holding.checksum is not None]
    return Holding(
        peril=holdings[0].peril,
        value=sum(holding.value for holding in holdings),
        checksum=sum(checksums) % 2**64 if len(checksums) == len(holdings) else None,
        sample=tuple(risk for holding in holdings for risk in holding.sample),
    )


def _overlap(one: Holding, other: Holding) -> bool:
    """Under one peril, portfolios are separate even if they happen to use the same ids."""
    return one.peril != other.peril and not set(one.sample).isdisjoint(other.sample)


def _hash_risks(risks: pl.DataFrame) -> UInt64[np.ndarray, " risks"]:
    """Of each id and value. It is saved, and Polars's own hash changes between its releases."""
    ids = risks["risk_id"].cast(pl.String).fill_null("") + "/"  # so that none is empty
    letters = np.frombuffer(ids.str.join("").item().encode(), np.uint8)
    lengths = ids.str.len_bytes().to_numpy().astype(np.intp)
    starts = ragged.starts(lengths)
    place = np.arange(len(letters)) - np.repeat(starts, lengths)
    weights = scramble(np.arange(1, lengths.max() + 1))
    of_id = np.add.reduceat(weights[place] * letters, starts)
    # Single precision forgives the rounding of a value that is a sum of coverages.
    value_bits = risks["value"].cast(pl.Float32).to_numpy().view(np.uint32)
    return scramble(scramble(of_id) + value_bits)
