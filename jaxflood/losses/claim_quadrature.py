"""Points at which to integrate over the size of a claim, for moments under a correlation."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Array, Bool, Float, Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.base import ByRow, LossModel, Points
from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.insured import Insured
from jaxflood.losses.terms import Terms
from jaxflood.numerics.beta_tail import beta_tail, has_ordinary_shapes
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.ragged import slices
from jaxflood.numerics.settings import own_settings

POINTS = 12  # in one call of a kernel. Every quadrature has a multiple of this
DOUBLINGS = 4
TOLERANCE = 5e-3  # in a claim's mean and variance, as shares of its spread
_WORK = 1 << 19  # points times rows at a time
_BETA_ROWS = 4096  # in one call of `beta_kernel`


class Bulk(NamedTuple):
    """Each row's chance of a claim, its mean and sd, and the range that holds nearly all claims."""

    chance: ByRow
    mean: ByRow
    sd: ByRow
    start: ByRow
    end: ByRow

    @classmethod
    def of(cls, terms: Terms) -> "Bulk":
        """A skewed claim has an exponential tail, of scale third / (2 variance) as a gamma has."""
        low = np.asarray(terms.low)
        p = np.asarray(terms.chance)
        divisor = np.where(p > 0, p, 1)
        # The moments of a claim less `low`, given that there is one.
        m = (terms.mean - low) / divisor
        variance = terms.variance / divisor - (1 - p) * m * m
        third = terms.third / divisor - (1 - p) * m * (3 * variance + m * m * (1 - 2 * p))

        varies = (variance > 1e-10 * (1 - p) * m * m) & (p > 0)
        sd = np.sqrt(np.where(varies, variance, 0))
        tail = np.where(varies, third, 0) / np.where(varies, 2 * variance, 1)
        mean = low + m
        start = mean - 6 * sd + 18 * np.minimum(tail, 0)
        end = mean + 6 * sd + 18 * np.maximum(tail, 0)
        return cls(
            chance=p,
            mean=mean,
            sd=sd,
            start=start.clip(low, terms.high),
            end=end.clip(low, terms.high),
        )


class Quadrature(NamedTuple):
    """Points t on [0, 1], which stands for the bulk of each of some rows."""

    points: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]
    rows: Int[np.ndarray, " rows"]
    accepted: Bool[np.ndarray, " rows"]
    """The other rows come again, with more points."""
    terms: Terms
    bulk: Bulk
    exceedance: Points
    warp: ByRow
    """Moving each point to t + warp t (1 - t) makes the mean exact, and keeps the two ends."""
    area: ByRow
    """The integral of `exceedance` over the moved points."""


def quadratures(
    losses: LossModel, terms: Terms, rows: Int[np.ndarray, " rows"], rho: float
) -> Iterator[Quadrature]:
    """Quadratures that accept each of these rows once. Each keeps its rows in this order.

    The points are doubled until they give a claim's known mean and variance. Given the factor a
    claim is narrower, so they grow with the correlation too.
    """
    pending = rows
    for doubling in range(DOUBLINGS + 1):
        if not len(pending):
            return
        calls = math.ceil(2**doubling * ((1 - rho) ** -0.5 - 1 / 6))
        points, weights = _gauss(POINTS * calls)
        too_rough = []
        for piece in slices(len(pending), _WORK // len(points)):
            quadrature = _attempt(losses, terms, pending[piece], points, weights)
            if doubling == DOUBLINGS:
                quadrature.accepted[:] = True
            too_rough.append(quadrature.rows[~quadrature.accepted])
            if quadrature.accepted.any():
                yield quadrature
        pending = np.concatenate(too_rough)


def _attempt(
    losses: LossModel,
    all_terms: Terms,
    rows: Int[np.ndarray, " rows"],
    points: Float[np.ndarray, " points"],
    weights: Float[np.ndarray, " points"],
) -> Quadrature:
    """With T a claim's place in its bulk, E T^k is the integral of k t^(k-1) P(T > t)."""
    taken = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows  # copies nothing
    terms = Terms._make(np.asarray(field)[taken] for field in all_terms)
    bulk = Bulk.of(terms)
    varies = bulk.end > bulk.start
    s = _exceedance(losses.take(taken), bulk, points)
    divisor = np.where(varies, bulk.chance, 1)
    first = np.einsum("p,pr->r", weights, s) / divisor
    second = np.einsum("p,pr->r", 2 * points * weights, s) / divisor

    width = np.where(varies, bulk.end - bulk.start, 1)
    mean = (bulk.mean - bulk.start) / width
    sd = np.where(varies, bulk.sd / width, 1)
    mean_error = (first - mean) / np.minimum(sd, abs(mean) + sd / 8)
    variance_error = (second - 2 * mean * first + mean**2) / sd**2 - 1
    is_accurate = np.maximum(abs(mean_error), abs(variance_error)) < TOLERANCE
    room = first - second  # E T (1 - T)
    warp = np.clip((mean - first) / np.where(room > 0, room, np.inf), -1, 1)
    return Quadrature(
        points=points,
        weights=weights,
        rows=rows,
        accepted=is_accurate | ~varies,
        terms=terms,
        bulk=bulk,
        exceedance=s,
        warp=warp,
        area=bulk.chance * (first + warp * room),
    )


class BetaBulk(NamedTuple):
    """Rows whose bulk is the stretch of a Beta damage ratio from `start` to `start + width`."""

    probability: ByRow
    alpha: ByRow
    beta: ByRow
    start: ByRow
    width: ByRow


@jax.jit
def beta_kernel(rows: BetaBulk, points: Float[Array, " points"]) -> Float[Array, "points rows"]:
    """The chance of passing each point."""
    ratio = rows.start + rows.width * points[:, None]
    return rows.probability * beta_tail(rows.alpha, rows.beta, ratio)


def _exceedance(losses: LossModel, bulk: Bulk, points: Float[np.ndarray, " points"]) -> Points:
    """The chance of passing each point: on the device for ordinary Beta rows, or by the model."""
    varies = bulk.end > bulk.start
    s = np.zeros((len(points), len(varies)))
    on_device, beta_rows = _as_beta(losses, bulk)
    if beta_rows is not None and on_device.any():
        _fill_on_device(s, beta_rows, points)

    on_host = np.flatnonzero(varies & ~on_device)
    if len(on_host):
        x = bulk.start[on_host] + (bulk.end - bulk.start)[on_host] * points[:, None]
        s[:, on_host] = losses.take(on_host).exceedance(x)
    return s.clip(0, bulk.chance, out=s)


def _as_beta(losses: LossModel, bulk: Bulk) -> tuple[Bool[np.ndarray, " rows"], BetaBulk | None]:
    """Which rows `beta_kernel` serves, and its argument, in which the others never flood."""
    deductible = 0.0
    share = 1.0
    if isinstance(losses, Insured) and len(losses.tiers.rules) == 1:
        (tier,) = losses.tiers.rules
        deductible = tier.deductible
        share = tier.share
        losses = losses.gross
    if not isinstance(losses, BetaLosses):
        return np.zeros(len(bulk.end), bool), None

    size = 1 / np.maximum(losses.spread, 1e-30) - 1
    alpha = losses.damage_mean * size
    beta = size - alpha
    served = has_ordinary_shapes(alpha, beta) & (bulk.end > bulk.start)
    # Inside the bulk, the payment is share * (value * ratio - deductible).
    slope = np.where(served, share * losses.value / losses.subrisks, np.inf)
    return served, BetaBulk(
        probability=np.where(served, losses.probability, 0),
        alpha=np.where(served, alpha, 1),
        beta=np.where(served, beta, 1),
        start=np.where(served, bulk.start + share * deductible, 0) / slope,
        width=(bulk.end - bulk.start) / slope,
    )


@own_settings()
def _fill_on_device(s: Points, rows: BetaBulk, points: Float[np.ndarray, " points"]) -> None:
    count = s.shape[1]
    padded = [np.append(field, np.ones(-count % _BETA_ROWS)) for field in rows]
    parts = list(slices(len(points), POINTS))

    def start_piece(start: int, size: int) -> list[Array]:
        piece = BetaBulk._make(field[start : start + size] for field in padded)
        return [cached(beta_kernel)(piece, points[part]) for part in parts]

    for span, by_part in BatchSize(_BETA_ROWS, "rows").over(count, start_piece):
        for part, chances in zip(parts, by_part, strict=True):
            s[part, span] = chances[:, : count - span.start]


@cache
def _gauss(points: int) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Gauss's rule in u, where t = sin^2(pi u / 2), which smooths a Beta law's two ends."""
    u, weight = scipy.special.roots_sh_legendre(points)
    weight *= np.sin(np.pi * u)
    return np.sin(np.pi * u / 2) ** 2, weight / weight.sum()
