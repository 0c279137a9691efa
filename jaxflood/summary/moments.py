"""The sums and maxima that stand for a year's loss, however many terms it has."""

from typing import Annotated, Any, Literal, NamedTuple, get_type_hints

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxflood.losses.terms import Terms
from jaxflood.numerics.arrays import AnyArray

# Stands for log(0): its exponential is exactly 0, yet it can be summed and multiplied by 0.
LOG_ZERO = -1000.0

Values = Float[AnyArray, "*losses"]
Merge = Literal["add", "max"]
# For each way of merging, its fields side by side, so that one scatter serves them all.
Totals = dict[Merge, Float[Array, "*losses fields"]]


class MergeRule(NamedTuple):
    """How a field merges, and its degree: scaling the losses by c scales it by c^degree."""

    merge: Merge
    degree: int

    @property
    def ufunc(self) -> np.ufunc:
        return np.add if self.merge == "add" else np.maximum


class Moments(NamedTuple):
    """Sums and maxima over independent terms, with one entry for each year or each event.

    For a term, `up` is its maximum less its mean, and `down` its mean less its minimum.
    """

    mean: Annotated[Values, MergeRule("add", 1)]
    variance: Annotated[Values, MergeRule("add", 2)]
    third: Annotated[Values, MergeRule("add", 3)]  # third cumulant
    fourth: Annotated[Values, MergeRule("add", 4)]  # fourth cumulant
    absolute: Annotated[Values, MergeRule("add", 3)]  # at least the sum of E|X|^3
    low: Annotated[Values, MergeRule("add", 1)]
    high: Annotated[Values, MergeRule("add", 1)]
    log_floor: Annotated[Values, MergeRule("add", 0)]  # log P(total = low)
    claims: Annotated[Values, MergeRule("add", 0)]  # expected number of terms above their minimum
    ranges: Annotated[Values, MergeRule("add", 2)]  # sum of (up + down)^2
    up1: Annotated[Values, MergeRule("add", 3)]  # sum of variance * up
    up2: Annotated[Values, MergeRule("add", 4)]  # sum of variance * up^2
    down1: Annotated[Values, MergeRule("add", 3)]
    down2: Annotated[Values, MergeRule("add", 4)]
    up: Annotated[Values, MergeRule("max", 1)]
    down: Annotated[Values, MergeRule("max", 1)]
    squares: Annotated[Values, MergeRule("add", 4)]  # at least the sum of variance^2
    peak: Annotated[Values, MergeRule("max", 2)]  # at least the largest variance


RULES: dict[str, MergeRule] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Moments, include_extras=True).items()
}
_FIELDS_BY_MERGE: dict[Merge, list[str]] = {
    "add": [name for name, rule in RULES.items() if rule.merge == "add"],
    "max": [name for name, rule in RULES.items() if rule.merge == "max"],
}


def contributions(terms: Terms) -> Moments:
    """The moments of each row alone, in NumPy or JAX as the terms are.

    A row is n independent terms, each of variance v.
    """
    xp: Any = terms.mean.__array_namespace__()
    n = terms.count
    v = terms.variance
    varies = (v > 0) & (n > 0)
    up = xp.where(varies, xp.maximum(terms.high - terms.mean, 0), 0)
    down = xp.where(varies, xp.maximum(terms.mean - terms.low, 0), 0)

    # Two bounds on E|X|^3. The first is Cauchy-Schwarz, unless the product has underflowed.
    product = v * terms.fourth
    root = xp.sqrt(xp.where(product > 0, product, 1))
    by_cauchy_schwarz = xp.where(product > 0, root, v * (up + down))
    # The second is from |x|^3 = x^3 + 2 max(-x, 0)^3, and is nearly exact for a rare loss.
    by_third_moment = terms.third + 2 * down * xp.minimum(v, down * down)
    absolute = xp.minimum(by_cauchy_schwarz, by_third_moment)

    certain = terms.chance >= 1
    log_floor = xp.where(certain, LOG_ZERO, xp.log1p(-xp.where(certain, 0, terms.chance)))
    return Moments(
        mean=n * terms.mean,
        variance=n * v,
        third=n * terms.third,
        fourth=n * (terms.fourth - 3 * v * v),
        absolute=n * absolute,
        low=n * xp.where(varies, terms.low, terms.mean),
        high=n * xp.where(varies, terms.high, terms.mean),
        log_floor=n * xp.where(varies, log_floor, 0),
        claims=n * xp.where(varies, terms.chance, 0),
        ranges=n * (up + down) ** 2,
        up1=n * v * up,
        up2=n * v * up * up,
        down1=n * v * down,
        down2=n * v * down * down,
        up=up,
        down=down,
        squares=n * v * v,
        peak=xp.where(varies, v, 0),
    )


def merge_into(totals: np.ndarray, at: Int[np.ndarray, " entries"], sums: np.ndarray) -> None:
    """On the host, merge `sums` into the distinct entries `at`. Fields run along the first axis."""
    for total, field, rule in zip(totals, sums, RULES.values(), strict=True):
        total[at] = rule.ufunc(total[at], field)


def merge_runs(moments: Moments, starts: Int[np.ndarray, " runs"]) -> Moments:
    """On the host, merge each run of entries, given where the runs start."""
    return Moments._make(
        rule.ufunc.reduceat(field, starts)
        for rule, field in zip(RULES.values(), moments, strict=True)
    )


def empty_totals(shape: tuple[int, ...], dtype: DTypeLike) -> Totals:
    """The totals of no terms, from which `accumulate` starts."""
    return {
        merge: jnp.zeros((*shape, len(names)), dtype) for merge, names in _FIELDS_BY_MERGE.items()
    }


def accumulate(totals: Totals, moments: Moments, index: Int[Array, " rows"]) -> Totals:
    """Merge each entry of `moments` into row `index` of `totals`."""

    def side_by_side(merge: Merge) -> Array:
        return jnp.stack([getattr(moments, name) for name in _FIELDS_BY_MERGE[merge]], axis=-1)

    return {
        "add": totals["add"].at[index].add(side_by_side("add")),
        "max": totals["max"].at[index].max(side_by_side("max")),
    }


def unpacked(totals: Totals) -> Moments:
    """The totals under their names."""
    fields = {}
    for merge, names in _FIELDS_BY_MERGE.items():
        for position, name in enumerate(names):
            fields[name] = totals[merge][..., position]
    return Moments(**fields)


def yearly_moments(terms: Terms, year: Int[Array, " rows"], years: int) -> Moments:
    """Summarise `terms` by `year`, a position from 0 to `years - 1` for each row."""
    empty = empty_totals((years,), terms.mean.dtype)
    return unpacked(accumulate(empty, contributions(terms), year))
