"""A deductible and a limit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Layer(NamedTuple):
    """Money for each row. A deductible of 0 and an infinite limit change nothing."""

    deductible: Float[np.ndarray, " rows"]
    limit: Float[np.ndarray, " rows"]

    def pay(self, loss: Float[np.ndarray, "*any rows"]) -> Float[np.ndarray, "*any rows"]:
        """min(max(loss - deductible, 0), limit)."""
        return np.minimum(np.maximum(loss - self.deductible, 0), self.limit)

    def take(self, rows: slice | np.ndarray) -> "Layer":
        return Layer(self.deductible[rows], self.limit[rows])
