"""Lists the intensities that the members of a hit can meet together, and their chances."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxflood.losses.oasis.grid import Grid, normal_mass
from jaxflood.losses.oasis.hits import Hits
from jaxflood.numerics import ragged


class Scenarios(NamedTuple):
    """A scenario gives each member of a hit one of its options. They are in order of hit."""

    hit: np.ndarray
    probability: np.ndarray
    """If slots are independent."""
    option: np.ndarray
    """Of shape (scenarios, members)."""

    def take(self, rows: np.ndarray | slice) -> "Scenarios":
        return Scenarios(
            hit=self.hit[rows], probability=self.probability[rows], option=self.option[rows]
        )


def list_scenarios(hits: Hits) -> Scenarios:
    """Every possible scenario, found by branching on the options of each member in turn.

    Members of one slot share a uniform, so each narrows the interval that the others left.
    """
    hit = np.arange(len(hits.slot))
    choice = np.zeros_like(hits.first)
    earlier_slots = np.ones(len(hit))  # the probability of the choices in them
    lower = np.zeros(len(hit))
    upper = np.ones(len(hit))
    previous = 0
    for member in _uncertain_members(hits):
        starts_slot = hits.slot[hit, member] != hits.slot[hit, previous]
        earlier_slots = np.where(starts_slot, earlier_slots * (upper - lower), earlier_slots)
        lower = np.where(starts_slot, 0, lower)
        upper = np.where(starts_slot, 1, upper)

        counts = hits.number[hit, member]
        parent = ragged.owners(counts)
        option = ragged.ranges(hits.first[hit, member], counts)
        lower = np.maximum(lower[parent], hits.options.lower[option])
        upper = np.minimum(upper[parent], hits.options.upper[option])

        possible = upper > lower
        lower = lower[possible]
        upper = upper[possible]
        parent = parent[possible]
        hit = hit[parent]
        earlier_slots = earlier_slots[parent]
        choice = choice[parent]
        choice[:, member] = option[possible] - hits.first[hit, member]
        previous = member
    choice = np.take_along_axis(choice, hits.twin[hit], axis=1)
    return Scenarios(
        hit=hit, probability=earlier_slots * (upper - lower), option=hits.first[hit] + choice
    )


def chances(hits: Hits, scenarios: Scenarios, grid: Grid) -> np.ndarray:
    """The probability of each scenario at each node of the grid.

    A member's hazard uniform is Phi(sqrt(rho) Z + sqrt(1 - rho) e). So, given Z, a scenario
    confines each e to an interval.
    """
    links = hits.hazard.take(scenarios.hit)
    links = links.only(grid.has(links.factor))
    if not links.rho.any():
        return scenarios.probability[:, None]
    shape = (len(scenarios.hit), grid.size)
    earlier_draws = np.ones(shape)  # the probability that they lie in their intervals
    lower = np.full(shape, -np.inf)
    upper = np.full(shape, np.inf)
    previous = 0
    for member in _uncertain_members(hits):
        starts_draw = links.leader[:, member] != links.leader[:, previous]
        earlier_draws[starts_draw] *= normal_mass(lower[starts_draw], upper[starts_draw])
        lower[starts_draw] = -np.inf
        upper[starts_draw] = np.inf

        rho = links.rho[:, member, None]
        option = scenarios.option[:, member, None]
        shift = np.sqrt(rho) * grid.at(links.factor[:, member])
        slope = np.sqrt(1 - rho)
        lower = np.maximum(lower, (ndtri(hits.options.lower[option]) - shift) / slope)
        upper = np.minimum(upper, (ndtri(hits.options.upper[option]) - shift) / slope)
        previous = member
    return earlier_draws * normal_mass(lower, upper)


def _uncertain_members(hits: Hits) -> list[int]:
    """The members that, in some hit, have several options and follow no twin."""
    leads = hits.twin == np.arange(hits.twin.shape[1])
    return np.flatnonzero((leads & (hits.number > 1)).any(axis=0)).tolist()
