"""Segments: the parts of a portfolio that share their values in some of its columns."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from jaxflood.errors import InputError
from jaxflood.model.batch import Batch
from jaxflood.model.insurance import Insurance
from jaxflood.numerics.ragged import compress

UNLABELLED = "(none)"
SEPARATOR = " | "  # between the names of several columns, and between their values

By = str | Sequence[str] | None


class Segments(NamedTuple):
    column: str
    """With several columns, this and each label are `joined`."""
    labels: tuple[str, ...]
    of_risk: Int[np.ndarray, " risks"]  # positions in `labels`
    of_strand: Int[np.ndarray, " strands"] | None = None
    """It takes the place of `of_risk` where a risk's policies or coverages are in several."""

    def of_strands(self, insurance: Insurance) -> Int[np.ndarray, " strands"]:
        """The segment of each strand of the book's policies."""
        if self.of_strand is not None:
            return self.of_strand
        return self.of_risk[insurance.risk[insurance.book.policies.origin]]

    def members(self, label: str) -> Bool[np.ndarray, " risks"]:
        assert self.of_strand is None
        return self.of_risk == self.labels.index(label)

    def split(self, batch: Batch) -> Batch:
        """With a cell for each (cell, segment) pair that occurs, and a column `segment`."""
        assert self.of_strand is None
        count = len(self.labels)
        keys = batch.cell.astype(np.intp) * count + self.of_risk[batch.risk]
        pairs, cell = compress(keys, len(batch.cells) * count)
        labels = pl.Series(self.labels, dtype=pl.String)[pairs % count]
        cells = batch.cells[pairs // count].with_columns(segment=labels)
        return replace(batch, cells=cells, cell=cell)


def joined(values: Sequence[str]) -> str:
    """One name for several, from which `parted` gets them back."""
    if len(values) == 1:
        return values[0]
    return SEPARATOR.join(value.replace("|", r"\|") for value in values)


def parted(name: str) -> list[str]:
    return [value.replace(r"\|", "|") for value in name.split(SEPARATOR)]


def in_natural_order(keys: pl.DataFrame) -> pl.DataFrame:
    """By each column of text in turn. Labels that are numbers come first, in their own order."""
    order = []
    for column in keys:
        order += [column.cast(pl.Float64, strict=False), column]
    sortable = pl.DataFrame({str(position): column for position, column in enumerate(order)})
    return keys[sortable.select(pl.arg_sort_by(sortable.columns, nulls_last=True)).to_series()]


def names_in(by: By) -> list[str]:
    """The columns that the option `by` asks for."""
    if by is None:
        return []
    if isinstance(by, str) or not isinstance(by, Iterable):
        return [str(by)]
    return [str(name) for name in by]


def as_argument(by: By) -> str | list[str] | None:
    """The option as a run's record has it: a list only if it names several columns."""
    names = names_in(by)
    if len(names) > 1:
        return names
    return names[0] if names else None


def as_flags(names: Sequence[str]) -> str:
    return " ".join(f"--by {name}" for name in names)


def header_named(headers: Sequence[str], name: str) -> str | None:
    """The header that `name` means, in any case of letters."""
    if name in headers:
        return name
    wanted = name.strip().casefold()
    return next((header for header in headers if header.casefold() == wanted), None)


def label_columns(portfolio: pl.DataFrame, reserved: Collection[str]) -> list[str]:
    labels = [name for name, dtype in portfolio.schema.items() if dtype != pl.Binary]  # no geometry
    return [name for name in labels if name not in reserved]


def no_such_column(
    by: str, names: Iterable[str], taken: Collection[str], hint: str = ""
) -> InputError:
    """The input has the `taken` columns too, but so has the result."""
    wanted = by.strip().casefold()
    if wanted != "value" and wanted in taken:
        return InputError(
            f"--by {by}: the result has its own column named {wanted}. "
            "Rename the portfolio's column."
        )
    return InputError(
        f"--by {by}: the portfolio can be grouped by {', '.join(names)}. {hint}".strip()
    )
