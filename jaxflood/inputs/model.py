"""What every reader produces: a model that streams batches of independent losses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import polars as pl

from jaxflood.core.terms import Terms


class Losses(Protocol):
    """Rows of one loss model. Rows are independent of each other."""

    def terms(self) -> Terms:
        """The exact moments and support of each row, as float64 NumPy arrays."""

    def shifted(self, shift: float, *, balanced: bool = False) -> "Losses":
        """The same rows with each mean damage ratio multiplied by `1 + shift`.

        With `balanced`, a cap on the upward move shrinks the downward move equally.
        """

    def simulate(
        self, rng: np.random.Generator, cell: np.ndarray, cells: int, replicates: int
    ) -> np.ndarray:
        """Draw every row, and total by `cell`, into an array of shape (cells, replicates).

        Working memory is bounded. Several threads may call this at once.
        """


@dataclass(frozen=True)
class Batch:
    """Some rows of a model. A cell is one event of one year; it may span batches."""

    losses: Losses
    cells: pl.DataFrame
    """The distinct cells, in String columns `year` and `event` ("" if events are unknown)."""
    cell: np.ndarray
    """For each row, its position in `cells`."""
    risk: np.ndarray
    """For each row, its position in the model's portfolio."""
    keys: np.ndarray | None = None
    """For each row, a uint64 hash of (year, event, risk), where a repeat deserves a warning."""


Part = Callable[[], Iterator[Batch]]


@dataclass(frozen=True, eq=False)
class Model:
    """A portfolio under an event set, made by `load`. Its rows are read when they are needed."""

    years: int
    """Length of the catalogue, years with no loss included."""
    parts: Sequence[Part] = field(repr=False)
    """Picklable, so that a cluster can read them. Each call yields the same batches again."""
    portfolio: pl.DataFrame = field(repr=False)
    """One row for each risk: `risk_id` (String), `value`, and the user's other columns."""
    has_events: bool = True
    net: bool = False
    """Whether deductibles or limits apply."""
    warnings: tuple[str, ...] = ()
    sources: tuple[Path, ...] = ()
    """The files that are read."""
    origin: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """The arguments of `load`, for the record of a run."""

    def batches(self) -> Iterator[Batch]:
        for part in self.parts:
            yield from part()
