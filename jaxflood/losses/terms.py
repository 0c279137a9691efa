"""Loss terms: all that the rest of the package knows about a loss model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float

from jaxflood.numerics.arrays import AnyArray

ByTerm = Float[AnyArray, "*rows"]  # one number for each term, in NumPy or JAX


class Terms(NamedTuple):
    """Each row is `count` independent copies of one bounded loss, in money.

    Every field but `count` describes one copy. `variance`, `third` and `fourth` are central
    moments. The loss lies in [`low`, `high`], and exceeds `low` with probability `chance`:
    usually `low` is 0 and `chance` is the probability of a claim. A loss that cannot vary has
    `low == mean == high`, and no variance or chance.
    """

    count: ByTerm  # type: ignore[assignment]
    mean: ByTerm
    variance: ByTerm
    third: ByTerm
    fourth: ByTerm
    low: ByTerm
    high: ByTerm
    chance: ByTerm

    @classmethod
    def from_raw(cls, count: ByTerm, raw: Float[AnyArray, "4 ..."], chance: ByTerm) -> "Terms":
        """The terms of a loss Y on [0, 1], from E Y^k for k = 1 to 4."""
        m, m2, m3, m4 = raw
        xp: Any = m.__array_namespace__()
        variance = xp.maximum(m2 - m * m, 0)
        third = m3 - m * (3 * m2 - 2 * m * m)
        fourth = xp.maximum(m4 - m * (4 * m3 - m * (6 * m2 - 3 * m * m)), variance * variance)
        return cls(
            count=count,
            mean=m,
            variance=variance,
            third=third,
            fourth=fourth,
            low=xp.zeros_like(m),
            high=xp.ones_like(m),
            chance=chance,
        )

    def moved(self, amount: ByTerm) -> "Terms":
        """The terms of each loss plus `amount`."""
        return self._replace(
            mean=self.mean + amount, low=self.low + amount, high=self.high + amount
        )

    def scaled(self, factor: ByTerm | float) -> "Terms":
        """The terms of `factor` times each loss."""
        square = factor * factor
        return self._replace(
            mean=self.mean * factor,
            variance=self.variance * square,
            third=self.third * square * factor,
            fourth=self.fourth * square * square,
            low=self.low * factor,
            high=self.high * factor,
        )

    def thinned(self, p: ByTerm) -> "Terms":
        """The terms of losses that happen with probability `p`, and are otherwise 0."""
        xp: Any = (p * self.mean).__array_namespace__()
        q = 1 - p
        m = self.mean
        v = self.variance
        shift = q * m  # from the new mean to the old one
        mean = p * m
        shift2 = shift * shift
        mean2 = mean * mean
        fourth_if_happens = self.fourth + 4 * shift * self.third + shift2 * (6 * v + shift2)
        return Terms(
            count=self.count,
            mean=mean,
            variance=p * (v + shift * m),
            third=p * (self.third + shift * (3 * v + m * m * (q - p))),
            fourth=p * fourth_if_happens + q * mean2 * mean2,
            low=xp.where(q == 0, self.low, 0.0),
            high=xp.where(p == 0, 0.0, self.high),
            chance=p * xp.where((self.low > 0) & (q != 0), 1.0, self.chance),
        )


def mixed(alternatives: Terms, probability: ByTerm) -> Terms:
    """The terms of a loss that is one of the `alternatives` along the first axis, or else 0.

    The alternatives are not negative. Their moments are taken about the mixture's mean before they
    are added, so that nothing cancels.
    """
    xp: Any = (probability * alternatives.mean).__array_namespace__()
    p = probability.sum(0)
    share = probability / xp.where(p > 0, p, 1.0)
    high = xp.where(probability > 0, alternatives.high, 0.0).max(0)
    low = xp.where(probability > 0, alternatives.low, high).min(0)
    mean = low + (share * (alternatives.mean - low)).sum(0)  # exact if the loss cannot vary

    d = alternatives.mean - mean
    v = alternatives.variance
    third = alternatives.third + d * (3 * v + d * d)
    fourth = alternatives.fourth + d * (4 * alternatives.third + d * (6 * v + d * d))
    chance = xp.where(alternatives.low > low, 1.0, alternatives.chance)
    if_any = Terms(
        count=alternatives.count[0],
        mean=mean,
        variance=(share * (v + d * d)).sum(0),
        third=(share * third).sum(0),
        fourth=(share * fourth).sum(0),
        low=low,
        high=high,
        chance=at_most((share * chance).sum(0), 1.0),
    )
    return if_any.thinned(at_most(p, 1.0))


def at_most(x: Any, cap: Any) -> Any:
    """Unlike `minimum`, this keeps the whole gradient where `x` is at the cap."""
    return x.__array_namespace__().where(x > cap, cap, x)


class Recipe(NamedTuple):
    """Terms that are yet to be worked out, so that a kernel can fuse that with what follows."""

    formula: Callable[..., Terms]
    """Works row by row, in NumPy or JAX as its arguments are."""
    columns: tuple[ByTerm, ...]

    def terms(self) -> Terms:
        return self.formula(*self.columns)
