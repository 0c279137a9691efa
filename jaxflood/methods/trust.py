"""Which years decide a return level, and whether the approximations hold in them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxflood.kernel_cache import cached
from jaxflood.laws.estimate import Estimate
from jaxflood.summary.moments import Moments

# An estimate is trusted if the level is this many typical claims. scripts/accuracy.py tests it.
FEW_CLAIMS = 12
# Where a claim is more than this share of its year's standard deviation, the gamma law can be a
# whole claim out. It then counts for more, by the square of the excess, up to so many times.
LUMPY, MOST_WEIGHT = 0.2, 10
CLOSE = 0.01  # a guaranteed bracket this narrow vouches for the estimate by itself
LEVELS = 8  # at a time, so that one shape is compiled

ByLevel = Float[np.ndarray, " levels"]
Doubts = Mapping[str, Bool[np.ndarray, " levels"]]  # for "estimate", and any "tvar"


class Deciders(NamedTuple):
    claims: dict[str, ByLevel]  # the typical one behind each measure
    matters: Bool[np.ndarray, " losses"]

    @classmethod
    def of(
        cls, m: Moments, above: Float[np.ndarray, "levels losses"], tvar: bool, net: bool = False
    ) -> "Deciders":
        """A year decides a level as far as it may fall on either side, and a TVaR if above.

        Its typical claim is sum E|X|^3 / sum E X^2, in which the claims that drive the variance
        count most. One dominant risk among many small ones is thus seen for what it is.
        A `net` level may be small though its years hold many claims, so there their means decide.
        """
        variance = np.where(m.variance > 0, m.variance, 1)
        claim = m.absolute / variance * ~_two_valued(m)
        claim = claim * np.clip(claim / (LUMPY * np.sqrt(variance)), 1, MOST_WEIGHT**0.5) ** 2
        if net:
            claim = claim * (FEW_CLAIMS * claim > m.mean)
        weights = {"estimate": above * (1 - above)} | ({"tvar": above} if tvar else {})
        claims = {name: w @ claim / np.maximum(w.sum(1), 1e-300) for name, w in weights.items()}
        deciding = (weights["tvar" if tvar else "estimate"] > 1e-4).any(0)
        return cls(claims, deciding & np.asarray(m.variance > 0))

    def doubts(self, columns: Mapping[str, ByLevel]) -> Doubts:
        """Where a measure is a few claims, and its bracket does not vouch for it."""
        names = {"estimate": ("estimate", "mean"), "tvar": ("tvar_estimate", "tvar")}
        found = {}
        for measure, claim in self.claims.items():
            value, bracket = columns[names[measure][0]], names[measure][1]
            width = columns[f"{bracket}_upper"] - columns[f"{bracket}_lower"]
            found[measure] = (FEW_CLAIMS * claim > value) & (width > CLOSE * value)
        return found

    def doubts_chance(self, given: ByLevel, chances: Float[np.ndarray, "3 levels"]) -> bool:
        """The same for the chance of reaching any `given` loss: its lower end, estimate, upper."""
        lower, estimate, upper = chances
        few = FEW_CLAIMS * self.claims["tvar"] > given
        return bool((few & (upper - lower > CLOSE * estimate)).any())


def _two_valued(m: Moments) -> Bool[np.ndarray, " losses"]:
    """Whether a loss is always at one of its ends, so that the estimate has its exact law."""
    return np.asarray(m.variance >= (m.high - m.mean) * (m.mean - m.low) * (1 - 1e-9))


@jax.jit
def survival(moments: Moments, levels: jax.Array) -> jax.Array:
    return Estimate.of(moments, levels.dtype).survival(levels[:, None])


def deciders(m: Moments, levels: ByLevel, tvar: bool = False) -> Deciders:
    padded = np.resize(levels, (-(-len(levels) // LEVELS), LEVELS))
    above = np.concatenate([np.asarray(cached(survival)(m, some)) for some in padded])
    return Deciders.of(m, above[: len(levels)], tvar)


def listed(periods: Sequence[float], measure: str = "level") -> str:
    """Such as "the 2-, 5- and 10-year levels"."""
    *others, last = (f"{k:.10g}-" for k in periods)
    if others:
        return f"the {', '.join(others)} and {last}year {measure}s"
    return f"the {last}year {measure}"


def warning(what: str, remedy: str) -> str:
    return (
        f"The years that decide {what} hold too few claims for the estimate to be trusted. "
        f"The bounds are not affected. {remedy}"
    )


def warnings(periods: Sequence[float], doubts: Doubts, rough: bool, rows: object) -> Iterator[str]:
    remedy = "For one number, use run --method standard."
    if rows is None:
        remedy = "A summary has no rows to draw. For one number, run the input that made it."
    for name, doubtful in doubts.items():
        if marked := np.array(periods)[doubtful].tolist():
            yield warning(listed(marked, "TVaR" if name == "tvar" else "level"), remedy)
    if rough:
        yield warning("the return period of a given loss", remedy)
