"""Records of sites under the hazard of one event: their members' curves and shared draws."""

from typing import NamedTuple

import numpy as np


class Links(NamedTuple):
    """Each member's uniform, Phi(sqrt(rho) Z + sqrt(1 - rho) e). Shapes are (sites, members)."""

    leader: np.ndarray
    """The first member with the same e."""
    factor: np.ndarray
    """Which Z, or 0 where `rho` is 0."""
    rho: np.ndarray

    def take(self, rows: np.ndarray) -> "Links":
        return Links(leader=self.leader[rows], factor=self.factor[rows], rho=self.rho[rows])

    def only(self, kept: np.ndarray) -> "Links":
        """The same links, with no correlation for the members that are not `kept`."""
        return self._replace(factor=np.where(kept, self.factor, 0), rho=np.where(kept, self.rho, 0))

    def ties(self, factor: int, live: np.ndarray) -> np.ndarray:
        """For each site, how many different uniforms a factor ties together: 0, 1, or 2 for more.

        Only `live` members count.
        """
        has_factor = self.factor == factor
        site = np.arange(len(has_factor))[:, None]
        first_with_factor = has_factor.argmax(axis=1)[:, None]
        same_draw = live & (self.leader == self.leader[site, first_with_factor])
        same_uniform = same_draw & has_factor & (self.rho == self.rho[site, first_with_factor])
        several = ((has_factor | same_draw) & ~same_uniform).any(axis=1)
        return np.where(has_factor.any(axis=1), np.where(several, 2, 1), 0)


class Intensities(NamedTuple):
    """The curves that a member can meet, each with the hazard uniforms that draw it."""

    curve: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    """As the footprint gives it."""


class Hits(NamedTuple):
    """A hit is a site, whatever its values, in an event. Shapes are (hits, members).

    Members with one hazard draw are adjacent. Those that also have one factor and correlation
    share a uniform, and are a `slot`.
    """

    damage: Links
    hazard: Links
    slot: np.ndarray
    twin: np.ndarray
    """The first member of the slot with the same areaperil, and so the same intensity."""
    unit: np.ndarray
    gain: np.ndarray
    """The amplification, over the greatest of the hit."""
    live: np.ndarray
    """Whether the member can be damaged."""
    # Each member's run of options:
    first: np.ndarray
    number: np.ndarray
    options: Intensities
