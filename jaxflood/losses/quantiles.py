"""Each row's loss as a function of its latent normal score, so that a kernel can draw claims.

A row is a table of points that lie on its true law. Between two knots the loss follows the curve
g = f / (1 + bend (1 - f)), where f and g are the shares of the way in score and in loss. That curve
always rises, and its bend takes it through a third true point in between.

For a Beta row, the chance of passing any loss above 1e-4 of a typical claim is right to 5e-4 of
the chance of a claim, and usually to 5e-5. The bends are eased together to give the true mean
before any terms. Fixed and all-or-nothing ratios, and the kinks of a policy, are exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Array, Float

from jaxflood.financial.rule import Rule
from jaxflood.losses.base import ByRow, LossModel, Points
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.copula import Correlated
from jaxflood.losses.insured import Insured
from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import AnyArray
from jaxflood.numerics.ragged import slices

SEGMENTS = 32  # of a Beta row
REFINED_SEGMENTS = 128  # of any other row, whose law may have several humps or atoms
_SPLITS = 16  # the steps of such a row that are halved at a time
_REACH = 12.0  # in the logit of the ratio, past which a claim is as good as nothing or total
_DEPTH = 20.0  # the fall in the log of the density, past which claims are too rare to matter
_LEAST_SCORE = -8.0
_ROWS = 512  # at a time, so that temporaries stay in cache


class Quantiles(NamedTuple):
    """The law of one copy of each row. Rows run along every first axis, and zeros lose nothing."""

    low: Float[AnyArray, " rows"]
    """The loss up to the first knot."""
    scores: Float[AnyArray, "rows knots"]
    losses: Float[AnyArray, "rows knots"]
    bends: Float[AnyArray, "rows knots-1"]
    deductible: Float[AnyArray, "rows tiers"]
    """With `limit` and `share`, the tiers of a policy. Ground-up rows have one that pays all."""
    limit: Float[AnyArray, "rows tiers"]
    share: Float[AnyArray, "rows tiers"]

    def loss(self, score: Float[Array, "rows replicates"]) -> Float[Array, "rows replicates"]:
        """The loss at each score. It never falls, and a standard normal score draws the law."""
        gross = self._gross(score.astype(jnp.float32))
        paid = jnp.zeros_like(gross)
        for tier in range(self.share.shape[1]):
            rule = Rule(
                deductible=self.deductible[:, tier, None],
                limit=self.limit[:, tier, None],
                share=self.share[:, tier, None],
            )
            paid += rule.pay(gross)
        return paid

    def _gross(self, score: Array) -> Array:
        def read(table: AnyArray, knot: Array) -> Array:
            return jax.vmap(lambda row, at: row.at[at].get(mode="promise_in_bounds"))(table, knot)

        # Counting the knots below the score is faster than a search, which only finer tables need.
        step = self.bends.shape[1] // SEGMENTS
        knot = jnp.zeros(score.shape, jnp.uint32)
        for column in range(step, SEGMENTS * step, step):
            knot += step * (score > self.scores[:, column, None]).astype(knot.dtype)
        while step > 1:
            step //= 2
            knot += step * (score > read(self.scores, knot + step)).astype(knot.dtype)

        left = read(self.scores, knot)
        width = jnp.maximum(read(self.scores, knot + 1) - left, 1e-30)
        f = jnp.clip((score - left) / width, 0, 1)
        g = f / (1 + read(self.bends, knot) * (1 - f))
        start = read(self.losses, knot)
        claim = start + g.astype(start.dtype) * (read(self.losses, knot + 1) - start)
        return jnp.where(score > self.scores[:, :1], claim, self.low[:, None])


class _Curve(NamedTuple):
    """Points on each row's law, in order of loss, with the chance of passing each."""

    loss: Points
    chance: Points


def quantiles_of(losses: LossModel) -> Quantiles | None:
    """The rows' tables, on the host; or None if the model has no `exceedance` or `exceeded`.

    Models of one kind, with the same number of tiers, give tables of the same widths.
    """
    if isinstance(losses, Correlated):
        return quantiles_of(losses.marginal)
    gross = losses
    rules = [Rule()]
    if isinstance(losses, Insured):
        gross = losses.gross
        rules = list(losses.tiers.rules)
    trace = _tracer_for(gross)
    if trace is None:
        return None

    terms = Terms._make(np.asarray(field) for field in gross.terms())
    rows = len(terms.mean)
    segments = SEGMENTS if trace is _trace_beta else REFINED_SEGMENTS
    scores = np.empty((rows, segments + 1), np.float32)
    amounts = np.empty((rows, segments + 1))
    bends = np.empty((rows, segments), np.float32)
    for piece in slices(rows, _ROWS):
        piece_terms = Terms._make(field[piece] for field in terms)
        curve = trace(gross.take(piece), piece_terms)
        scores[piece], amounts[piece], bends[piece] = _fit(curve, piece_terms)

    def by_tier(name: str) -> Float[np.ndarray, "rows tiers"]:
        columns = [np.broadcast_to(getattr(rule, name), rows) for rule in rules]
        return np.stack(columns, axis=1, dtype=float)

    return Quantiles(
        low=terms.low,
        scores=scores,
        losses=amounts,
        bends=bends,
        deductible=by_tier("deductible"),
        limit=by_tier("limit"),
        share=by_tier("share"),
    )


def _tracer_for(losses: LossModel) -> Callable[[LossModel, Terms], _Curve] | None:
    if isinstance(losses, BetaLosses):
        return _trace_beta
    if _provides(losses, "exceedance"):
        return _trace_by_loss
    if _provides(losses, "exceeded"):
        return _trace_by_chance
    return None


def _provides(losses: LossModel, method: str) -> bool:
    if isinstance(losses, Insured):
        return _provides(losses.gross, method)
    return getattr(type(losses), method) is not getattr(LossModel, method)


def _trace_beta(losses: LossModel, terms: Terms) -> _Curve:
    loss = _spaced_losses(terms, points=2 * SEGMENTS + 1)
    chance = losses.exceedance(loss)
    # A claim of one size is the greatest loss, and all its chance lies at the first knot.
    one_size = _claim_spread(terms) == 0
    return _Curve(
        loss=np.where(one_size, _mean_claim(terms), loss),
        chance=np.where(one_size, terms.chance, chance),
    )


def _trace_by_loss(losses: LossModel, terms: Terms) -> _Curve:
    # Just short of the greatest loss, so that an atom there is seen.
    last = terms.high - 1e-14 * (terms.high - terms.low)

    def curve_at(loss: Points) -> _Curve:
        return _Curve(loss, losses.exceedance(np.minimum(loss, last)))

    spaced = _spaced_losses(terms, points=3 * _SPLITS)
    even = np.linspace(terms.low, terms.high, _SPLITS + 2)[1:]
    return _refined(curve_at, np.sort(np.vstack([spaced, even]), axis=0))


def _trace_by_chance(losses: LossModel, terms: Terms) -> _Curve:
    def curve_at(claim_score: Points) -> _Curve:
        chance = terms.chance * scipy.special.ndtr(-claim_score)
        loss = np.stack([losses.exceeded(by_row) for by_row in chance])
        return _Curve(loss.clip(terms.low, terms.high), chance)

    claim_score = np.linspace(-6, 6.5, 4 * _SPLITS + 1)
    return _refined(curve_at, np.tile(claim_score[:, None], len(terms.mean)))


def _refined(curve_at: Callable[[Points], _Curve], position: Points) -> _Curve:
    """Halve the steps that leave most in doubt: those of greatest chance times loss."""
    curve = curve_at(position)
    while len(position) <= 2 * REFINED_SEGMENTS:
        doubt = np.diff(curve.loss, axis=0) * -np.diff(curve.chance, axis=0)
        worst = np.argpartition(-doubt, _SPLITS, axis=0)[:_SPLITS]
        middle = np.take_along_axis((position[:-1] + position[1:]) / 2, worst, axis=0)
        added = curve_at(middle)
        position = np.vstack([position, middle])
        order = np.argsort(position, axis=0, kind="stable")
        position = np.take_along_axis(position, order, axis=0)
        curve = _Curve(
            loss=np.take_along_axis(np.vstack([curve.loss, added.loss]), order, axis=0),
            chance=np.take_along_axis(np.vstack([curve.chance, added.chance]), order, axis=0),
        )
    return curve


def _mean_claim(terms: Terms) -> ByRow:
    """The mean loss, given that it is above `low`."""
    excess = (terms.mean - terms.low) / np.where(terms.chance > 0, terms.chance, 1)
    mean = terms.low + excess
    return np.where(mean < terms.high * (1 - 1e-14), mean, terms.high)


def _claim_spread(terms: Terms) -> ByRow:
    """A claim's variance as a share of the most that its mean allows, or 0 if lost in rounding."""
    p = terms.chance
    mean = _mean_claim(terms)
    excess = mean - terms.low
    variance = terms.variance / np.where(p > 0, p, 1) - (1 - p) * excess**2
    most = excess * (terms.high - mean)
    varies = (variance > 1e-13 * excess**2) & (most > 0)
    return np.where(varies, variance, 0) / np.where(varies, most, 1)


def _spaced_losses(terms: Terms, points: int) -> Points:
    """Losses from `low` upwards that suit the Beta law with a claim's mean and variance.

    They are spaced as a sinh in y, the logit of the ratio, whose log density is concave.
    """
    span = terms.high - terms.low
    spread = _claim_spread(terms)
    varies = spread > 0
    mu = np.where(varies, _mean_claim(terms) - terms.low, 1) / np.where(varies, span, 2)
    size = np.maximum(1 / np.where(varies, spread, 0.5) - 1, 1e-9)
    a = mu * size
    b = (1 - mu) * size
    centre = np.log((a + 1) / (b + 1))
    scale = np.sqrt(1 / (a + 1) + 1 / (b + 1))

    def log_density(y: np.ndarray) -> np.ndarray:
        return -a * np.logaddexp(0, -y) - b * np.logaddexp(0, y)

    # Newton's method moves each end inwards to where the density is negligible, and never past.
    floor = log_density(centre) - _DEPTH
    ends = centre + np.array([[-1], [1]]) * np.minimum(_REACH, 16 * scale)
    for _ in range(3):
        shortfall = np.maximum(floor - log_density(ends), 0)
        slope = a - size * scipy.special.expit(ends)
        ends += shortfall / np.where(shortfall > 0, slope, 1)

    first, last = np.arcsinh((ends - centre) / (2 * scale))
    y = centre + 2 * scale * np.sinh(np.linspace(first, last, points))
    ratio = 1 / (1 + np.exp(-y))
    ratio[0] = 0
    return terms.low + span * ratio


def _fit(curve: _Curve, terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scores, losses and bends by row. Every other point of the curve is a knot."""
    chance = np.minimum.accumulate(curve.chance.clip(1e-15 * terms.chance, terms.chance))
    chance[0] = terms.chance
    score = np.clip(-scipy.special.ndtri(chance), _LEAST_SCORE, 40)
    f = _share_of_way(score)
    g = _share_of_way(curve.loss)
    odds = f * (1 - g) / (g * (1 - f))  # 1 + bend
    knots = _Curve(curve.loss[::2], chance[::2])
    odds *= _easing(knots, score[::2], odds, terms)
    return score[::2].T, knots.loss.T, odds.T - 1


def _share_of_way(points: Points) -> Points:
    """How far each middle point lies between its two knots, kept off the very ends."""
    width = points[2::2] - points[:-2:2]
    share = (points[1::2] - points[:-2:2]) / np.where(width > 0, width, 1)
    return share.clip(0.01, 0.99)


def _easing(knots: _Curve, score: Points, odds: Points, terms: Terms) -> ByRow:
    """The factor on all the `odds` that gives the true mean, by one step of Newton's method."""
    width = np.diff(score, axis=0)
    total = np.zeros_like(width)
    mean_of_g = np.zeros_like(width)
    slope = np.zeros_like(width)  # of that mean, as the log of the odds falls
    for f, weight in zip(*scipy.special.roots_sh_legendre(3), strict=True):
        density = weight * np.exp(-0.5 * (score[:-1] + f * width) ** 2) + 1e-300
        g = f / (f + odds * (1 - f))
        total += density
        mean_of_g += density * g
        slope += density * g * (1 - g)

    rise = np.diff(knots.loss, axis=0)
    area = rise * -np.diff(knots.chance, axis=0) / total
    mean = terms.low + (knots.loss[0] - terms.low) * terms.chance
    mean += (rise * knots.chance[1:] + area * mean_of_g).sum(axis=0)
    mean_slope = (area * slope).sum(axis=0)
    step = (mean - terms.mean) / np.where(mean_slope > 0, mean_slope, np.inf)
    return np.exp(step.clip(-0.1, 0.1))
