"""Build a book from the terms that locations, conditions, policies and accounts state."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.financial.book import Book, Contracts, Step, with_terms
from jaxflood.financial.clause import Clause
from jaxflood.financial.rule import Rule
from jaxflood.financial.selection import strands_from
from jaxflood.financial.sites import Amount, Coverages
from jaxflood.numerics import ragged

NONE = -1
ByRow = Float[np.ndarray, " rows"]


class Leaves(NamedTuple):
    """Each coverage that has a value, under each peril, in order of location."""

    location: Int[np.ndarray, " leaves"]
    coverage: Int[np.ndarray, " leaves"]
    peril: Int[np.ndarray, " leaves"]
    value: Float[np.ndarray, " leaves"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "locations coverages"], perils: int) -> "Leaves":
        location, coverage = np.nonzero(values)
        return cls(
            location=np.repeat(location, perils).astype(np.int32),
            coverage=np.repeat(coverage, perils).astype(np.int8),
            peril=np.tile(np.arange(perils, dtype=np.int8), len(location)),
            value=np.repeat(values[location, coverage], perils),
        )

    def take(self, leaves: np.ndarray) -> "Leaves":
        return Leaves._make(column[leaves] for column in self)


class StatedTerms(NamedTuple):
    """Terms on the sum of some coverages, as rows of a table state them. 0 is no limit or maximum.

    Their holder is a location, a condition, a policy layer or an account.
    """

    name: str
    coverages: Coverages
    row: Int[np.ndarray, "holders perils"]
    """The row that applies, or NONE. Perils that share a row share its deductible and limit."""
    deductible: Amount
    limit: Amount
    minimum: ByRow
    maximum: ByRow
    share: ByRow
    is_franchise: Bool[np.ndarray, " rows"]
    counts: bool
    """As in `Clause`."""

    def clause(self, value: ByRow) -> Clause:
        """`value` is that of the coverages under each row."""
        deductible = self.deductible.in_money(value)
        limit = self.limit.in_money(value)
        rule = Rule(
            deductible=np.where(self.is_franchise, 0, deductible),
            limit=np.where(limit > 0, limit, np.inf),
            covered=1 - self.deductible.of_loss,
            limit_share=np.where(self.limit.of_loss > 0, self.limit.of_loss, 1),
            share=self.share,
        )
        return Clause(
            rule=rule,
            franchise=np.where(self.is_franchise, deductible, 0),
            minimum=self.minimum,
            maximum=np.where(self.maximum > 0, self.maximum, np.inf),
            counts=self.counts,
        )


class Covers(NamedTuple):
    """Each pair of a location and a policy layer of its account, in order of location."""

    location: Int[np.ndarray, " covers"]
    policy: Int[np.ndarray, " covers"]
    account: Int[np.ndarray, " covers"]
    insures: Bool[np.ndarray, "covers perils"]


class Conditions(NamedTuple):
    """Special conditions, each on those locations of one policy layer that carry its tag."""

    cover: Int[np.ndarray, " links"]
    condition: Int[np.ndarray, " links"]
    """A link puts a cover under a condition. They are in order of cover, and then of priority."""
    policy: Int[np.ndarray, " conditions"]
    restricts: Bool[np.ndarray, " conditions"]
    """A policy with such conditions insures only the locations under them."""
    terms: Sequence[StatedTerms]


class Schedule(NamedTuple):
    """All that the location and account tables state. Terms are in the order that they apply."""

    leaves: Leaves
    covers: Covers
    site_terms: Sequence[StatedTerms]
    conditions: Conditions
    policy_terms: Sequence[StatedTerms]
    account_terms: Sequence[StatedTerms]


def build_book(schedule: Schedule) -> tuple[Book, Int[np.ndarray, " strands"]]:
    """The book before reinsurance, and the cover of each strand of its policies."""
    leaves = schedule.leaves
    covers = schedule.covers
    conditions = schedule.conditions
    cover, origin = strands_from(covers.location, leaves.location)
    is_insured = covers.insures[cover, leaves.peril[origin]]
    is_insured &= _within_restrictions(covers, conditions)[cover]
    cover = cover[is_insured]
    origin = origin[is_insured]

    strands = leaves.take(origin)
    steps: list[Step] = []
    for condition in _nest(conditions, len(covers.policy)):
        steps += _steps(conditions.terms, strands, holder=condition[cover])
    steps += _steps(schedule.policy_terms, strands, holder=covers.policy[cover])
    steps += _steps(schedule.account_terms, strands, holder=covers.account[cover])
    policies = Contracts(
        origin=origin.astype(np.int32),
        contract=covers.policy[cover].astype(np.int32),
        steps=tuple(steps),
    )
    sites = _steps(schedule.site_terms, leaves, holder=leaves.location)
    return Book(leaves.value, sites, policies), cover


def _within_restrictions(covers: Covers, conditions: Conditions) -> Bool[np.ndarray, " covers"]:
    is_within = ~np.isin(covers.policy, conditions.policy[conditions.restricts])
    is_within[conditions.cover[conditions.restricts[conditions.condition]]] = True
    return is_within


def _nest(conditions: Conditions, covers: int) -> Iterator[Int[np.ndarray, " covers"]]:
    """Each cover's condition, or NONE, in the fewest rounds that keep the order of priority."""
    follows = conditions.cover[1:] == conditions.cover[:-1]
    inner = conditions.condition[:-1][follows]
    outer = conditions.condition[1:][follows]
    depth = np.zeros(len(conditions.policy), int)
    while (depth[outer] <= depth[inner]).any():  # it ends, as priority rises from inner to outer
        np.maximum.at(depth, outer, depth[inner] + 1)

    link_depth = depth[conditions.condition]
    for current in np.unique(link_depth):
        links = link_depth == current
        condition = np.full(covers, NONE)
        condition[conditions.cover[links]] = conditions.condition[links]
        yield condition


def _steps(terms: Sequence[StatedTerms], strands: Leaves, holder: np.ndarray) -> tuple[Step, ...]:
    """Terms in a row that share no coverage make one step."""
    groups: list[list[StatedTerms]] = []
    for stated in terms:
        wanted = set(stated.coverages)
        if not groups or any(wanted & set(other.coverages) for other in groups[-1]):
            groups.append([])
        groups[-1].append(stated)
    return with_terms(_step(group, strands, holder) for group in groups)


def _step(terms: Sequence[StatedTerms], strands: Leaves, holder: np.ndarray) -> Step:
    node = np.full(len(holder), NONE)
    clauses = []
    nodes = 0
    for stated in terms:
        members = np.flatnonzero(np.isin(strands.coverage, stated.coverages) & (holder != NONE))
        row = stated.row[holder[members], strands.peril[members]]
        members = members[row != NONE]
        row = row[row != NONE]
        rows = len(stated.share)
        value = np.zeros(rows)
        if stated.deductible.of_value.any() or stated.limit.of_value.any():
            value = _value_under(strands.take(members), row, rows)
        node[members] = nodes + row
        clauses.append(stated.clause(value).broadcast(rows))
        nodes += rows
    name = ", ".join(stated.name for stated in terms)
    return Step.of(name, node, Clause.concatenate(clauses))


def _value_under(strands: Leaves, row: np.ndarray, rows: int) -> ByRow:
    """A coverage counts once, however many perils and layers it is under."""
    coverage = np.zeros(len(row), np.int64)
    coverage[ragged.run_starts(strands.location, strands.coverage)] = 1
    _, first = np.unique(np.cumsum(coverage) * rows + row, return_index=True)
    return np.bincount(row[first], weights=strands.value[first], minlength=rows)
