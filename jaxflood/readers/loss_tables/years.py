"""The length of a loss table's catalogue, and the weight of each year."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.options import MAX_YEARS
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.rows import RATE, WEIGHT, YEAR, refuse

DECIMAL = 1e-6  # the last place to which Oasis writes a weight


def count_years(tables: Sequence[Table], rows: pl.DataFrame, warnings: list[str]) -> int:
    """Without --years, from weights that are all exactly one over a whole number."""
    weights = rows[WEIGHT].unique().to_list() if WEIGHT in rows else []
    if len(weights) == 1 and 1 / MAX_YEARS <= (weight := weights[0]) * (1 + 2e-7) < 1:
        years = round(1 / weight)
        if abs(years * weight - 1) < 2e-7:
            if years * years * DECIMAL > 1:  # other lengths round to the same weight
                warnings.append(
                    f"{tables[0].name}: a weight of {weight:g} is taken to mean {years:,} years. "
                    "If it is rounded, give --years."
                )
            return years
    rated = " To use the rates instead, add --column year=none." * (RATE in rows)
    raise InputError(
        "A table of losses by year needs --years, the length of the catalogue. "
        f"Years with no loss have no row, so the table cannot say how many there are.{rated}"
    )


def year_weights(
    tables: Sequence[Table], rows: pl.DataFrame, years: int, warnings: list[str]
) -> dict[str, float] | None:
    """The chance of each year that has a row, unless all are equal."""
    if WEIGHT not in rows:
        return None
    other = "If the column means something else, add --column weight=none."
    if len(bad := rows.filter(pl.col(WEIGHT) != pl.col(WEIGHT).first().over(YEAR))):
        refuse(tables, bad, "weight", WEIGHT, "changes within a year", f"A year has one. {other}")
    each = rows.unique(YEAR, maintain_order=True)
    weight, even, complete = each[WEIGHT].to_numpy(), 1 / years, len(each) == years
    if np.allclose(weight, even, rtol=1e-6, atol=min(DECIMAL, even / 100)):
        return None
    if (weight == weight[0]).all():
        rounded = abs(weight[0] - even) <= max(0.51 * DECIMAL, 5e-3 * even)
        if weight[0] > 0 and (rounded or complete or weight[0] == 1):
            return None
        refuse(
            tables, rows, "weight", WEIGHT, f"is not 1 / {years:,} years", f"Check --years. {other}"
        )
    total, slack = weight.sum(), min(len(weight) * DECIMAL, 1e-3)
    if total > 1 + slack and not complete:
        raise InputError(
            f"{tables[0].name}: the years' weights sum to {total:g}, though {years - len(each):,} "
            f"of the {years:,} years have no row. Give each year's chance. {other}"
        )
    if complete and abs(total - 1) > slack:
        warnings.append(
            f"{tables[0].name}: the years' weights sum to {total:g}, and are rescaled to sum to 1."
        )
    weight = weight / (total if complete else max(total, 1))
    return dict(zip(each[YEAR], weight.tolist(), strict=True))


def check_rates(tables: Sequence[Table], rows: pl.DataFrame, years: int) -> None:
    """Beside years, a rate passes only if it says what they say already."""
    rate = pl.col(RATE)
    if RATE in rows and len(bad := rows.filter(rate.is_not_nan(), (rate * years - 1).abs() > 5e-3)):
        remedy = (
            "To use the rates, add --column year=none. To use the years, add --column rate=none."
        )
        refuse(tables, bad, "rate", RATE, f"is not 1 / {years:,} years", remedy)
