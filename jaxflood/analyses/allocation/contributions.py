"""What each way of allocating gives."""

from typing import NamedTuple

import numpy as np


class Contributions(NamedTuple):
    """An estimate, and its parts. Without accounts or treaties, each part is a derivative."""

    estimate: float
    by_risk: np.ndarray
    """Of each risk of the portfolio. Under accounts, of each of the `Groups`."""
    by_year: np.ndarray
    """Of each year of the summary."""
    damage: float | None = None
    """The derivative in the logarithm of every mean damage ratio."""
    probability: float | None = None
    """Likewise, of every flood probability."""
    gross: float | None = None
    """Under treaties, the loss before them in the years that decide the estimate."""
