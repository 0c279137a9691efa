"""What the methods that work from bounds share: the estimate, and whether to trust it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxflood.financial.treaties import ROUNDING
from jaxflood.laws import BOUNDS
from jaxflood.methods import chances, dominant, estimating, questions, trust
from jaxflood.methods.base import Columns, Found, Job, Method
from jaxflood.methods.replicates import Replicates
from jaxflood.numerics.settings import together
from jaxflood.options import Options
from jaxflood.summary.layout import Padded
from jaxflood.summary.sums import moments_of

LEAST_REPLICATES = 200
# Each estimate, and the guaranteed range that it is kept inside.
_INSIDE = {
    "estimate": "mean",
    "estimate_lower": "interval",
    "estimate_upper": "interval",
    "tvar_estimate": "tvar",
}
# What drawing the dominant terms replaces, for each measure that is in doubt.
_REDRAWN = {
    "estimate": (
        *("estimate", "estimate_lower", "estimate_upper"),
        *("catalogue_lower", "catalogue_upper", "sampling_error"),
    ),
    "tvar": ("tvar_estimate", "tvar_sampling_error"),
}


Review = Callable[[Bool[np.ndarray, " losses"]], tuple[Sequence[str], float | None]]


class Brackets(NamedTuple):
    columns: Columns
    review: Review = lambda _: ((), None)
    """From the losses that matter, to any warnings and the effective sample size."""
    tallies: Float[np.ndarray, "2 tallies"] | None = None


class Bounding(Method):
    bounds = tuple(BOUNDS)

    @abstractmethod
    def brackets(self, job: Job) -> Brackets:
        """Both ends of the mean, the median, the interval and any TVaR."""

    @abstractmethod
    def level_laws(
        self, job: Job, losses: Padded, number: int
    ) -> Float[np.ndarray, "2 sides periods points"]:
        """Values, then weights: the law of each level in perturbation `number` of a study."""

    def points(self, options: Options) -> int:
        """Of each of those laws."""
        return options.replicates

    def levels(self, job: Job) -> Found:
        _ = job.losses, job.view  # made once, before the threads ask for them
        brackets, first = together([partial(self.brackets, job), partial(_first, job)])
        columns, drawn = _kept_inside(brackets.columns | first.columns), first.drawn
        doubts = first.deciders.doubts(columns)
        if job.joint:
            assert drawn is not None
            assert brackets.tallies is not None
            tallies = np.insert(brackets.tallies, 1, drawn.tallies, axis=0)
            rough = _rough(job, drawn, tallies)
        else:
            tallies, rough = chances.of_losses(job)
        if (rough or any(map(np.any, doubts.values()))) and (split := dominant.split(job)):
            drawn = estimating.drawn(job, split, None if rough else _enough(job, columns, doubts))
            better, tallies[1] = drawn.estimates(job), drawn.tallies
            for name, doubtful in doubts.items():
                for each in _REDRAWN[name]:
                    columns[each] = np.where(doubtful, better[each], columns.get(each, 0.0))
            columns, doubts, rough = _kept_inside(columns), {}, False
        columns |= {f"{name}_trusted": ~doubtful for name, doubtful in doubts.items()}
        more, size = brackets.review(first.deciders.matters)
        warnings = [*trust.warnings(job.periods, doubts, rough, job.model), *more]
        yearly = [np.mean(drawn.pooled.astype(float) ** k, axis=0) for k in (1, 2)] if drawn else []
        return Found(columns, warnings, size, tallies, *yearly)


def _enough(job: Job, columns: Columns, doubts: trust.Doubts) -> int | None:
    """For a segment, the replicates at which 1% of each doubtful level is five standard errors."""
    if job.among == 1 or job.joint or np.any(doubts.get("tvar")):
        return None
    width = columns["estimate_upper"] - columns["estimate_lower"]
    sd = width / (2 * ndtri((1 + job.options.level) / 2))
    allowed = trust.CLOSE * columns["estimate"]
    shares = np.divide(sd, allowed, np.full_like(sd, np.inf), where=(sd > 0) & (allowed > 0))
    count = max((5 * shares[doubts["estimate"]].max()) ** 2, LEAST_REPLICATES)
    return int(min(count, job.options.replicates))


class _First(NamedTuple):
    columns: Columns
    deciders: trust.Deciders
    drawn: Replicates | None = None


def _first(job: Job) -> _First:
    """The estimate from the summary alone, and the years that decide it."""
    tvar = job.options.tvar
    if not job.joint:
        columns = questions.estimates(job)
        return _First(columns, trust.deciders(job.losses.moments, columns["estimate"], tvar))
    found = estimating.drawn(job)
    columns = found.estimates(job)
    return _First(columns, _deciders(job, found, columns["estimate"], tvar), found)


def _deciders(job: Job, drawn: Replicates, levels: trust.ByLevel, tvar: bool) -> trust.Deciders:
    years = moments_of(job.summary.by_year)
    pooled = drawn.pooled[:, : len(years.mean)]
    above = np.stack([(pooled > level).mean(axis=0) for level in levels])
    return trust.Deciders.of(years, above, tvar, bool(job.programme))


def _rough(job: Job, drawn: Replicates, tallies: Float[np.ndarray, "3 tallies"]) -> bool:
    """Whether the drawn chance of reaching any given loss is in doubt."""
    if not len(given := np.array(job.options.losses)):
        return False
    deciders = _deciders(job, drawn, (1 - ROUNDING) * given, tvar=True)
    return deciders.doubts_chance(given, tallies[:, : len(given)])


def _kept_inside(columns: Columns) -> Columns:
    return columns | {
        name: np.clip(columns[name], columns[f"{bracket}_lower"], columns[f"{bracket}_upper"])
        for name, bracket in _INSIDE.items()
        if name in columns
    }
