"""A change from the base and its standard error, from replicates that share random numbers.

The replicates come in independent groups. With c_k the change when group k of G is left out of
both sides, the jackknife gives the variance of the change as (G - 1) / G * sum (c_k - mean c)^2.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxflood.analyses.sensitivity.trials import Draws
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


def joined(perturbations: Sequence[Draws]) -> Draws:
    """The replicates of all the perturbations of a scenario, each of which is a group."""
    return Draws(
        values=np.concatenate([draws.values for draws in perturbations]),
        group_size=len(perturbations[0].values),
        unpaired_error=perturbations[0].unpaired_error,
    )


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


def change(before: Draws, after: Draws, statistic: Statistic) -> Change:
    old = statistic(before.values)
    new = statistic(after.values)
    is_exact = before.is_exact and after.is_exact
    difference_error, share_error = (0.0, 0.0) if is_exact else _errors(before, after, statistic)
    return Change(
        value=new,
        difference=new - old,
        difference_error=difference_error,
        share=new / old - 1 if old else None,
        share_error=share_error if old else None,
        is_exact=is_exact,
    )


def rebased(paired: Change, base: float) -> Change:
    """With the value that the change gives a better estimate of the `base`."""
    if paired.share is None:
        return paired
    return paired._replace(value=base * (1 + paired.share))


def _errors(before: Draws, after: Draws, statistic: Statistic) -> tuple[float | None, float | None]:
    """Of the difference, and of the ratio r = new / old, which errs as (new - r old) / old does."""
    old_values, new_values = np.broadcast_arrays(before.values, after.values)
    group = np.arange(len(new_values)) // max(before.group_size, after.group_size) % MOST_GROUPS
    groups = int(group.max()) + 1
    if groups == 1 and before.unpaired_error is None and after.unpaired_error is None:
        return None, None
    kept = [group != left_out for left_out in range(groups)] if groups > 1 else [group == 0]
    olds = np.array([statistic(old_values[chosen]) for chosen in kept])
    news = np.array([statistic(new_values[chosen]) for chosen in kept])

    def error(r: float) -> float:
        changes = news - r * olds
        paired = (groups - 1) * (changes - changes[0]).var()
        unpaired = (after.unpaired_error or 0) ** 2 + (r * (before.unpaired_error or 0)) ** 2
        return float(np.sqrt(paired + unpaired))

    old = statistic(old_values)
    if not old:
        return error(1), None
    return error(1), error(statistic(new_values) / old) / old
