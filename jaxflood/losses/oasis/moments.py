"""Exact moments of weighted sums of curves that share one uniform, and of their mixtures."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxflood.losses.oasis.curves import Curves
from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged
from jaxflood.numerics.arrays import AnyArray

WORK = 100_000  # array elements at a time, so that they stay in cache


class _Rule(NamedTuple):
    """A quadrature rule on [0, 1]. The ends are nodes, to give the support."""

    nodes: np.ndarray
    weights: np.ndarray


def comonotonic(curves: Curves, curve: np.ndarray, weight: np.ndarray) -> Terms:
    """For each row, the terms of the sum over j of weight[j] times curve[j] at one uniform."""
    curve, weight = _merged(curve, weight)
    rule = _rule(curves.curved)
    pieces = (curves.last - curves.first + 1)[curve].max(axis=1)
    cost = pieces * curve.shape[1] * len(rule.nodes)
    chunks = [
        _integrate(curves, curve[rows], weight[rows], rule)
        for rows in ragged.slices_by_cost(cost, WORK)
    ]
    return Terms._make(np.concatenate(field) for field in zip(*chunks, strict=True))


def mixture(terms: Terms, probability: np.ndarray, counts: np.ndarray) -> Terms:
    """The terms of losses that each pick one of `counts` consecutive terms at random."""
    first = ragged.starts(counts)

    def expect(values: AnyArray) -> np.ndarray:
        return np.add.reduceat(probability * values, first)

    low = np.minimum.reduceat(terms.low, first)
    high = np.maximum.reduceat(terms.high, first)
    mean = expect(terms.mean).clip(low, high)
    # Move each part's central moments by d, to the mixture's mean.
    d = terms.mean - np.repeat(mean, counts)
    v = terms.variance
    chance_above_low = np.where(terms.low > np.repeat(low, counts), 1, terms.chance)
    return Terms(
        count=np.ones(len(counts)),
        mean=mean,
        variance=expect(v + d * d),
        third=expect(terms.third + d * (3 * v + d * d)),
        fourth=expect(terms.fourth + d * (4 * terms.third + d * (6 * v + d * d))),
        low=low,
        high=high,
        chance=expect(chance_above_low).clip(max=1),
    )


def _merged(curve: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the weights of each row's equal curves: the work is quadratic in their number."""
    row = np.arange(len(curve))[:, None]
    order = curve.argsort(axis=1)
    curve = curve[row, order]
    weight = weight[row, order]
    column = np.cumsum(np.diff(curve, prepend=curve[:, :1]) > 0, axis=1)
    merged = np.zeros((len(curve), column.max() + 1), curve.dtype)
    merged[row, column] = curve
    totals = np.bincount((row * merged.shape[1] + column).ravel(), weight.ravel(), merged.size)
    return merged, totals.reshape(merged.shape)


def _rule(curved: bool) -> _Rule:
    if not curved:  # Lobatto's rule, exact for the fourth power of a straight line
        return _Rule(
            nodes=(1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2,
            weights=np.array([1, 5, 5, 1]) / 12,
        )
    # A quadratic bin can start or end like a square root, which this substitution smooths.
    z, weights = special.roots_sh_legendre(32)
    return _Rule(
        nodes=np.r_[0, z * z * (3 - 2 * z), 1], weights=np.r_[0, weights * 6 * z * (1 - z), 0]
    )


def _integrate(curves: Curves, curve: np.ndarray, weight: np.ndarray, rule: _Rule) -> Terms:
    """Integrate between the edges of all a row's curves. Axes are node, segment and row."""
    patterns, pattern = ragged.distinct(curve)
    right = np.sort(curves.edges(patterns).reshape(len(patterns), -1)).T
    most_segments = (right < 1).sum(axis=0).max() + 1
    right = right[:most_segments]
    left = np.vstack([np.zeros_like(right[:1]), right[:-1]])
    u = left + (right - left) * rule.nodes[:, None, None]
    loss = np.zeros((*u.shape[:2], len(curve)))
    for member_curve, member_weight in zip(patterns.T, weight.T, strict=True):
        damage = curves.damage(curves.piece(member_curve, left), u)
        loss += member_weight * damage.take(pattern, axis=-1)

    span = (right - left).take(pattern, axis=-1)

    def expect(values: np.ndarray) -> np.ndarray:
        return (np.einsum("n,nsr->sr", rule.weights, values) * span).sum(axis=0)

    low = np.where(span > 0, loss[0], np.inf).min(axis=0)
    high = np.where(span > 0, loss[-1], 0).max(axis=0)
    mean = expect(loss).clip(low, high)
    d = loss - mean
    d2 = d * d
    return Terms(
        count=np.ones(len(curve)),
        mean=mean,
        variance=expect(d2),
        third=expect(d2 * d),
        fourth=expect(d2 * d2),
        low=low,
        high=high,
        chance=np.where(loss[-1] > low, span, 0).sum(axis=0).clip(max=1),
    )
