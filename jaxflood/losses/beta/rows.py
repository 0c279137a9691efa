"""Rows of a hazard table, as losses with Beta damage ratios."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int

from jaxflood.financial.rule import Rule
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.beta.ground_up import ground_up_terms
from jaxflood.losses.terms import Recipe, Terms
from jaxflood.numerics.ragged import owners_in_pieces, slices

MEAN_CAP = 0.95
"""The paper never raises a mean damage ratio past this."""

# How many to take at a time, so that temporaries stay in cache.
_ROWS = 1 << 13
_LAYERS = 1 << 11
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
        deductible = np.broadcast_to(layer.deductible, self.value.shape)
        limit = np.broadcast_to(layer.limit, self.value.shape)
        table = np.empty((len(Terms._fields), len(self.value)))
        for rows in slices(len(self.value), _ROWS):
            for group, terms in self.take(rows)._layer_terms(deductible[rows], limit[rows]):
                for field, values in zip(table[:, rows], terms, strict=True):
                    field[group] = values
        return Terms._make(table)._replace(count=self.subrisks)

    def exceedance(self, x: Points) -> Points:
        from scipy.special import betainc  # SciPy is slow to import

        alpha, beta = self._shapes()
        mu = self.damage_mean
        value = self.value / self.subrisks
        ratio = np.minimum(x / np.where(value > 0, value, 1), 1)
        if_discrete = np.where(self.spread == 1, np.where(ratio < 1, mu, 0), mu > ratio)
        if_flooded = np.where(self.has_density(), 1 - betainc(alpha, beta, ratio), if_discrete)
        return np.where(value > 0, self.probability, 0) * if_flooded

    def exceeded(self, chance: ByRow) -> ByRow:
        from scipy.special import betaincinv

        alpha, beta = self._shapes()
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

    def _shapes(self) -> tuple[ByRow, ByRow]:
        """Alpha and beta, which mean something only where the ratio has a density."""
        has_density = self.has_density()
        size = (1 - self.spread) / np.where(has_density, self.spread, 1)
        alpha = np.where(has_density, self.damage_mean * size, 1)
        beta = np.where(has_density, (1 - self.damage_mean) * size, 1)
        return alpha, beta

    def _layer_terms(
        self, deductible: ByRow, limit: ByRow
    ) -> Iterator[tuple[np.ndarray | slice, Terms]]:
        """Groups of rows, with the terms of one subrisk. A later group corrects an earlier one."""
        # SciPy is slow to import.
        from jaxflood.losses.beta.layer_integrals import terms_by_quadrature
        from jaxflood.losses.beta.layer_recurrence import terms_by_recurrence

        value = self.value / self.subrisks
        matters = (deductible > 0) | (limit < value)
        can_pay = (deductible < value) & (limit > 0) & (self.probability > 0)
        continuous = matters & can_pay & self.has_density()

        untouched = np.flatnonzero(~matters)
        if len(untouched):
            yield untouched, self.take(untouched).terms()

        discrete = np.flatnonzero(matters & ~continuous)
        if len(discrete):
            layer = Rule(deductible[discrete], limit[discrete])
            yield discrete, self.take(discrete)._one_claim_terms(layer)

        def arguments(rows: np.ndarray | slice) -> dict[str, ByRow]:
            return {
                "value": value[rows],
                "damage_mean": self.damage_mean[rows],
                "spread": self.spread[rows],
                "deductible": deductible[rows],
                "limit": limit[rows],
            }

        positions = np.flatnonzero(continuous)
        group = slice(None) if continuous.all() else positions  # a slice copies nothing
        terms, trusted = terms_by_recurrence(**arguments(group))
        with np.errstate(all="ignore"):
            terms = terms.thinned(self.probability[group])
        yield group, terms

        untrusted = positions[~trusted]
        for piece in slices(len(untrusted), _LAYERS):
            rows = untrusted[piece]
            yield rows, terms_by_quadrature(**arguments(rows)).thinned(self.probability[rows])

    def _one_claim_terms(self, layer: Rule) -> Terms:
        """Where only one size of claim is possible, the payment is fixed or all-or-nothing."""
        all_or_nothing = self.spread == 1
        ratio = np.where(all_or_nothing, 1, self.damage_mean)
        return ground_up_terms(
            probability=self.probability,
            value=layer.layer(ratio * (self.value / self.subrisks)),
            subrisks=1.0,
            damage_mean=np.where(all_or_nothing, self.damage_mean, 1),
            spread=1.0,
        )

    def draw_damage(self, rng: np.random.Generator, row: Int[np.ndarray, " claims"]) -> np.ndarray:
        """The loss of one flooded subrisk for each entry of `row`."""
        has_density = self.has_density()
        alpha, beta = self._shapes()
        if has_density.all():
            ratio = _draw_beta(rng, alpha[row], beta[row])
        else:
            ratio = self.damage_mean[row]
            drawn = has_density[row]
            ratio[drawn] = _draw_beta(rng, alpha[row[drawn]], beta[row[drawn]])
            tossed = (self.spread == 1)[row]
            ratio[tossed] = rng.random(np.count_nonzero(tossed)) < ratio[tossed]
        return ratio * (self.value / self.subrisks)[row]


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
