"""From the insured, net and ceded losses of events to the figures of years."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxflood.engines.accounts.events import EventLosses
from jaxflood.engines.problem import Problem
from jaxflood.financial.annual import Accounting, Annual, Catalogues
from jaxflood.financial.rule import Money
from jaxflood.financial.sequence import Erosion, Statement
from jaxflood.financial.timeline import Ends, Order, Timeline
from jaxflood.financial.treaties import Recovery, Treaty
from jaxflood.financial.tree import Grouping
from jaxflood.numerics import ragged

YEARS_AT_ONCE = 2**20  # years times replicates
ROUNDING = 1e-6  # relative: a sum of strands this near a limit has reached it, even in float32
EXCESS_ROUNDING = 1e-4  # relative, between three such sums


def catalogues(problem: Problem, ends: Sequence[EventLosses]) -> Iterator[list[Catalogues]]:
    """Block by block, those of the true losses; or the least and the most, from those ends."""
    accounting = problem.accounting
    replicates = range(problem.request.replicates)
    step = max(YEARS_AT_ONCE // len(accounting.year_chances), 1)
    for block in ragged.slices(len(replicates), step):
        parts = [of_replicates(events, block) for events in ends]
        by_end = figures_between(problem, parts, problem.order_of_cells(replicates[block]))
        padded = [accounting.catalogues(ranked, annual) for ranked, annual in by_end]
        yield [end._replace(years=end.years[:, : problem.summary.years]) for end in padded]


def figures_between(
    problem: Problem, ends: Sequence[EventLosses], order: Order | None
) -> list[tuple[Money, Annual]]:
    """As `Accounting.figures_between`, with each year's `total`."""
    accounting = problem.accounting
    years = problem.years_of_cells
    insured = [_insured(events) for events in ends]
    if ends[0].ceded is None:  # any treaties are on the whole book
        by_end = accounting.figures_between(insured, years, order)
    else:
        statements = _statements(accounting, ends, years, order)
        if len(ends) == 1:  # treaties that may cede too much never have a bounded pool
            statements = [_without_excess(statements[0], insured[0], years)]
        pairs = zip(insured, statements, strict=True)
        by_end = [
            accounting.from_statement(losses, statement, years) for losses, statement in pairs
        ]

    figures = []
    for losses, (ranked, annual) in zip(insured, by_end, strict=True):
        totals = {"insured": years.total(losses), "net": annual.net, "ceded": annual.ceded}
        figures.append((ranked, annual._replace(total=totals[accounting.perspective])))
    return figures


def event_recoveries(
    problem: Problem, events: EventLosses, replicates: Iterable[int]
) -> list[Money]:
    """What each treaty with a scope pays on each event, after its yearly terms.

    `events` holds just the numbered replicates.
    """
    order = problem.by_event.order_of_cells(replicates)
    (statement,) = _statements(problem.by_event.accounting, [events], problem.years_of_cells, order)
    return list(statement.event_recoveries)


def ceded_in_excess(insured: Money, *, net: Money, ceded: Money) -> Money:
    """What overlapping treaties recover beyond the loss that they see, which is not ceded."""
    excess = net + ceded - insured
    return np.where(excess > EXCESS_ROUNDING * insured, excess, 0)


def _without_excess(statement: Statement, insured: Money, years: Grouping) -> Statement:
    excess = ceded_in_excess(insured, net=statement.net_events, ceded=statement.ceded_events)
    return statement._replace(
        ceded=(statement.ceded - years.total(excess)).clip(0),
        ceded_events=(statement.ceded_events - excess).clip(0),
    )


def of_replicates(events: EventLosses, block: slice) -> EventLosses:
    return jax.tree.map(lambda figure: figure[..., block], events)


def _insured(events: EventLosses) -> np.ndarray:
    return np.asarray(events.insured).sum(axis=1, dtype=float)


class _Account(NamedTuple):
    """One end of what a treaty with a scope does."""

    recovery: Recovery
    withheld: Money
    """Of what the book ceded to it, what its aggregate terms and dates keep back, by year."""
    paid_events: Money
    withheld_events: Money


def _statements(
    accounting: Accounting, ends: Sequence[EventLosses], years: Grouping, order: Order | None
) -> list[Statement]:
    """The book has paid its own treaties on each event. Here they meet their yearly terms."""
    programme = accounting.programme
    timeline = accounting.timeline(years, order)
    ceded = [np.asarray(events.ceded, float) for events in ends]
    nets: list[Money] = [events.net for events in ends]
    if programme is None:
        totals = [by_treaty.sum(axis=1) for by_treaty in ceded]
        return [
            Statement(years.total(net), years.total(total), (), net_events=net, ceded_events=total)
            for net, total in zip(nets, totals, strict=True)
        ]

    by_treaty = []
    for position, treaty in enumerate(programme.treaties):
        covers: Money = True
        if accounting.covered is not None:
            covers = accounting.covered[position, : len(nets[0]), None]
        by_treaty.append(_accounts(treaty, [end[:, position] for end in ceded], covers, timeline))

    inuring = programme.inuring_in_book  # what these withhold is in the net loss already
    statements = []
    for net, accounts in zip(nets, zip(*by_treaty, strict=True), strict=True):
        last = [account for i, account in enumerate(accounts) if i not in inuring]
        statement = Statement(
            net=years.total(net) + sum(account.withheld for account in last),
            ceded=sum(account.recovery.paid for account in accounts),
            recoveries=tuple(account.recovery for account in accounts),
            net_events=net + sum(account.withheld_events for account in last),
            ceded_events=sum(account.paid_events for account in accounts),
            event_recoveries=tuple(account.paid_events for account in accounts),
        )
        statements.append(statement)
    return statements


def _accounts(treaty: Treaty, ceded: Ends, covers: Money, timeline: Timeline) -> list[_Account]:
    """`ceded` has the placed share already, and aggregate terms are on the whole."""
    years = timeline.years
    dues = [np.where(covers, end / (treaty.placed or 1), 0) for end in ceded]
    erosions = Erosion.of(treaty, dues, timeline if treaty.has_aggregate_terms else Timeline())
    accounts = []
    for end, due in enumerate(dues):
        recovery = _recovery(treaty, due, years)
        paid_at_other_end = treaty.placed * erosions[-1 - end].layer(due)
        account = _Account(
            recovery=recovery,
            withheld=(years.total(ceded[end]) - recovery.paid).clip(0),
            paid_events=treaty.placed * erosions[end].layer(due),
            withheld_events=(ceded[end] - paid_at_other_end).clip(0),
        )
        accounts.append(account)
    return accounts


def _recovery(treaty: Treaty, due_events: np.ndarray, years: Grouping) -> Recovery:
    due = years.total(due_events)
    in_layer = treaty.aggregate.layer(due)
    return Recovery(
        paid=treaty.placed * in_layer,
        attached=in_layer > ROUNDING * due,
        exhausted=years.largest(due_events) >= (1 - ROUNDING) * treaty.occ_limit,
        used_up=in_layer >= (1 - ROUNDING) * treaty.agg_limit,
    )
