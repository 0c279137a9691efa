"""A year's figures: from the losses of its events, through any treaties, to what is ranked."""

from dataclasses import dataclass, field
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
from jaxtyping import Array, Float, Int

from jaxflood.financial.peril_parts import PerilParts, settle_parts
from jaxflood.financial.rule import Money
from jaxflood.financial.sequence import Covered, Statement, settle_in_any_order, settle_in_order
from jaxflood.financial.sequencing import Sequencing
from jaxflood.financial.timeline import Ends, Order, Timeline
from jaxflood.financial.treaties import ROUNDING, Programme, Recovery
from jaxflood.financial.tree import Grouping
from jaxflood.numerics.arrays import AnyArray
from jaxflood.options import REINSURED

T = TypeVar("T")
Losses = Float[Array, "replicates losses"]
Orders = Int[AnyArray, "replicates losses"]  # the loss at each place, in each replicate


class Annual(NamedTuple, Generic[T]):
    """The figures that are averaged over the years. All but the first need treaties.

    Unless the treaties are paid in sequence, none falls as any event's loss rises.
    """

    reached: T
    """Whether the year reaches each given loss."""
    net: T | None = None
    ceded: T | None = None
    recoveries: tuple[Recovery[T], ...] = ()
    total: T | None = None
    """The year's loss in the run's perspective, under accounts, where no summary has its mean."""


class Catalogues(NamedTuple):
    """Some replicates of the whole catalogue."""

    years: Float[AnyArray, "replicates years"]
    """The loss by which each year is ranked."""
    means: Annual[AnyArray]
    """Over the years. Replicates run along the first axis."""
    recoveries: tuple[Float[AnyArray, "replicates years"], ...] = ()
    """What each treaty pays in each year."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Accounting:
    """How the losses of events become the figures of years."""

    curve: str = field(metadata={"static": True})
    perspective: str = field(metadata={"static": True})
    year_chances: Float[AnyArray, " years"]
    given_losses: Float[AnyArray, " given"]
    """Those whose return periods are asked for."""
    programme: Programme | None
    sequencing: Sequencing | None = field(metadata={"static": True})
    """With this, events need an order, and a lower and an upper loss must be paid together."""
    doublings: int = field(default=0, metadata={"static": True})
    """As in `Timeline`."""
    covered: Covered | None = None
    """Whether each treaty covers each event, unless all cover all."""
    parts: PerilParts | None = None
    """With these, each loss is one peril's part of an event."""

    @property
    def only_ranks(self) -> bool:
        """Whether there is no figure to average."""
        return self.programme is None and not len(self.given_losses)

    @property
    def bytes_per_draw(self) -> int:
        treaties = len(self.programme.treaties) if self.programme else 0
        per_treaty = 8 if self.sequencing else 3
        return 16 * (len(self.given_losses) + per_treaty * treaties)

    @jax.jit
    def apply(
        self, losses: Losses, year: Int[Array, " losses"] | None, order: Orders | None = None
    ) -> Catalogues:
        """`year` is the position of each loss's year, or None if each loss is a year."""
        (catalogues,) = self.enclose([losses], year, order)
        return catalogues

    def enclose(
        self, ends: list[Losses], year: Int[Array, " losses"] | None, order: Orders | None
    ) -> list[Catalogues]:
        """From the least and the most of each loss, the least and the most of each figure."""
        years = Grouping(year, len(self.year_chances))
        events = [losses.T for losses in ends]
        by_end = self.figures_between(events, years, None if order is None else Order(order.T))
        return [self.catalogues(ranked, annual) for ranked, annual in by_end]

    def catalogues(self, ranked: Money, annual: Annual[Money]) -> Catalogues:
        """From `figures`, which are by year and replicate."""
        means = jax.tree.map(lambda figure: (self.year_chances @ figure.astype(float)).T, annual)
        return Catalogues(ranked.T, means, tuple(recovery.paid.T for recovery in annual.recoveries))

    def figures(
        self, events: Money, years: Grouping, order: Order | None = None
    ) -> tuple[Money, Annual[Money]]:
        """The loss to rank and the other figures, each by year and replicate."""
        (figures,) = self.figures_between([events], years, order)
        return figures

    def figures_between(
        self, events: Ends, years: Grouping, order: Order | None
    ) -> list[tuple[Money, Annual[Money]]]:
        """Each end of the `figures`."""
        if self.sequencing is None:
            return [self._in_any_order(losses, years) for losses in events]
        statements = self.statements(events, years, order)
        if self.parts is not None:
            joined = self.parts.joined
            events = list(map(joined, events))
            statements = [end._replace(net_events=joined(end.net_events)) for end in statements]
        pairs = zip(events, statements, strict=True)
        return [
            self.from_statement(losses.astype(float), statement, years)
            for losses, statement in pairs
        ]

    def statements(self, events: Ends, years: Grouping, order: Order | None) -> list[Statement]:
        """Each end of what the treaties pay in sequence."""
        assert self.programme is not None
        assert self.sequencing is not None
        settle = settle_in_order if self.parts is None else partial(settle_parts, parts=self.parts)
        return settle(
            self.programme,
            self.sequencing,
            [losses.astype(float) for losses in events],
            timeline=self.timeline(years, order),
            covered=None if self.covered is None else self.covered[:, : len(events[0])],
        )

    def timeline(self, years: Grouping, order: Order | None) -> Timeline:
        if order is None and self.sequencing is not None:
            raise TypeError("These treaties are paid in sequence, so the events need an order.")
        return Timeline(years, order, self.doublings)

    def from_statement(
        self, events: Money, statement: Statement, years: Grouping
    ) -> tuple[Money, Annual[Money]]:
        is_net = self.perspective == "net"
        if self.perspective not in REINSURED:
            ranked = self._on_curve(events, years)
        elif self.curve == "aep":
            ranked = statement.net if is_net else statement.ceded
        else:
            ranked = years.largest(statement.net_events if is_net else statement.ceded_events)
        return ranked, Annual(
            self.reached(ranked), statement.net, statement.ceded, statement.recoveries
        )

    def _in_any_order(self, events: Money, years: Grouping) -> tuple[Money, Annual[Money]]:
        if self.programme is None:
            ranked = self._on_curve(events, years)
            return ranked, Annual(self.reached(ranked))

        events = events.astype(float)
        return self.from_statement(
            events, settle_in_any_order(self.programme, events, years), years
        )

    def _on_curve(self, events: Array, years: Grouping) -> Array:
        return years.total(events) if self.curve == "aep" else years.largest(events)

    def reached(self, ranked: Array) -> Array:
        """Whether each year reaches each given loss."""
        return ranked >= (1 - ROUNDING) * self.given_losses[:, None, None]
