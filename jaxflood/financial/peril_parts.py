"""Pay treaties that take only some perils, on events in which several perils strike.

Each peril's part of an event is a loss of its own. A treaty sees the sum of the parts that it
takes, and what it leaves is shared back among them in proportion.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxtyping import Bool, Int

from jaxflood.financial.rule import Money
from jaxflood.financial.sequence import Covered, Statement, pay_stage
from jaxflood.financial.sequencing import Sequencing, Stage
from jaxflood.financial.timeline import Ends, Timeline
from jaxflood.financial.treaties import Programme, Recovery
from jaxflood.financial.tree import Grouping
from jaxflood.numerics.arrays import AnyArray


class PerilParts(NamedTuple):
    event: Int[AnyArray, " parts"]
    """The first part of the same event. The event's figures stand there alone."""
    taken: Bool[AnyArray, "treaties parts"]

    def joined(self, losses: Money) -> Money:
        return Grouping(self.event[: len(losses)], len(losses)).total(losses)


class _Cluster(NamedTuple):
    """Treaties of one priority that are linked by the perils which they share."""

    perils: frozenset[str]
    groups: list[tuple[int, ...]]
    """The positions of the treaties that take the same perils."""


def _clusters(programme: Programme, positions: Sequence[int]) -> list[_Cluster]:
    alike: dict[frozenset[str], list[int]] = {}
    for position in positions:
        alike.setdefault(programme.perils_of(position), []).append(position)
    clusters: list[_Cluster] = []
    for perils, group in alike.items():
        linked = [cluster for cluster in clusters if cluster.perils & perils]
        clusters = [cluster for cluster in clusters if cluster not in linked]
        groups = [*(earlier for cluster in linked for earlier in cluster.groups), tuple(group)]
        clusters.append(_Cluster(perils.union(*(cluster.perils for cluster in linked)), groups))
    return clusters


def _dividers(programme: Programme, cluster: _Cluster) -> Iterator[int]:
    """The later treaties that take some of the cluster's perils, but not all."""
    priority = programme.treaties[cluster.groups[0][0]].priority
    for position, treaty in enumerate(programme.treaties):
        shared = programme.perils_of(position) & cluster.perils
        if treaty.priority > priority and shared and shared != cluster.perils:
            yield position


def is_ambiguous(programme: Programme) -> bool:
    """Whether a treaty takes a part of what treaties on unlike perils have left between them."""
    return any(
        len(cluster.groups) > 1 and list(_dividers(programme, cluster))
        for stage in programme.by_priority()
        for cluster in _clusters(programme, stage)
    )


def settle_parts(
    programme: Programme,
    sequencing: Sequencing,
    losses: Ends,
    *,
    parts: PerilParts,
    timeline: Timeline,
    covered: Covered | None,
) -> list[Statement]:
    """As `settle_in_order`, but `losses` and each statement's `net_events` are by part."""
    xp: Any = losses[0].__array_namespace__()
    taken = xp.asarray(parts.taken)[:, : len(losses[0]), None]
    event = parts.event[: len(losses[0])]

    def seen(is_taken: Money) -> list[Money]:
        return [parts.joined(xp.where(is_taken, end, 0)) for end in losses]

    def pay(stage: Stage, group: tuple[int, ...]) -> list[Statement]:
        stage = stage._replace(positions=group)
        return pay_stage(programme, sequencing, stage, seen(taken[group[0]]), timeline, covered)

    paid: dict[tuple[int, ...], list[Statement]] = {}
    for stage in sequencing.stages:
        is_taken_in_stage = xp.any(taken[xp.asarray(stage.positions)], axis=0)
        net_years = [timeline.years.total(xp.where(is_taken_in_stage, 0, end)) for end in losses]
        for cluster in _clusters(programme, stage.positions):
            paid |= {group: pay(stage, group) for group in cluster.groups}
            is_taken = xp.any(xp.stack([taken[group[0]] for group in cluster.groups]), axis=0)
            totals = seen(is_taken)
            left = _left(stage, totals, [paid[group] for group in cluster.groups], timeline)
            net_years = [net + end.years for net, end in zip(net_years, left, strict=True)]
            is_divided = bool(list(_dividers(programme, cluster)))
            shares = _shares(losses, [total[event] for total in totals], is_divided=is_divided)
            losses = [
                xp.where(is_taken, share * end.events[event], loss)
                for loss, share, end in zip(losses, shares, left, strict=True)
            ]
    return [
        _statement({group: ends[end] for group, ends in paid.items()}, net, losses[end])
        for end, net in enumerate(net_years)
    ]


class _Left(NamedTuple):
    events: Money
    years: Money


def _left(
    stage: Stage, totals: Ends, groups: list[list[Statement]], timeline: Timeline
) -> list[_Left]:
    """Each end of what a cluster leaves of the `totals` of its perils."""
    if len(groups) == 1:
        return [_Left(statement.net_events, statement.net) for statement in groups[0]]
    left = []
    for end, total in enumerate(totals):
        opposite = [statements[-1 - end] for statements in groups]
        events = (total - sum(statement.ceded_events for statement in opposite)).clip(0)
        years = (timeline.years.total(total) - sum(statement.ceded for statement in opposite)).clip(
            0
        )
        left.append(_Left(events, timeline.years.total(events) if stage.can_fall else years))
    return left


def _shares(losses: Ends, totals: Ends, *, is_divided: bool) -> list[Money]:
    """Each part's share of its total.

    Shares that add up to 1 serve if the parts will only be summed again. Otherwise each end must
    hold on its own: a share rises with its part, and falls with the rest.
    """
    xp: Any = losses[0].__array_namespace__()
    rests = [(total - loss).clip(0) for total, loss in zip(totals, losses, strict=True)]
    if is_divided:
        rests.reverse()
    return [
        loss / xp.where(loss + rest > 0, loss + rest, 1)
        for loss, rest in zip(losses, rests, strict=True)
    ]


def _statement(
    groups: dict[tuple[int, ...], Statement], net: Money, net_events: Money
) -> Statement:
    """One end of every figure, with the treaties in the programme's order."""
    recoveries: dict[int, Recovery[Money]] = {}
    event_recoveries: dict[int, Money] = {}
    for positions, statement in groups.items():
        recoveries.update(zip(positions, statement.recoveries, strict=True))
        event_recoveries.update(zip(positions, statement.event_recoveries, strict=True))
    return Statement(
        net=net,
        ceded=sum(statement.ceded for statement in groups.values()),
        recoveries=tuple(recoveries[position] for position in sorted(recoveries)),
        net_events=net_events,
        ceded_events=sum(statement.ceded_events for statement in groups.values()),
        event_recoveries=tuple(event_recoveries[position] for position in sorted(recoveries)),
    )
