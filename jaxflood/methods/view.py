"""From drawn losses to the years that are ranked, through any treaties."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxflood.financial.treaties import ROUNDING, Programme
from jaxflood.numerics.arrays import AnyArray

Losses = Float[Array, "replicates losses"]
Tallies = Float[AnyArray, "*sides replicates tallies"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class View:
    curve: str = field(metadata={"static": True})
    perspective: str = field(metadata={"static": True})
    chances: Float[AnyArray, " years"]
    losses: Float[AnyArray, " given"]  # whose return periods are asked for
    programme: Programme | None

    @property
    def is_plain(self) -> bool:
        return self.programme is None and not len(self.losses)

    @property
    def bytes_per_draw(self) -> int:
        treaties = len(self.programme.treaties) if self.programme else 0
        return 16 * (len(self.losses) + 3 * treaties)

    @jax.jit
    def years(self, drawn: Losses, year: Int[Array, " losses"] | None) -> tuple[Losses, Tallies]:
        """Each year's total or largest event, and some means over the years.

        The means are: whether each of `losses` is reached; and with treaties the net and ceded
        totals and the fields of each `Recovery`, and then the squares of those means, which give
        their sampling error. All are non-decreasing in every loss.
        """
        total, largest = (partial(self._by_year, year, how) for how in ("add", "max"))
        events, tallied = drawn.T, []
        if self.programme is not None:
            events = events.astype(float)
            net, recoveries = self.programme.apply(events, total, largest)
            gross, ceded = total(events), jnp.stack([each.paid for each in recoveries]).sum(0)
            tallied = [(gross - ceded).clip(0), ceded, *(x for each in recoveries for x in each)]
        if self.programme is None or self.perspective not in ("net", "ceded"):
            years = total(events) if self.curve == "aep" else largest(events)
        elif self.curve == "aep":
            years = (gross - ceded).clip(0) if self.perspective == "net" else ceded
        else:
            years = largest(net if self.perspective == "net" else events - net)
        reached = years >= (1 - ROUNDING) * self.losses[:, None, None]
        tallies = [self.chances @ x.astype(float) for x in (reached, *(x[None] for x in tallied))]
        return years.T, jnp.concatenate([*tallies, *(x * x for x in tallies[1:])]).T

    def _by_year(self, year: Int[Array, " losses"] | None, how: str, losses: Array) -> Array:
        if year is None:
            return losses
        place = jnp.zeros((len(self.chances), losses.shape[1]), losses.dtype).at[year]
        return getattr(place, how)(losses)
