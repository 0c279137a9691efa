"""Common factors: standard normal variables that tie the losses of one event together.

A loss with correlation rho is the quantile of its own law at Phi(sqrt(rho) Z + sqrt(1 - rho) e),
where Z is a factor and e is its own. Given the factors, losses are independent again.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxflood.losses.terms import Terms

# The nodes of a factor reach further upwards, where the claims of a rare flood lie.
FIRST = -4.5
LAST = 6.0
GRIDS = (8, 15, 29, 57, 113, 225, 449)  # numbers of nodes; each halves the step before it
MAX_FACTORS = 3  # on which one term may depend
MAX_NODES = 25_000  # of one term, over all its factors

# For each factor, its draws.
Factors = Mapping[int, Float[np.ndarray, "cells replicates"]]


class Axis(NamedTuple):
    """One factor, and at how many evenly spaced nodes the terms are given."""

    factor: int
    nodes: int

    @property
    def z(self) -> Float[np.ndarray, " nodes"]:
        return np.linspace(FIRST, LAST, self.nodes)


class Conditional(NamedTuple):
    """Some rows, given the factors on which they depend: each is `size` times one of the cases."""

    axes: tuple[Axis, ...]
    """In order of factor, and empty for rows that depend on none."""
    rows: Int[np.ndarray, " rows"]
    case: Int[np.ndarray, " rows"]
    size: Float[np.ndarray, " rows"]
    terms: Terms
    """Of shape (cases, nodes). Nodes run over the grid of `axes`, the last axis fastest."""


def axes_for(correlations: Mapping[int, float]) -> tuple[Axis, ...]:
    """The grid for factors with these greatest correlations, thinned to fit `MAX_NODES`.

    A loss turns over a distance in z of sqrt((1 - rho) / rho), and the step is at most 0.8 of
    that. With several factors it may be 1.2, since their nodes multiply.
    """
    allowance = 0.64 if len(correlations) == 1 else 1.4
    grid_of = {factor: _grid_for(rho, allowance) for factor, rho in sorted(correlations.items())}
    while np.prod([GRIDS[grid] for grid in grid_of.values()]) > MAX_NODES:
        finest = max(grid_of, key=lambda factor: grid_of[factor])
        grid_of[finest] -= 1
    return tuple(Axis(factor, GRIDS[grid]) for factor, grid in grid_of.items())


def is_full(axes: tuple[Axis, ...]) -> bool:
    """Whether a grid has no room to grow, and so may have been thinned."""
    return 2 * int(np.prod([axis.nodes for axis in axes])) > MAX_NODES


def _grid_for(rho: float, allowance: float) -> int:
    """The position in `GRIDS` of the first that is fine enough, or else of the last."""
    steps = (LAST - FIRST) / (np.array(GRIDS) - 1)
    allowances = np.where(steps > 1, min(allowance, 0.8), allowance)
    too_coarse = steps**2 * rho > allowances * (1 - rho)
    return min(int(too_coarse.sum()), len(GRIDS) - 1)
