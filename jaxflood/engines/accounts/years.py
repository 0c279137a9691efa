"""From the insured, net and ceded losses of events to the figures of years."""

import numpy as np

from jaxflood.engines.accounts.events import EventLosses
from jaxflood.financial.annual import Accounting, Annual
from jaxflood.financial.rule import Money
from jaxflood.financial.treaties import Recovery, Treaty
from jaxflood.financial.tree import Grouping

ROUNDING = 1e-6  # relative: a sum of strands this near a limit has reached it, even in float32


def figures(accounting: Accounting, events: EventLosses, years: Grouping) -> tuple[Money, Annual]:
    """As `Accounting.figures`, with each year's `total`. None falls as any of `events` rises."""
    insured = np.asarray(events.insured).sum(axis=1, dtype=float)
    if events.ceded is None:  # any treaties are on the whole book
        ranked, annual = accounting.figures(insured, years)
    else:
        ranked, annual = _after_own_treaties(accounting, insured, events, years)
    totals = {"insured": years.total(insured), "net": annual.net, "ceded": annual.ceded}
    return ranked, annual._replace(total=totals[accounting.perspective])


def _after_own_treaties(
    accounting: Accounting, insured: np.ndarray, events: EventLosses, years: Grouping
) -> tuple[Money, Annual]:
    by_treaty = np.asarray(events.ceded, float).swapaxes(0, 1)
    by_event = {"insured": insured, "net": events.net, "ceded": by_treaty.sum(axis=0)}
    totals = {name: years.total(losses) for name, losses in by_event.items()}
    recoveries: tuple[Recovery, ...] = ()
    if accounting.programme:
        pairs = zip(accounting.programme.treaties, by_treaty, strict=True)
        recoveries = tuple(_recovery(treaty, ceded, years) for treaty, ceded in pairs)
        paid = sum(recovery.paid for recovery in recoveries)
        totals["net"] += (totals["ceded"] - paid).clip(0)  # what the aggregate terms withheld
        totals["ceded"] = paid

    if accounting.curve == "aep":
        ranked = totals[accounting.perspective]
    else:
        ranked = years.largest(by_event[accounting.perspective])
    return ranked, Annual(accounting.reached(ranked), totals["net"], totals["ceded"], recoveries)


def _recovery(treaty: Treaty, ceded: np.ndarray, years: Grouping) -> Recovery:
    """`ceded` has the placed share already, and aggregate terms are on the whole."""
    whole = ceded / (treaty.placed or 1)
    due = years.total(whole)
    in_layer = treaty.aggregate.layer(due)
    return Recovery(
        paid=treaty.placed * in_layer,
        attached=in_layer > ROUNDING * due,
        exhausted=years.largest(whole) >= (1 - ROUNDING) * treaty.occ_limit,
        used_up=in_layer >= (1 - ROUNDING) * treaty.agg_limit,
    )
