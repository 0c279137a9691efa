"""Several policy terms on one loss, as one non-decreasing, piecewise linear payment."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflood.financial.layer import Layer

Rows = Float[np.ndarray, " rows"]
_SAME = 1e-9  # knots or slopes that agree this well differ only by rounding


class Tiers(NamedTuple):
    """Shares of disjoint layers, lowest first. A row that needs fewer has some of no width."""

    start: Float[np.ndarray, "tiers rows"]
    width: Float[np.ndarray, "tiers rows"]
    share: Float[np.ndarray, "tiers rows"]

    def layers(self) -> Iterator[tuple[Layer, Rows]]:
        return zip(map(Layer, self.start, self.width), self.share, strict=True)

    def pay(self, loss: Float[np.ndarray, "*any rows"]) -> Float[np.ndarray, "*any rows"]:
        return sum((share * layer.pay(loss) for layer, share in self.layers()), 0 * loss)

    def threshold(self, paid: Float[np.ndarray, "*any rows"]) -> Float[np.ndarray, "*any rows"]:
        """The greatest loss that is paid no more than `paid`, or infinity."""
        loss = np.full(np.broadcast_shapes(paid.shape, self.start.shape[1:]), np.inf)
        for layer, share in self.layers():
            inside = (paid >= 0) & (paid < share * layer.limit)
            loss = np.where(inside, layer.deductible + paid / np.where(share > 0, share, 1), loss)
            paid = paid - share * layer.limit
        return loss

    def take(self, rows: slice | np.ndarray) -> "Tiers":
        return Tiers(*(field[:, rows] for field in self))


class Level(NamedTuple):
    """A deductible and a limit on the sum of some coverages, after any terms on fewer of them."""

    coverages: tuple[int, ...]
    deductible: Rows
    limit: Rows
    kept: Rows
    """The share of the loss that a deductible in shares of the loss leaves."""
    cap: Rows
    """A limit, as a share of the loss."""

    def pay(self, loss: Float[np.ndarray, "knots rows"]) -> Float[np.ndarray, "knots rows"]:
        net = np.maximum(self.kept * loss - self.deductible, 0)
        return np.minimum(net, np.minimum(self.limit, self.cap * loss))

    def kinks(self) -> Iterator[Rows]:
        """The losses at which `pay` may change slope. A limit is money or a share, never both."""
        with np.errstate(divide="ignore", invalid="ignore"):
            by_money = (self.deductible + self.limit) / self.kept
            by_share = self.deductible / np.maximum(self.kept - self.cap, 0)
            yield from (self.deductible / self.kept, np.fmin(by_money, by_share))


def tiers_of(values: Float[np.ndarray, "coverages rows"], levels: Sequence[Level]) -> Tiers:
    """What `levels` pay, in turn, when every coverage loses the same share of its value."""

    def paid(ratio: np.ndarray, upto: int, coverages: Sequence[int]) -> np.ndarray:
        parts = {c: ratio * values[c] for c in range(len(values))}
        for level in levels[:upto]:
            inside = [parts.pop(c) for c in level.coverages if c in parts]
            parts[level.coverages[0]] = level.pay(sum(inside, 0 * ratio))
        return sum((parts[c] for c in coverages if c in parts), 0 * ratio)

    # Between the knots so far, what reaches a level is linear in the damage ratio.
    knots = np.linspace(0, np.ones(values.shape[1]), 2)
    for number, level in enumerate(levels):
        reaching = paid(knots, number, level.coverages)
        more = [_crossing(knots, reaching, loss) for loss in level.kinks()]
        knots = np.sort(np.vstack([knots, *more]), axis=0)
    return _from_knots(knots * values.sum(0), paid(knots, len(levels), range(len(values))))


def _crossing(x: np.ndarray, y: np.ndarray, level: Rows) -> Rows:
    """Where the non-decreasing line through (x, y) first reaches `level`, or else its end."""
    level, row = np.fmin(level, y[-1]), np.arange(len(level))
    after = np.clip((y < level).sum(0), 1, len(x) - 1)
    x0, x1, y0, y1 = x[after - 1, row], x[after, row], y[after - 1, row], y[after, row]
    return x0 + (x1 - x0) * (level - y0) / np.where(y1 > y0, y1 - y0, 1)


def _from_knots(loss: np.ndarray, paid: np.ndarray) -> Tiers:
    """The fewest tiers that join these points: none is flat, and no two share a line."""
    row = np.arange(loss.shape[1])
    start, end, gain = np.zeros((3, len(loss), len(row)))
    used, last = np.zeros(len(row), int), np.zeros(len(row))  # tiers so far, and the last slope
    for x0, x1, rise in zip(loss, loss[1:], np.diff(paid, axis=0), strict=False):
        wide = x1 - x0 > _SAME * x1
        slope = np.where(wide, rise / np.where(wide, x1 - x0, 1), last)
        slope[slope < _SAME] = 0
        new = (slope > 0) & (abs(slope - last) > _SAME * slope)
        start[used[new], row[new]] = x0[new]
        used, last, rising = used + new, slope, slope > 0
        end[used[rising] - 1, row[rising]] = x1[rising]
        gain[used[rising] - 1, row[rising]] += rise[rising]
    most = max(used.max(initial=0), 1)
    width = (end - start)[:most]
    share = gain[:most] / np.where(width > 0, width, 1)
    return Tiers(
        start[:most], np.where((end[:most] == loss[-1]) & (width > 0), np.inf, width), share
    )
