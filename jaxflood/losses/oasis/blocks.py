"""The moments of a block: one group, or several that caps join, on a tensor of their nodes.

Given its factor, the latent normal of a group only moves. So the loss is worked out once, on fixed
nodes, and each value of the factors is one more set of weights. That fails for a *mixed* group,
whose members differ in factor or correlation: its block gets new nodes at every node of the grid.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxflood.errors import InputError
from jaxflood.losses.oasis import caps, nodes
from jaxflood.losses.oasis.curves import Curves
from jaxflood.losses.oasis.grid import Grid
from jaxflood.numerics import ragged

POWERS = 5  # the moments E[Y^k; Y > 0], for k = 0 to 4
ORDERS = np.array([3, 4, 6, 8, 12, 24, 48])  # nodes in a segment
TARGET_POINTS = (2**10, 2**15, 2**21)  # for one, two, and more groups
MAX_POINTS = 2**24
WORK = 400_000  # array elements at a time


class Structure(NamedTuple):
    """What some blocks have in common. A channel is a capped coverage, or else one member."""

    rule: int
    mixed: bool
    # For each member. Groups and channels are numbered from 0.
    group: tuple[int, ...]
    channel: tuple[int, ...]
    capped: tuple[bool, ...]
    factor: tuple[int, ...]

    def members_of(self, group: int) -> np.ndarray:
        return np.flatnonzero(np.equal(self.group, group))

    def factor_of(self, group: int) -> int:
        """The factor of the group's first member, which the others share unless it is mixed."""
        return self.factor[self.group.index(group)]


class Blocks(NamedTuple):
    """Shapes are (blocks, members). A block loses the sum of `weight` times each channel."""

    curve: np.ndarray
    rho: np.ndarray
    scale: np.ndarray
    """From damage to the damage ratio of a capped coverage."""
    gain: np.ndarray
    # Of the member's channel:
    low: np.ndarray
    weight: np.ndarray

    def take(self, rows: np.ndarray | tuple[np.ndarray, np.ndarray]) -> "Blocks":
        return Blocks._make(field[rows] for field in self)


class _Plan(NamedTuple):
    """Some blocks that are integrated by the same rules."""

    blocks: np.ndarray
    orders: list[int]
    """For each group, the nodes in a segment."""
    cost: int
    """The array elements that one block needs."""


def raw_moments(curves: Curves, structure: Structure, blocks: Blocks, grid: Grid) -> np.ndarray:
    """E[Y^k; Y > 0] by k, block and node, where Y is the loss less its least.

    So k = 0 gives P(Y > 0).
    """
    if structure.mixed:  # each node of the grid is a row of its own
        rows_per_block = grid.size
        weight_shape: tuple[int, ...] = ()
    else:  # each node is one more set of weights
        rows_per_block = 1
        weight_shape = grid.shape
    count = len(blocks.curve)
    z = grid.at(np.array(structure.factor)).T
    moments = np.empty((POWERS, count * rows_per_block, grid.size // rows_per_block))
    for plan in _plans(curves, structure, blocks, factor_values=max(weight_shape, default=1)):
        rows = len(plan.blocks) * rows_per_block
        for part in ragged.slices(rows, max(1, WORK // plan.cost)):
            position, node = np.divmod(np.arange(part.start, min(part.stop, rows)), rows_per_block)
            block = plan.blocks[position]
            batch = blocks.take(block)
            group_nodes = [
                _group_nodes(curves, structure, batch, grid, z=z[node], group=group, order=order)
                for group, order in enumerate(plan.orders)
            ]
            loss = _excess_loss(structure, batch, group_nodes)
            power = (loss > 0).astype(float)
            for k in range(POWERS):
                expected = _expect(structure, power, group_nodes, grid)
                expected = np.broadcast_to(expected, (len(block), *weight_shape))
                moments[k, block * rows_per_block + node] = expected.reshape(len(block), -1)
                power *= loss
    return moments.reshape(POWERS, count, grid.size)


def _plans(
    curves: Curves, structure: Structure, blocks: Blocks, factor_values: int
) -> Iterator[_Plan]:
    """Sort the blocks by the rules that they need.

    A block's rules depend on it alone, so that its moments do not depend on its batch.
    """
    groups = max(structure.group) + 1
    segments = np.column_stack(
        [_count_segments(curves, structure, blocks, group) for group in range(groups)]
    )
    orders = _choose_orders(curves, structure, segments)
    group_points = segments * orders
    points = group_points.prod(axis=1, dtype=float)
    if points.max() > MAX_POINTS:
        ids = np.unique(curves.vulnerability_id(blocks.curve[points.argmax()]))
        raise InputError(
            f"Allocation rule {structure.rule} joins {groups} groups, with vulnerability_id "
            f"{', '.join(map(str, ids))}, through the coverages that they share. Their integral "
            f"needs {points.max():,.0f} points, and the limit is {MAX_POINTS:,}. Use "
            "--allocation-rule 0, or give the items of a coverage fewer group_ids."
        )
    cost = points + group_points.sum(axis=1) * (factor_values + len(structure.group))
    distinct_orders, plan = ragged.distinct(orders)
    for plan_orders, alike in zip(distinct_orders, ragged.partition(plan), strict=True):
        yield _Plan(blocks=alike, orders=plan_orders.tolist(), cost=int(cost[alike].max()))


def _choose_orders(curves: Curves, structure: Structure, segments: np.ndarray) -> np.ndarray:
    """The nodes in a segment, by block and group: as many as the target affords."""
    if not curves.bins.width.any():  # every bin is a point, so one node is exact
        return np.ones_like(segments)
    groups = segments.shape[1]
    target: float = TARGET_POINTS[min(groups, len(TARGET_POINTS)) - 1]
    if structure.mixed:
        target /= 8
    affordable = (target / segments.prod(axis=1, dtype=float)) ** (1 / groups)
    order = ORDERS[(np.searchsorted(ORDERS, affordable, side="right") - 1).clip(min=0)]
    if groups <= 2:
        if curves.curved:
            order = order.clip(min=12)
        elif any(structure.capped):
            order = order.clip(min=4)
        else:
            order = order.clip(4, 6)
    # Unequal orders keep the nodes off a cap's kink, which often runs along a diagonal.
    return order[:, None] + np.arange(groups) % 2


def _count_segments(curves: Curves, structure: Structure, blocks: Blocks, group: int) -> np.ndarray:
    """About how many segments the group has in each block."""
    members = structure.members_of(group)
    curve = np.sort(blocks.curve[:, members])
    corners = (curves.last - curves.first)[curve]
    if structure.mixed:
        spread = np.ones(len(curve))
    else:  # equal curves on one uniform have the same corners
        corners = np.where(np.diff(curve, prepend=-1) > 0, corners, 0)
        spread = np.sqrt(1 - blocks.rho[:, members[0]])
    segments = 1 + corners.sum(axis=1)
    is_normal = structure.mixed or structure.factor_of(group) != 0
    if is_normal and curves.bins.width.any():
        segments += (2 * nodes.NEAR / nodes.spacing(spread)).astype(int)
    return segments


def _group_nodes(
    curves: Curves,
    structure: Structure,
    blocks: Blocks,
    grid: Grid,
    *,
    z: np.ndarray,
    group: int,
    order: int,
) -> nodes.Nodes:
    """The nodes of one group. `z` is each member's factor, which only a mixed block needs."""
    members = structure.members_of(group)
    curve = blocks.curve[:, members]
    rho = blocks.rho[:, members]
    if not rho.any():
        return nodes.uniform_nodes(curves, curve, order)
    if structure.mixed:  # y is e
        latent = nodes.Latent(
            shift=np.sqrt(rho) * z[:, members],
            slope=np.sqrt(1 - rho),
            mean=np.zeros((len(rho), 1)),
            sd=np.ones((len(rho), 1)),
        )
    else:  # y is sqrt(rho) Z + sqrt(1 - rho) e
        latent = nodes.Latent(
            shift=np.zeros_like(rho),
            slope=np.ones_like(rho),
            mean=np.sqrt(rho[:, :1]) * grid.axis(structure.factor_of(group))[None],
            sd=np.sqrt(1 - rho[:, :1]),
        )
    return nodes.normal_nodes(curves, curve, order, latent)


def _excess_loss(
    structure: Structure, blocks: Blocks, group_nodes: list[nodes.Nodes]
) -> np.ndarray:
    """The loss less its least, with one axis for the blocks and then one for each group."""
    group_axes = tuple(range(1, 1 + len(group_nodes)))

    def of_member(field: np.ndarray, member: int) -> np.ndarray:
        return np.expand_dims(field[:, member], group_axes)

    def damage_ratio(member: int) -> np.ndarray:
        group = structure.group[member]
        place_in_group = structure.group[:member].count(group)
        damage = group_nodes[group].damage[place_in_group]
        other_axes = [axis for axis in group_axes if axis != 1 + group]
        return np.expand_dims(damage, other_axes) * of_member(blocks.scale, member)

    loss = np.zeros((len(blocks.curve), *(group.weight.shape[1] for group in group_nodes)))
    for members in ragged.partition(np.array(structure.channel)):
        first = members[0]
        if structure.capped[first]:
            ratios = [damage_ratio(member) for member in members]
            gains = [of_member(blocks.gain, member) for member in members]
            excess = caps.amplify(structure.rule, ratios, gains)
        else:
            excess = damage_ratio(first)
        excess -= of_member(blocks.low, first)
        excess *= of_member(blocks.weight, first)
        loss += excess
    return np.maximum(loss, 0, out=loss)


def _expect(
    structure: Structure, values: np.ndarray, group_nodes: list[nodes.Nodes], grid: Grid
) -> np.ndarray:
    """Sum out each group's nodes, leaving an axis for the blocks and one for each factor."""
    factors = () if structure.mixed else grid.factors
    leading_shape = (len(values), *(1 for _ in factors))
    values = values.reshape(*leading_shape, -1)
    for group in reversed(range(len(group_nodes))):
        weight = group_nodes[group].weight
        count = weight.shape[1]
        values = values.reshape(*values.shape[:-1], -1, count)
        weight = weight.reshape(*leading_shape, count, -1)
        factor = structure.factor_of(group)
        axis = 1 + factors.index(factor) if factor in factors else -1
        if axis > 0 and values.shape[axis] > 1:  # an earlier group had this factor too
            values = values @ weight.swapaxes(axis, -1)
        else:
            values = (values @ weight).swapaxes(axis, -1)
        values = values[..., 0]
    return values[..., 0]
