"""Share what a treaty recovers in a year among that year's events, in proportion to their dues."""

from jaxflood.financial.rule import Money, Share
from jaxflood.financial.treaties import Programme, Treaty
from jaxflood.financial.tree import Grouping


def share_of(part: Money, whole: Money) -> Share:
    """It is 0 where the whole is 0, and its gradient is finite there."""
    xp = whole.__array_namespace__()
    return xp.where(whole > 0, part / xp.where(whole > 0, whole, 1), 0)


def recovered_pro_rata(treaty: Treaty, due: Money, years: Grouping) -> Money:
    """By event, from what the occurrence terms pay before the placed share."""
    if not treaty.has_aggregate_terms:
        return treaty.placed * due
    total = years.total(due)
    return due * share_of(treaty.aggregate.pay(total), total)[years.node]


def net_pro_rata(programme: Programme, events: Money, years: Grouping) -> Money:
    """Each event's net loss. A year's add up to the net loss that `Programme.settle` gives."""
    for positions in programme.by_priority():
        stage = [programme.treaties[position] for position in positions]
        paid = sum(
            recovered_pro_rata(treaty, treaty.occurrence.pay(events), years) for treaty in stage
        )
        left = (events - paid).clip(0)
        # Two treaties may share out more than one event lost. The others then keep that much less.
        events = left * share_of(years.total(events - paid).clip(0), years.total(left))[years.node]
    return events
