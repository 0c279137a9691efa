"""Grids of values of the common factors, and the weights that integrate the factors out."""

from collections.abc import Mapping
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

REACH = 6.5  # of a grid that integrates the factors out
MAX_NODES = (2_000, 200, 35)  # on each of its axes, for one, two and three factors


class Grid(NamedTuple):
    """Evenly spaced nodes for some factors, in order. The last factor varies fastest."""

    factors: tuple[int, ...]
    shape: tuple[int, ...]
    first: float
    last: float

    @property
    def size(self) -> int:
        return prod(self.shape)

    def has(self, factor: np.ndarray) -> np.ndarray:
        """Whether each factor is one of the grid's."""
        return np.isin(factor, self.factors)

    def axis(self, factor: int) -> np.ndarray:
        """The values that one factor takes."""
        nodes = self.shape[self.factors.index(factor)]
        return np.linspace(self.first, self.last, nodes)

    def at(self, factor: np.ndarray) -> np.ndarray:
        """On a new last axis, each factor's value at every node. Factor 0 is always 0."""
        mesh = np.meshgrid(*map(self.axis, self.factors), indexing="ij")
        values = np.vstack([np.zeros(self.size), *(z.ravel() for z in mesh)])
        return values[np.searchsorted(self.factors, factor, side="right")]

    def weights(self) -> np.ndarray:
        """The trapezoid rule for independent standard normals."""
        z = self.at(np.array(self.factors, int))
        density = np.exp(-(z**2).sum(axis=0) / 2)
        return density / density.sum()


def fine_grid(correlations: Mapping[int, float], *, kinked: bool) -> Grid:
    """A grid that integrates out factors with these greatest correlations.

    The product of two conditional moments and the normal density has features of width
    s = sqrt((1 - rho) / (1 + rho)), so a step of s leaves an error near exp(-2 pi^2). A kink
    needs a shorter step, and axes of unequal length keep the nodes off a diagonal one.
    """
    rho = np.array(list(correlations.values()))
    step = np.sqrt((1 - rho) / (1 + rho))
    if kinked:
        step /= 6
    nodes = np.ceil(2 * REACH / step.clip(max=0.7)).clip(max=MAX_NODES[len(rho) - 1])
    shape = tuple(int(n) + axis + 1 for axis, n in enumerate(nodes))
    return Grid(tuple(correlations), shape, first=-REACH, last=REACH)


def normal_mass(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The chance that a standard normal lies between the two, accurate in both tails."""
    sign = np.where(lower > 0, -1.0, 1.0)
    return np.maximum(sign * (ndtr(sign * upper) - ndtr(sign * lower)), 0)
