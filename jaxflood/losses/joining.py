"""Look inside wrapped loss models, and join the rows of those of one kind end to end."""

from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.losses.base import LossModel
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.copula import Correlated
from jaxflood.losses.insured import Insured
from jaxflood.losses.mixture import DepthMixture


def gross_of(losses: LossModel) -> LossModel:
    """The rows before any policy and any correlation."""
    if isinstance(losses, Correlated):
        return gross_of(losses.marginal)
    return gross_of(losses.gross) if isinstance(losses, Insured) else losses


def kind_of(losses: LossModel) -> Hashable | None:
    """It is equal for models that can be joined, and None for one that cannot."""
    if type(losses) in (BetaLosses, DepthMixture):
        return type(losses)
    if isinstance(losses, Correlated):
        marginal = kind_of(losses.marginal)
        return marginal and (marginal, losses.rho)
    if isinstance(losses, Insured):
        gross = kind_of(losses.gross)
        terms = tuple(_by_row_or_value(term) for rule in losses.tiers.rules for term in rule)
        return gross and (gross, terms)
    return None


def joined(parts: Sequence[Any]) -> Any:
    """Loss models of one kind, or the same field of each."""
    first = parts[0]
    if isinstance(first, Tiers):
        by_tier = zip(*(tiers.rules for tiers in parts), strict=True)
        return Tiers([joined(rules) for rules in by_tier])
    if isinstance(first, Rule):
        return Rule._make(map(joined, zip(*parts, strict=True)))
    if isinstance(first, LossModel):
        model: Any = first
        names = [field.name for field in fields(model)]
        columns = {name: joined([getattr(part, name) for part in parts]) for name in names}
        return replace(model, **columns)
    return np.concatenate(parts) if np.ndim(first) else first


def _by_row_or_value(term: Any) -> Hashable:
    if term is None:
        return None
    return "by row" if np.ndim(term) else float(term)
