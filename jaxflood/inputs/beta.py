"""Rows of a hazard table, as losses with Beta damage ratios."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxflood.core.beta import beta_terms
from jaxflood.core.terms import Terms

MEAN_CAP = 0.95
"""The paper never raises a mean damage ratio past this."""

_ROWS = 1 << 13  # at a time, so that temporaries stay in cache
_DRAWS = 1 << 16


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
            for column, field in zip(out, self._take(rows)._terms(), strict=True):
                column[rows] = field
        return Terms(*out)

    def shifted(self, shift: float, *, balanced: bool = False) -> "BetaLosses":
        mu = self.damage_mean
        room = MEAN_CAP - mu
        move = np.clip(shift * mu, -room if balanced else None, room)
        return replace(self, damage_mean=np.where(room < 0, mu, np.maximum(mu + move, 0)))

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

    def _terms(self) -> Terms:
        return beta_terms(
            self.probability, self.value, self.subrisks, self.damage_mean, self.spread
        )

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        """The net loss of one flooded subrisk for each entry of `row`."""
        mu, s = self.damage_mean, self.spread
        # Below 1e-300 the shapes overflow, and the ratio is fixed to every digit.
        smooth = (s * mu * (1 - mu) > 1e-300) & (s < 1)
        size = (1 - s) / np.where(smooth, s, 1)
        alpha, beta = mu * size, (1 - mu) * size
        if smooth.all():
            ratio = rng.beta(alpha[row], beta[row])
        else:
            ratio, drawn, coin = mu[row], smooth[row], (s == 1)[row]
            ratio[drawn] = rng.beta(alpha[row[drawn]], beta[row[drawn]])
            ratio[coin] = rng.random(np.count_nonzero(coin)) < ratio[coin]
        loss = ratio * (self.value / self.subrisks)[row]
        if self.deductible is not None:
            loss = np.maximum(loss - self.deductible[row], 0)
        return loss if self.limit is None else np.minimum(loss, self.limit[row])


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, length, step))


def _repeats(counts: np.ndarray) -> Iterator[np.ndarray]:
    """Each index `i`, `counts[i]` times, in pieces of bounded length."""
    edges = np.concatenate([[0], np.cumsum(counts)])
    for piece in _slices(edges[-1], _DRAWS):
        first, last = np.searchsorted(edges, [piece.start, piece.stop], side="right")
        inside = np.diff(edges[first - 1 : last + 1].clip(piece.start, piece.stop))
        yield np.repeat(np.arange(first - 1, first - 1 + len(inside)), inside)
