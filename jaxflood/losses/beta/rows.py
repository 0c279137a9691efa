"""Rows of a hazard table, as losses with Beta damage ratios."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxflood.financial.rule import Rule
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.beta.ground_up import ground_up_terms
from jaxflood.losses.beta.net import (
    Columns,
    Trusted,
    net_terms_by_quadrature,
    net_terms_by_recurrence,
    one_claim_terms,
)
from jaxflood.losses.device import by_rows
from jaxflood.losses.terms import Recipe, Terms
from jaxflood.numerics.ragged import owners_in_pieces, slices

MEAN_CAP = 0.95
"""The paper never raises a mean damage ratio past this."""

# How many to take at a time, so that temporaries stay in cache.
_ROWS = 1 << 13
_QUADRATURE_ROWS = 1 << 7
_DRAWS = 1 << 17


@dataclass(frozen=True, eq=False)
class BetaLosses(LossModel):
    """Float64 arrays by row, which `beta_terms` describes. A copy of a row is one subrisk."""

    probability: ByRow
    value: ByRow
    subrisks: ByRow
    damage_mean: ByRow
    spread: ByRow

    def terms(self) -> Terms:
        table = np.empty((len(Terms._fields), len(self.value)))
        for rows in slices(len(self.value), _ROWS):
            np.stack(self.take(rows).recipe().terms(), out=table[:, rows])
        return Terms._make(table)

    def recipe(self) -> Recipe:
        columns = (self.probability, self.value, self.subrisks, self.damage_mean, self.spread)
        return Recipe(ground_up_terms, columns)

    def layered(self, layer: Rule) -> Terms:
        columns = self._columns(layer)
        untouched = (columns.deductible <= 0) & (columns.limit >= self.value / self.subrisks)
        continuous = ~untouched & self.has_density()
        if continuous.all():
            return _by_either_route(net_terms_by_recurrence, net_terms_by_quadrature, columns)

        # The other rows are plain, and a table that has only those compiles nothing.
        table = np.empty((len(Terms._fields), len(self.value)))
        rows = np.flatnonzero(untouched)
        table[:, rows] = np.stack(self.take(rows).terms())
        discrete = np.flatnonzero(~untouched & ~continuous)
        for piece in slices(len(discrete), _ROWS):
            rows = discrete[piece]
            flooded = one_claim_terms(columns.take(rows))
            table[:, rows] = np.stack(flooded.thinned(self.probability[rows]))
        rows = np.flatnonzero(continuous)
        if len(rows):
            table[:, rows] = np.stack(self.take(rows).layered(layer.take(rows)))
        return Terms._make(table)

    def damage_slopes(self, layer: Rule | None = None) -> Terms:
        if layer is None:
            return by_rows(_ground_up_slopes, self._columns(Rule()))
        return _by_either_route(_slopes_by_recurrence, _slopes_by_quadrature, self._columns(layer))

    def exceedance(self, x: Points) -> Points:
        from scipy.special import betainc  # SciPy is slow to import

        alpha, beta = self.shapes()
        mu = self.damage_mean
        value = self.value / self.subrisks
        ratio = np.minimum(x / np.where(value > 0, value, 1), 1)
        if_discrete = np.where(self.spread == 1, np.where(ratio < 1, mu, 0), mu > ratio)
        if_flooded = np.where(self.has_density(), 1 - betainc(alpha, beta, ratio), if_discrete)
        return np.where(value > 0, self.probability, 0) * if_flooded

    def exceeded(self, chance: ByRow) -> ByRow:
        from scipy.special import betaincinv

        alpha, beta = self.shapes()
        mu = self.damage_mean
        if_flooded = np.minimum(chance / np.where(self.probability > 0, self.probability, 1), 1)
        if_discrete = np.where(self.spread == 1, if_flooded <= mu, mu)
        ratio = np.where(self.has_density(), betaincinv(alpha, beta, 1 - if_flooded), if_discrete)
        return ratio * (self.value / self.subrisks)

    def shifted(self, shift: float, *, balanced: bool = False) -> "BetaLosses":
        mu = self.damage_mean
        room = np.maximum(MEAN_CAP - mu, 0)
        move = np.clip(shift * mu, -room if balanced else None, room)
        return replace(self, damage_mean=np.maximum(mu + move, 0))

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        rows_at_a_time = max(_DRAWS // max(replicates, 1), 1)
        for rows in slices(len(self.value), rows_at_a_time):
            piece = self.take(rows)
            # With replicates innermost, NumPy sets up each row's binomial only once.
            floods = rng.binomial(
                n=piece.subrisks.astype(np.int64)[:, None],
                p=piece.probability[:, None],
                size=(len(piece.value), replicates),
            )
            for flooded in owners_in_pieces(floods.ravel(), _DRAWS):
                row = flooded // replicates
                yield Claims(
                    row=rows.start + row,
                    replicate=flooded - row * replicates,
                    amount=piece.draw_damage(rng, row),
                )

    def has_density(self) -> Bool[np.ndarray, " rows"]:
        """Otherwise a ratio is all or nothing, or fixed, as it is to every digit below 1e-300."""
        mu = self.damage_mean
        return (self.spread * mu * (1 - mu) > 1e-300) & (self.spread < 1)

    def shapes(self) -> tuple[ByRow, ByRow]:
        """Alpha and beta, which mean something only where the ratio has a density."""
        has_density = self.has_density()
        size = (1 - self.spread) / np.where(has_density, self.spread, 1)
        alpha = np.where(has_density, self.damage_mean * size, 1)
        beta = np.where(has_density, (1 - self.damage_mean) * size, 1)
        return alpha, beta

    def _columns(self, layer: Rule) -> Columns:
        return Columns(
            probability=self.probability,
            value=self.value,
            subrisks=self.subrisks,
            damage_mean=self.damage_mean,
            spread=self.spread,
            deductible=np.broadcast_to(np.asarray(layer.deductible, float), self.value.shape),
            limit=np.broadcast_to(np.asarray(layer.limit, float), self.value.shape),
        )

    def draw_damage(self, rng: np.random.Generator, row: Int[np.ndarray, " claims"]) -> np.ndarray:
        """The loss of one flooded subrisk for each entry of `row`."""
        has_density = self.has_density()
        alpha, beta = self.shapes()
        if has_density.all():
            ratio = _draw_beta(rng, alpha[row], beta[row])
        else:
            ratio = self.damage_mean[row]
            drawn = has_density[row]
            ratio[drawn] = _draw_beta(rng, alpha[row[drawn]], beta[row[drawn]])
            tossed = (self.spread == 1)[row]
            ratio[tossed] = rng.random(np.count_nonzero(tossed)) < ratio[tossed]
        return ratio * (self.value / self.subrisks)[row]


def _by_either_route(
    recurrence: Callable[[Columns], tuple[Terms, Trusted]],
    quadrature: Callable[[Columns], Terms],
    columns: Columns,
) -> Terms:
    """Run every row through the recurrence, and those that it cannot serve through the other."""
    terms, trusted = by_rows(recurrence, columns)
    untrusted = np.flatnonzero(~trusted)
    if len(untrusted):
        corrected = by_rows(quadrature, columns.take(untrusted), rows=_QUADRATURE_ROWS)
        for field, values in zip(terms, corrected, strict=True):
            field[untrusted] = values
    return terms


def _in_log_damage(formula: Callable[[Columns], Any], columns: Columns) -> tuple[Any, Any]:
    """The formula's result, and its derivative in the logarithm of the mean damage ratio."""
    mu = columns.damage_mean
    return jax.jvp(lambda mu: formula(columns._replace(damage_mean=mu)), (mu,), (mu,))


def _ground_up_slopes(columns: Columns) -> Terms:
    def formula(columns: Columns) -> Terms:
        return ground_up_terms(
            probability=columns.probability,
            value=columns.value,
            subrisks=columns.subrisks,
            damage_mean=columns.damage_mean,
            spread=columns.spread,
        )

    _, slopes = _in_log_damage(formula, columns)
    return slopes


def _slopes_by_recurrence(columns: Columns) -> tuple[Terms, Trusted]:
    (_, trusted), (slopes, _) = _in_log_damage(net_terms_by_recurrence, columns)
    return slopes, trusted


def _slopes_by_quadrature(columns: Columns) -> Terms:
    _, slopes = _in_log_damage(net_terms_by_quadrature, columns)
    return slopes


def _draw_beta(rng: np.random.Generator, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Exact Beta draws. Johnk's method is twice as fast as NumPy's for a flood's small shapes.

    With x = U^(1/alpha) and y = V^(1/beta), it gives x / (x + y) if x + y <= 1.
    """
    # It accepts few draws if both shapes are large, and underflows if both are tiny.
    if len(alpha) < 1000 or (alpha[::16] * beta[::16]).mean() > 1.5 or (alpha + beta).min() < 0.2:
        return rng.beta(alpha, beta)
    x, y = rng.standard_exponential((2, len(alpha)))
    x /= -alpha
    y /= -beta
    np.exp(x, out=x)
    np.exp(y, out=y)
    y += x
    rejected = np.flatnonzero(y > 1)
    x /= y
    x[rejected] = _draw_beta(rng, alpha[rejected], beta[rejected])
    return x
