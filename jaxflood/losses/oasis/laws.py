"""Describes a law: the loss of a site once the hazard is drawn, under the caps that can bind."""

from typing import NamedTuple

import numpy as np

from jaxflood.errors import InputError
from jaxflood.losses.oasis import caps
from jaxflood.losses.oasis.blocks import Blocks
from jaxflood.losses.oasis.curves import ROUNDING, Curves
from jaxflood.losses.oasis.grid import Grid
from jaxflood.losses.oasis.hits import Hits
from jaxflood.losses.oasis.scenarios import Scenarios


class Coverage(NamedTuple):
    """A coverage that the allocation rule may change."""

    members: np.ndarray
    value: np.ndarray
    """Of shape (laws, 1)."""


class Laws(NamedTuple):
    """Shapes are (laws, members). A group or a channel is named by its first member."""

    members: Blocks
    live: np.ndarray
    """Whether the member's loss can vary."""
    group: np.ndarray
    channel: np.ndarray
    capped: np.ndarray
    factor: np.ndarray
    # For each law, the ends of its loss:
    least: np.ndarray
    most: np.ndarray

    def take(self, rows: np.ndarray) -> "Laws":
        return Laws(
            members=self.members.take(rows),
            live=self.live[rows],
            group=self.group[rows],
            channel=self.channel[rows],
            capped=self.capped[rows],
            factor=self.factor[rows],
            least=self.least[rows],
            most=self.most[rows],
        )


def make_laws(
    *,
    curves: Curves,
    rule: int,
    hits: Hits,
    scenarios: Scenarios,
    unit_loss: np.ndarray,
    coverages: list[Coverage],
    grid: Grid,
) -> Laws:
    """The law of each scenario, from each member's loss for one unit of damage.

    Where the rule can change a coverage, its members become one channel.
    """
    curve = hits.options.curve[scenarios.option]
    least_damage, greatest_damage = curves.support
    low = least_damage[curve]
    high = greatest_damage[curve]
    live = high > 0
    gain = hits.gain[scenarios.hit]
    weight = unit_loss * gain
    scale = np.ones_like(gain)
    every_member = np.arange(curve.shape[1])
    channel = np.tile(every_member, (len(curve), 1))
    capped = np.zeros_like(live)

    for members, value in coverages:
        unit_ratio = unit_loss[:, members] / value
        greatest_ratio = high[:, members] * unit_ratio
        binding = np.flatnonzero(_binds(curves, rule, greatest_ratio, curve[:, members]))
        at = np.ix_(binding, members)
        channel[at] = members[0]
        capped[at] = True
        scale[at] = unit_ratio[binding]
        # The greatest gain moves into the channel's weight, which leaves gains of at most 1.
        top_gain = np.where(live[at], gain[at], 0).max(axis=1, keepdims=True)
        weight[at] = value[binding] * top_gain
        gain[at] = np.where(live[at], gain[at] / np.where(top_gain > 0, top_gain, 1), 1)
        low[at], high[at] = caps.support(rule, low[at] * scale[at], high[at] * scale[at], gain[at])

    channel_weight = np.where(channel == every_member, weight, 0)  # each channel counts once
    links = hits.damage.take(scenarios.hit)
    links = links.only(grid.has(links.factor))
    return Laws(
        members=Blocks(
            curve=curve,
            rho=links.rho,
            scale=scale,
            gain=np.where(capped, gain, 1),
            low=low,
            weight=weight,
        ),
        live=live & (weight > 0) & (high > low),
        group=links.leader,
        channel=channel,
        capped=capped,
        factor=links.factor,
        least=(channel_weight * low).sum(axis=1),
        most=(channel_weight * high).sum(axis=1),
    )


def _binds(curves: Curves, rule: int, ratio: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Whether the rule can change a coverage whose items can reach these damage ratios."""
    several = (ratio > 0).sum(axis=1) > 1
    if rule == caps.PRODUCT:
        excess = several[:, None] & (ratio > 1 + ROUNDING)
        if excess.any():
            raise InputError(
                f"{curves.source}: vulnerability_id {curves.vulnerability_id(curve[excess])[0]} "
                f"can damage {ratio[excess][0]:.4g} times a coverage's value, where allocation "
                "rule 3 makes more damage a smaller loss. Use another rule."
            )
        return several
    exceeds_value = ratio.sum(axis=1) > 1
    return exceeds_value | several if rule == caps.LARGEST else exceeds_value
