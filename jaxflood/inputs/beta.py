"""Rows of a hazard table, as losses with Beta damage ratios."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxflood.core.beta import beta_terms
from jaxflood.core.terms import Terms

MEAN_CAP = 0.95
"""The paper never raises a mean damage ratio past this."""

# How many to take at a time, so that temporaries stay in cache.
_ROWS = 1 << 14
_LAYERS = 1 << 11
_DRAWS = 1 << 17


@dataclass(frozen=True, eq=False)
class BetaLosses:
    """Float64 arrays by row. `beta_terms` describes the first five.

    `deductible` and `limit` are money for each subrisk, with 0 and infinity for none: a subrisk
    loses `min(max(damage - deductible, 0), limit)`.
    """

    probability: np.ndarray
    value: np.ndarray
    subrisks: np.ndarray
    damage_mean: np.ndarray
    spread: np.ndarray
    deductible: np.ndarray | None = None
    limit: np.ndarray | None = None

    def terms(self) -> Terms:
        out = np.empty((len(Terms._fields), len(self.value)))
        for rows in _slices(len(self.value), _ROWS):
            part = self._take(rows)
            ground_up = beta_terms(
                part.probability, part.value, part.subrisks, part.damage_mean, part.spread
            )
            np.stack(ground_up, out=out[:, rows])
            for changed, net in part._net_terms():
                out[1:, rows.start + changed] = net[1:]  # the count stays
        return Terms(*out)

    def shifted(self, shift: float, *, balanced: bool = False) -> "BetaLosses":
        mu = self.damage_mean
        room = np.maximum(MEAN_CAP - mu, 0)
        move = np.clip(shift * mu, -room if balanced else None, room)
        return replace(self, damage_mean=np.maximum(mu + move, 0))

    def simulate(
        self, rng: np.random.Generator, cell: np.ndarray, cells: int, replicates: int
    ) -> np.ndarray:
        totals = np.zeros((cells, replicates))
        for rows in _slices(len(self.value), max(_DRAWS // max(replicates, 1), 1)):
            part = self._take(rows)
            # With replicates innermost, NumPy sets up each row's binomial only once.
            floods = rng.binomial(
                part.subrisks.astype(np.int64)[:, None],
                part.probability[:, None],
                (len(part.value), replicates),
            )
            slots = (cell[rows, None].astype(np.intp) * replicates + np.arange(replicates)).ravel()
            for flooded in _repeats(floods.ravel()):
                losses = part._draw(rng, flooded // replicates)
                np.add.at(totals.reshape(-1), slots[flooded], losses)
        return totals

    def _take(self, rows: slice | np.ndarray) -> "BetaLosses":
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    def _smooth(self) -> np.ndarray:
        """Whether each ratio has a density. Below 1e-300 it is fixed to every digit."""
        mu = self.damage_mean
        return (self.spread * mu * (1 - mu) > 1e-300) & (self.spread < 1)

    def _net_terms(self) -> Iterator[tuple[np.ndarray, Terms]]:
        """Groups of rows whose deductible or limit matters, with the terms of one subrisk."""
        if self.deductible is None and self.limit is None:
            return
        p, mu, s, value = (
            self.probability,
            self.damage_mean,
            self.spread,
            self.value / self.subrisks,
        )
        deductible = np.zeros_like(value) if self.deductible is None else self.deductible
        limit = value if self.limit is None else self.limit
        matters = (deductible > 0) | (limit < value)
        layered = self._smooth() & (deductible < value) & (limit > 0) & (p > 0)

        # With only one possible claim, the net loss is itself fixed or all-or-nothing.
        i = np.flatnonzero(matters & ~layered)
        coin = s[i] == 1
        claim = np.clip(np.where(coin, 1, mu[i]) * value[i] - deductible[i], 0, limit[i])
        yield i, beta_terms(p[i], claim, 1.0, np.where(coin, mu[i], 1), 1.0)

        layers = np.flatnonzero(matters & layered)
        for rows in _slices(len(layers), _LAYERS):
            from jaxflood.inputs.policy import layer_terms  # SciPy is slow to import

            i = layers[rows]
            yield i, layer_terms(value[i], mu[i], s[i], deductible[i], limit[i]).thinned(p[i])

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        """The net loss of one flooded subrisk for each entry of `row`."""
        mu, s, smooth = self.damage_mean, self.spread, self._smooth()
        size = (1 - s) / np.where(smooth, s, 1)
        alpha, beta = mu * size, (1 - mu) * size
        if smooth.all():
            ratio = _beta(rng, alpha[row], beta[row])
        else:
            ratio, drawn, coin = mu[row], smooth[row], (s == 1)[row]
            ratio[drawn] = _beta(rng, alpha[row[drawn]], beta[row[drawn]])
            ratio[coin] = rng.random(np.count_nonzero(coin)) < ratio[coin]
        loss = ratio * (self.value / self.subrisks)[row]
        if self.deductible is not None:
            loss = np.maximum(loss - self.deductible[row], 0)
        return loss if self.limit is None else np.minimum(loss, self.limit[row])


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


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, length, step))


def _repeats(counts: np.ndarray) -> Iterator[np.ndarray]:
    """Each index `i`, `counts[i]` times, in pieces of bounded length."""
    edges = np.concatenate([[0], np.cumsum(counts)])
    for piece in _slices(edges[-1], _DRAWS):
        first, last = np.searchsorted(edges, [piece.start, piece.stop], side="right")
        inside = np.diff(edges[first - 1 : last + 1].clip(piece.start, piece.stop))
        yield np.repeat(np.arange(first - 1, first - 1 + len(inside)), inside)
