"""Pay treaties on years that were drawn from rates."""

import jax
import numpy as np

from jaxflood.financial.sequence import Statement, settle_in_any_order, settle_in_order
from jaxflood.financial.sequencing import Sequencing
from jaxflood.financial.timeline import Order, Timeline
from jaxflood.financial.treaties import Programme
from jaxflood.financial.tree import Grouping
from jaxflood.numerics.compound import Vector


def settle_drawn(
    programme: Programme, losses: Vector, years: Grouping, seed: int, *, ranks_events: bool
) -> Statement:
    """Poisson events fall at independent times, so every order in a year is equally likely."""
    sequencing = Sequencing.of(programme, ranks_events=ranks_events)
    if sequencing is None:
        return settle_in_any_order(programme, losses, years)
    assert years.node is not None
    times = years.node + np.random.default_rng([seed, 2]).random(len(losses))
    longest = int(np.bincount(years.node).max(initial=1))
    timeline = Timeline(years, Order(np.argsort(times)[:, None]), longest.bit_length())
    (statement,) = settle_in_order(programme, sequencing, [losses[:, None]], timeline)
    return jax.tree.map(lambda figure: figure[:, 0], statement._replace(event_recoveries=()))
