"""Which years decide a return level, and whether the estimate's gamma law can be trusted there."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxflood.engines.solution import Bounds, Bracket, Estimates, Figure, Levels, Range
from jaxflood.engines.wording import listed
from jaxflood.kernel_cache import cached
from jaxflood.laws.estimate import Estimate
from jaxflood.summary.moments import Moments

# An estimate is trusted if the level is this many typical claims. scripts/accuracy.py tests it.
FEW_CLAIMS = 12
# Where a claim is more than this share of its year's standard deviation, the gamma law can be a
# whole claim out. It then counts for more, by the square of the excess, up to `MOST_WEIGHT` times.
LUMPY = 0.2
MOST_WEIGHT = 10
CLOSE = 0.01  # a guaranteed bracket this narrow vouches for the estimate by itself
SLIGHT = 1e-4  # a loss with less weight than this does not bear on a level
LEVELS = 8  # at a time, so that one shape is compiled

ByLevel = Float[np.ndarray, " levels"]


class DecidingYears(NamedTuple):
    """A year decides a level as far as it may fall on either side, and a TVaR if it lies above."""

    level_claim: ByLevel
    """The typical claim in the years that decide each level."""
    tvar_claim: ByLevel
    bear_on_levels: Bool[np.ndarray, " losses"]
    bear_on_tvars: Bool[np.ndarray, " losses"]

    @classmethod
    def of(
        cls, moments: Moments, above: Float[np.ndarray, "levels losses"], *, reinsured: bool = False
    ) -> "DecidingYears":
        """`above` is each loss's chance of passing each level.

        A `reinsured` level may be small though its years hold many claims, so there only the years
        whose own mean is a few claims count.
        """
        claim = _typical_claim(moments)
        if reinsured:
            claim = np.where(FEW_CLAIMS * claim > moments.mean, claim, 0)
        either_side = above * (1 - above)
        varies = np.asarray(moments.variance > 0)
        return cls(
            level_claim=either_side @ claim / np.maximum(either_side.sum(axis=1), 1e-300),
            tvar_claim=above @ claim / np.maximum(above.sum(axis=1), 1e-300),
            bear_on_levels=(either_side > SLIGHT).any(axis=0) & varies,
            bear_on_tvars=(above > SLIGHT).any(axis=0) & varies,
        )

    @classmethod
    def from_gamma_law(cls, moments: Moments, levels: ByLevel) -> "DecidingYears":
        groups = np.resize(levels, (-(-len(levels) // LEVELS), LEVELS))
        above = np.concatenate([np.asarray(cached(survival)(moments, group)) for group in groups])
        return cls.of(moments, above[: len(levels)])

    def judge(self, estimates: Estimates, bounds: Bounds) -> Estimates:
        """Mark each figure that is a few claims, unless its bracket vouches for it."""
        estimates = estimates._replace(
            level=_judged(estimates.level, bounds.mean, self.level_claim)
        )
        if estimates.tvar is None or bounds.tvar is None:
            return estimates
        return estimates._replace(tvar=_judged(estimates.tvar, bounds.tvar, self.tvar_claim))

    def doubt_chances(self, losses: ByLevel, reached: Bracket[np.ndarray]) -> bool:
        """Whether the same doubt holds for the chance of reaching any of `losses`."""
        is_few = FEW_CLAIMS * self.tvar_claim > losses
        is_wide = reached.upper - reached.lower > CLOSE * reached.estimate
        return bool((is_few & is_wide).any())


def _typical_claim(moments: Moments) -> Float[np.ndarray, " losses"]:
    """sum E|X|^3 / sum E X^2, in which the claims that drive the variance count most.

    One dominant risk among many small ones is thus seen for what it is. It is 0 for a loss that is
    always at one of its ends, since the estimate has the exact law of that.
    """
    most_variance = (moments.high - moments.mean) * (moments.mean - moments.low)
    is_two_valued = moments.variance >= most_variance * (1 - 1e-9)
    variance = np.where(moments.variance > 0, moments.variance, 1)
    claim = np.where(is_two_valued, 0, moments.absolute / variance)
    return claim * np.clip(claim / (LUMPY * np.sqrt(variance)), 1, MOST_WEIGHT**0.5) ** 2


def _judged(figure: Figure, bracket: Range[ByLevel], claim: ByLevel) -> Figure:
    is_few = FEW_CLAIMS * claim > figure.value
    is_wide = bracket.upper - bracket.lower > CLOSE * figure.value
    return figure._replace(trusted=~(is_few & is_wide))


@jax.jit
def survival(moments: Moments, levels: jax.Array) -> jax.Array:
    return Estimate.of(moments, levels.dtype).survival(levels[:, None])


def all_trusted(estimates: Estimates) -> bool:
    figures = [figure for figure in (estimates.level, estimates.tvar) if figure is not None]
    return all(figure.trusted.all() for figure in figures)


def warning(subject: str, remedy: str) -> str:
    return (
        f"The years that decide {subject} hold too few claims for the estimate to be trusted. "
        f"The bounds are not affected. {remedy}"
    )


def warnings(levels: Levels, *, chances_in_doubt: bool, has_rows: bool) -> Iterator[str]:
    if has_rows:
        remedy = "For one number, use run --method standard."
    else:
        remedy = "A summary has no rows to draw. For one number, run the input that made it."
    for measure, figure in ("level", levels.estimates.level), ("TVaR", levels.estimates.tvar):
        if figure is not None and not figure.trusted.all():
            periods = np.array(levels.periods)[~figure.trusted].tolist()
            yield warning(listed(periods, measure), remedy)
    if chances_in_doubt:
        yield warning("the return period of a given loss", remedy)
