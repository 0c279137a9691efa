"""Oasis's allocation rules, which combine the items of one coverage."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

# The rules, as Oasis numbers them.
SUM = 1
LARGEST = 2
PRODUCT = 3


def combine(rule: int, ratios: Sequence[np.ndarray]) -> np.ndarray:
    """The coverage's damage ratio from its items' ratios. It is non-decreasing in each."""
    if rule == PRODUCT:  # 1 - (1 - a)(1 - b), in a form that keeps small ratios exact
        return reduce(lambda a, b: a + b * (1 - a), ratios)
    xp = ratios[0].__array_namespace__()
    return xp.minimum(reduce(xp.maximum if rule == LARGEST else xp.add, ratios), 1)


def amplify(rule: int, ratios: Sequence[np.ndarray], gains: Sequence[np.ndarray]) -> np.ndarray:
    """As `combine`, with a gain (an amplification) on each item's share of the result."""
    combined = combine(rule, ratios)
    if all((gain == 1).all() for gain in gains):
        return combined
    shares = _shares(rule, ratios)
    total = reduce(np.add, shares)
    gained = reduce(np.add, map(np.multiply, shares, gains))
    return combined * (gained / np.where(total > 0, total, 1))


def share_back(rule: int, ratios: Sequence[Any]) -> list[Any]:
    """Each item's part of the combined ratio, in NumPy or in JAX."""
    xp = ratios[0].__array_namespace__()
    shares = _shares(rule, ratios)
    total = reduce(xp.add, shares)
    kept = combine(rule, ratios) / xp.where(total > 0, total, 1)
    return [share * kept for share in shares]


def _shares(rule: int, ratios: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """The weights by which the items share the result."""
    if rule != LARGEST:
        return ratios
    largest = reduce(ratios[0].__array_namespace__().maximum, ratios)
    return [(ratio == largest).astype(ratio.dtype) for ratio in ratios]  # ties share it equally


def support(
    rule: int, low: np.ndarray, high: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ends that enclose each row's combined ratio, given its items' ends and gains up to 1."""
    lows = list(low.T)
    highs = list(high.T)
    is_fixed = (low == high).all(axis=1)
    fixed_ratio = amplify(rule, lows, list(gain.T))
    least = np.where(is_fixed, fixed_ratio, combine(rule, lows) * gain.min(axis=1))
    most = np.where(is_fixed, fixed_ratio, combine(rule, highs))
    return least[:, None], most[:, None]
