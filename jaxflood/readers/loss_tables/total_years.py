"""Find a row of totals that a table by year labels as year 0 or -1."""

import math
from collections.abc import Sequence

import polars as pl

from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.rows import LOSS, YEAR, describe_rows, refuse_rows

_LABELS = ("0", "-1")
_ROUNDING = 1e-3  # relative, of a total that was worked out before its parts were rounded
_COINCIDENCE = 4  # so few other years may add up to a true year's loss by chance
_REMEDY = "If it is no year, remove it."


def check_total_years(files: Sequence[Table], rows: pl.DataFrame, years: int) -> list[str]:
    """Refuse a year that is surely a total, and warn of one that may be.

    A catalogue may count from 0, so it takes more than that label to raise a doubt.
    """
    if YEAR not in rows:
        return []
    losses = rows.select(YEAR, LOSS)
    year = pl.col(YEAR)
    is_numbered = rows[YEAR].dtype.is_integer()
    labels = list(map(int, _LABELS)) if is_numbered else list(_LABELS)
    if not rows[YEAR].is_in(labels).any():
        return []
    others = losses.filter(~year.is_in(labels))
    other_years = others[YEAR].n_unique()
    total = float(others[LOSS].sum())
    if other_years < 2 or total == 0:
        return []

    warnings = []
    for label in labels:
        suspects = rows.filter(year == label)
        if suspects.is_empty():
            continue
        loss = float(suspects[LOSS].sum())
        if math.isclose(loss, total, rel_tol=_ROUNDING):
            problem = "labels a loss that equals all the other years' together"
            if other_years > _COINCIDENCE:
                remedy = "Remove rows of totals. If it is a true year, give it another label."
                refuse_rows(files, suspects, column=YEAR, problem=problem, remedy=remedy)
            remedy = f"If it is their total, the losses count twice. {_REMEDY}"
        elif _stands_apart(rows, label):
            problem = "is out of step with the other years"
            remedy = f"It is taken for one of the {years:,} years. {_REMEDY}"
        else:
            continue
        warnings.append(describe_rows(files, suspects, column=YEAR, problem=problem, remedy=remedy))
    return warnings


def _stands_apart(rows: pl.DataFrame, label: int | str) -> bool:
    """Whether this year comes last, after years from 1 on that are otherwise in rising order."""
    numbers = rows[YEAR].cast(pl.Int64, strict=False)
    first_row = (rows[YEAR] == label).arg_true()[0]
    earlier = numbers[:first_row]
    rest = numbers[first_row:]
    if len(earlier) < 2 or earlier.has_nulls():
        return False
    return earlier.is_sorted() and bool((earlier > 0).all() and (rest <= 0).all())
