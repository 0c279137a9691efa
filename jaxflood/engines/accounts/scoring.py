"""Decide which held rows the device draws, and give their losses as functions of normal scores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxflood.engines.accounts.tiles import Rows
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.cuts import HOST_CORRELATED_CLAIM_COST, TABLE_COST
from jaxflood.losses.base import LossModel
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.copula import FACTOR, Correlated
from jaxflood.losses.factors import Factors
from jaxflood.losses.joining import gross_of
from jaxflood.losses.oasis.hits import Links as Ties
from jaxflood.losses.oasis.scored import ScoredSites, SiteLaw, scored_sites
from jaxflood.losses.oasis.sites import SiteLosses
from jaxflood.losses.quantiles import Quantiles, quantiles_of

# In draws of one subrisk on the device, over all replicates, as in `sampling/cuts.py`.
AFFORDABLE = 1e8
REFINED_TABLE_COST = 8 * TABLE_COST  # of a row that has no Beta law
WORTH_A_KERNEL = 1e7  # members of Oasis's sites


class ScoredRows(NamedTuple):
    rows: Any
    """What the law takes. Rows run along every first axis, and zeros lose nothing."""
    ties: Ties
    """By row and score."""
    copies: Int[np.ndarray, " rows"]


class Scoring(NamedTuple):
    law: Any
    """A pytree, whose `losses` takes some rows and their scores."""
    of: Callable[[Any], ScoredRows]
    members: int = 1


class _Tabled(NamedTuple):
    """The law of rows that each have a table of quantiles."""

    def losses(self, rows: Quantiles, scores: Array) -> dict[int, Float[Array, "rows replicates"]]:
        return {0: rows.loss(scores[0])}


def choose_scorings(
    batches: Sequence[Rows], request: Request, factors: Factors
) -> list[Scoring | None]:
    """None for the batches that the host draws. The standard method takes no table of quantiles."""
    tabled = [rows.losses for rows in batches if not isinstance(rows.losses, SiteLosses)]
    takes_tables = request.bound is not None and _tables_pay(tabled, request.replicates)
    sites = [rows.losses for rows in batches if isinstance(rows.losses, SiteLosses)]
    members = sum(len(losses.case) * losses.cases.hits.first.shape[1] for losses in sites)

    def choose(losses: LossModel) -> Scoring | None:
        if isinstance(losses, SiteLosses):
            is_worthwhile = members * request.replicates >= WORTH_A_KERNEL
            return _of_sites(losses, factors) if is_worthwhile else None
        if takes_tables and quantiles_of(losses.take(slice(1))) is not None:
            return Scoring(_Tabled(), partial(_tabled_rows, has_factor=FACTOR in factors))
        return None

    return [choose(rows.losses) for rows in batches]


def precision_for(scorings: Sequence[Scoring | None], request: Request) -> str:
    """Sites that the device draws are paid in single precision, as Oasis pays them."""
    are_sites = [scoring is not None and isinstance(scoring.law, SiteLaw) for scoring in scorings]
    return "float32" if are_sites and all(are_sites) else request.precision


def _tables_pay(batches: Sequence[LossModel], replicates: int) -> bool:
    on_device = 0.0
    on_host = 0.0
    for losses in batches:
        gross = gross_of(losses)
        terms = gross.terms()
        rows = len(terms.mean)
        table_cost = TABLE_COST if isinstance(gross, BetaLosses) else REFINED_TABLE_COST
        on_device += replicates * np.sum(terms.count) + rows * table_cost
        if isinstance(losses, Correlated):  # the host is faster for any other
            on_host += replicates * HOST_CORRELATED_CLAIM_COST * np.sum(terms.count * terms.chance)
    return bool(on_device <= max(AFFORDABLE, on_host))


def _tabled_rows(losses: LossModel, *, has_factor: bool) -> ScoredRows:
    copies = np.asarray(gross_of(losses).terms().count).astype(int)
    rho = losses.rho if has_factor and isinstance(losses, Correlated) else 0.0
    shape = len(copies), 1
    ties = Ties(np.zeros(shape, int), np.full(shape, FACTOR), np.full(shape, rho))
    return ScoredRows(quantiles_of(losses), ties, copies)


def _of_sites(losses: SiteLosses, factors: Factors) -> Scoring | None:
    """A factor that ties no two sites has no draws, and the host makes them row by row."""
    sites = scored_sites(losses)
    if sites is None or not set(sites.links.factor[sites.links.rho > 0].tolist()) <= set(factors):
        return None
    return Scoring(sites.law, partial(_site_rows, sites), sites.law.members)


def _site_rows(sites: ScoredSites, losses: SiteLosses) -> ScoredRows:
    ties = sites.links.take(losses.cases.hit[losses.case])
    return ScoredRows(sites.rows(losses), ties, copies=np.ones(len(losses.case), int))
