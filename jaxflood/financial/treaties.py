"""Reinsurance: a treaty's rules on each occurrence and on the year, and a programme of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxflood.errors import InputError
from jaxflood.financial.conditions import UNCONDITIONAL, Conditions
from jaxflood.financial.rule import Money, Rule, Share
from jaxflood.financial.tree import UNGROUPED, Grouping, Level, Tree, flows
from jaxflood.numerics.tracing import known

ROUNDING = 1e-9  # relative: an amount this near a limit has reached it

SHARES = ("ceded", "placed")
AMOUNTS = ("occ_attachment", "occ_limit", "agg_attachment", "agg_limit", *SHARES)

T = TypeVar("T")


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class Treaty:
    """A quota share, a catastrophe layer or a stop loss.

    It takes the `ceded` share of each event's loss, pays the occurrence layer of that, sums over
    the year, pays the aggregate layer of the sum, and takes the `placed` share of the result.
    A lower `priority` is paid first, and inures to the higher ones.

    It is a pytree, in which all but `priority` can be traced.
    """

    occ_attachment: Money = 0.0
    occ_limit: Money = inf
    agg_attachment: Money = 0.0
    agg_limit: Money = inf
    ceded: Share = 1.0
    placed: Share = 1.0
    priority: int = 1

    def __post_init__(self) -> None:
        for name in AMOUNTS:
            amount = getattr(self, name)
            if isinstance(amount, Integral):  # money overflows int32, and `grad` takes no integer
                object.__setattr__(self, name, float(amount))
        self.check()

    def check(self) -> None:
        """Refuse a priority or an amount that no treaty could have, unless the amount is traced."""
        if not isinstance(self.priority, Integral):
            raise InputError(f"A Treaty's priority must be a Python int, not {self.priority!r}.")
        for name in AMOUNTS:
            amount = known(getattr(self, name))
            if amount is None and getattr(self, name) is not None:
                continue
            if (
                amount is None
                or amount.dtype.kind not in "fiu"
                or not _in_range(name, amount).all()
            ):
                rule = "from 0 to 1" if name in SHARES else "a number of at least 0"
                if name.endswith("attachment"):
                    rule = "a finite number of at least 0"
                raise InputError(f"A Treaty's {name} must be {rule}, not {amount}.")

    def amounts_in_range(self) -> list[Any]:
        """The same check of each amount, for traced ones."""
        return [_in_range(name, getattr(self, name)) for name in AMOUNTS]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Money]], int]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in AMOUNTS]
        return keyed, self.priority

    @classmethod
    def tree_unflatten(cls, priority: int, amounts: Iterable[Any]) -> "Treaty":
        """Unchecked, since JAX also fills a treaty with gradients, axes or shapes."""
        treaty = object.__new__(cls)
        vars(treaty).update(zip(AMOUNTS, amounts, strict=True), priority=priority)
        return treaty

    @property
    def occurrence(self) -> Rule:
        return Rule(deductible=self.occ_attachment, limit=self.occ_limit, covered=self.ceded)

    @property
    def aggregate(self) -> Rule:
        return Rule(deductible=self.agg_attachment, limit=self.agg_limit, share=self.placed)

    @property
    def has_occurrence_terms(self) -> bool:
        return _may_bite(self.occ_attachment, self.occ_limit)

    @property
    def has_aggregate_terms(self) -> bool:
        return _may_bite(self.agg_attachment, self.agg_limit)

    def tree(self, years: Grouping) -> Tree:
        """Each occurrence is a node, and each year is the sum of its occurrences."""
        return Level(self.occurrence), Level(self.aggregate, years)

    def with_reinstatements(self, count: int) -> "Treaty":
        """The occurrence limit can be used once, and once more for each reinstatement."""
        return replace(self, agg_limit=min(self.agg_limit, (count + 1) * self.occ_limit))

    def aggregate_part(self) -> "Treaty":
        """The treaty that pays the same, given the year's total of what `occurrence` pays."""
        return replace(self, occ_attachment=0.0, occ_limit=inf, ceded=1.0)


def _in_range(name: str, amount: Money) -> Any:
    if name in SHARES:
        return (amount >= 0) & (amount <= 1)
    if name.endswith("attachment"):
        return (amount >= 0) & (amount < inf)
    return amount >= 0


def _may_bite(attachment: Money, limit: Money) -> bool:
    """A traced amount might be anything, so it counts as a term."""
    if isinstance(attachment, jax.core.Tracer) or isinstance(limit, jax.core.Tracer):
        return True
    return bool(np.any(attachment > 0) or np.any(limit < inf))


class Recovery(NamedTuple, Generic[T]):
    """What one treaty does in each year. No field falls as what it is due rises."""

    paid: T
    attached: T
    """Whether it pays anything."""
    exhausted: T
    """Whether one event used the whole occurrence limit."""
    used_up: T
    """Whether the year used the whole aggregate limit."""


class Settlement(NamedTuple):
    net_events: Money
    """What the occurrence terms leave of each event. Aggregate terms are not taken off."""
    recoveries: tuple[Recovery[Money], ...]

    @property
    def ceded(self) -> Money:
        """By year."""
        return sum(recovery.paid for recovery in self.recoveries)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Programme:
    """Treaties in order of priority. Those of one priority see the same loss.

    The amounts are data and the rest is static, so that other amounts need no new kernel.
    """

    treaties: tuple[Treaty, ...]
    on_events: tuple[bool, ...] = field(metadata={"static": True})
    """Whether each treaty has occurrence terms or conditions. Any other sees the year's total."""
    after_aggregate: tuple[bool, ...] = field(metadata={"static": True})
    """Whether a treaty with aggregate terms inures to each."""
    conditions: tuple[Conditions, ...]
    book_stages: tuple[int, ...] | None = field(default=None, metadata={"static": True})
    """For treaties with a scope, which a `Book` pays on each event: the stage of each in it."""
    perils: tuple[frozenset[str], ...] = field(default=(), metadata={"static": True})
    """Those of the losses' perils that each treaty takes, unless every treaty takes them all."""

    @classmethod
    def of(
        cls, treaties: Iterable[Treaty], conditions: Sequence[Conditions] | None = None
    ) -> "Programme":
        listed = list(treaties)
        conditions = conditions or [UNCONDITIONAL for _ in listed]
        pairs = sorted(zip(listed, conditions, strict=True), key=lambda pair: pair[0].priority)
        ordered = tuple(treaty for treaty, _ in pairs)
        priorities = [treaty.priority for treaty in ordered if treaty.has_aggregate_terms]
        first_aggregate = min(priorities, default=inf)
        return cls(
            treaties=ordered,
            on_events=tuple(
                treaty.has_occurrence_terms or condition != UNCONDITIONAL
                for treaty, condition in pairs
            ),
            after_aggregate=tuple(treaty.priority > first_aggregate for treaty in ordered),
            conditions=tuple(condition for _, condition in pairs),
        )

    def perils_of(self, position: int) -> frozenset[str]:
        """If no treaty tells the perils apart, they count as one that has no name."""
        return self.perils[position] if self.perils else frozenset([""])

    @property
    def has_seasons(self) -> bool:
        """Whether any treaty covers only a part of the year."""
        return any(conditions.season for conditions in self.conditions)

    @property
    def inuring_in_book(self) -> list[int]:
        """The positions of the treaties with a scope whose recoveries inure to another's."""
        stages = self.book_stages or ()
        return [position for position, stage in enumerate(stages) if stage < max(stages)]

    @property
    def has_occurrence_terms(self) -> bool:
        return any(self.on_events)

    @property
    def has_aggregate_terms(self) -> bool:
        return any(treaty.has_aggregate_terms for treaty in self.treaties)

    def settle(self, events: Money, years: Grouping = UNGROUPED) -> Settlement:
        """Pay the treaties on the losses of `events`. By default each event is a year.

        No figure falls as any loss rises. For a programme that has a `Sequencing`, this is wrong.
        """
        year_total = years.total(events)
        largest_event = years.largest(events)
        recoveries: list[Recovery[Money]] = []
        for positions in self.by_priority():
            stage = [self.treaties[position] for position in positions]
            for position, treaty in zip(positions, stage, strict=True):
                if self.on_events[position]:
                    _, year = flows(treaty.tree(years), events)
                else:
                    _, year = flows(treaty.tree(UNGROUPED), year_total)
                due = year.entering
                if self.on_events[position] and self.after_aggregate[position]:
                    # Traced amounts leave open which of the two kinds of term is there. If it is
                    # the aggregate one, this adds what that withheld. Otherwise it adds 0.
                    due = due + treaty.ceded * (year_total - years.total(events))
                recoveries.append(recovery_of(treaty, due, treaty.occurrence.pay(largest_event)))
            paid = sum(recoveries[position].paid for position in positions)
            year_total = (year_total - paid).clip(0)
            events = _retained(stage, events)
            largest_event = _retained(stage, largest_event)
        return Settlement(events, tuple(recoveries))

    def by_priority(self) -> list[list[int]]:
        """The positions of the treaties of each priority."""
        stages: dict[int, list[int]] = {}
        for position, treaty in enumerate(self.treaties):
            stages.setdefault(treaty.priority, []).append(position)
        return list(stages.values())


def recovery_of(treaty: Treaty, due: Money, largest_due: Money) -> Recovery[Money]:
    """From the year's sum of what the occurrence terms pay, and the most that they pay at once."""
    in_layer = treaty.aggregate.layer(due)
    nearly = 1 - ROUNDING
    return Recovery(
        paid=treaty.placed * in_layer,
        attached=in_layer > ROUNDING * due + ROUNDING * treaty.occ_attachment,
        exhausted=largest_due >= nearly * treaty.occ_limit,
        used_up=in_layer >= nearly * treaty.agg_limit,
    )


def _retained(stage: list[Treaty], event: Money) -> Money:
    """What the occurrence terms of one priority leave of an event's loss."""
    ceded = sum(treaty.placed * treaty.occurrence.pay(event) for treaty in stage)
    return (event - ceded).clip(0)
