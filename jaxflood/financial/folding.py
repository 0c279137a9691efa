"""Folding a tree of terms into tiers, where all of a site's losses share one damage ratio.

The payment is then piecewise linear in that ratio. We find the knots level by level, and join
them with the fewest tiers.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxflood.financial.book import Step
from jaxflood.financial.rule import Rule
from jaxflood.financial.tiers import Tiers
from jaxflood.financial.tree import Tree, pay

BySite = Float[np.ndarray, " sites"]
AtKnots = Float[np.ndarray, "knots sites"]
_SAME = 1e-9  # knots or slopes that agree this well differ only by rounding


def fold(tree: Tree, values: Float[np.ndarray, "leaves sites"]) -> Tiers:
    """What the top of `tree` pays each site, as tiers on the site's total loss.

    Every site has the same nodes. At each level, node n of site s is number `n * sites + s`.
    """
    sites = values.shape[1]
    ratios = np.stack([np.zeros(sites), np.ones(sites)])
    for height, level in enumerate(tree):
        # Between the knots so far, what enters this level is linear in the damage ratio.
        below = [pay(tree[:height], (ratio * values).ravel()) for ratio in ratios]
        entering = np.stack([level.grouping.total(losses) for losses in below])
        entering = entering.reshape(len(ratios), -1, sites)
        knots = [ratios]
        for kinks in _kinks(level.rule):
            for node, kink in enumerate(kinks.reshape(-1, sites)):
                if ((kink > 0) & (kink < entering[-1, node])).any():
                    knots.append(_crossing(ratios, entering[:, node], kink))
        ratios = np.sort(np.vstack(knots), axis=0)

    paid = [pay(tree, (ratio * values).ravel()).reshape(-1, sites).sum(0) for ratio in ratios]
    return _join(ratios * values.sum(0), np.stack(paid))


def fold_steps(
    steps: Sequence[Step],
    value: Float[np.ndarray, " leaves"],
    *,
    site: Int[np.ndarray, " leaves"],
    sites: int,
) -> Tiers:
    """The same for steps of a book, whose strands are the leaves.

    No node that bends may mix two sites, or have a franchise, a minimum or a maximum.
    """
    ratios = np.stack([np.zeros(sites), np.ones(sites)])
    for height, step in enumerate(steps):
        entering = [step.total(_climb(steps[:height], ratio[site] * value)) for ratio in ratios]
        site_of_node = np.zeros(step.nodes, int)
        site_of_node[step.node] = site
        bending = np.flatnonzero(step.clause.mixes)
        bending = bending[np.argsort(site_of_node[bending], kind="stable")]
        owner = site_of_node[bending]
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)  # among its site's nodes
        sums = np.stack(entering)[:, bending]
        knots = [ratios]
        for kinks in _kinks(step.clause.rule.take(bending)):
            crossings = np.ones((place.max(initial=0) + 1, sites))
            crossings[place, owner] = _crossing(ratios[:, owner], sums, kinks)
            knots.append(crossings)
        ratios = _distinct_knots(np.vstack(knots))

    paid = [np.bincount(site, _climb(steps, ratio[site] * value), sites) for ratio in ratios]
    return _join(ratios * np.bincount(site, value, sites), np.stack(paid))


def _climb(steps: Sequence[Step], losses: np.ndarray) -> np.ndarray:
    """As `book.settle` pays plain rules, but on the host, where any shape is as cheap."""
    for step in steps:
        entering = step.total(losses)
        kept = step.clause.rule.pay(entering) / np.where(entering > 0, entering, 1)
        losses = losses * kept[step.node]
    return losses


def _distinct_knots(ratios: AtKnots) -> AtKnots:
    """In order. A site that has fewer than the others repeats its last, which is 1."""
    ratios = np.sort(ratios, axis=0)
    ratios[1:][ratios[1:] == ratios[:-1]] = 1
    ratios.sort(axis=0)
    return ratios[: (ratios < 1).any(axis=1).sum() + 1]


@np.errstate(divide="ignore", invalid="ignore")
def _kinks(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """The losses at which payment starts, and is limited. A limit is money or a share, not both."""
    starts = rule.deductible / rule.covered
    limited = (rule.deductible + rule.limit) / rule.covered
    if rule.limit_share is not None:
        by_share = rule.deductible / np.maximum(rule.covered - rule.limit_share, 0)
        limited = np.fmin(limited, by_share)
    return starts, limited


def _crossing(x: AtKnots, y: AtKnots, target: BySite) -> BySite:
    """Where the non-decreasing line through (x, y) first reaches `target`, or else its end."""
    target = np.fmin(target, y[-1])
    site = np.arange(len(target))
    after = np.clip((y < target).sum(0), 1, len(x) - 1)
    x0 = x[after - 1, site]
    y0 = y[after - 1, site]
    run = x[after, site] - x0
    rise = y[after, site] - y0
    return x0 + run * (target - y0) / np.where(rise > 0, rise, 1)


def _join(loss: AtKnots, paid: AtKnots) -> Tiers:
    """The fewest tiers that join these points: none is flat, and no two share a line."""
    sites = loss.shape[1]
    start = np.zeros(loss.shape)
    end = np.zeros(loss.shape)
    capacity = np.zeros(loss.shape)
    opened = np.zeros(sites, int)  # tiers so far
    last_slope = np.zeros(sites)
    for left, right, rise in zip(loss[:-1], loss[1:], np.diff(paid, axis=0), strict=True):
        wide = right - left > _SAME * right
        slope = np.where(wide, rise / np.where(wide, right - left, 1), last_slope)
        slope[slope < _SAME] = 0

        turning = np.flatnonzero((slope > 0) & (abs(slope - last_slope) > _SAME * slope))
        start[opened[turning], turning] = left[turning]
        opened[turning] += 1

        rising = np.flatnonzero(slope > 0)
        end[opened[rising] - 1, rising] = right[rising]
        capacity[opened[rising] - 1, rising] += rise[rising]
        last_slope = slope

    rules = []
    for tier in range(max(opened.max(initial=0), 1)):
        width = end[tier] - start[tier]
        unlimited = (end[tier] == loss[-1]) & (width > 0)
        rule = Rule(
            deductible=start[tier].copy(),  # a view would keep every knot alive
            limit=np.where(unlimited, np.inf, width),
            share=capacity[tier] / np.where(width > 0, width, 1),
        )
        rules.append(rule)
    return Tiers(rules)
