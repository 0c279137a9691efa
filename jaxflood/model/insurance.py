"""The accounts of a model whose rows are ground-up: a book, and the rows that feed its leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.financial.book import Book
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.model.source import InputTable


class ReinsuredBook(NamedTuple):
    book: Book
    tables: tuple[InputTable, ...]
    files: tuple[Path, ...]
    reinsurance: Reinsurance
    """Its programme numbers the book's treaties."""


class CoverParts(NamedTuple):
    """The parts of a `Cover`, each of which has rows of its own."""

    of_leaf: Int[np.ndarray, " leaves"]
    risk: Int[np.ndarray, " parts"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Insurance:
    """A leaf loses its `share` of what one `member` of the row of its `source` loses."""

    book: Book
    risk: Int[np.ndarray, " leaves"]
    member: Int[np.ndarray, " leaves"]
    share: Float[np.ndarray, " leaves"]
    cover_parts: CoverParts | None = None
    is_foldable: Bool[np.ndarray, " sources"] | None = None
    """The sources whose terms may go on each subrisk. None unless rows take tiers, and stay within
    their value."""
    buildings: Int[np.ndarray, " sources"] | None = None
    """Among how many subrisks a risk's site terms are shared out. With several, they must fold."""
    read_own_treaties: Callable[[], ReinsuredBook] | None = None
    """For an input that comes with treaties."""
    read_scoped_treaties: Callable[[Any, Any], ReinsuredBook] | None = None
    """From a ReinsInfo and a ReinsScope table, for a book that has OED's names."""

    @property
    def source(self) -> Int[np.ndarray, " leaves"]:
        """Whose row feeds each leaf: its risk, or the part of its risk that has its curve."""
        return self.cover_parts.of_leaf if self.cover_parts else self.risk

    def count_sources(self, risks: int) -> int:
        return len(self.cover_parts.risk) if self.cover_parts else risks
