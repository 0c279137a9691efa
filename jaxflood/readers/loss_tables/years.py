"""The length of a loss table's catalogue, and the weight of each year."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.options import MAX_YEARS
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.rows import RATE, WEIGHT, YEAR, refuse_rows

_LAST_PLACE = 1e-6  # to which Oasis writes a weight
_FLOAT32_ERROR = 2e-7
_ROUGHLY = 5e-3  # the relative error of 1 / years, written to three figures
_NOT_A_WEIGHT = "If the column means something else, add --column weight=none."


def count_years(files: Sequence[Table], rows: pl.DataFrame, warnings: list[str]) -> int:
    """Without --years, the length is known only if every weight is one over a whole number."""
    weights = rows[WEIGHT].unique().to_list() if WEIGHT in rows else []
    years = _whole_reciprocal(weights[0]) if len(weights) == 1 else None
    if years is None:
        message = (
            "A table of losses by year needs --years, the length of the catalogue. "
            "Years with no loss have no row, so the table cannot say how many there are."
        )
        if RATE in rows:
            message += " To use the rates instead, add --column year=none."
        raise InputError(message)
    if years * years * _LAST_PLACE > 1:  # other lengths round to the same weight
        warnings.append(
            f"{files[0].name}: a weight of {weights[0]:g} is taken to mean {years:,} years. "
            "If it is rounded, give --years."
        )
    return years


def _whole_reciprocal(weight: float) -> int | None:
    if not 1 / MAX_YEARS <= weight * (1 + _FLOAT32_ERROR) < 1:
        return None
    years = round(1 / weight)
    return years if abs(years * weight - 1) < _FLOAT32_ERROR else None


def year_weights(
    files: Sequence[Table], rows: pl.DataFrame, years: int, warnings: list[str]
) -> dict[str, float] | None:
    """The chance of each year that has a row, unless all are equal."""
    if WEIGHT not in rows:
        return None
    refuse_rows(
        files,
        rows.filter(pl.col(WEIGHT) != pl.col(WEIGHT).first().over(YEAR)),
        column=WEIGHT,
        problem="changes within a year",
        remedy=f"A year has one. {_NOT_A_WEIGHT}",
    )
    by_year = rows.unique(YEAR, maintain_order=True)
    weights = by_year[WEIGHT].to_numpy()
    if _equally_likely(weights, years):
        return None
    if (weights == weights[0]).all():
        refuse_rows(
            files,
            rows,
            column=WEIGHT,
            problem=f"is not 1 / {years:,} years",
            remedy=f"Check --years. {_NOT_A_WEIGHT}",
        )

    total = weights.sum()
    slack = min(len(weights) * _LAST_PLACE, 1e-3)
    empty_years = years - len(weights)
    if empty_years and total > 1 + slack:
        raise InputError(
            f"{files[0].name}: the years' weights sum to {total:g}, though {empty_years:,} "
            f"of the {years:,} years have no row. Give each year's chance. {_NOT_A_WEIGHT}"
        )
    if not empty_years and abs(total - 1) > slack:
        warnings.append(
            f"{files[0].name}: the years' weights sum to {total:g}, and are rescaled to sum to 1."
        )
    chances = weights / (max(total, 1) if empty_years else total)
    return dict(zip(by_year[YEAR].cast(pl.String), chances.tolist(), strict=True))


def _equally_likely(weights: np.ndarray, years: int) -> bool:
    """Whether the weights of the years that have rows say only that all years are alike."""
    even = 1 / years
    if np.allclose(weights, even, rtol=1e-6, atol=min(_LAST_PLACE, even / 100)):
        return True
    weight = weights[0]
    if weight <= 0 or (weights != weight).any():
        return False
    is_rounded = abs(weight - even) <= max(0.51 * _LAST_PLACE, _ROUGHLY * even)
    return is_rounded or len(weights) == years or weight == 1


def check_rates(files: Sequence[Table], rows: pl.DataFrame, years: int) -> None:
    """Beside years, a rate passes only if it says what they say already."""
    if RATE not in rows:
        return
    rate = pl.col(RATE)
    slack = max(_ROUGHLY / years, 0.51 * _LAST_PLACE)
    refuse_rows(
        files,
        rows.filter(rate.is_not_nan(), (rate - 1 / years).abs() > slack),
        column=RATE,
        problem=f"is not 1 / {years:,} years",
        remedy="To use the rates, add --column year=none. "
        "To use the years, add --column rate=none.",
    )
