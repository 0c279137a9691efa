"""A year's figures: from the losses of its events, through any treaties, to what is ranked."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import jax
from jaxtyping import Array, Float, Int

from jaxflood.financial.rule import Money
from jaxflood.financial.treaties import ROUNDING, Programme, Recovery
from jaxflood.financial.tree import Grouping
from jaxflood.numerics.arrays import AnyArray
from jaxflood.options import REINSURED

T = TypeVar("T")


class Annual(NamedTuple, Generic[T]):
    """The figures that are averaged over the years. All but the first need treaties.

    None falls as any event's loss rises, so bounds on the losses are bounds on the figures.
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

    @property
    def only_ranks(self) -> bool:
        """Whether there is no figure to average."""
        return self.programme is None and not len(self.given_losses)

    @property
    def bytes_per_draw(self) -> int:
        treaties = len(self.programme.treaties) if self.programme else 0
        return 16 * (len(self.given_losses) + 3 * treaties)

    @jax.jit
    def apply(
        self, losses: Float[Array, "replicates losses"], year: Int[Array, " losses"] | None
    ) -> Catalogues:
        """`year` is the position of each loss's year, or None if each loss is a year."""
        years = Grouping(year, len(self.year_chances))
        return self.catalogues(*self.figures(losses.T, years))

    def catalogues(self, ranked: Money, annual: Annual[Money]) -> Catalogues:
        """From `figures`, which are by year and replicate."""
        means = jax.tree.map(lambda figure: (self.year_chances @ figure.astype(float)).T, annual)
        return Catalogues(ranked.T, means, tuple(recovery.paid.T for recovery in annual.recoveries))

    def figures(self, events: Money, years: Grouping) -> tuple[Money, Annual[Money]]:
        """The loss to rank and the other figures, each by year and replicate."""
        if self.programme is None:
            ranked = self._on_curve(events, years)
            return ranked, Annual(self.reached(ranked))

        events = events.astype(float)
        settlement = self.programme.settle(events, years)
        ceded = settlement.ceded
        net = (years.total(events) - ceded).clip(0)
        if self.perspective not in REINSURED:
            ranked = self._on_curve(events, years)
        elif self.curve == "aep":
            ranked = net if self.perspective == "net" else ceded
        elif self.perspective == "net":
            ranked = years.largest(settlement.net_events)
        else:
            ranked = years.largest(events - settlement.net_events)
        return ranked, Annual(self.reached(ranked), net, ceded, settlement.recoveries)

    def _on_curve(self, events: Array, years: Grouping) -> Array:
        return years.total(events) if self.curve == "aep" else years.largest(events)

    def reached(self, ranked: Array) -> Array:
        """Whether each year reaches each given loss."""
        return ranked >= (1 - ROUNDING) * self.given_losses[:, None, None]
