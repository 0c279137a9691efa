"""The columns of an input's other tables, such as its accounts, by which its losses can be grouped.

They label pieces of risks. Under accounts the first pieces are the strands of the book's policies,
so a location may have a different label under each policy.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float, Int

from jaxflood.model.batch import Part
from jaxflood.model.insurance import Insurance


class LabelTable(NamedTuple):
    headers: Sequence[str]
    read: Callable[[str], pl.Series]
    """From a header to the label of each piece."""
    files: Sequence[Path]


class Labels(NamedTuple):
    tables: Sequence[LabelTable]
    """A header means the column of the first table that has it."""
    risk: Int[np.ndarray, " pieces"]
    coverage: Int[np.ndarray, " pieces"]
    """Pieces of one coverage, under several perils or policies, have the same number."""
    value: Float[np.ndarray, " pieces"]
    """Of the whole coverage."""
    itemise: "Callable[[], Itemised] | None" = None
    """For a model with no accounts, one of whose risks may have several labels."""
    hint: str = ""
    """For a column that no table has: which files would have given more."""


class Itemised(NamedTuple):
    """A model's rows again, with each piece as a leaf of a book that has no terms."""

    parts: Sequence[Part]
    insurance: Insurance
    labels: Labels
