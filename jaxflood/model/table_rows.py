"""Rows of a loss table that are held in memory, and become a batch only when one is asked for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.model.batch import Batch
from jaxflood.model.model import Model

HEADROOM = 16  # a loss with no maximum gets this many times itself, so that a study can raise it


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRows:
    """A part of a model, in which each row is a sure loss with a Beta law up to its maximum."""

    labels: pl.DataFrame
    """Any of `year` and `event`, as Strings, whole numbers from 0, or an Enum in natural order."""
    risk: pl.Series
    loss: pl.Series
    max_loss: pl.Series | None
    """It is NaN where the table gives none."""
    spread: pl.Series | None
    """As in `BetaLosses`, or None if every loss is fixed."""

    def __call__(self) -> Iterator[Batch]:
        yield self.batch()

    def batch(self) -> Batch:
        labels = self.labels.cast(pl.String)
        blank = pl.repeat("", len(self.loss), eager=True)
        labels = pl.DataFrame(
            {name: labels.get_column(name, default=blank) for name in ("year", "event")}
        )
        cells = labels.unique(maintain_order=True)
        cell = labels.join(cells.with_row_index(), labels.columns, maintain_order="left")["index"]
        return Batch(
            losses=self._losses(),
            cells=cells,
            cell=cell.to_numpy().astype(np.intp),
            risk=self.risk.to_numpy().astype(np.intp),
        )

    def means(self) -> Float[np.ndarray, " rows"]:
        """Those of the batch, to the last digit."""
        losses = self._losses()
        return losses.value * losses.damage_mean

    def _losses(self) -> BetaLosses:
        loss = self.loss.to_numpy()
        value = HEADROOM * loss
        if self.max_loss is not None:
            max_loss = self.max_loss.to_numpy()
            value = np.where(np.isnan(max_loss), value, max_loss)
        ones = np.ones(len(loss))
        return BetaLosses(
            probability=ones,
            value=value,
            subrisks=ones,
            damage_mean=loss / np.where(value > 0, value, 1),
            spread=np.zeros(len(loss)) if self.spread is None else self.spread.to_numpy(),
        )


def least_cells(model: Model) -> int:
    """How many cells the model's `TableRows` have, which is known before any pass."""
    hashes = [part.labels.hash_rows() for part in model.parts if isinstance(part, TableRows)]
    return pl.concat(hashes).n_unique() if hashes else 0


def fixed_parts(model: Model) -> list[TableRows]:
    """The model's parts, if all are rows of fixed losses in their own years. Otherwise none."""
    fixed = [part for part in model.parts if isinstance(part, TableRows) and part.spread is None]
    is_whole = len(fixed) == len(model.parts) and model.occurrences is None
    return fixed if is_whole else []
