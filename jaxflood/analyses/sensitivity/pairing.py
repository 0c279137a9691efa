"""A change from the base and its standard error, from replicates that share random numbers.

The replicates come in independent groups. With c_k the change when group k of G is left out of
both sides, the jackknife gives the variance of the change as (G - 1) / G * sum (c_k - mean c)^2.
Where the figures are bracketed, the error adds the most that the two brackets allow.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxflood.analyses.sensitivity.trials import Draws
from jaxflood.engines.solution import Range
from jaxflood.output.sensitivity_rows import Change

MIDDLE = 0.1  # the share of the replicates whose mean stands for their median
MOST_GROUPS = 100  # more are joined, which saves time

Values = Float[np.ndarray, " replicates"]
Statistic = Callable[[Values], float]


def mean(values: Values) -> float:
    """Taking off one value makes the mean of equal values that very value."""
    return float(values[0] + (values - values[0]).mean())


def median(values: Values) -> float:
    """It is smoothed, since a plain median is noisy, and the jackknife misjudges its error."""
    ordered = np.sort(values)
    middle = float(ordered[len(values) // 2])
    share_below = np.linspace(0, 1, len(values) + 1)
    weights = np.diff(np.clip((share_below - 0.5) / MIDDLE, -0.5, 0.5))
    return middle + float(np.dot(weights, ordered - middle))


def joined(perturbations: Sequence[Draws], statistic: Statistic) -> Draws:
    """The replicates of all the perturbations of a scenario, each of which is a group."""
    values = np.concatenate([draws.values for draws in perturbations])
    pooled = Draws(values, group_size=len(perturbations[0].values))
    if len(perturbations) == 1:  # too few to judge any error
        return pooled
    ends = [draws.ends for draws in perturbations if draws.ends is not None]
    if ends:
        lower, upper = np.mean(ends, axis=0) - values.mean()
        return pooled._replace(ends=Range(statistic(values) + lower, statistic(values) + upper))
    left_out = [draws.left_out for draws in perturbations if draws.left_out is not None]
    return pooled._replace(left_out=np.mean(left_out, axis=0)) if left_out else pooled


def no_change(base: Draws, statistic: Statistic) -> Change:
    value = statistic(base.values)
    return Change(
        value=value,
        difference=0.0,
        difference_error=0.0,
        share=0.0 if value else None,
        share_error=0.0 if value else None,
        is_exact=base.is_exact,
    )


def change(before: Draws, after: Draws, statistic: Statistic, direction: int = 0) -> Change:
    """`direction` is 1 or -1 if a bracketed figure is known not to fall, or not to rise."""
    old = statistic(before.values)
    new = statistic(after.values)
    is_exact = before.is_exact and after.is_exact
    if before.ends and after.ends and direction * (new - old) < 0:
        new = old
    ratio = new / old if old else None

    def error(r: float) -> float | None:
        if is_exact:
            return 0.0
        drawn = _sampling_error(before, after, statistic, r)
        if drawn is None or before.ends is None or after.ends is None:
            return drawn
        return drawn + _bracket_error(before.ends, after.ends, old=old, new=new, r=r)

    # The ratio r = new / old errs as (new - r old) / old does.
    ratio_error = None if ratio is None else error(ratio)
    return Change(
        value=new,
        difference=new - old,
        difference_error=error(1),
        share=None if ratio is None else ratio - 1,
        share_error=None if ratio_error is None else ratio_error / old,
        is_exact=is_exact,
    )


def rebased(paired: Change, base: float) -> Change:
    """With the value that the change gives a better estimate of the `base`."""
    if paired.share is None:
        return paired
    return paired._replace(value=base * (1 + paired.share))


def _bracket_error(before: Range, after: Range, *, old: float, new: float, r: float) -> float:
    """The furthest that new - r old can be from its true value."""
    least = after.lower - r * before.upper
    most = after.upper - r * before.lower
    estimate = new - r * old
    return float(max(estimate - least, most - estimate, 0))


def _sampling_error(before: Draws, after: Draws, statistic: Statistic, r: float) -> float | None:
    """Of new - r old. Tosses of coins and drawn years each add their variance."""
    variance = 0.0
    if before.left_out is not None and after.left_out is not None:
        variance += _jackknife(after.left_out - r * before.left_out)
    old_values, new_values = np.broadcast_arrays(before.values, after.values)
    group = np.arange(len(new_values)) // max(before.group_size, after.group_size) % MOST_GROUPS
    groups = int(group.max()) + 1
    if groups > 1:
        kept = [group != left_out for left_out in range(groups)]
        olds = np.array([statistic(old_values[chosen]) for chosen in kept])
        news = np.array([statistic(new_values[chosen]) for chosen in kept])
        variance += _jackknife(news - r * olds)
    elif after.ends is None and after.left_out is None:
        return None
    return float(np.sqrt(variance))


def _jackknife(changes: Float[np.ndarray, " groups"]) -> float:
    return float((len(changes) - 1) * (changes - changes[0]).var())
