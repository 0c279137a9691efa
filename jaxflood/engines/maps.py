"""The engine for maps by return period: the loss under each, the curve between, and its area."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxflood import options
from jaxflood.engines.base import Engine, Progress, ignore_progress
from jaxflood.engines.phrases import listed
from jaxflood.engines.request import Request
from jaxflood.engines.sampling.surprises import BAD_YEAR
from jaxflood.engines.solution import (
    AverageLoss,
    Bounds,
    Bracket,
    Estimates,
    Figure,
    Levels,
    Range,
    Solution,
    in_order,
)
from jaxflood.errors import InputError
from jaxflood.model.periods import ByMap, PeriodModel, events_needed

if TYPE_CHECKING:  # other inputs need not wait for them
    from jaxflood.engines.accounts.engine import Accounts
    from jaxflood.engines.accounts.events import EventLosses

_ROUNDING = 1e-9  # by which a rarer map's loss may fall without a warning


class MapLosses(NamedTuple):
    """The mean loss under each map. Unless it was drawn, both ends are the mean itself."""

    mean: ByMap
    ends: Range[ByMap]
    sampling_error: ByMap


@dataclass(frozen=True, eq=False)
class Maps(Engine):
    """All risks are taken to flood together, so nothing that it gives is guaranteed."""

    guarantee = "none"
    reported_as = "maps"
    on_host = True

    model: PeriodModel
    segment_label: str | None = None

    @classmethod
    def of(cls, model: PeriodModel, request: Request) -> tuple[Self, Request]:
        """The engine, and the request. In place of the default periods, it has the maps' own."""
        unanswerable = {
            f"The {request.method} method": request.method not in (options.AUTO, "analytic"),
            "A bound": request.bound,
            "A treaty": request.programme,
        }
        for purpose, is_asked in unanswerable.items():
            if is_asked:
                raise events_needed(purpose)
        if request.tvar:
            raise InputError(
                "A TVaR needs the losses past the rarest map, which are not extrapolated. "
                "Leave out --tvar."
            )
        if request.losses:
            raise InputError("--losses does not apply to maps by return period. Leave it out.")
        engine = cls(model)
        if request.return_periods == options.RETURN_PERIODS:
            periods = {*model.periods.tolist(), *engine._covered(request.return_periods)}
            request = replace(request, return_periods=sorted(periods))
        return engine, request

    def solve(self, request: Request, progress: Progress = ignore_progress) -> Solution:
        return Solution(
            levels=self._levels(self._covered(request.return_periods)),
            aal=AverageLoss(self._average(), is_exact=False, standard_error=None),
            warnings=list(self._falling_warnings()),
        )

    def warnings(self, request: Request) -> list[str]:
        warnings = list(self.model.warnings)
        uncovered = set(request.return_periods) - set(self._covered(request.return_periods))
        if uncovered:
            warnings.append(
                f"The maps cannot give {listed(sorted(uncovered))}. Nothing is extrapolated."
            )
        if len(self.model.periods) == 1:
            warnings.append(
                "One map says little of the average annual loss: the figure is only that map's "
                "loss over its period."
            )
        return warnings

    @property
    def source(self) -> PeriodModel:
        return self.model

    @property
    def segment_labels(self) -> Sequence[str]:
        return self.model.segments.labels if self.model.segments else ()

    def segment(self, label: str) -> Self:
        return replace(self, segment_label=label)

    @property
    def longest_period(self) -> float:
        return float(self.model.periods[-1])

    @property
    def gross_sd(self) -> None:
        return None

    @property
    def draws(self) -> bool:
        return False

    def average_by_risk(self) -> Float[np.ndarray, " risks"] | None:
        return self.model.weights @ self.model.mean_losses

    @cached_property
    def _losses(self) -> MapLosses:
        losses = self.model.mean_losses
        if self.segment_label is not None and self.model.segments:
            losses = losses[:, self.model.segments.members(self.segment_label)]
        mean = losses.sum(1)
        return MapLosses(mean, ends=Range(mean, mean), sampling_error=np.zeros_like(mean))

    def _covered(self, periods: Sequence[float]) -> list[float]:
        """Those from the first map to the last, each once."""
        shortest = self.model.periods[0]
        return [k for k in dict.fromkeys(periods) if shortest <= k <= self.longest_period]

    def _levels(self, periods: Sequence[float]) -> Levels:
        """A level lies between the losses of the maps on either side of it."""
        maps = self.model.periods
        asked = np.array(periods, float)
        before = np.searchsorted(maps, asked, "right") - 1
        after = np.searchsorted(maps, asked, "left")
        lower, upper = self._losses.ends
        ends = Range(
            lower=np.minimum(lower[before], lower[after]),
            upper=np.maximum(upper[before], upper[after]),
        )
        level = np.interp(np.log(asked), np.log(maps), self._losses.mean)
        error = np.interp(np.log(asked), np.log(maps), self._losses.sampling_error)
        estimate = Figure.of(level.clip(ends.lower, ends.upper), error)
        return Levels(periods, Bounds(ends, ends, ends), Estimates(estimate, ends, ends))

    def _average(self) -> Bracket[float]:
        """The two staircases through the maps. Both have the estimate's tails."""
        lower, upper = self._losses.ends
        chance = 1 / self.model.periods
        widths = -np.diff(chance)
        bracket = Bracket(
            lower=widths @ np.minimum(lower[:-1], lower[1:]) + chance[-1] * lower[-1],
            estimate=self.model.weights @ self._losses.mean,
            upper=widths @ np.maximum(upper[:-1], upper[1:]) + chance[-1] * upper[-1],
        )
        return in_order(bracket)

    def _falling_warnings(self) -> Iterator[str]:
        lower, upper = self._losses.ends
        falls = upper[1:] < (1 - _ROUNDING) * lower[:-1]
        if falls.any():
            periods = self.model.periods[1:][falls].tolist()
            yield (
                f"The loss is less than under a more frequent map, for {listed(periods)}. No true "
                "curve falls, so the ranges may not hold. Check the maps' periods and extents."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnMaps(Maps):
    """Under account terms that do not fold, a map's loss is the mean of its paid draws."""

    on_host = False

    drawn: "Accounts"
    """On the model's `as_events`."""

    @property
    def draws(self) -> bool:
        return True

    def warnings(self, request: Request) -> list[str]:
        warning = (
            f"Under these account terms, each map's loss is the mean of {request.replicates:,} "
            f"draws, with seed {request.seed}. The ranges allow for that sampling error. There is "
            "no average for each risk: use --by."
        )
        return [*super().warnings(request), warning]

    def average_by_risk(self) -> None:
        return None

    @cached_property
    def _losses(self) -> MapLosses:
        sides = [self._insured(side) for side in self.drawn.sides]
        estimated = sides[len(sides) // 2]
        margins = self.drawn.margins
        surprise = self._surprise()
        return MapLosses(
            mean=self._by_map(estimated.mean(axis=0)),
            ends=Range(*map(self._by_map, margins.on_mean(sides[0], sides[-1], surprise))),
            sampling_error=self._by_map(margins.error(estimated, estimated, surprise)),
        )

    def _insured(self, side: "EventLosses") -> Float[np.ndarray, "replicates cells"]:
        by_segment = np.asarray(side.insured, float)
        if self.segment_label is None:
            return by_segment.sum(axis=1).T
        return by_segment[:, self.drawn.segment_labels.index(self.segment_label)].T

    def _surprise(self) -> Range[Float[np.ndarray, " cells"]]:
        """How far a replicate that was not drawn may stand out: a bad spread, and one claim."""
        cells = self.drawn.ground_up.cells
        spread = BAD_YEAR * np.sqrt(cells["variance"].to_numpy())
        return Range(
            lower=np.minimum(spread + cells["down"].to_numpy(), self.drawn.ceiling),
            upper=np.minimum(spread + cells["up"].to_numpy(), self.drawn.ceiling),
        )

    def _by_map(self, by_cell: Float[np.ndarray, " cells"]) -> ByMap:
        """A map with no cell does no damage."""
        by_map = np.zeros(len(self.model.periods))
        by_map[self.model.map_of(self.drawn.ground_up.cells)] = by_cell
        return by_map
