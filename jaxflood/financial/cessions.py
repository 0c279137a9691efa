"""Add treaties to a book: terms on each risk, and then on each event, over a treaty's scope."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.financial.book import Book, Contracts, Step, with_terms
from jaxflood.financial.clause import Clause
from jaxflood.financial.rule import Rule
from jaxflood.financial.selection import strands_from
from jaxflood.numerics import ragged

ByTreaty = Float[np.ndarray, " treaties"]
# What a treaty may take as one risk. Within one priority, each inures to those after it.
RISK_LEVELS = ("LOC", "LGR", "POL", "ACC", "SEL")


class TreatyTerms(NamedTuple):
    """What each treaty states for an event. An amount with no limit is infinite."""

    priority: Int[np.ndarray, " treaties"]
    risk_level: Int[np.ndarray, " treaties"]
    """A position in `RISK_LEVELS`."""
    reinsures: Bool[np.ndarray, "treaties perils"]
    risk_attachment: ByTreaty
    risk_limit: ByTreaty
    occ_attachment: ByTreaty
    occ_limit: ByTreaty
    franchise: ByTreaty
    reverse_franchise: ByTreaty
    placed: ByTreaty


class Scope(NamedTuple):
    """Links, each of which puts one location's cover by one policy layer under a treaty."""

    cover: Int[np.ndarray, " links"]
    treaty: Int[np.ndarray, " links"]
    risk: Int[np.ndarray, " links"]
    """The cover's risk, at the treaty's risk level."""
    ceded: Float[np.ndarray, " links"]
    """The share that is ceded, which is the same throughout a risk of a treaty."""


def reinsure(
    book: Book, terms: TreatyTerms, scope: Scope, *, cover: np.ndarray, peril: np.ndarray
) -> Book:
    """The book with these treaties. `cover` and `peril` are by strand of its policies."""
    order = terms.priority * len(RISK_LEVELS) + terms.risk_level
    stages = []
    for current in np.unique(order):
        links = np.flatnonzero(order[scope.treaty] == current)
        links = links[np.lexsort((scope.treaty[links], scope.cover[links]))]
        stage_scope = Scope._make(column[links] for column in scope)
        stages.append(_stage(terms, stage_scope, cover, peril))
    return book._replace(treaties=tuple(stages))


def _stage(terms: TreatyTerms, scope: Scope, cover: np.ndarray, peril: np.ndarray) -> Contracts:
    link, origin = strands_from(scope.cover, cover)
    is_reinsured = terms.reinsures[scope.treaty[link], peril[origin]]
    link = link[is_reinsured]
    origin = origin[is_reinsured]

    risks = int(scope.risk.max(initial=0)) + 1
    keys = scope.treaty.astype(np.int64) * risks + scope.risk
    distinct, node = ragged.compress(keys, len(terms.placed) * risks)
    treaty = distinct // risks
    ceded = np.zeros(len(distinct))
    ceded[node] = scope.ceded
    on_risk = Rule(
        deductible=terms.risk_attachment[treaty],
        limit=terms.risk_limit[treaty],
        covered=ceded,
        limit_share=1.0,
    )
    on_event = Clause(
        rule=Rule(terms.occ_attachment, terms.occ_limit, limit_share=1.0, share=terms.placed),
        franchise=terms.franchise,
        reverse_franchise=terms.reverse_franchise,
    )
    steps = [
        Step.of("each risk", node[link], Clause(on_risk)),
        Step.of("each occurrence", scope.treaty[link], on_event),
    ]
    contract = scope.treaty[link].astype(np.int32)
    return Contracts(origin.astype(np.int32), contract, with_terms(steps))
