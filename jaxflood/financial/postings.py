"""Write a book as a ledger, in which strands share a line once the rest treats them alike.

A strand's *fate* at some height is a hash of all that the book does to it from there on, and of its
segment. Each step is linear in a strand, given the sums of its nodes. So strands of one fate may be
added up, and one of them then stands for all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxflood.financial.book import NO_TERMS, Book, Contracts, Step
from jaxflood.financial.clause import Clause
from jaxflood.financial.dependence import (
    alike_nodes,
    any_within,
    hash_sets,
    scramble,
    varies_within,
)
from jaxflood.financial.ledger import (
    SUBJECT,
    WITH_WITHHELD,
    ZERO,
    Kind,
    Ledger,
    Posting,
    Readings,
    take_intervals,
)

MERGED = -1  # the line of a strand for which another stands


class BookLedger(NamedTuple):
    """The ledger of one event that strikes every leaf. Leaf i is on line `WITH_WITHHELD + i`.

    What is withheld has no lines of its own yet, and each posting's links are in order of source.
    """

    ledger: Ledger
    clauses: tuple[Clause | None, ...]
    """For each posting."""

    @property
    def takes_intervals(self) -> bool:
        return take_intervals(list(zip(self.ledger.postings, self.clauses, strict=True)))


class _Future(NamedTuple):
    """Of each strand, at some height."""

    fate: np.ndarray
    needs_withheld: Bool[np.ndarray, " strands"]

    @classmethod
    def plain(cls, fate: np.ndarray) -> "_Future":
        return cls(fate, np.zeros(len(fate), bool))


class _Stage(NamedTuple):
    """The futures within one stage of treaties."""

    ceded: list[_Future]
    retained: np.ndarray
    """By strand of the policies: a hash that is equal where the net loss may be found at once."""


def write_ledger(
    book: Book,
    segment: Int[np.ndarray, " strands"],
    is_bounded: Bool[np.ndarray, " leaves"],
) -> BookLedger:
    """`segment` labels the strands of the policies, whose payments are kept apart by it."""
    policies = book.policies
    fate = scramble(segment)
    stages: list[_Stage] = []
    for treaties in reversed(book.treaties):
        stage, fate = _look_through(treaties, fate)
        stages.insert(0, stage)
    of_policies = _futures(policies.steps, _Future.plain(fate))
    leaves = len(book.value)
    at_leaves = _Future(
        fate=hash_sets(policies.origin, of_policies[0].fate, leaves),
        needs_withheld=any_within(policies.origin, of_policies[0].needs_withheld, leaves),
    )

    writer = _Writer(is_bounded)
    line = WITH_WITHHELD + np.arange(leaves)
    line = writer.climb(book.sites, line, _futures(book.sites, at_leaves))
    line = writer.climb(policies.steps, line[policies.origin], of_policies)
    no_treaty = np.zeros_like(segment)
    insured = writer.read(line, segment, no_treaty)
    ceded = []
    for treaties, stage in zip(book.treaties, stages, strict=True):
        paid = writer.climb(treaties.steps, line[treaties.origin], stage.ceded)
        ceded.append(writer.read(paid, segment[treaties.origin], treaties.contract))
        line = writer.retain(treaties, line, paid, stage.retained)

    nothing = Readings._make(np.zeros(0, np.int32) for _ in Readings._fields)
    ledger = Ledger(
        insured=insured,
        net=writer.read(line, segment, no_treaty) if book.treaties else nothing,
        ceded=Readings._make(map(np.concatenate, zip(nothing, *ceded, strict=True))),
        postings=tuple(writer.postings),
    )
    return BookLedger(ledger, tuple(writer.clauses))


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A hash of a hash and some whole numbers."""
    return scramble(scramble(first) + second.astype(np.uint64))


def _futures(steps: Sequence[Step], last: _Future) -> list[_Future]:
    """Before each step, and after the last."""
    futures = [last]
    for step in reversed(steps):
        fate, needs = futures[0]
        is_needed = step.clause.has_bounds | any_within(step.node, needs, step.nodes)
        needs = np.where(step.clause.mixes[step.node], is_needed[step.node], needs)
        futures.insert(0, _Future(_joined(fate, alike_nodes(step)[step.node]), needs))
    return futures


def _look_through(treaties: Contracts, later: np.ndarray) -> tuple[_Stage, np.ndarray]:
    """The stage, and the fate of each strand that enters it, from the fate of what it leaves.

    A net loss is never below 0. Where that could matter, only strands that cede alike share it.
    """
    origins = len(later)
    paths = _futures(treaties.steps, _Future.plain(scramble(treaties.contract)))[0].fate
    entering = _joined(later, hash_sets(treaties.origin, paths, origins))
    may_pass_loss = np.bincount(treaties.origin, minlength=origins) > 1
    for step in treaties.steps:
        rule = step.clause.rule
        may_grow = (rule.covered > 1) | (rule.share > 1) | step.clause.has_bounds
        may_pass_loss |= any_within(treaties.origin, may_grow[step.node], origins)
    retained = np.where(may_pass_loss, entering, later)
    paid = _Future.plain(_joined(retained[treaties.origin], treaties.contract))
    return _Stage(_futures(treaties.steps, paid), retained), entering


class _Writer:
    """Each method takes the line of every strand, which may be `MERGED`."""

    def __init__(self, is_bounded: Bool[np.ndarray, " leaves"]) -> None:
        self.postings: list[Posting] = []
        self.clauses: list[Clause | None] = []
        # By line:
        self._is_bounded = np.pad(is_bounded, (WITH_WITHHELD, 0))
        self._has_withheld = np.zeros_like(self._is_bounded)

    def climb(self, steps: Sequence[Step], line: np.ndarray, futures: list[_Future]) -> np.ndarray:
        line = line.copy()
        for step, before, after in zip(steps, futures, futures[1:], strict=False):
            acts = (line != MERGED) & (step.node != NO_TERMS)
            needs = before.needs_withheld
            for kind, chosen in {Kind.PAY: acts & ~needs, Kind.WITHHOLD: acts & needs}.items():
                line[chosen] = self._post(
                    kind,
                    line[chosen],
                    step.node[chosen],
                    after.fate[chosen],
                    clause=step.clause,
                    keeps_withheld=bool(after.needs_withheld[chosen].any()),
                )
        return line

    def retain(
        self, treaties: Contracts, line: np.ndarray, paid: np.ndarray, retained: np.ndarray
    ) -> np.ndarray:
        is_covered = np.bincount(treaties.origin, minlength=len(line)) > 0
        subject = np.flatnonzero(is_covered & (line != MERGED))
        ceded = np.flatnonzero(paid != MERGED)
        fate = retained[np.append(subject, treaties.origin[ceded])]
        treaty = np.append(np.full(len(subject), SUBJECT), treaties.contract[ceded])
        _, node = np.unique(fate, return_inverse=True)
        source = np.append(line[subject], paid[ceded])
        line = line.copy()
        # The subjects come first, so one of them stands for each node.
        line[subject] = self._post(Kind.RETAIN, source, node, fate, treaty=treaty)[: len(subject)]
        return line

    def read(self, line: np.ndarray, segment: np.ndarray, treaty: np.ndarray) -> Readings:
        """Add up by segment and treaty."""
        strands = np.flatnonzero(line != MERGED)
        fate = _joined(segment[strands], treaty[strands])
        total = self._post(Kind.ADD, line[strands], np.arange(len(strands)), fate)
        order = np.argsort(total)[np.count_nonzero(total == MERGED) :]
        return Readings(
            line=total[order].astype(np.int32),
            segment=segment[strands[order]].astype(np.int32),
            treaty=treaty[strands[order]].astype(np.int32),
            event=np.zeros(len(order), np.int32),
        )

    def _post(
        self,
        kind: Kind,
        source: np.ndarray,
        node: np.ndarray,
        fate: np.ndarray,
        *,
        clause: Clause | None = None,
        treaty: np.ndarray | None = None,
        keeps_withheld: bool = False,
    ) -> np.ndarray:
        """Give the links of each fate a new line, and return it for the first of them."""
        nodes = node.max(initial=0) + 1
        is_bounded = any_within(node, self._is_bounded[source], nodes)[node]
        treaty = np.full(len(source), SUBJECT) if treaty is None else treaty
        line = np.full(len(source), MERGED)
        for bounded in np.unique(is_bounded).tolist():
            links = np.flatnonzero(is_bounded == bounded)
            _, first, place = np.unique(fate[links], return_index=True, return_inverse=True)
            target = len(self._is_bounded) + place
            line[links[first]] = target[first]
            order = np.argsort(source[links], kind="stable")
            links = links[order]
            posting = Posting(
                source=source[links].astype(np.int32),
                node=node[links].astype(np.int32),
                target=target[order].astype(np.int32),
                withheld=np.where(self._has_withheld[source[links]], source[links], ZERO),
                treaty=treaty[links].astype(np.int32),
                event=np.zeros(len(links), np.int32),
                clause_of_node=np.arange(nodes),
                kind=kind,
                keeps_withheld=keeps_withheld,
                is_whole=not varies_within(node[links], target[order], nodes).any(),
                is_bounded=bounded,
            )
            self.postings.append(posting)
            self.clauses.append(clause)
            added = 0, len(first)
            self._is_bounded = np.pad(self._is_bounded, added, constant_values=bounded)
            self._has_withheld = np.pad(self._has_withheld, added, constant_values=keeps_withheld)
        return line
