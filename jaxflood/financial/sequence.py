"""Pay treaties event by event, in order, on losses that may be known only between two ends.

An event is due d from a treaty's occurrence terms, and the earlier events of its year were due P.
Under an aggregate attachment A and limit L it recovers the part of [P, P + d] in [A, A + L]:

    min(max(d - max(A - P, 0), 0), max(L - max(P - A, 0), 0)).

That rises with d and with the first P, and falls with the second. So the ends of d and P give ends
for the recovery and for the net loss, though either may fall as an earlier loss rises.
"""

from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

from jaxtyping import Bool

from jaxflood.financial.conditions import Franchise
from jaxflood.financial.rule import Money
from jaxflood.financial.sequencing import Sequencing, Stage, stages_on_events
from jaxflood.financial.timeline import Ends, Timeline
from jaxflood.financial.treaties import Programme, Recovery, Treaty, recovery_of
from jaxflood.financial.tree import Grouping
from jaxflood.numerics.arrays import AnyArray

NUDGE = 1e-12  # relative: a loss this far from a franchise is surely on one side of it

Covered = Bool[AnyArray, "treaties events"]


class Statement(NamedTuple):
    """What some treaties cede and leave: one end of every figure."""

    net: Money
    ceded: Money
    recoveries: tuple[Recovery[Money], ...]
    """These three are by year, and the others by event."""
    net_events: Money
    ceded_events: Money
    event_recoveries: tuple[Money, ...] = ()


def settle_in_any_order(programme: Programme, events: Money, years: Grouping) -> Statement:
    """For a programme with no `Sequencing`. The figures by event are before aggregate terms."""
    settlement = programme.settle(events, years)
    return Statement(
        net=(years.total(events) - settlement.ceded).clip(0),
        ceded=settlement.ceded,
        recoveries=settlement.recoveries,
        net_events=settlement.net_events,
        ceded_events=events - settlement.net_events,
    )


def settle_in_order(
    programme: Programme,
    sequencing: Sequencing,
    events: Ends,
    timeline: Timeline,
    covered: Covered | None = None,
) -> list[Statement]:
    """One for each end of `events`. No priority recovers more than the loss that it sees."""
    statements = [_opening(losses, timeline) for losses in events]
    on_events = stages_on_events(programme, sequencing.stages, covered is not None)
    for number, stage in enumerate(sequencing.stages):
        pay = partial(pay_stage, programme, sequencing, stage, covered=covered)
        by_event = pay([statement.net_events for statement in statements], timeline)
        by_year = by_event
        if number >= on_events:  # the ends of the totals are closer than the totals of the ends
            by_year = pay([statement.net for statement in statements], Timeline())
        statements = list(map(_carried_forward, statements, by_event, by_year))
    return statements


def pay_stage(
    programme: Programme,
    sequencing: Sequencing,
    stage: Stage,
    losses: Ends,
    timeline: Timeline,
    covered: Covered | None,
) -> list[Statement]:
    """A statement of this stage alone, for each end of the losses that it sees."""
    layers = [
        _Layer(
            treaty=programme.treaties[position],
            franchise=programme.conditions[position].franchise,
            covers=None if covered is None else covered[position][:, None],
            has_aggregate_terms=sequencing.has_aggregate_terms[position],
        )
        for position in stage.positions
    ]
    return _pay(stage, layers, losses, timeline)


def _opening(losses: Money, timeline: Timeline) -> Statement:
    return Statement(
        net=timeline.years.total(losses),
        ceded=0.0,
        recoveries=(),
        net_events=losses,
        ceded_events=0.0,
    )


def _carried_forward(earlier: Statement, by_event: Statement, by_year: Statement) -> Statement:
    return Statement(
        net=by_year.net,
        ceded=earlier.ceded + by_year.ceded,
        recoveries=earlier.recoveries + by_year.recoveries,
        net_events=by_event.net_events,
        ceded_events=earlier.ceded_events + by_event.ceded_events,
        event_recoveries=earlier.event_recoveries + by_event.event_recoveries,
    )


class Erosion(NamedTuple):
    """What the earlier events of its year leave of a treaty's aggregate terms, for each event."""

    attachment: Money
    limit: Money

    @classmethod
    def of(cls, treaty: Treaty, due: Ends, timeline: Timeline) -> list["Erosion"]:
        """For each end of the recovery, the terms that give it."""
        before = timeline.before(due)
        return [
            cls(
                attachment=_positive(treaty.agg_attachment - same),
                limit=_positive(treaty.agg_limit - _positive(opposite - treaty.agg_attachment)),
            )
            for same, opposite in zip(before, reversed(before), strict=True)
        ]

    def layer(self, due: Money) -> Money:
        """The recovery, before the placed share."""
        return (due - self.attachment).clip(0, self.limit)


def _positive(amount: Money) -> Money:
    return max(amount, 0.0) if isinstance(amount, float) else amount.clip(0)


class _Layer(NamedTuple):
    treaty: Treaty
    franchise: Franchise | None
    covers: Bool[AnyArray, "events 1"] | None
    has_aggregate_terms: bool

    def due(self, loss: Money, opposite: Money) -> Money:
        """One end of what the occurrence terms pay, from that end of the loss and the other."""
        xp: Any = loss.__array_namespace__()
        treaty = self.treaty
        ceded = treaty.ceded * loss
        if self.franchise is not None:
            ceded = ceded.clip(None, self.franchise.up_to)
            is_paid = ceded > self.franchise.above
            is_paid &= treaty.ceded * opposite <= self.franchise.up_to
            ceded = xp.where(is_paid, ceded, 0)
        due = (ceded - treaty.occ_attachment).clip(0, treaty.occ_limit)
        return due if self.covers is None else xp.where(self.covers, due, 0)

    def paid(self, due: Money, erosion: Erosion) -> Money:
        return self.treaty.placed * erosion.layer(due)

    def corners(self, erosion: Erosion, xp: Any) -> list[Money]:
        """The losses at which its payment bends, and those on either side of a jump."""
        treaty = self.treaty
        end = xp.minimum(erosion.attachment + erosion.limit, treaty.occ_limit)
        corners = [treaty.occ_attachment + erosion.attachment, treaty.occ_attachment + end]
        for jump in self.franchise or ():
            corners += [jump * (1 - NUDGE), jump * (1 + NUDGE)]
        return [corner / xp.where(treaty.ceded > 0, treaty.ceded, 1) for corner in corners]


def _pay(stage: Stage, layers: list[_Layer], losses: Ends, timeline: Timeline) -> list[Statement]:
    """Each end of what one priority does with the losses that it sees."""
    years = timeline.years
    dues = [list(map(layer.due, losses, reversed(losses))) for layer in layers]
    erosions = [
        Erosion.of(layer.treaty, due, timeline if layer.has_aggregate_terms else Timeline())
        for layer, due in zip(layers, dues, strict=True)
    ]

    statements = []
    for end, loss in enumerate(losses):
        recoveries = tuple(
            recovery_of(layer.treaty, years.total(due[end]), years.largest(due[end]))
            for layer, due in zip(layers, dues, strict=True)
        )
        paid = tuple(
            layer.paid(due[end], erosion[end])
            for layer, due, erosion in zip(layers, dues, erosions, strict=True)
        )
        ceded_events = reduce(add, paid).clip(None, loss)
        # The least net loss comes with the most cover left, and the most with the least.
        opposite = [erosion[-1 - end] for erosion in erosions]
        net_events = _retained(layers, opposite, loss)
        if stage.is_crowded and len(losses) > 1:
            net_events = _extreme_retained(layers, opposite, losses, is_least=end == 0)

        if stage.can_fall:
            ceded = years.total(ceded_events)
            net = years.total(net_events)
        else:
            ceded = sum(recovery.paid for recovery in recoveries)
            net = (years.total(loss) - ceded).clip(0)
        statements.append(Statement(net, ceded, recoveries, net_events, ceded_events, paid))
    return statements


def _retained(layers: list[_Layer], erosions: list[Erosion], loss: Money) -> Money:
    pairs = zip(layers, erosions, strict=True)
    paid = sum(layer.paid(layer.due(loss, loss), erosion) for layer, erosion in pairs)
    return (loss - paid).clip(0)


def _extreme_retained(
    layers: list[_Layer], erosions: list[Erosion], losses: Ends, *, is_least: bool
) -> Money:
    """The net loss is linear between corners, so its extremes are at those or at the ends."""
    least, most = losses
    xp: Any = least.__array_namespace__()
    candidates = [least, most]
    for layer, erosion in zip(layers, erosions, strict=True):
        candidates += [xp.clip(corner, least, most) for corner in layer.corners(erosion, xp)]
    retained = (_retained(layers, erosions, loss) for loss in candidates)
    return reduce(xp.minimum if is_least else xp.maximum, retained)
