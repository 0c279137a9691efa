"""Draw very many Beta rows of one subrisk each, about twice as fast as `BetaLosses.draw` does.

A ratio is worked in single precision, so one below 1e-38 is 0. That is lost in any sum of money.
"""

from collections.abc import Iterator

import numpy as np

from jaxflood.losses.base import Claims, LossModel
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.insured import Insured
from jaxflood.numerics.ragged import slices

_DRAWS = 1 << 17  # at a time, so that temporaries stay in cache
_WORDS = 2.0**32
# Johnk's method accepts few draws if both shapes are large, and underflows if both are tiny.
_LARGEST_PRODUCT = 4
_LEAST_SUM = 0.25
_FEWEST_CLAIMS = 500  # for it to be faster than NumPy's


def draw_singles(
    losses: LossModel, rng: np.random.Generator, replicates: int
) -> Iterator[Claims] | None:
    """As `losses.draw`; or None unless they are such rows, with or without a policy."""
    if isinstance(losses, Insured):
        gross = draw_singles(losses.gross, rng, replicates)
        return gross and map(losses.paid, gross)
    if type(losses) is BetaLosses and (losses.subrisks == 1).all():
        return _claims(losses, rng, replicates)
    return None


def _claims(losses: BetaLosses, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
    alpha, beta = (shape.astype(np.float32) for shape in losses.shapes())
    suits = losses.has_density() & (alpha + beta >= _LEAST_SUM)
    suits &= alpha.clip(max=1e6) * beta.clip(max=1e6) <= _LARGEST_PRODUCT
    suits &= np.minimum(alpha, beta) > 1e-30
    # A row floods at the words up to its last, so its chance is rounded up by under 3e-10.
    last_word = np.maximum(np.ceil(losses.probability * _WORDS) - 1, 0).astype(np.uint32)
    value = np.where(losses.probability > 0, losses.value, 0)
    for rows in slices(len(value), max(_DRAWS // replicates, 1)):
        last = last_word[rows, None]
        flooded = np.flatnonzero(
            _words(rng, len(last) * replicates).reshape(-1, replicates) <= last
        )
        row = flooded // replicates
        replicate = flooded - row * replicates
        row += rows.start
        if not suits[rows].all():
            is_suited = suits[row]
            other = row[~is_suited]
            amount = losses.take(rows).draw_damage(rng, other - rows.start)
            yield Claims(other, replicate[~is_suited], np.where(value[other] > 0, amount, 0))
            row = row[is_suited]
            replicate = replicate[is_suited]
        yield Claims(row, replicate, _johnk(rng, alpha[row], beta[row]) * value[row])


def _words(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.bit_generator.random_raw((count + 1) // 2).view(np.uint32)[:count]


def _johnk(rng: np.random.Generator, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """With x = U^(1/alpha) and y = V^(1/beta), it gives x / (x + y) if x + y <= 1."""
    if len(alpha) < _FEWEST_CLAIMS:
        return rng.beta(alpha, beta)
    uniforms = _words(rng, 2 * len(alpha)).astype(np.float32).reshape(2, -1)
    uniforms += 0.5
    uniforms *= 1 / _WORDS
    x, y = np.log(uniforms, out=uniforms)
    x = np.exp(x / alpha)
    total = x + np.exp(y / beta)
    rejected = np.flatnonzero((total > 1) | (total == 0))
    total[rejected] = 1
    ratio = x / total
    ratio[rejected] = _johnk(rng, alpha[rejected], beta[rejected])
    return ratio
