"""Fold into each row the terms that see nothing but that row, as a house's site and policy do.

Such rows then join a pool, and are bounded as cheaply as under site terms alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxflood.errors import InputError
from jaxflood.financial.cutting import Cut, cut_book, foldable_heights, without_idle_cessions
from jaxflood.financial.dependence import any_within, varies_within
from jaxflood.financial.folding import fold_steps
from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.base import LossModel
from jaxflood.losses.copula import Correlated
from jaxflood.losses.insured import Insured
from jaxflood.model.batch import Batch, Part
from jaxflood.model.model import Model


def fold_rows(model: Model, label: np.ndarray | None = None) -> tuple[Model, Cut]:
    """The model with rows that are net of `Cut.below`. The `label` is as in `cut_book`."""
    insurance = model.insurance
    assert insurance is not None
    source = insurance.source
    sources = insurance.count_sources(len(model.portfolio))
    if insurance.is_foldable is None:
        return model, cut_book(insurance.book, np.zeros(len(source), int), label)

    book = without_idle_cessions(insurance.book)
    # Treaties stay above the cut, since the insured loss and each recovery are wanted too.
    height = np.minimum(foldable_heights(book, source), len(book.sites) + 1)
    buildings = np.ones(sources, int) if insurance.buildings is None else insurance.buildings
    is_aggregate = buildings[source] > 1  # its policy is on the sum of its buildings
    height = np.where(is_aggregate, np.minimum(height, len(book.sites)), height)
    cut = cut_book(book, height, label)
    # Tiers give a row one continuous payment, with the kinks of plain deductibles and limits.
    is_drawn = ~insurance.is_foldable | varies_within(source, cut.pool, sources)
    for step in (*cut.below.sites, *cut.below.policies.steps):
        is_irregular = step.clause.has_bounds | (step.clause.franchise > 0)
        is_drawn |= any_within(source, is_irregular[step.node], sources)
    if (is_drawn[source] & (height > 0)).any():
        cut = cut_book(book, np.where(is_drawn[source], 0, height), label)
    _refuse_unfolded(model, insurance.risk[is_aggregate & (cut.height < len(book.sites))])

    steps = (*cut.below.sites, *cut.below.policies.steps)
    if not steps:
        return model, cut
    tiers = fold_steps(steps, book.value, site=source, sites=sources)
    tiers = Tiers([_on_one_of(rule, buildings) for rule in tiers.rules])
    parts = [partial(_batches_under, part, tiers) for part in model.parts]
    return replace(model, parts=parts), cut


def _refuse_unfolded(model: Model, aggregates: np.ndarray) -> None:
    """A leaf is a whole location's coverage, so only a row can put terms on each building."""
    if len(aggregates):
        raise InputError(
            f"Location {model.portfolio['risk_id'][int(aggregates[0])]} has IsAggregate 1 and site "
            "terms on each of several buildings. That cannot go with a franchise, a minimum or "
            "maximum deductible, policy terms or segments that tell its coverages apart, or site "
            "terms on the sum of coverages that have both their own curves and their own terms. "
            "Give each building its own row, or set IsAggregate to 0."
        )


def _on_one_of(tier: Rule, buildings: np.ndarray) -> Rule:
    return tier._replace(deductible=tier.deductible / buildings, limit=tier.limit / buildings)


def _batches_under(part: Part, tiers: Tiers) -> Iterator[Batch]:
    for batch in part():
        yield replace(batch, losses=_under(batch.losses, tiers.take(batch.source)))


def _under(losses: LossModel, tiers: Tiers) -> LossModel:
    if isinstance(losses, Correlated):
        return replace(losses, marginal=Insured(losses.marginal, tiers))
    return Insured(losses, tiers)
