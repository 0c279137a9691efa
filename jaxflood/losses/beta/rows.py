"""Rows of a hazard table, as losses with Beta damage ratios."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxflood.financial.layer import Layer
from jaxflood.losses.base import ByRow, Claims, LossModel, Points
from jaxflood.losses.beta.ground_up import ground_up_terms
from jaxflood.losses.terms import Recipe, Terms
from jaxflood.numerics.ragged import repeats, slices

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
            np.stack(ground_up_terms(**vars(self.take(rows))), out=table[:, rows])
        return Terms(*table)

    def recipe(self) -> Recipe:
        return Recipe(ground_up_terms, tuple(vars(self).values()))

    def layered(self, layer: Layer) -> Terms:
        table = np.empty((len(Terms._fields), len(self.value)))
        for rows in slices(len(self.value), _ROWS):
            for some, net in self.take(rows)._net_terms(*layer.take(rows)):
                for field, values in zip(table[:, rows], net, strict=True):
                    field[some] = values
        return Terms(*table)._replace(count=self.subrisks)

    def exceedance(self, x: Points) -> Points:
        from scipy.special import betainc  # SciPy is slow to import

        (alpha, beta), value = self._shapes(), self.value / self.subrisks
        ratio = np.minimum(x / np.where(value > 0, value, 1), 1)
        mu = self.damage_mean
        simple = np.where(self.spread == 1, mu * (ratio < 1), mu > ratio)
        wet = np.where(self._smooth(), 1 - betainc(alpha, beta, ratio), simple)
        return self.probability * (value > 0) * wet

    def exceeded(self, chance: ByRow) -> ByRow:
        from scipy.special import betaincinv

        p, mu = self.probability, self.damage_mean
        wet = np.minimum(chance / np.where(p > 0, p, 1), 1)
        simple = np.where(self.spread == 1, wet <= mu, mu)
        ratio = np.where(self._smooth(), betaincinv(*self._shapes(), 1 - wet), simple)
        return ratio * (self.value / self.subrisks)

    def shifted(self, shift: float, *, balanced: bool = False) -> "BetaLosses":
        mu = self.damage_mean
        room = np.maximum(MEAN_CAP - mu, 0)
        move = np.clip(shift * mu, -room if balanced else None, room)
        return replace(self, damage_mean=np.maximum(mu + move, 0))

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        for rows in slices(len(self.value), max(_DRAWS // max(replicates, 1), 1)):
            part = self.take(rows)
            # With replicates innermost, NumPy sets up each row's binomial only once.
            floods = rng.binomial(
                part.subrisks.astype(np.int64)[:, None],
                part.probability[:, None],
                (len(part.value), replicates),
            )
            for flooded in repeats(floods.ravel(), _DRAWS):
                row = flooded // replicates
                yield Claims(rows.start + row, flooded - row * replicates, part._damage(rng, row))

    def _smooth(self) -> np.ndarray:
        """Whether each ratio has a density. Below 1e-300 it is fixed to every digit."""
        mu = self.damage_mean
        return (self.spread * mu * (1 - mu) > 1e-300) & (self.spread < 1)

    def _shapes(self) -> tuple[ByRow, ByRow]:
        """Alpha and beta, which mean something only where the ratio is smooth."""
        mu, s, smooth = self.damage_mean, self.spread, self._smooth()
        size = (1 - s) / np.where(smooth, s, 1)
        return np.where(smooth, mu * size, 1), np.where(smooth, (1 - mu) * size, 1)

    def _net_terms(
        self, deductible: ByRow, limit: ByRow
    ) -> Iterator[tuple[np.ndarray | slice, Terms]]:
        """Groups of rows, with the terms of one subrisk. A later group corrects an earlier one."""
        # SciPy is slow to import.
        from jaxflood.losses.beta.layer_integrals import layer_terms
        from jaxflood.losses.beta.layer_recurrence import quick_terms

        p, mu, s = self.probability, self.damage_mean, self.spread
        value = self.value / self.subrisks
        matters = (deductible > 0) | (limit < value)
        layered = matters & self._smooth() & (deductible < value) & (limit > 0) & (p > 0)

        if len(i := np.flatnonzero(~matters)):
            yield i, self.take(i).terms()

        # With only one possible claim, the net loss is itself fixed or all-or-nothing.
        if len(i := np.flatnonzero(matters & ~layered)):
            coin = s[i] == 1
            claim = np.clip(np.where(coin, 1, mu[i]) * value[i] - deductible[i], 0, limit[i])
            yield i, ground_up_terms(p[i], claim, 1.0, np.where(coin, mu[i], 1), 1.0)

        columns, layers = (value, mu, s, deductible, limit), np.flatnonzero(layered)
        some = slice(None) if layered.all() else layers
        terms, trusted = quick_terms(*(x[some] for x in columns))
        with np.errstate(all="ignore"):
            terms = terms.thinned(p[some])
        yield some, terms
        for rows in slices(len(hard := layers[~trusted]), _LAYERS):
            i = hard[rows]
            yield i, layer_terms(*(x[i] for x in columns)).thinned(p[i])

    def _damage(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        """The loss of one flooded subrisk for each entry of `row`."""
        mu, s, smooth = self.damage_mean, self.spread, self._smooth()
        alpha, beta = self._shapes()
        if smooth.all():
            ratio = _beta(rng, alpha[row], beta[row])
        else:
            ratio, drawn, coin = mu[row], smooth[row], (s == 1)[row]
            ratio[drawn] = _beta(rng, alpha[row[drawn]], beta[row[drawn]])
            ratio[coin] = rng.random(np.count_nonzero(coin)) < ratio[coin]
        return ratio * (self.value / self.subrisks)[row]


def _beta(rng: np.random.Generator, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Exact Beta draws. Johnk's method is twice as fast as NumPy's for a flood's small shapes."""
    # It accepts few draws if both shapes are large, and underflows if both are tiny.
    if len(alpha) < 1000 or (alpha[::16] * beta[::16]).mean() > 1.5 or (alpha + beta).min() < 0.2:
        return rng.beta(alpha, beta)
    x, y = rng.standard_exponential((2, len(alpha)))
    x, y = np.exp(np.divide(x, -alpha, out=x), out=x), np.exp(np.divide(y, -beta, out=y), out=y)
    y += x
    again = np.flatnonzero(y > 1)
    x /= y
    x[again] = _beta(rng, alpha[again], beta[again])
    return x
